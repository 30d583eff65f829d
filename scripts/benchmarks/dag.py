"""The DAG beside the octree: size, build and rays. Then the hybrid beside Cycles."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import bpy
import numpy as np

import vox_backend as vb
from vox_backend.devices.selection import get_device
from vox_backend.scene.description import VoxelSettings
from vox_backend.scene.statistics import Statistics
from vox_backend.scene.voxel_scene import VoxelScene
from vox_backend.voxelizer.estimate import format_bytes
from voxlume.render import caches
from voxlume.sync.scene import SceneSync

from . import scenes
from .measure import best_of, in_own_process, peak_memory, require, show
from .rays import VIEWS, camera_rays, diffuse_rays


def run() -> None:
    _trace_beside_the_octree()
    _same_hits_after_updates()
    _exact_occlusion()
    for name, mesh in (("Dragon", scenes.DRAGON), ("Sponza", scenes.SPONZA)):
        results = {
            size: in_own_process(render_dag, mesh, size) for size in (1024, 2048, 4096, 8192)
        }
        for size, result in results.items():
            _show(f"{name} at {size}", result)
        show(f"{name}, time at 8192 over 4096", f"{results[8192].build / results[4096].build:.1f}x")
    _show("Sponza at 32768", in_own_process(render_dag, scenes.SPONZA, 32768))
    _hybrid_beside_cycles()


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
    statistics = caches.reports[b_scene.session_uid].statistics
    build = statistics.seconds["Voxelize"] + statistics.seconds["Build"]
    return _Result(statistics, build, peak_memory())


def _show(label: str, result: _Result) -> None:
    found = result.statistics
    show(
        f"{label}, {found.voxel_count:,} voxels",
        f"{format_bytes(found.geometry_bytes)} (octree {format_bytes(found.octree_bytes[0])}), "
        f"{8 * found.geometry_bytes / found.voxel_count:.3f} bits a voxel, attributes "
        f"{format_bytes(found.attribute_bytes)}; {result.build:.1f} s, "
        f"peak {format_bytes(result.peak_bytes)}",
    )


def _trace_beside_the_octree() -> None:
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
                runs = [best_of(1, partial(tree.trace, *rays)) for tree in trees * 7]
                octree, dag = runs[0][1], runs[1][1]
                require(np.array_equal(octree.distance, dag.distance), "other distances")
                require(np.array_equal(octree.cell, dag.cell), "other cells")
                ratios.append(min(t for t, _ in runs[::2]) / min(t for t, _ in runs[1::2]))
            show(
                f"{name} at {resolution}, DAG rays against the octree's",
                "camera {:.2f}x, diffuse {:.2f}x".format(*ratios),
            )


def _same_hits_after_updates() -> None:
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

    sync, times = SceneSync({}), []
    voxels, settings = VoxelScene(get_device()), VoxelSettings(1 / 512, structure="dag")
    for frame in range(4, 14):
        b_scene.frame_set(frame)
        scene, _ = sync.read(bpy.context.evaluated_depsgraph_get())
        times.append(best_of(1, partial(voxels.update, scene, settings))[0])
    update = np.median(times[1:])
    show("Bunny through Sponza, the octree's pixels", f"{update * 1e3:.0f} ms an update")


def _exact_occlusion() -> None:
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
    show("Open sky under a ceiling", f"{found:.4f}; exactly {exact:.4f}")


def _hybrid_beside_cycles() -> None:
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
        difference = scenes.block_difference(image, reference)
        require(difference < 0.08, f"the images differ by {difference:.0%}")
        show(
            f"{name}, the hybrid at 2048",
            f"{ours:.1f} s, {first:.1f} s with the build; Cycles {theirs:.1f} s, "
            f"{theirs / ours:.1f}x ({difference:.1%} apart)",
        )


def _time_render(b_scene: Any) -> tuple[float, np.ndarray]:
    b_scene.render.image_settings.exr_codec = "NONE"
    return best_of(1, partial(scenes.render_pixels, b_scene))
