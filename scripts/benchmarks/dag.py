"""The DAG beside the octree: size, build and rays. Then the hybrid beside Cycles."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any

import bpy
import numpy as np

import vox_backend as vb
from vox_backend.base.units import format_bytes
from vox_backend.description.settings import VoxelSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.statistics import Statistics
from voxlume.render.session import session
from voxlume.sync.scene import SceneSync

from ..fixtures import scenes
from ..fixtures.measure import in_own_process, peak_memory, require, timed
from ..fixtures.rays import camera_rays, diffuse_rays
from ..fixtures.scenes import VIEWS
from .harness.report import Report


def run(report: Report) -> None:
    report.table("", "Voxels", "DAG", "Octree", "Bits a voxel", "Attributes", "Time", "Peak memory")
    for name, mesh, *more in (("Dragon", scenes.DRAGON), ("Sponza", scenes.SPONZA, 32768)):
        for size in (1024, 2048, 4096, 8192, *more):
            result = in_own_process(render_dag, mesh, size)
            _show(report, f"{name} at {size}", result)
    found = result.statistics
    report.headline(
        "Sponza at 32,768 voxels a side, as a DAG",
        f"{found.voxel_count / 1e9:.1f} billion voxels in {format_bytes(found.geometry_bytes)} "
        "of geometry, without colours or normals",
    )
    _estimates(report)
    _trace_beside_the_octree(report)
    _hybrid_beside_cycles(report)
    report.table("Check", "Result")
    _same_hits_after_updates(report)
    _exact_occlusion(report)


@dataclass(frozen=True)
class _Result:
    statistics: Statistics
    build: float
    peak_bytes: int


def render_dag(mesh: str, resolution: int) -> _Result:
    b_scene = scenes.untextured(mesh)
    settings = b_scene.voxlume
    settings.structure, settings.lighting, settings.samples = "DAG", "DIRECT", 4
    settings.voxel_size, settings.memory_limit_mb = 1 / resolution, 4096
    settings.ao_distance = 0.05
    require(scenes.render_pixels(b_scene)[..., :3].std() > 0.02, "the picture is blank")
    statistics = session.reports[b_scene.session_uid].statistics
    build = statistics.seconds["Voxelize"] + statistics.seconds["Build"]
    return _Result(statistics, build, peak_memory())


def _show(report: Report, label: str, result: _Result) -> None:
    found = result.statistics
    report.row(
        label,
        f"{found.voxel_count:,}",
        *map(format_bytes, (found.geometry_bytes, found.octree_bytes[0])),
        f"{8 * found.geometry_bytes / found.voxel_count:.3f}",
        format_bytes(found.attribute_bytes),
        f"{result.build:.1f} s",
        format_bytes(result.peak_bytes),
    )


def _estimates(report: Report) -> None:
    """A limit that is too low for each makes its refusal name the estimate."""
    report.table("", "Estimate", "Kept", "Bytes a voxel")
    for name, make, sizes, low_limit in (
        ("Plain Sponza", partial(scenes.untextured, scenes.SPONZA), (8192,), 5),
        ("Textured Sponza", scenes.textured_sponza, (4096, 32768), 100),
    ):
        make()
        scene, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
        for size in sizes:
            how = VoxelSettings(1 / size, structure="dag", needs_normals=False)
            estimate, kept = "", ("Refused", "")
            try:
                SceneBuilder(get_device()).update(scene, replace(how, memory_limit_mb=low_limit))
            except vb.MemoryLimitError as error:
                estimate = str(error).partition("need about ")[2].partition(",")[0]
            require(estimate, "a DAG was built that is larger than its limit")
            with suppress(vb.MemoryLimitError):
                found = SceneBuilder(get_device()).update(scene, how)
                total = found.geometry_bytes + found.attribute_bytes
                kept = format_bytes(total), f"{total / found.voxel_count:.3f}"
            report.row(f"{name} at {size}", estimate, *kept)


def _trace_beside_the_octree(report: Report) -> None:
    report.table("Speed against the octree", "Camera rays", "Diffuse rays")
    for name, (mesh, eye, target) in VIEWS.items():
        scenes.new_scene()
        arrays = scenes.mesh_arrays(scenes.import_mesh(mesh, upright=False))
        for resolution in (1024, 4096):
            voxels = vb.voxelize(*arrays, 1 / resolution)
            trees = [vb.build(voxels, structure) for structure in ("octree", "dag")]
            camera = camera_rays(eye, target)
            diffuse = diffuse_rays(camera, trees[0].trace(*camera), 1 / resolution)
            ratios = []
            for rays in (camera, diffuse):
                # In turns, so that a noisy moment does not fall on one side alone.
                runs = [timed(partial(tree.trace, *rays)) for tree in trees * 7]
                octree, dag = runs[0][1], runs[1][1]
                require(np.array_equal(octree.distance, dag.distance), "other distances")
                require(np.array_equal(octree.cell, dag.cell), "other cells")
                ratios.append(median(t for t, _ in runs[::2]) / median(t for t, _ in runs[1::2]))
            report.row(f"{name} at {resolution}", *(f"{ratio:.2f}×" for ratio in ratios))


def _same_hits_after_updates(report: Report) -> None:
    b_scene = scenes.bunny_in_sponza()
    b_scene.voxlume.samples, b_scene.render.resolution_percentage = 1, 50
    pictures: dict[str, list[np.ndarray]] = {"OCTREE": [], "DAG": []}
    for structure, frames in pictures.items():
        b_scene.voxlume.structure = structure
        for frame in range(4, 8):
            b_scene.frame_set(frame)
            frames.append(scenes.render_pixels(b_scene))
    require(
        np.array_equal(pictures["OCTREE"], pictures["DAG"]), "the pictures differ after an update"
    )

    sync, times = SceneSync(), []
    voxels, settings = SceneBuilder(get_device()), VoxelSettings(1 / 512, structure="dag")
    for frame in range(4, 14):
        b_scene.frame_set(frame)
        scene, _ = sync.read(bpy.context.evaluated_depsgraph_get())
        times.append(timed(partial(voxels.update, scene, settings))[0])
    update = np.median(times[1:])
    report.row(
        "The bunny crossing Sponza gives the octree's pixels", f"{update * 1e3:.0f} ms an update"
    )


def _exact_occlusion(report: Report) -> None:
    """Under a ceiling at height h, a ray at cosine c to the normal meets it after h / c."""
    b_scene = scenes.new_scene()
    for height in (0, 1 + 1 / 16):  # A plane's voxels lie below it.
        bpy.ops.mesh.primitive_plane_add(size=40, location=(0, 0, height))
    b_scene.camera.location, b_scene.render.resolution_percentage = (0, 0, 0.5), 10
    settings = b_scene.voxlume
    settings.structure, settings.lighting, settings.voxel_size = "DAG", "DIRECT", 1 / 16
    b_scene.view_layers[0].material_override = scenes.plain_material("White", (1, 1, 1))
    cosines = (np.arange(10_000) + 0.5) / 10_000
    exact = 1 - np.mean(2 * cosines * np.exp(-1 / cosines / settings.ao_distance))
    found = scenes.render_pixels(b_scene)[..., :3].mean()
    require(math.isclose(found, exact, abs_tol=0.002), f"an occlusion of {found}, not {exact}")
    report.row("Open sky under a ceiling", f"{found:.4f}; exactly {exact:.4f}")


def _hybrid_beside_cycles(report: Report) -> None:
    report.table("The Mesh surface", "Voxlume", "With its build", "Cycles", "Speed", "Images apart")
    for name, mesh in (("Dragon", scenes.DRAGON), ("Sponza", scenes.SPONZA)):
        b_scene = scenes.untextured(mesh)
        settings = b_scene.voxlume
        settings.structure, settings.lighting, settings.surface = "DAG", "DIRECT", "MESH"
        # Without falloff, the occlusion is that of Cycles with no bounces.
        settings.voxel_size, settings.ao_distance = 1 / 2048, 0
        settings.samples = b_scene.cycles.samples = 16
        settings.max_bounces = b_scene.cycles.max_bounces = 0
        first, _ = _time_render(b_scene)
        ours, image = _time_render(b_scene)
        b_scene.render.engine = "CYCLES"
        theirs, reference = _time_render(b_scene)
        difference = scenes.require_alike(image, reference, 0.08)
        times = (f"{seconds:.1f} s" for seconds in (ours, first, theirs))
        report.row(name, *times, f"{theirs / ours:.1f}×", f"{difference:.1%}")


def _time_render(b_scene: Any) -> tuple[float, np.ndarray]:
    b_scene.render.image_settings.exr_codec = "NONE"
    return timed(partial(scenes.render_pixels, b_scene))
