"""Ends a final render before the add-on is disabled.

Blender frees an engine together with its class, even while a render's thread is still using it.
"""

import threading

_SECONDS_TO_WAIT = 30
_job_is_over, _must_stop = threading.Event(), threading.Event()
_job_is_over.set()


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
    _must_stop.clear()
