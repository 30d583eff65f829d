"""Progress, cancelling and warnings for long work, without an argument on every function."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .errors import Cancelled, VoxlumeWarning, printable


def _python_warning(message: str) -> None:
    warnings.warn(message, VoxlumeWarning, stacklevel=4)


@dataclass(frozen=True)
class Observer:
    """The callbacks of long work. They are called on the thread that does the work."""

    is_cancelled: Callable[[], bool] = lambda: False
    on_progress: Callable[[str, float], None] = lambda stage, fraction: None
    on_warning: Callable[[str], None] = _python_warning


_NOBODY = Observer()
_observer = ContextVar("observer", default=_NOBODY)


@contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def checkpoint() -> None:
    if _observer.get().is_cancelled():
        raise Cancelled


def report(stage: str, fraction: float) -> None:
    checkpoint()
    _observer.get().on_progress(stage, fraction)


def warn(message: str) -> None:
    _observer.get().on_warning(printable(message))


def current_observer() -> Observer:
    return _observer.get()


def is_observed() -> bool:
    return _observer.get() is not _NOBODY
