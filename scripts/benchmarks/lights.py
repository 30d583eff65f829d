"""A street that 256 emissive voxels of one object light, beside Cycles with its light tree."""

from statistics import median
from typing import Any

import bpy
import numpy as np

from voxlume.blender.versions import ensure_node_tree

from ..fixtures import scenes
from ..fixtures.artists import last_picture, noise_between, timed_render
from .harness.builds import without_avx512
from .harness.report import Report

_VOXEL = 0.25


def _boxes(name: str, boxes: np.ndarray, b_material: Any) -> None:
    """Adds one object of (n, 2, 3) boxes, which are given in voxels."""
    for low, high in boxes * _VOXEL:
        bpy.ops.mesh.primitive_cube_add(size=1, location=(low + high) / 2, scale=high - low)
        bpy.context.object.name = name
    for b_object in bpy.data.objects:
        b_object.select_set(b_object.name.startswith(name))
    bpy.ops.object.join()
    bpy.context.object.data.materials.append(b_material)


def street() -> Any:
    b_scene, random = scenes.new_scene(sky=0), np.random.default_rng(0)
    houses = [[(-40, -8, -1), (40, 1032, 0)]]
    for y in range(0, 1024, 32):
        for side in (-1, 1):
            left, right = sorted((side * random.integers(16, 20), side * 40))
            houses.append([(left, y, 0), (right, y + 28, random.integers(20, 48))])
    _boxes("Houses", np.array(houses, float), scenes.plain_material("Stone", (0.6, 0.55, 0.5)))
    b_glow = scenes.plain_material("Flame", (0, 0, 0))
    b_inputs = ensure_node_tree(b_glow).nodes["Principled BSDF"].inputs
    b_inputs["Emission Color"].default_value = 1, 0.6, 0.25, 1
    b_inputs["Emission Strength"].default_value = 80
    corners = np.array([(x, y, 9) for x in (-13, 12) for y in range(4, 1024, 8)], float)
    _boxes("Torches", np.stack([corners, corners + 1], axis=1), b_glow)
    scenes.look(b_scene, (1, -1, 1.7), (0, 20, 2))
    b_scene.camera.data.clip_end, b_scene.voxlume.voxel_size = 1000, _VOXEL
    b_scene.cycles.samples = b_scene.voxlume.samples = 8
    b_scene.cycles.use_light_tree, b_scene.render.dither_intensity = True, 0
    return b_scene


def run(report: Report) -> None:
    b_scene, rows = street(), {}
    with without_avx512():
        for engine in ("CYCLES", "VOXLUME"):
            times, shown = [], []
            for seed in (0, 1):
                times.append(timed_render(b_scene, engine, seed))
                shown.append(last_picture(b_scene, is_displayed=True))
            rows[engine.title()] = (
                median(times),
                noise_between(*shown),
                last_picture(b_scene, is_displayed=False),
            )
    peer_seconds, peer_noise, reference = next(iter(rows.values()))
    report.table("", "Time", "Speed", "Noise", "Image apart")
    for label, (seconds, noise, image) in rows.items():
        apart = scenes.require_alike(image, reference, 0.15)
        cells = f"{peer_seconds / seconds:.1f}×", f"{noise:.4f}, {noise / peer_noise:.0%}"
        report.row(label, f"{seconds:.1f} s", *cells, f"{apart:.1%}")
