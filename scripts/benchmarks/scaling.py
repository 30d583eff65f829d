"""Time and memory of a whole render, with ten times as much of one thing."""

import math
import tempfile
from functools import partial

import bpy
import numpy as np

from voxlume.demo.kit import add_object
from voxlume.render.session import session

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, require, timed, with_added_memory
from .harness.report import Report

_AMOUNTS = {"Triangles": 200_000, "Voxels": 2_000_000, "Objects": 200, "Frames": 20}


def render_with(what: str, amount: int) -> tuple[float, int]:
    """Flat sheets, under a picture so small that tracing it hardly counts."""
    wanted = {"Triangles": 20_000, "Voxels": 200_000, "Objects": 1, "Frames": 1} | {what: amount}
    scenes.warm_up("VOXLUME")
    b_scene, count = scenes.new_scene(), wanted["Objects"]
    cuts, columns = round(math.sqrt(wanted["Triangles"] / count / 2)), math.isqrt(count - 1) + 1
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=cuts, y_subdivisions=cuts, size=count**-0.5)
    b_first = bpy.context.object
    for index in range(1, count):
        place = (*(np.array(divmod(index, columns)) * count**-0.5), 0)
        add_object(b_scene, "Sheet", b_first.data.copy(), place)
    b_first.driver_add("rotation_euler", 0).driver.expression = "0.05 * sin(frame)"
    b_scene.camera.location, b_scene.render.resolution_percentage = (0, 0, 2), 5
    b_scene.voxlume.voxel_size, b_scene.voxlume.samples = wanted["Voxels"] ** -0.5, 1
    b_scene.frame_end = wanted["Frames"]
    with tempfile.TemporaryDirectory() as folder:
        b_scene.render.filepath = f"{folder}/#"
        render = partial(bpy.ops.render.render, animation=True)
        memory, (seconds, _) = with_added_memory(partial(timed, render))
    found = session.reports[b_scene.session_uid].statistics.voxel_count
    require(0.9 < found / wanted["Voxels"] < 1.3, f"{found:,} voxels")
    return seconds, memory


def run(report: Report) -> None:
    report.table("", "From, to", "Time", "Growth", "Added memory", "Growth")
    for what, amount in _AMOUNTS.items():
        (time, memory), (more_time, more_memory) = (
            in_own_process(render_with, what, amount * times) for times in (1, 10)
        )
        report.row(
            what,
            f"{amount:,}, {10 * amount:,}",
            f"{time:.2f} s, {more_time:.2f} s",
            f"{more_time / time:.1f}×",
            f"{memory >> 20} MB, {more_memory >> 20} MB",
            f"{more_memory / memory:.1f}×",
        )
