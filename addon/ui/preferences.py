"""The add-on's entry in Preferences: the device, why it was chosen, and its self-check."""

from concurrent.futures import Future
from threading import Thread
from typing import Any

import bpy

from vox_backend.devices.selection import Diagnosis, diagnose, reconsider_gpu

from .layout import paragraph

_POLL_SECONDS = 0.2
_check: Future[Diagnosis] | None = None


def _start_check() -> Future[Diagnosis]:
    """On a thread, because a GPU's kernels may have to be compiled first."""
    check = Future[Diagnosis]()
    Thread(target=lambda: check.set_result(diagnose()), name="voxlume-check", daemon=True).start()
    if not bpy.app.timers.is_registered(_redraw_when_done):
        bpy.app.timers.register(_redraw_when_done, persistent=True)
    return check


def _redraw_when_done() -> float | None:
    if _check and not _check.done():
        return _POLL_SECONDS
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            if area.type == "PREFERENCES":
                area.tag_redraw()
    return None


def forget() -> None:
    global _check
    _check = None
    if bpy.app.timers.is_registered(_redraw_when_done):
        bpy.app.timers.unregister(_redraw_when_done)


class VOXLUME_OT_check_device(bpy.types.Operator):
    """Run the self-check again, and try a GPU again that has failed during a render"""

    bl_idname = "voxlume.check_device"
    bl_label = "Check Again"

    def execute(self, _context: Any) -> set[str]:
        reconsider_gpu()
        forget()
        return {"FINISHED"}


class VoxlumePreferences(bpy.types.AddonPreferences):
    bl_idname = __name__.removesuffix(".ui.preferences")

    def draw(self, context: Any) -> None:
        global _check
        layout, _check = self.layout, _check or _start_check()
        if not _check.done():
            layout.label(text="Checking. A GPU takes a minute or two the first time", icon="TIME")
            return
        found, width = _check.result(), context.region.width - 60
        layout.label(text=f"Device: {found.device}", icon="SYSTEM", translate=False)
        paragraph(layout, found.reason, "INFO", width, context)
        icon = "CHECKMARK" if found.is_sound else "CANCEL"
        paragraph(layout, f"Self-check: {found.self_check}", icon, width, context)
        layout.operator("voxlume.check_device", icon="FILE_REFRESH")


CLASSES = (VOXLUME_OT_check_device, VoxlumePreferences)
