"""Progress and warnings on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from vox_backend.base.progress import Observer, observed_by


def warn(message: str) -> None:
    tqdm.write(f"voxlume: warning: {message}", file=sys.stderr)


def counted(frames: range) -> Iterator[int]:
    """Yields the frames, showing a bar on a terminal, or a log line per frame of an animation."""
    start, is_log = time.perf_counter(), not sys.stderr.isatty()
    for done, frame in enumerate(tqdm(frames, unit="frame", disable=is_log), start=1):
        yield frame
        if is_log and len(frames) > 1:
            left = (time.perf_counter() - start) / done * (len(frames) - done)
            line = f"voxlume: {done} of {len(frames)} frames, {tqdm.format_interval(left)} left"
            print(line, file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Shows the backend's warnings, and on a terminal its progress as a bar."""
    with tqdm(total=100, bar_format="{l_bar}{bar}| {elapsed}", leave=False, disable=None) as bar:

        def show(stage: str, fraction: float) -> None:
            bar.set_description(stage, refresh=False)
            bar.update(int(100 * fraction) - bar.n)

        with observed_by(Observer(on_progress=show, on_warning=warn)):
            yield
