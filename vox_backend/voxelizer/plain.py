"""Voxelizes a mesh that has no materials, as the Python interface does."""

import numpy as np

from ..base.srgb import SRGB_TO_LINEAR
from ..description.settings import DEFAULT_MEMORY_LIMIT_MB
from ..voxels.attributes import DEFAULT_COLOR, pack_colors
from ..voxels.leaves import Leaves
from ..voxels.runs import group_fragments, unite_masks
from .coverage import Coverage
from .estimate import check_memory, costs_of
from .paint import paint
from .placed_mesh import MeshBatch, PlacedMesh
from .solid import fill, find_interior
from .surface import rasterize


def voxelize_plain(
    placed: PlacedMesh,
    *,
    thin: bool,
    solid: bool,
    colors: np.ndarray | None,
    normals: bool,
    memory_limit_mb: float = DEFAULT_MEMORY_LIMIT_MB,
) -> Leaves:
    """Returns the mesh's voxels. `colors` is (3,) or (vertices, 3) uint8 sRGB."""
    batch, device = MeshBatch([placed]), placed.mesh.device
    painted = normals or colors is not None
    costs = costs_of(batch, solid=[solid], emits=[False], painted=painted)
    check_memory(costs, placed.grid.voxel_size, memory_limit_mb)
    placed.mesh.warn_of_skipped_triangles(placed.mesh.mesh.name)

    fragments = rasterize(batch, thin=thin)
    if not painted:
        keys, runs = group_fragments(device, fragments.keys, fragments.masks)
        leaves = Leaves(device, placed.grid, keys, unite_masks(device, runs))
    elif colors is None or colors.ndim == 1:
        color = np.array([DEFAULT_COLOR if colors is None else colors], np.uint8)
        leaves, _ = paint(
            batch,
            Coverage.of(fragments),
            np.repeat(pack_colors(color), placed.mesh.mesh.slot_count),
        )
    else:
        black = np.zeros(placed.mesh.mesh.slot_count)
        leaves, _ = paint(
            batch, Coverage.of(fragments), black, vertex_colors=SRGB_TO_LINEAR[colors]
        )
    if solid:
        closed = rasterize(batch, thin=False) if thin else fragments
        leaves = fill(leaves, find_interior(closed, memory_limit_mb), placed, memory_limit_mb)
    return leaves
