"""The first render of many small things, beside Cycles. Tracing it hardly counts."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import bpy
import numpy as np

from voxlume.demo.kit import add_object

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from .harness.report import Report

_ROUNDS = 5


def _stage(side: float) -> tuple[Any, Any]:
    """A scene that looks down on a square of this side, and a ball of 80 triangles outside it."""
    b_scene = scenes.new_scene()
    b_scene.render.resolution_x = b_scene.render.resolution_y = 64
    b_scene.cycles.samples = b_scene.voxlume.samples = 4
    b_scene.camera.location = side / 2, side / 2, 10
    b_scene.camera.data.type, b_scene.camera.data.ortho_scale = "ORTHO", side
    bpy.ops.mesh.primitive_ico_sphere_add(subdivisions=2, radius=0.4)
    b_ball = bpy.context.object
    b_ball.data.materials.append(scenes.plain_material("Grey", (0.7, 0.7, 0.7)))
    return b_scene, b_ball


def distinct_objects() -> Any:
    b_scene, b_ball = _stage(45)
    random = np.random.default_rng(0)
    for index in range(2000):
        b_mesh = b_ball.data.copy()
        b_mesh.vertices[0].co.z += random.uniform(0, 0.05)
        add_object(b_scene, "Ball", b_mesh, (index % 45 + 0.5, index // 45 + 0.5, 0))
    bpy.data.objects.remove(b_ball)
    b_scene.voxlume.voxel_size = 0.1
    return b_scene


def many_instances() -> Any:
    b_scene, b_ball = _stage(317)
    b_points = bpy.data.meshes.new("Points")
    b_points.from_pydata([(i % 317 + 0.5, i // 317 + 0.5, 0) for i in range(100_000)], [], [])
    b_ball.parent = add_object(b_scene, "Points", b_points)
    b_ball.parent.instance_type = "VERTS"
    b_scene.voxlume.voxel_size = 0.25
    return b_scene


def _first_render(b_scene: Any, engine: str) -> tuple[float, np.ndarray]:
    b_scene.render.engine = engine
    bpy.ops.voxlume.clear()
    return timed(partial(scenes.render_pixels, b_scene))


def run(report: Report) -> None:
    cases: dict[str, Callable[[], Any]] = {
        "2,000 distinct objects": distinct_objects,
        "100,000 instances on the world grid": many_instances,
    }
    report.table("", "Voxlume", "Cycles", "Ratio")
    ratios = []
    for label, make in cases.items():
        b_scene = make()
        runs = [[_first_render(b_scene, e) for e in ("VOXLUME", "CYCLES")] for _ in range(_ROUNDS)]
        # The smallest balls are 2 x 2 x 2 voxels, which cover a quarter of the white sky.
        scenes.require_alike(runs[0][0][1], runs[0][1][1], 0.3)
        require(runs[0][0][1][..., :3].mean() < 1 - 0.25 / 4, "the balls are missing")
        ours, theirs = (
            median(seconds for seconds, _ in column) for column in zip(*runs, strict=True)
        )
        ratios.append(ours / theirs)
        report.row(label, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ratios[-1]:.1f}×")
    report.headline(
        "The first render of many objects",
        f"**Slower:** {ratios[0]:.1f}× Cycles' time for 2,000 objects, "
        f"{ratios[1]:.1f}× for 100,000 instances",
    )
