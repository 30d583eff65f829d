"""Mends Blender's "no writing while drawing" flag, which a render in a window can leave set.

In Blender 4.3 the flag is one for all threads; the latest 4.2, 4.5 and 5 have one for each. A call
into an add-on's class restores it to what that call found. So if the render thread enters the
engine while a panel draws, it sets the flag again on leaving, and timers and handlers can
change nothing until Blender is restarted.

The same interleaving, the other way round, clears it. A property's getter lifts the flag while it
runs, so one is held open on another thread. An operator is called meanwhile, finds the flag clear,
lets the getter end, and is the last to restore it.
"""

import threading
from typing import Any, ClassVar

import bpy
from bpy.props import BoolProperty

from ..blender import lifetime
from ..settings.retag import pause, pauses
from ..timeline import as_rendered

_IDLE_SECONDS, _BUSY_SECONDS, _PATIENCE_SECONDS = 0.25, 0.02, 2
_has_rendered, _may_end = threading.Event(), threading.Event()
_readers: list[threading.Thread] = []


class VOXLUME_OT_allow_writing(bpy.types.Operator):
    """For internal use"""

    bl_idname = "voxlume.allow_writing"
    bl_label = "Allow Writing"
    bl_options: ClassVar = {"INTERNAL"}

    def execute(self, _context: Any) -> set[str]:
        _end_getter()
        return {"CANCELLED"}  # Nothing has changed, so Blender should do nothing more.


def _end_getter() -> None:
    _may_end.set()
    while _readers:
        _readers.pop().join()


def mend() -> None:
    """Clears the flag. Call it on the main thread, while no render runs and nothing is drawn."""
    try:
        bpy.ops.voxlume.allow_writing()
    except RuntimeError:
        _call_beside_getter(bpy.context.window_manager)


def _call_beside_getter(b_manager: Any) -> None:
    is_open = threading.Event()
    _may_end.clear()
    pauses[:] = is_open.set, _may_end.wait
    _readers.append(threading.Thread(target=lambda: b_manager.voxlume_pause, name="voxlume-flag"))
    _readers[0].start()
    try:
        if is_open.wait(_PATIENCE_SECONDS):
            bpy.ops.voxlume.allow_writing()
    finally:
        _end_getter()
        pauses.clear()


def note_render() -> None:
    _has_rendered.set()


def _watch() -> float:
    if not _has_rendered.is_set():
        return _IDLE_SECONDS
    if as_rendered.is_available():
        _has_rendered.clear()
        mend()
    return _BUSY_SECONDS


def attach() -> None:
    lifetime.add_class(VOXLUME_OT_allow_writing)
    getter = BoolProperty(get=pause, options={"HIDDEN"})
    lifetime.add_property(bpy.types.WindowManager, "voxlume_pause", getter)
    if not bpy.app.background:
        lifetime.start_timer(_watch, persistent=True)
