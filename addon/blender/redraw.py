"""Refreshes the panels when a result arrives that Blender knows nothing of."""

import bpy

from vox_backend.runtime.selection import gpu_probe

from .lifetime import start_timer


def redraw_panels() -> None:
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            panel_region = {"PROPERTIES": "WINDOW", "VIEW_3D": "UI"}.get(area.type)
            for region in area.regions:
                if region.type == panel_region:
                    region.tag_redraw()


def gpu_status() -> str:
    """Starts preparing a GPU, and keeps the panels up to date until that is done."""
    if not gpu_probe().is_done:
        start_timer(_follow_gpu, first_interval=0.2, persistent=True)
    return gpu_probe().status


def _follow_gpu() -> float | None:
    is_done = gpu_probe().is_done
    redraw_panels()
    return None if is_done else 1
