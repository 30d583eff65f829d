"""What a kilometre of ground adds to the first render of a close-up."""

from functools import partial

import bpy
import numpy as np

from voxlume.demo.kit import add_object, aim
from voxlume.render.session import session

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, require, timed, with_added_memory
from .harness.report import Report

_SIDE = 512  # Squares along the landscape.


def _add_landscape(has_hills: bool) -> None:
    side = _SIDE if has_hills else 1
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=side, y_subdivisions=side, size=1000)
    b_mesh = bpy.context.object.data
    points = np.empty((len(b_mesh.vertices), 3), np.float32)
    b_mesh.vertices.foreach_get("co", points.ravel())
    x, y, distances = points[:, 0], points[:, 1], np.hypot(points[:, 0], points[:, 1])
    hills = 20 * np.sin(x / 61) * np.cos(y / 47) + 3 * np.sin(x / 9 + y / 13) + 12
    points[:, 2] = has_hills * hills * np.minimum(distances / 300, 1) ** 2 - 0.05
    b_mesh.vertices.foreach_set("co", points.ravel())
    b_mesh.materials.append(scenes.plain_material("Grass", (0.2, 0.35, 0.1)))


def render_close_up(
    size: tuple[int, int], ground: str | None
) -> tuple[int, float, float, int, np.ndarray]:
    scenes.warm_up("VOXLUME")
    b_scene = scenes.new_scene(sky=0.5)
    b_scene.render.resolution_x, b_scene.render.resolution_y = size
    b_scene.voxlume.denoise = True
    bpy.ops.mesh.primitive_monkey_add(size=0.073)
    aim(add_object(b_scene, "Sun", bpy.data.lights.new("Sun", "SUN"), (1, -2, 3)), (0, 0, 0))
    b_scene.camera.location, b_scene.camera.data.clip_end = (0.2, -0.3, 0.03), 2000
    aim(b_scene.camera, (0, 0, 0))
    if ground:
        _add_landscape(ground == "Hills")
    memory, (seconds, image) = with_added_memory(
        partial(timed, partial(scenes.render_pixels, b_scene))
    )
    statistics = session.reports[b_scene.session_uid].statistics
    assert statistics
    return memory, seconds, statistics.voxel_size, statistics.voxel_count, image


def run(report: Report) -> None:
    report.table("Image", "Ground", "Time", "Of the subject alone", "Voxels", "Added memory")
    for size in ((1920, 1080), (480, 270)):
        results = {g: in_own_process(render_close_up, size, g) for g in (None, "Plain", "Hills")}
        _, seconds_alone, size_alone, *_ = results[None]
        for ground, (memory, seconds, voxel_size, count, image) in results.items():
            require(abs(voxel_size / size_alone - 1) < 0.1, "the ground changed the voxel size")
            is_green = image[0, :, 1].mean() > 2 * image[0, :, 2].mean()
            require(is_green == bool(ground), "the ground is missing")
            report.row(
                f"{size[0]} × {size[1]}",
                ground or "None",
                f"{seconds:.1f} s",
                f"{seconds / seconds_alone:.1f}×",
                f"{count:,}",
                f"{memory >> 20:,} MB",
            )
