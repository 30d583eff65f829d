"""Chooses a voxel size from a resolution."""

from collections.abc import Iterable

import numpy as np

from ..description.scene import Body, PointCloud, VoxelObject, measure_together
from ..geometry import enclosing_box
from ..voxels.grid import CELL_LIMIT
from .backdrop import find_backdrops


def fit_voxel_size(bodies: Iterable[Body | PointCloud], resolution: int) -> float | None:
    """The size that puts `resolution` voxels along the longest side, a backdrop left aside.

    None for an empty scene.
    """
    bodies = list(bodies)
    measure_together([body for body in bodies if isinstance(body, Body)])
    boxes = np.array([body.bounds for body in bodies if body.bounds is not None])
    if not len(boxes):
        return None
    backdrops = find_backdrops(boxes)
    size = float(np.ptp(enclosing_box(boxes[~backdrops]), axis=0).max()) / resolution
    size = max(size, 2 * float(np.abs(boxes[backdrops]).max(initial=0)) / CELL_LIMIT)
    # Blender stores the size as float32, and a stored size must give the same voxels.
    return float(np.float32(size)) if size > 1e-12 else None


def finest_voxel_size(objects: Iterable[VoxelObject]) -> float | None:
    """The shortest edge, in world space, of any voxel that they show."""
    sizes = [
        item.world.grid.voxel_size * np.linalg.norm(item.shown_matrices[:, :3, :3], axis=1).min()
        for item in objects
        if len(item.shown_matrices)
    ]
    return float(f"{min(sizes):.6g}") if sizes else None
