"""Dims emissive voxels until they give the light that their triangles gave, in every direction.

A wire becomes a bar ten times as thick, and a ball a cube that is wider from some sides. So rays
measure how much of each is seen from far away, and the ratio goes into a table by direction.
"""

from collections.abc import Sequence

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import boxes_of, enclosing_box, transformed
from ..base.progress import report
from ..bodies.tasks import VoxelizeTask
from ..description import rays
from .emission_flux import REACH, gains_by_area, gains_by_rays
from .surroundings import (
    MOST_TRIANGLES,
    Obstacle,
    Obstacles,
    Surroundings,
    as_voxelized,
    content_key,
    occupancy,
)

Gains = dict[bytes, np.ndarray]
"""By voxel key: (3, entries) float32, for the light that it gives, its look, and its faces."""
_MOST_TRACED = 32  # Only the strongest emitters are traced. Each takes some 20 ms.
_WIDE_AREA = 4096  # Cells. A larger emitter, with little swelling, needs no table.
_MOST_AREA, _PANEL_TRIANGLES = 2e6, 256
_NOISE = 0.035  # In the logarithm: a table that stays within this would only add noise.
_BRIGHT = 4  # A radiance that looks lit in any view transform.


class EmissionGains:
    """Finds the gains of one plan after another, and keeps the tables that still hold."""

    def __init__(self) -> None:
        self._tables: dict[bytes, np.ndarray | None] = {}

    def update(self, obstacles: Obstacles) -> Gains:
        tasks = [task for task in obstacles.plan.tasks.values() if task.emits]
        tasks.sort(key=lambda task: (-_power(task), task.body.name))
        tables, gains, thin = {}, Gains(), obstacles.plan.settings.thin
        for index, task in enumerate(tasks):
            report("Measuring glow", index / len(tasks))
            near = _neighbours(task, obstacles) if index < _MOST_TRACED else None
            key = fingerprint(task.coverage_key, None if near is None else content_key(near))
            table = tables[key] = (
                self._tables[key] if key in self._tables else _table(task, near, thin)
            )
            gains |= {} if table is None else {task.voxel_key: _with_look(table, task)}
        self._tables = tables
        return gains


def _power(task: VoxelizeTask) -> int:
    """Estimates the emitted power, in steps so coarse that motion does not change the order."""
    scale = (task.placed.matrices[0, :3, :3] ** 2).sum()
    radiance = max(shader.row["emission"].max() for shader in task.shaders) or 1
    return int(np.log2(task.placed.mesh.measures[:3].sum() * scale * radiance + 1e-30) + 0.37)


def _margin(task: VoxelizeTask) -> np.ndarray:
    return np.array([[-1], [1]], float) * (REACH + 2) * task.placed.grid.voxel_size


def _neighbours(task: VoxelizeTask, obstacles: Obstacles) -> list[Obstacle]:
    """Returns the obstacles near an emitter.

    What is attached has only itself, as its table goes wherever it does.
    """
    if task.is_attached or task.body.bounds is None:
        return [Obstacle(task, None)]
    near = obstacles.near(task.body.bounds + _margin(task), rays.SHADOW)
    # What passes by must not make a still emitter flicker, or be measured in each frame.
    return [item for item in near if task.body.is_animated or not item.task.body.is_animated]


def _with_look(table: np.ndarray, task: VoxelizeTask) -> np.ndarray:
    """Returns the table with its gains for camera rays.

    Far brighter than white, a swollen emitter may dim for the camera too. Its glare then stays.
    """
    light, in_sight, faces = table
    dimmest = min(shader.row["emission"].max() for shader in task.shaders if shader.emits)
    least = _BRIGHT / max(dimmest, _BRIGHT)
    return np.array([light, in_sight * light.clip(least, 1), faces], np.float32)


def _table(task: VoxelizeTask, near: Sequence[Obstacle] | None, thin: bool) -> np.ndarray | None:
    """Returns an emitter's gains by direction, or None if it gets no table.

    Without `near` it traces no rays, which is good for small convex things in the open.
    """
    if task.placed.zone or not (copies := _emissive_copies(task)):
        return None
    corners = np.concatenate([_drawn_corners(task, *copy) for copy in copies])
    voxelized = [as_voxelized(task.placed, *copy, thin=thin) for copy in copies]
    grid = task.placed.grid
    box = enclosing_box(boxes_of(np.concatenate([corners, *(piece for piece, _ in voxelized)])))
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    if not 0 < (area := np.abs(normals).sum() / grid.voxel_size**2) <= _MOST_AREA:
        return None
    leaves = occupancy(voxelized, grid, box)
    # A screen may have a back that is too thin to get voxels of its own.
    may_be_backed = len(corners) <= _PANEL_TRIANGLES and len(near or ()) + len(task.parts) > 2
    if not leaves.count or (area > _WIDE_AREA and leaves.count < 1.1 * area and not may_be_backed):
        return None
    if near is None:
        table = gains_by_area(normals, leaves) if area < _WIDE_AREA else None
    else:
        around = Surroundings(
            near, box + _margin(task), thin=thin, is_left_out=VoxelizeTask.glows_at
        )
        table = gains_by_rays(corners, normals, leaves, around)
    return None if table is None or np.abs(np.log(table[:2] + 1e-9)).mean() < _NOISE else table


def _drawn_corners(task: VoxelizeTask, triangles: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The corners of emissive triangles. Those of lettering are the artist's, not the cubes'."""
    if (mesh := task.body.mesh.original) is None:
        return task.placed.mesh.corners(triangles, matrix)
    emits = np.array([shader.emits for shader in task.shaders], bool)
    rows = (
        mesh.triangles
        if mesh.slots is None
        else mesh.triangles[emits.take(mesh.slots, mode="clip")]
    )
    return transformed(matrix, mesh.vertices[rows.ravel()]).reshape(-1, 3, 3)


def _emissive_copies(task: VoxelizeTask) -> list[tuple[np.ndarray, np.ndarray]]:
    """The emissive triangles and the matrix of some copies. The rest are taken to be like them."""
    placed = task.placed
    triangles = placed.triangles[task.glows_at(placed.triangles)]
    matrices = placed.matrices[: max(MOST_TRIANGLES // 4 // max(len(triangles), 1), 1)][:256]
    return [(triangles, matrix) for matrix in matrices if 0 < len(triangles) <= 5 * MOST_TRIANGLES]
