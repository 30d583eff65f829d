"""Progress and warnings on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from vox_backend.progress import Observer, observed_by


def warn(message: str) -> None:
    tqdm.write(f"voxlume: warning: {message}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[None]:
    """It appears only on a terminal."""
    with tqdm(total=100, bar_format="{l_bar}{bar}| {elapsed}", leave=False, disable=None) as bar:

        def show(stage: str, fraction: float) -> None:
            bar.set_description(stage, refresh=False)
            bar.update(int(100 * fraction) - bar.n)

        with observed_by(Observer(on_progress=show, on_warning=warn)):
            yield
