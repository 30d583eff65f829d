"""Ends a final render before the add-on is disabled.

Blender frees an engine together with its class, even while a render's thread is still using it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_TO_WAIT = 30
_job_is_over, _must_stop = threading.Event(), threading.Event()
_job_is_over.set()
_preview_turn = threading.Lock()


@contextmanager
def previewing() -> Iterator[None]:
    """Previews have threads of their own, of which no handler tells."""
    with _preview_turn:
        yield


def note_frame() -> None:
    if threading.current_thread() is not threading.main_thread():
        _job_is_over.clear()


def note_end_of_job() -> None:
    _job_is_over.set()


def is_wanted() -> bool:
    return _must_stop.is_set()


def stop_job() -> None:
    _must_stop.set()
    _job_is_over.wait(_SECONDS_TO_WAIT)
    if _preview_turn.acquire(timeout=_SECONDS_TO_WAIT):
        _preview_turn.release()
    _must_stop.clear()
