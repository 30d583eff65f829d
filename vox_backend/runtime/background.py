"""Work on a thread of its own, which never outlives the interpreter."""

import atexit
import threading
from collections.abc import Callable
from contextlib import suppress

from ..base.errors import Cancelled
from ..base.progress import Observer, observed_by


class BackgroundWork:
    """A thread that is cancelled and joined at exit, when being in CUDA would crash the process."""

    def __init__(self, work: Callable[[], None], name: str) -> None:
        self._is_stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(work,), name=name, daemon=True)
        atexit.register(self.stop)
        self._thread.start()

    def _run(self, work: Callable[[], None]) -> None:
        with suppress(Cancelled), observed_by(Observer(self._is_stopped.is_set)):
            work()
        atexit.unregister(self.stop)

    def wait(self, seconds: float) -> bool:
        """Returns whether the work has ended."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def stop(self) -> None:
        """Cancels the work at its next checkpoint, and waits for that."""
        self._is_stopped.set()
        self._thread.join()
