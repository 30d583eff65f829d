"""Finds how far the voxels of a wall stand out from it, so that a lamp can keep its gap.

Grazing light depends on the lamp's height over the edges of the steps, and not over the one step
below it. So the result changes smoothly as a lamp glides over a slope.
"""

import numpy as np

from ..base.geometry import boxes_of, frames_around, overlapping, transformed
from ..structures.closest_points import ClosestPoints
from ..voxels.grid import Grid
from .surroundings import Surroundings, box_around, occupancy

_STEP_REACH = 24  # In cells. Toward there a step fades out, until it counts as one cell lower.
# A lamp is lifted in full up to the first gap, and less and less up to the second.
_FULL_GAP, _LAST_GAP = 1.5, 4
_SAME_WALL = 0.5**0.5  # The cosine between two of its normals.
_MOST_WALLS = 3


def lift_over_steps(point: np.ndarray, near: Surroundings) -> np.ndarray:
    """Returns the move that leaves a point as far from the voxels as it is from the triangles."""
    lifts = [np.zeros(3)]
    for grid, to_local, corners, rules in near.solids():
        local = transformed(to_local, point[None])
        rows = overlapping(boxes_of(corners), box_around(local, _LAST_GAP * grid.voxel_size))
        lift = _lift_in_grid(local[0], corners[rows], rules[rows], grid)
        lifts.append(np.linalg.solve(to_local[:3, :3], lift))
    return max(lifts, key=lambda lift: float(lift @ lift))


def _lift_in_grid(
    point: np.ndarray, corners: np.ndarray, rules: np.ndarray, grid: Grid
) -> np.ndarray:
    """Adds up the lifts from the nearest walls, of which a corner has three."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    left, lift = np.flatnonzero(areas > 0), np.zeros(3)
    normals[left] /= areas[left, None]
    sides = np.sign(np.einsum("ij,ij->i", normals, point - corners[:, 0]))
    for _ in range(_MOST_WALLS):
        if not len(left):
            break
        (index,), (weights,) = ClosestPoints(corners[left]).find(point[None])
        nearest = left[index]
        away = (point - weights @ corners[nearest]) / grid.voxel_size
        if not 0 < (gap := float(np.linalg.norm(away))) < _LAST_GAP:
            break
        outward = sides[nearest] * normals[nearest]
        # Beside a triangle's edge, and not over its face, the steps matter less.
        share = min((_LAST_GAP - gap) / (_LAST_GAP - _FULL_GAP), 1) * (away @ outward) / gap
        foot = point - outward * ((point - corners[nearest, 0]) @ outward)
        heights = _step_heights(foot, normals[nearest], outward, rules[nearest], grid)
        lift += outward * share * heights.max(initial=0) * grid.voxel_size
        left = left[sides[left] * (normals[left] @ outward) < _SAME_WALL]
    return lift


def _step_heights(
    foot: np.ndarray, normal: np.ndarray, outward: np.ndarray, rule: int, grid: Grid
) -> np.ndarray:
    """Voxelizes a triangle's plane round `foot`, and returns how far each cell stands out of it."""
    reach, (across, along, _) = _STEP_REACH * grid.voxel_size, frames_around(normal[None])[0]
    along *= np.sign(np.cross(across, along) @ normal)
    plane = foot + reach * np.array([2 * across, 2 * along - across, -2 * along - across])
    pieces = [(plane[None], np.array([rule], np.uint8))]
    cells = occupancy(pieces, grid, box_around(foot[None], reach)).coords()
    offsets = cells + 0.5 - (foot - grid.origin) / grid.voxel_size
    heights = offsets @ outward
    drops = (((offsets**2).sum(axis=1) - heights**2) / _STEP_REACH**2) ** 2
    return np.asarray(heights + np.abs(outward).sum() / 2 - drops)
