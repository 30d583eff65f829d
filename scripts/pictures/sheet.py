"""A sheet of models at three sizes beside Cycles, for judging how the voxels look.

At each size, the first picture fills every cell that a surface touches, as release 0.2.0 did.
`python -m scripts.pictures.sheet` writes out/sheet.png. The models are test data, so it stays out
of the docs.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector
from PIL import Image

import voxlume

from ..fixtures import scenes
from ..fixtures.animations import displayed_frames, open_animation
from ..places import DATA, ROOT

_SIZES, _SIDE = (16, 32, 64), 240


def _imported(importer: Any, path: str) -> None:
    scenes.add_sun(scenes.new_scene(sky=0.5), (1, -1, 2))
    importer(filepath=str(DATA / path))


def _character(name: str) -> None:
    b_scene = open_animation(name)
    bpy.data.objects.remove(b_scene.objects["Plane"])


def _lettering() -> None:
    scenes.add_sun(scenes.new_scene(sky=0.5), (1, -1, 2))
    bpy.ops.object.text_add(rotation=(np.pi / 2, 0, 0))
    b_text = bpy.context.object.data
    b_text.body, b_text.extrude, b_text.offset = "Voxel\nbase", 0.08, 0.012
    b_text.materials.append(scenes.plain_material("Orange", (0.9, 0.25, 0.03)))


def _row(stage: Callable[[], None], folder: Path) -> np.ndarray:
    stage()
    b_scene, depsgraph = bpy.context.scene, bpy.context.evaluated_depsgraph_get()
    b_shown = (
        b for b in depsgraph.objects if b.type in ("MESH", "FONT") and b.original.visible_get()
    )
    corners = np.array([b.matrix_world @ Vector(c) for b in b_shown for c in b.bound_box])
    middle, side = (corners.min(axis=0) + corners.max(axis=0)) / 2, np.ptp(corners, axis=0).max()
    scenes.look(b_scene, tuple(middle + side * np.array([0.6, -1.3, 0.45])), tuple(middle))
    b_scene.camera.data.clip_end, b_scene.frame_end = 10 * side, b_scene.frame_start
    b_scene.render.resolution_x = b_scene.render.resolution_y = _SIDE
    b_scene.cycles.samples = b_scene.voxlume.samples = 16
    pictures = [displayed_frames(b_scene, "CYCLES", folder)[0]]
    for b_scene.voxlume.voxel_size in side / np.array(_SIZES):
        for b_scene.voxlume.keep_proportions in (False, True):
            pictures.append(displayed_frames(b_scene, "VOXLUME", folder)[0])
    return np.hstack(pictures)


def main() -> None:
    voxlume.register()
    stages: list[Callable[[], None]] = [
        partial(_character, "character"),
        partial(_character, "platformer"),
        partial(_imported, bpy.ops.import_scene.gltf, "gltf/Fox.glb"),
        partial(_imported, bpy.ops.wm.obj_import, f"meshes/{scenes.TEAPOT}"),
        partial(_imported, bpy.ops.wm.obj_import, f"meshes/{scenes.BUNNY}"),
        _lettering,
    ]
    with tempfile.TemporaryDirectory() as folder:
        rows = [_row(stage, Path(folder)) for stage in stages]
    (ROOT / "out").mkdir(exist_ok=True)
    Image.fromarray(np.vstack(rows)).save(ROOT / "out" / "sheet.png")


if __name__ == "__main__":
    main()
