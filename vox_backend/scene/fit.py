"""Chooses a voxel size from a resolution."""

from collections.abc import Iterable

import numpy as np

from ..geometry import enclosing_box, transformed_boxes
from ..voxels.grid import CELL_LIMIT
from .backdrop import find_backdrops
from .description import Body

_EXACT_COPIES = 16  # Beyond this many, the boxes of the copies say as much as their vertices.


def body_bounds(body: Body) -> np.ndarray | None:
    """(2, 3) in world space; None for a body with nothing to voxelize."""
    points = body.mesh.used_points
    is_shown = np.isfinite(body.matrices).all(axis=(1, 2)) & body.matrices[:, :3, :3].any(
        axis=(1, 2)
    )
    matrices = body.matrices[is_shown]
    if not points.size or not len(matrices):
        return None
    if len(matrices) > _EXACT_COPIES:
        local = np.array([points.min(axis=1), points.max(axis=1)])
        return enclosing_box(transformed_boxes(local, matrices))
    # Not `@`: that would wake NumPy's own threads, which then spin beside ours.
    placed = [np.einsum("ij,jn->in", m[:3, :3], points) + m[:3, 3:] for m in matrices]
    return enclosing_box(np.array([[p.min(axis=1), p.max(axis=1)] for p in placed]))


def fit_voxel_size(bodies: Iterable[Body], resolution: int) -> float | None:
    """The size that puts `resolution` voxels along the longest side, a backdrop left aside.

    None for an empty scene.
    """
    boxes = np.array([box for box in map(body_bounds, bodies) if box is not None])
    if not len(boxes):
        return None
    backdrops = find_backdrops(boxes)
    size = float(np.ptp(enclosing_box(boxes[~backdrops]), axis=0).max()) / resolution
    size = max(size, 2 * float(np.abs(boxes[backdrops]).max(initial=0)) / CELL_LIMIT)
    # Blender stores the size as float32, and a stored size must give the same voxels.
    return float(np.float32(size)) if size > 1e-12 else None
