"""Operators that may take long: from a button they show progress, and Esc stops them."""

import threading
from collections.abc import Callable
from typing import Any

import bpy

from vox_backend.base.errors import Cancelled, describe
from vox_backend.base.progress import Observer, is_observed, observed_by, warn

from ..blender import lifetime
from ..blender.redraw import redraw_panels


class _Job:
    def __init__(self, work: Callable[[], Any]) -> None:
        self._work = work
        self.is_cancelled, self.status = False, "Starting"
        self.warnings: list[str] = []
        self.result: Any = None
        self.error: Exception | None = None

    def run(self) -> None:
        try:
            with observed_by(Observer(lambda: self.is_cancelled, self._show, self.warnings.append)):
                self.result = self._work()
        except Exception as error:
            self.error = error

    def _show(self, stage: str, fraction: float) -> None:
        self.status = f"{stage} ({fraction:.0%})"


_running: dict[_Job, tuple[threading.Thread, Any]] = {}
"""The running jobs, each with its thread and its timer."""


def _stop_all() -> None:
    """Stops all jobs. Blender drops a modal operator with its class, and never calls `cancel`."""
    for job in list(_running):
        _stop(job, bpy.context)


def _stop(job: _Job, context: Any) -> None:
    if job in _running:
        thread, timer = _running.pop(job)
        job.is_cancelled = True
        thread.join()
        end_modal(context, timer)


class Task(bpy.types.Operator):
    is_passive = False
    """Whether the task changes nothing in the file, so that the user may work on meanwhile."""

    def prepare(self, context: Any) -> Callable[[], Any]:
        """Reads Blender's data, and returns work that touches none."""
        raise NotImplementedError

    def finish(self, context: Any, result: Any) -> None:
        """Puts the work's result into Blender, on the main thread."""
        raise NotImplementedError

    def invoke(self, context: Any, _event: Any) -> set[str]:
        return self.execute(context)

    def execute(self, context: Any) -> set[str]:
        try:
            self._job = _Job(self.prepare(context))
        except Exception as error:
            return self._fail(error)
        if not self.options.is_invoke or self.options.is_repeat or bpy.app.background:
            self._job.run()
            return self._end(context)
        self._thread = threading.Thread(target=self._job.run, name="voxlume-task")
        self._thread.start()
        timer = context.window_manager.event_timer_add(0.05, window=context.window)
        _running[self._job] = self._thread, timer
        lifetime.on_disable(_stop_all)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type == "ESC" or not self._thread.is_alive():
            self.cancel(context)
            return self._end(context)
        context.workspace.status_text_set(f"{self._job.status}. Press Esc to cancel")
        return {"PASS_THROUGH" if self.is_passive else "RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        _stop(self._job, context)

    def _end(self, context: Any) -> set[str]:
        redraw_panels()
        for message in dict.fromkeys(self._job.warnings):  # They may explain a failure.
            self.report({"WARNING"}, message)
            if is_observed():
                warn(message)
        if self._job.error:
            return self._fail(self._job.error)
        try:
            self.finish(context, self._job.result)
        except Exception as error:
            return self._fail(error)
        return {"FINISHED"}

    def _fail(self, error: Exception) -> set[str]:
        if isinstance(error, Cancelled):
            self.report({"INFO"}, "Cancelled")
        else:
            self.report({"ERROR"}, describe(error))
        return {"CANCELLED"}


def end_modal(context: Any, timer: Any) -> None:
    context.window_manager.event_timer_remove(timer)
    if context.workspace:
        context.workspace.status_text_set(None)
