"""A frame of many moving instances beside Cycles, with motion blur and without."""

from functools import partial
from typing import Any

import bpy
import numpy as np

from ..fixtures import scenes
from ..fixtures.measure import timed_in_turns
from .harness.report import Report
from .objects import many_instances


def _turn(b_object: Any, axis: int, angle: float) -> None:
    b_object.keyframe_insert("rotation_euler", frame=1)
    b_object.rotation_euler[axis] = angle
    b_object.keyframe_insert("rotation_euler", frame=60)
    bpy.context.scene.frame_set(30)


def beaded_ring() -> Any:
    b_scene = scenes.new_scene(sky=0.2)
    b_scene.render.resolution_x, b_scene.render.resolution_y = 384, 216
    b_scene.cycles.samples = b_scene.voxlume.samples = 16
    scenes.add_sun(b_scene, (1, -1, 2))
    scenes.look(b_scene, (5, -5, 3.5), (0, 0, 0))
    bpy.ops.mesh.primitive_uv_sphere_add(segments=128, ring_count=64, location=(0, 0, 100))
    b_bead = bpy.context.object
    bpy.ops.mesh.primitive_torus_add(major_radius=1.5, minor_radius=0.6, major_segments=96)
    b_beads = bpy.context.object.modifiers.new("Beads", "PARTICLE_SYSTEM").particle_system.settings
    b_beads.type, b_beads.count, b_beads.particle_size = "HAIR", 500, 0.04
    b_beads.render_type, b_beads.instance_object = "OBJECT", b_bead
    _turn(bpy.context.object, 0, 2 * np.pi)
    return b_scene


def turning_field() -> Any:
    b_scene = many_instances()
    b_scene.render.resolution_x = b_scene.render.resolution_y = 256
    b_scene.cycles.samples = b_scene.voxlume.samples = 16
    _turn(bpy.data.objects["Points"], 2, 0.1)
    return b_scene


def _frame(b_scene: Any, engine: str) -> np.ndarray:
    b_scene.render.engine = engine
    bpy.ops.voxlume.clear()
    return scenes.render_pixels(b_scene)


def run(report: Report) -> None:
    report.table("", "Voxlume", "Cycles", "Speed")
    speeds = []
    for label, make in (("500 beads", beaded_ring), ("100,000 balls", turning_field)):
        b_scene = make()
        for b_scene.render.use_motion_blur in (False, True):
            frames = [partial(_frame, b_scene, engine) for engine in ("VOXLUME", "CYCLES")]
            scenes.require_alike(frames[0](), frames[1](), 0.1)
            ours, theirs = timed_in_turns(3, *frames)
            speeds.append(theirs / ours)
            name = label + ", blurred" * b_scene.render.use_motion_blur
            report.row(name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{speeds[-1]:.1f}×")
    report.headline(
        "Motion blur",
        f"{speeds[1]:.1f}× as fast as Cycles for 500 turning instances, and "
        f"{speeds[3]:.1f}× for 100,000",
    )
