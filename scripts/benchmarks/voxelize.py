"""The bunny at 1024, from arrays to a finished octree, beside the Remesh modifier and OpenVDB."""

from functools import partial
from importlib import import_module

import bpy
import numpy as np

import vox_backend as vb
from voxlume.sync.mesh import read_array

from .measure import best_of, require, show
from .scenes import BUNNY, add_remesh_blocks, import_mesh, mesh_arrays, new_scene

_SIZE = 1 / 1024


def run() -> None:
    new_scene()
    (b_bunny,) = import_mesh(BUNNY, upright=False)
    vertices, triangles = mesh_arrays([b_bunny])
    colors = (vertices * 255).astype(np.uint8)

    def build(**options: object) -> vb.Voxels:
        voxels = vb.voxelize(vertices, triangles, _SIZE, **options)  # type: ignore[arg-type]
        vb.build(voxels)
        return voxels

    plain, voxels = best_of(7, build)
    painted, _ = best_of(7, lambda: build(colors=colors))
    add_remesh_blocks(b_bunny, 10)
    remesh, depsgraph = best_of(1, bpy.context.evaluated_depsgraph_get)

    # Remesh has its own grid and closes the holes, so compare the occupied blocks of 8 cells.
    corners = read_array(b_bunny.evaluated_get(depsgraph).data.vertices, "co", 3)
    ours, theirs = (
        np.unique(np.clip(cells // 8, 0, 127).astype(int) @ (1, 128, 128**2))
        for cells in (voxels.coords(), corners / _SIZE)
    )
    require(len(np.intersect1d(ours, theirs)) > 0.9 * len(theirs), "the shapes differ")

    show("Remesh Blocks, depth 10", f"{remesh:.1f} s")
    show(f"{len(voxels):,} voxels and their octree", f"{plain * 1e3:.0f} ms, {remesh / plain:.0f}x")
    show("With colour and normals", f"{painted * 1e3:.0f} ms, {remesh / painted:.0f}x")
    _compare_triangle_sizes()
    if hasattr(bpy.utils, "expose_bundled_modules"):
        bpy.utils.expose_bundled_modules()
        openvdb = import_module("openvdb")
        transform = openvdb.createLinearTransform(_SIZE)
        make = openvdb.FloatGrid.createLevelSetFromPolygons
        level_set, _ = best_of(
            1, lambda: make(vertices, triangles.astype(np.uint32), transform=transform)
        )
        show("OpenVDB, mesh to level set", f"{level_set:.1f} s, {level_set / plain:.0f}x our time")


def _compare_triangle_sizes() -> None:
    """One sloping square, as two triangles and as many."""
    seconds, counts = [], []
    for cuts in (1, 256):
        x, y = np.mgrid[: cuts + 1, : cuts + 1].reshape(2, -1) * (1536 / cuts)
        corners = np.arange((cuts + 1) ** 2).reshape(cuts + 1, -1)[:-1, :-1].reshape(-1, 1)
        triangles = (corners + np.array([0, cuts + 1, cuts + 2, 0, cuts + 2, 1])).reshape(-1, 3)
        vertices = np.stack([x, y, x / 4 + y / 2], axis=1) + 0.25
        time, voxels = best_of(5, partial(vb.voxelize, vertices, triangles, 1))
        seconds.append(time)
        counts.append(len(voxels))
    require(counts[0] == counts[1], "the same square gave other voxels")
    show(
        "2 huge triangles, against 131,072 of the same area",
        f"{seconds[0] / seconds[1]:.2f}x the time",
    )
