"""Van Wingerden's landscape: resident memory, the cost of streaming, the file, and a brush."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from mathutils import Vector

import vox_backend as vb
from vox_backend.description.camera import Camera
from vox_backend.description.expression import constant
from vox_backend.description.scene import Lamp, Scene, VoxelObject
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.preview import LOADS_PER_FRAME
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.structures.standalone import Hits, Picker
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import Dabs, Edit
from vox_backend.worlds.file import WorldFile, save_world
from vox_backend.worlds.ram_cache import RAM_CACHE
from vox_backend.worlds.source import BrickSource
from vox_backend.worlds.terrain import Landscape, Terrain

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from ..fixtures.rays import Rays, camera_rays, diffuse_rays
from ..fixtures.scenes import VIEWS
from .harness.report import Report

_SIZE, _BUDGET_MB = (1068, 986), 45
_DIRECT = RenderSettings(samples=1, ambient=True, ao_distance=32, detail="pixel")
_VIEWPOINTS = {
    "From above": ((0, -3600, 1800), (0, -700, 0)),
    "To the horizon": ((-1500, -3900, 420), (0, 0, -300)),
    "Close up": ((300, -420, 330), (0, 0, 60)),
}
Point = tuple[float, ...]


def run(report: Report) -> None:
    report.table("", "Result")
    for label, view in _VIEWPOINTS.items():
        voxels = _loaded(_terrain(8192), cache_mb=1024)
        seconds, _ = timed(partial(_frame, voxels, _camera(*view), _DIRECT, samples=4))
        report.row(
            f"{label}, 4 samples from an empty cache",
            f"{voxels.scene.brick_cache.resident_bytes / 2**20:.1f} MB resident, "
            f"{voxels.scene.brick_cache.sizes()[0]:,} bricks, {seconds:.1f} s",
        )
    _cost_of_streaming(report)
    _flight(report)
    _file(report)
    _brush(report)
    _same_hits(report)


def _terrain(width: int) -> Terrain:
    return Terrain(Landscape(width=width), 1.0)


def _looking(eye: Point, target: Point) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = (Vector(target) - Vector(eye)).to_track_quat("-Z", "Y").to_matrix()
    matrix[:3, 3] = eye
    return matrix


def _camera(eye: Point, target: Point) -> Camera:
    """53 degrees across."""
    projection = np.diag([2, 2 * _SIZE[0] / _SIZE[1], -1, 0])
    projection[3, 2] = -1
    return Camera(_looking(eye, target), projection, _SIZE, (1, 1e6))


def _scene(source: BrickSource, *edits: Edit) -> Scene:
    sun = Lamp("sun", _looking((2, -1, 1.6), (0, 0, 0)), (3, 3, 3), 0.02)
    land = VoxelObject("land", "land", EditedSource(source, edits), np.eye(4)[None])
    return Scene((), (sun,), constant(0.3, 0.4, 0.6), (land,))


def _loaded(source: BrickSource, cache_mb: float) -> SceneBuilder:
    voxels = SceneBuilder(get_device())
    voxels.update(_scene(source), VoxelSettings(1, cache_mb=cache_mb))
    return voxels


def _frame(
    voxels: SceneBuilder, camera: Camera, settings: RenderSettings, samples: int = 1
) -> np.ndarray:
    tracer = PathTracer(voxels.scene, camera, settings)
    tracer.add_samples(samples)
    return tracer.film.read()


def _viewport_frame(voxels: SceneBuilder, camera: Camera) -> PathTracer:
    """All pixels once, and then the bounded loading."""
    tracer = PathTracer(voxels.scene, camera, _DIRECT)
    tracer.advance(LOADS_PER_FRAME, 0)
    tracer.film.read()
    return tracer


def _same_hits(report: Report) -> None:
    for name, (mesh, eye, target) in VIEWS.items():
        scenes.new_scene()
        arrays = scenes.mesh_arrays(scenes.import_mesh(mesh, upright=False))
        voxels = vb.voxelize(*arrays, 1 / 1024)
        trees = [vb.build(voxels, structure) for structure in ("octree", "brickmap")]
        camera, ratios, differing = camera_rays(eye, target), [], 0
        for rays in (camera, diffuse_rays(camera, trees[0].trace(*camera), 1 / 1024)):
            runs = [timed(partial(tree.trace, *rays)) for tree in trees * 3]
            differing += _count_grazing_rays(rays, runs[0][1], runs[1][1])
            ratios.append(median(t for t, _ in runs[::2]) / median(t for t, _ in runs[1::2]))
        report.row(
            f"{name} at 1024, rays against the octree's",
            "camera {:.2f}×, diffuse {:.2f}×; {} graze an edge and differ".format(
                *ratios, differing
            ),
        )


def _count_grazing_rays(rays: Rays, a: Hits, b: Hits) -> int:
    """The two round from other corners. Where they differ, the ray must miss the voxel's core."""
    differs = (a.cell != b.cell).any(axis=1)
    cells = np.where((a.distance <= b.distance)[:, None], a.cell, b.cell)[differs]
    other = np.where((a.distance <= b.distance)[:, None], b.cell, a.cell)[differs]
    origins, directions = rays[0][differs].astype(float) * 1024, rays[1][differs]

    def meets_core(cells: np.ndarray) -> np.ndarray:
        ends = np.array([(cells + side - origins) / directions for side in (0.005, 0.995)])
        return np.maximum(ends.min(axis=0).max(axis=1), 0) < ends.max(axis=0).min(axis=1)

    require(not (meets_core(cells) & meets_core(other)).any(), "other hits")
    return len(cells)


def _cost_of_streaming(report: Report) -> None:
    """A turning camera, which always lacks bricks, beside the same frames with all loaded."""
    eye, _ = _VIEWPOINTS["To the horizon"]
    cameras = [_camera(eye, (x, 0, -300)) for x in range(0, 3300, 300)]
    streaming, loaded = _loaded(_terrain(8192), 1024), _loaded(_terrain(8192), 1024)
    _frame(streaming, cameras[0], _DIRECT)
    ratios = []
    for camera in cameras[1:]:
        _frame(loaded, camera, _DIRECT)
        still, _ = timed(partial(_viewport_frame, loaded, camera))
        busy, tracer = timed(partial(_viewport_frame, streaming, camera))
        require(tracer.film.sample_count == 0, "nothing was streamed")
        ratios.append(busy / still)
        _frame(streaming, camera, _DIRECT)
    report.row("A frame while streaming", f"{median(ratios) - 1:+.0%} of {still * 1e3:.0f} ms")


def _flight(report: Report) -> None:
    width = 25_920
    voxels, most = _loaded(_terrain(width), _BUDGET_MB), 0
    for along in np.linspace(-0.45, 0.4, 9) * width:
        camera = _camera((along, along, 420), (along + 2000, along + 2000, -200))
        picture = _frame(voxels, camera, _DIRECT)
        most = max(most, voxels.scene.brick_cache.resident_bytes)
    fresh = _frame(_loaded(_terrain(width), 1024), camera, _DIRECT)
    require(np.array_equal(picture, fresh), "the picture depends on the cache")
    require(most <= _BUDGET_MB * 2**20, "the budget was passed")
    report.row(f"A flight over {width} × {width}", f"at most {most / 2**20:.1f} MB of {_BUDGET_MB}")


def _file(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, terrain = Path(folder, "land.vxlm"), _terrain(2048)
        seconds, _ = timed(partial(save_world, path, terrain))
        world, size = WorldFile(path), path.stat().st_size
        raw = 3 * world.voxel_count + 64 * (world.brick_count or 0)  # Colours and masks.
        report.row(
            f"2048 × 2048 as a file, {world.voxel_count:,} voxels",
            f"{size / 2**20:.0f} MB, {raw / size:.0f}:1, saved in {seconds:.0f} s",
        )
        RAM_CACHE.clear()
        camera, exact = _camera(*_VIEWPOINTS["Close up"]), replace(_DIRECT, detail="off")
        seconds, picture = timed(partial(_frame, _loaded(world, _BUDGET_MB), camera, exact))
        generated = _frame(_loaded(terrain, _BUDGET_MB), camera, exact)
        scenes.require_alike(picture, generated, 0.02)
        report.row(
            "Streamed from that file",
            f"{seconds:.1f} s, {RAM_CACHE.used_bytes >> 20} MB of RAM cache",
        )


def _brush(report: Report) -> None:
    """From the new list of edits to bricks that are ready for rays."""
    camera = _camera(*_VIEWPOINTS["Close up"])
    for width in (1024, 25_920):
        terrain, voxels = _terrain(width), _loaded(_terrain(width), 1024)
        before = _frame(voxels, camera, _DIRECT)
        sample, _ = timed(partial(_viewport_frame, voxels, camera), 3)
        above = [(x, 0, 300) for x in range(-100, 100, 8)]
        hits, _ = Picker(get_device()).pick(terrain, above, [(0, 0, -1)] * len(above))
        seconds = []
        for count in range(1, len(above) + 1):
            scene = _scene(terrain, Dabs.along(hits.cell[:count], "add", False, 16, 0xFF))
            seconds.append(timed(partial(voxels.update, scene, VoxelSettings(1)))[0])
        require((_frame(voxels, camera, _DIRECT) != before).mean() > 0.01, "the stroke is not seen")
        dab = median(seconds)
        report.row(
            f"A dab of radius 16 on {width} × {width}",
            f"{dab * 1e3:.1f} ms, {dab / sample:.1%} of a viewport sample",
        )
