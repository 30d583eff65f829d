"""Meshes at 1024, from arrays to a finished octree, beside the Remesh modifier and OpenVDB."""

from functools import partial
from typing import Any

import bpy
import numpy as np

import vox_backend as vb
from vox_backend.description.settings import VoxelSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from voxlume.blender import versions
from voxlume.sync.mesh import read_array
from voxlume.sync.scene import SceneSync

from ..fixtures import scenes
from ..fixtures.measure import require, timed, timed_in_turns
from .harness.report import Report

_SIZE = 1 / 1024
_WAYS = "Occupancy", "With colour and normals", "As a render does it"
_MESHES = {
    "Bunny": scenes.BUNNY,
    "Dragon": scenes.DRAGON,
    "Buddha": scenes.BUDDHA,
    "Teapot": scenes.TEAPOT,
}


def run(report: Report) -> None:
    report.table("", "Voxels", "Remesh Blocks", "OpenVDB", *_WAYS)
    speeds = list(zip(*(_compare(report, *item) for item in _MESHES.items()), strict=True))
    bars, (plain, _, painted) = dict(zip(_WAYS, speeds, strict=True)), speeds
    report.chart("Times as fast as Remesh Blocks", list(_MESHES), bars)
    report.headline(
        "Voxelizing the bunny, with its octree",
        f"{painted[0]:.0f}× as fast as Remesh Blocks, as a render does it; "
        f"{plain[0]:.0f}× for occupancy alone",
    )
    _compare_triangle_sizes(report)


def _compare(report: Report, name: str, mesh: str) -> list[float]:
    scenes.new_scene()
    (b_object,) = scenes.import_mesh(mesh, upright=False)
    vertices, triangles = scenes.mesh_arrays([b_object])

    def build(**options: Any) -> vb.Voxels:
        voxels = vb.voxelize(vertices, triangles, _SIZE, **options)
        vb.build(voxels)
        return voxels

    def remesh_again() -> Any:
        b_object.update_tag(refresh={"DATA"})
        return bpy.context.evaluated_depsgraph_get()

    def as_a_render() -> int:
        settings = VoxelSettings(_SIZE, keeps_proportions=True)
        return SceneBuilder(get_device()).update(scene, settings).voxel_count

    scene, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
    scenes.add_remesh_blocks(b_object, 10)
    our_ways = build, partial(build, colors=(vertices * 255).astype(np.uint8)), as_a_render
    rounds = [[*timed_in_turns(5, *our_ways), timed(remesh_again)[0]] for _ in range(3)]
    *ours, remesh = np.median(rounds, axis=0).tolist()
    voxels, depsgraph = build(), bpy.context.evaluated_depsgraph_get()

    # Remesh has its own grid and closes the holes, so compare the occupied blocks of 8 cells.
    corners = read_array(b_object.evaluated_get(depsgraph).data.vertices, "co", 3)
    # The true surface is one layer, as thin coverage is.
    layer = len(vb.voxelize(vertices, triangles, _SIZE, coverage="thin"))
    require(abs(as_a_render() / layer - 1) < 0.1, "a render has other voxels")
    own, theirs = (
        np.unique(np.clip(cells // 8, 0, 127).astype(int) @ (1, 128, 128**2))
        for cells in (voxels.coords(), corners / _SIZE)
    )
    require(len(np.intersect1d(own, theirs)) > 0.9 * len(theirs), "the shapes differ")

    openvdb = versions.openvdb()
    make, transform = (
        openvdb.FloatGrid.createLevelSetFromPolygons,
        openvdb.createLinearTransform(_SIZE),
    )
    level_set, _ = timed(partial(make, vertices, triangles.astype(np.uint32), transform=transform))
    times = (f"{seconds * 1e3:.0f} ms, {remesh / seconds:.0f}×" for seconds in ours)
    report.row(name, f"{len(voxels):,}", f"{remesh:.1f} s", f"{level_set:.1f} s", *times)
    return [remesh / seconds for seconds in ours]


def _compare_triangle_sizes(report: Report) -> None:
    """One sloping square, as two triangles and as many."""
    seconds, counts = [], []
    for cuts in (1, 256):
        x, y = np.mgrid[: cuts + 1, : cuts + 1].reshape(2, -1) * (1536 / cuts)
        corners = np.arange((cuts + 1) ** 2).reshape(cuts + 1, -1)[:-1, :-1].reshape(-1, 1)
        triangles = (corners + np.array([0, cuts + 1, cuts + 2, 0, cuts + 2, 1])).reshape(-1, 3)
        vertices = np.stack([x, y, x / 4 + y / 2], axis=1) + 0.25
        time, voxels = timed(partial(vb.voxelize, vertices, triangles, 1), 5)
        seconds.append(time)
        counts.append(len(voxels))
    require(counts[0] == counts[1], "the same square gave other voxels")
    report.table("One sloping square", "As 2 triangles", "As 131,072")
    report.row(f"{counts[0]:,} voxels", *(f"{time * 1e3:.0f} ms" for time in seconds))
