"""Makes a signal unwind the job, so that it saves no half frame and leaves nothing behind."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..render import stopping

_NAMES = "SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"


class Signals:
    def __init__(self) -> None:
        self.status = 0
        """The exit status that a shell gives for the signal that came, or 0."""

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Lets signals interrupt the block. One that the caller ignores (nohup) stays ignored."""
        numbers = (getattr(signal, name) for name in _NAMES if hasattr(signal, name))
        heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
        before = {number: signal.signal(number, self._interrupt) for number in heeded}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _interrupt(self, number: int, _frame: Any) -> None:
        if self.status:  # The job is cleaning up already.
            return
        self.status = 128 + number
        # If Blender has called the code that is interrupted, it prints the exception and goes on.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        stopping.ask("the render was interrupted")
        if not stopping.is_heeded.is_set():
            raise KeyboardInterrupt
