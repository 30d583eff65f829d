"""Voxelizes a mesh that has no materials, as the Python interface does."""

import numpy as np

from ..description.settings import DEFAULT_MEMORY_LIMIT_MB
from ..srgb import SRGB_TO_LINEAR
from ..voxels.attributes import DEFAULT_COLOR, pack_colors
from ..voxels.leaves import Leaves
from .estimate import check_memory, cost_of
from .paint import paint
from .placed_mesh import PlacedMesh
from .solid import fill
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
    """`colors` is (3,) or (vertices, 3) uint8 sRGB."""
    mesh = placed.mesh
    painted = normals or colors is not None
    cost = cost_of(placed, solid=solid, painted=painted)
    check_memory([cost], placed.grid.voxel_size, memory_limit_mb)
    mesh.warn_of_skipped_triangles(mesh.mesh.name)

    fragments = rasterize(placed, mesh.usable, thin=thin)
    if not painted:
        leaves, _ = fragments.unite()
    elif colors is None or colors.ndim == 1:
        color = np.array([DEFAULT_COLOR if colors is None else colors], np.uint8)
        leaves, _ = paint(fragments, pack_colors(color))
    else:
        leaves, _ = paint(fragments, np.zeros(1), vertex_colors=SRGB_TO_LINEAR[colors])
    if solid:
        closed = rasterize(placed, mesh.usable, thin=False) if thin else fragments
        leaves = fill(leaves, closed, memory_limit_mb)
    return leaves
