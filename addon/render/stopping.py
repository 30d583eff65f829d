"""Ends a final render from outside.

That must come before the add-on is disabled: Blender frees an engine together with its class, even
while a render's thread is still using it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_TO_WAIT = 30
_job_is_over, _causes = threading.Event(), list[str]()
_job_is_over.set()
is_heeded = threading.Event()
_preview_turn = threading.Lock()


@contextmanager
def previewing() -> Iterator[None]:
    """Marks a preview as running. Previews have their own threads, of which no handler tells."""
    with _preview_turn:
        yield


@contextmanager
def heeding() -> Iterator[None]:
    """Marks work that asks for the `cause` often, and so stops by itself at a safe place."""
    is_heeded.set()
    try:
        yield
    finally:
        is_heeded.clear()


def note_frame() -> None:
    if threading.current_thread() is not threading.main_thread():
        _job_is_over.clear()


def note_end_of_job() -> None:
    _job_is_over.set()


def ask(cause: str) -> None:
    _causes.append(cause)


def cause() -> str:
    """Why the render must stop; empty if it may go on."""
    return next(iter(_causes), "")


def stop_job() -> None:
    ask("the add-on was disabled during the render")
    _job_is_over.wait(_SECONDS_TO_WAIT)
    if _preview_turn.acquire(timeout=_SECONDS_TO_WAIT):
        _preview_turn.release()
    _causes.clear()
