"""A whole frame of the turning bunny, sync included, beside Remesh Blocks with Cycles."""

from typing import Any

import bpy
import numpy as np

from .measure import best_of, require, show
from .scenes import add_remesh_blocks, block_difference, render_pixels, turning_bunny


def _time_frame(b_scene: Any, frame: int) -> tuple[float, np.ndarray]:
    b_scene.frame_current = frame  # Not frame_set, which would evaluate the scene beforehand.
    return best_of(1, lambda: render_pixels(b_scene))


def run() -> None:
    b_scene = turning_bunny()
    b_scene.voxlume.samples = b_scene.cycles.samples = 16
    b_scene.voxlume.max_bounces = b_scene.cycles.max_bounces = 3
    b_scene.render.image_settings.exr_codec = "NONE"
    first, _ = _time_frame(b_scene, 6)
    ours, image = _time_frame(b_scene, 7)

    b_scene.render.engine = "CYCLES"
    plain, _ = _time_frame(b_scene, 7)
    add_remesh_blocks(bpy.data.objects["Bunny"], 9)
    bpy.data.objects["Bunny"].modifiers[0].show_viewport = False  # It is to be evaluated once.
    blocks, reference = _time_frame(b_scene, 7)
    difference = block_difference(image, reference)
    require(difference < 0.05, f"the images differ by {difference:.0%}")

    show("Remesh Blocks with Cycles", f"{blocks:.1f} s")
    show("Cycles on the plain mesh", f"{plain:.1f} s")
    show("Voxlume, first frame", f"{first:.1f} s, {blocks / first:.1f}x")
    show("Voxlume, next frame", f"{ours:.1f} s, {blocks / ours:.1f}x ({difference:.1%} apart)")
