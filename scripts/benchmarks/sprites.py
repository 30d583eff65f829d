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
from ..fixtures.measure import best_in_turns, require
from ..places import DATA
from .harness.report import Report

_MODELS = {
    "The Fox": ("gltf/Fox.glb", 170),
    "A character": ("animations/kenney/character.glb", 1.7),
}
"""Each file, and the width of a view that holds it."""


def _with_voxlume(folder: Path) -> None:
    bpy.ops.voxlume.render_sprites(filepath=str(folder / "sheet.png"))


def _with_cycles(folder: Path, width: float) -> None:
    """One sample and no bounces, as pixel art needs. Joining the cells is not counted."""
    b_scene = bpy.context.scene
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
    report.table("", "Voxlume", "Cycles", "Speed")
    speeds = []
    for label, (name, width) in _MODELS.items():
        b_scene = scenes.new_scene()
        bpy.ops.import_scene.gltf(filepath=str(DATA / name))
        b_render, b_camera = b_scene.render, b_scene.camera.data
        b_render.engine, b_render.resolution_x, b_render.resolution_y = "CYCLES", 64, 64
        b_render.film_transparent = b_render.use_persistent_data = True
        b_camera.type, b_camera.ortho_scale = "ORTHO", width
        b_scene.cycles.samples, b_scene.cycles.max_bounces, b_scene.frame_end = 1, 0, 8
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            works = partial(_with_voxlume, folder), partial(_with_cycles, folder, width)
            ours, theirs = best_in_turns(3, *works)
            for picture in folder.glob("*.png"):
                with Image.open(picture) as image:
                    require(np.array(image)[..., 3].mean() > 8, f"{picture.name} is empty")
        speeds.append(theirs / ours)
        report.row(label, f"{ours:.2f} s", f"{theirs:.2f} s", f"{speeds[-1]:.1f}×")
    report.headline(
        "A sheet of 64 sprites",
        f"{min(speeds):.1f}× to {max(speeds):.1f}× a loop of Cycles renders",
    )
