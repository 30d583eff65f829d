"""A sheet of 8 directions by 8 frames of 64 pixels, beside the same loop with Cycles."""

import math
import tempfile
from functools import partial
from pathlib import Path

import bpy
import numpy as np
from PIL import Image

from voxlume.staging.framing import view_turn

from ..fixtures import scenes
from ..fixtures.measure import require, timed_in_turns
from ..places import DATA
from .harness.report import Report

_MODELS = {
    "The Fox": ("gltf/Fox.glb", 170),
    "A character": ("animations/kenney/character.glb", 1.7),
}
"""Each file, and the width of a view that holds it."""


def _with_voxlume(folder: Path) -> None:
    bpy.ops.voxlume.render_sprites(filepath=str(folder / "sheet.png"))


def _with_cycles(folder: Path, width: float, *, is_bare: bool) -> None:
    """Joining the cells, their outline and their palette are not counted."""
    b_scene = bpy.context.scene
    b_cycles, b_scene.render.use_persistent_data = b_scene.cycles, is_bare
    b_cycles.samples, b_cycles.max_bounces, b_cycles.use_denoising = (
        (1, 0, False) if is_bare else (32, 12, True)
    )
    for frame in range(1, 9):
        b_scene.frame_set(frame)
        for direction in range(8):
            turn = b_scene.camera.rotation_euler = view_turn(direction * math.tau / 8, math.pi / 6)
            b_scene.camera.location = np.array(turn.to_matrix())[:, 2] * 2 * width + (
                0,
                0,
                width / 4,
            )
            b_scene.render.filepath = str(folder / "cell.png")
            bpy.ops.render.render(write_still=True)


def run(report: Report) -> None:
    report.table("", "Voxlume", "Cycles, 32 samples", "Cycles, bare")
    speeds = []
    for label, (name, width) in _MODELS.items():
        b_scene = scenes.new_scene()
        bpy.ops.import_scene.gltf(filepath=str(DATA / name))
        b_render, b_camera = b_scene.render, b_scene.camera.data
        b_render.engine, b_render.resolution_x, b_render.resolution_y = "CYCLES", 64, 64
        b_render.film_transparent, b_scene.frame_end = True, 8
        b_camera.type, b_camera.ortho_scale = "ORTHO", width
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            peers = (partial(_with_cycles, folder, width, is_bare=bare) for bare in (False, True))
            ours, *theirs = timed_in_turns(3, partial(_with_voxlume, folder), *peers)
            for picture in folder.glob("*.png"):
                with Image.open(picture) as image:
                    require(np.array(image)[..., 3].mean() > 8, f"{picture.name} is empty")
        speeds.append([seconds / ours for seconds in theirs])
        report.row(label, f"{ours:.2f} s", *(f"{s:.2f} s, {s / ours:.1f}×" for s in theirs))
    usual, bare = np.min(speeds, axis=0)
    report.headline(
        "A sheet of 64 sprites",
        f"{usual:.0f}× as fast as Cycles at 32 samples, and {bare:.1f}× at one sample",
    )
