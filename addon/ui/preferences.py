"""The add-on's entry in Preferences: the device, its self-check, a benchmark, and their report."""

from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import bpy

from vox_backend.runtime.background import BackgroundWork
from vox_backend.runtime.diagnosis import Diagnosis, diagnose, with_benchmark
from vox_backend.runtime.selection import gpu_probe, reconsider_gpu

from ..blender import lifetime, versions
from ..render.session import session
from .layout import paragraph

_POLL_SECONDS = 0.5


def _start_check(*, measures: bool = False) -> Future[Diagnosis]:
    """Starts the self-check on a thread, because a GPU's kernels may need compiling first."""
    check = session.device_check = Future[Diagnosis]()
    blender, library = bpy.app.version_string, versions.denoise_library()

    def work() -> None:
        diagnosis = diagnose()
        host_details = {
            "Blender": blender,
            "Denoiser": library.best_device() if library else "none",
        }
        diagnosis = replace(diagnosis, details={**diagnosis.details, **host_details})
        check.set_result(
            with_benchmark(diagnosis) if measures and diagnosis.is_sound else diagnosis
        )

    BackgroundWork(work, "voxlume-check")
    lifetime.start_timer(_redraw_until_done, persistent=True)
    return check


def _redraw_until_done() -> float | None:
    is_done = not session.device_check or session.device_check.done()
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            if area.type == "PREFERENCES":
                area.tag_redraw()
    return None if is_done else _POLL_SECONDS


class VOXLUME_OT_check_device(bpy.types.Operator):
    """Run the self-check again, and try a GPU again that has failed during a render"""

    bl_idname = "voxlume.check_device"
    bl_label = "Check Again"

    def execute(self, _context: Any) -> set[str]:
        reconsider_gpu()
        session.device_check = None
        return {"FINISHED"}


class VOXLUME_OT_benchmark(bpy.types.Operator):
    """Time a small scene on the CPU and on the GPU. It takes a few seconds"""

    bl_idname = "voxlume.benchmark"
    bl_label = "Run Benchmark"

    def execute(self, _context: Any) -> set[str]:
        check = _start_check(measures=True)
        if bpy.app.background:
            print(check.result().text())
        return {"FINISHED"}


class VOXLUME_OT_copy_report(bpy.types.Operator):
    """Copy the versions, the self-check and the benchmark's times, for a bug report"""

    bl_idname = "voxlume.copy_report"
    bl_label = "Copy Report"

    def execute(self, context: Any) -> set[str]:
        context.window_manager.clipboard = (session.device_check or _start_check()).result().text()
        self.report({"INFO"}, "Copied the report")
        return {"FINISHED"}

    @classmethod
    def poll(cls, _context: Any) -> bool:
        return bool(bpy.app.background or (session.device_check and session.device_check.done()))


class VoxlumePreferences(bpy.types.AddonPreferences):
    bl_idname = __name__.removesuffix(".ui.preferences")

    def draw(self, context: Any) -> None:
        layout, check = self.layout, session.device_check or _start_check()
        if not check.done():
            layout.label(text=gpu_probe().status or "Checking", icon="TIME")
            return
        diagnosis, width = check.result(), context.region.width - 60
        layout.label(text=f"Device: {diagnosis.device}", icon="SYSTEM", translate=False)
        paragraph(layout, diagnosis.reason, "INFO", width, context)
        icon = "CHECKMARK" if diagnosis.is_sound else "CANCEL"
        paragraph(layout, f"Self-check: {diagnosis.self_check}", icon, width, context)
        for name, value in diagnosis.times.items():
            paragraph(layout, f"{name}: {value}", "TIME", width, context)
        row = layout.row()
        row.operator("voxlume.check_device", icon="FILE_REFRESH")
        row.operator("voxlume.benchmark", icon="TIME")
        row.operator("voxlume.copy_report", icon="COPYDOWN")


CLASSES = (
    VOXLUME_OT_check_device,
    VOXLUME_OT_benchmark,
    VOXLUME_OT_copy_report,
    VoxlumePreferences,
)
