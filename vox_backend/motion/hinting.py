"""Fits still models to the world grid: symmetric ones by a shift, and lettering by drawing it.

A shift is at most a quarter of a voxel. Things that touch are shifted as one, so no gap opens or
closes. None leaves the floor.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import sub
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import component_roots, transformed
from ..description.scene import Body
from ..description.settings import VoxelSettings
from ..lettering.cubes import as_cubes, is_aligned, may_be_lettering
from .tracks import may_have_own_grid

_MOST_BODIES, _LEAST_TRIANGLES = 256, 32
_SHORTEST, _LONGEST, _SLACK, _SHORTEST_WORD = 2, 128, 0.05, 9  # In cells.
# A mirror leaves how far a model reaches along these the same, wherever its vertices are.
_DIRECTIONS = np.array([(1, 0.7, 0.4), (-1, 0.7, 0.4), (1, -0.7, 0.4), (-1, -0.7, 0.4)])
_reaches: WeakKeyDictionary[Body, np.ndarray] = WeakKeyDictionary()


def hints(bodies: Sequence[Body], voxel_size: float) -> dict[Body, np.ndarray]:
    """The bodies that are to be shifted, each with its (2,) shift along x and y."""
    still = [body for body in bodies if not body.is_animated and body.bounds is not None]
    if not 0 < len(still) <= _MOST_BODIES:
        return {}
    boxes = np.array([body.bounds for body in still]) / voxel_size
    low, high, sides = boxes[:, 0], boxes[:, 1], boxes[:, 1] - boxes[:, 0]
    touches = ((low[:, None] < high + 1.5) & (low < high[:, None] + 1.5)).all(axis=2)
    is_floor = (high[:, None, 2] < low[:, 2] + 1) & (sides[:, None] > 2 * sides)[..., :2].all(
        axis=2
    )
    roots = component_roots(len(still), *np.nonzero(touches & ~is_floor & ~is_floor.T))
    shifts: dict[Body, np.ndarray] = {}
    for root in np.unique(roots).tolist():
        rows = np.flatnonzero(roots == root)
        members, lead = [still[row] for row in rows], rows[sides[rows].sum(axis=1).argmax()]
        if not _SHORTEST < sides[lead].max() <= _LONGEST or not _may_shift(still[lead], members):
            continue
        middle = (low + high)[lead, :2] / 2
        is_mirrored = _asymmetry(still[lead], middle * voxel_size) < _SLACK * voxel_size
        moves = (np.floor(2 * middle + 0.5) / 2 - middle) * is_mirrored
        if np.abs(moves).max() > 1 / 512:
            shifts |= dict.fromkeys(members, moves * voxel_size)
    return shifts


def lettered(body: Body, to_cells: np.ndarray) -> Body:
    """Gives lettering its cubes, if the (copies, 4, 4) matrices lay it along their grid."""
    if body.style.stays_mesh or body.cube_edge or not is_aligned(to_cells):
        return body
    return (
        body if (mesh := as_cubes(body.mesh, to_cells)) is body.mesh else replace(body, mesh=mesh)
    )


def is_still_lettering(body: Body, settings: VoxelSettings) -> bool:
    """Whether the body may be lettering that keeps its place on the world grid."""
    if body.moves or body.bounds is None:
        return False
    low, high = body.bounds.tolist()
    length = max(map(sub, high, low))
    is_long = length > _SHORTEST_WORD * (body.style.voxel_size or settings.voxel_size)
    return (is_long or body.mesh.is_text) and may_be_lettering(body.mesh)


def to_world_cells(body: Body, settings: VoxelSettings) -> np.ndarray:
    assert body.bounds is not None
    return body.shown_matrices / settings.voxel_size_of(body.style, body.bounds)


def needs_own_grid(body: Body, settings: VoxelSettings) -> bool:
    """Whether the body is small lettering, and the world grid would cut across it."""
    if not (settings.has_true_surface and may_have_own_grid(body, settings.attaches)):
        return False
    if not is_still_lettering(body, settings) or is_aligned(body.shown_matrices):
        return False
    return as_cubes(body.mesh, to_world_cells(body, settings)) is not body.mesh


def shifted(body: Body, shift: np.ndarray) -> Body:
    matrices = body.matrices.copy()
    matrices[:, :2, 3] += shift
    return replace(body, matrices=matrices)


def _may_shift(lead: Body, members: Sequence[Body]) -> bool:
    is_shaped = len(lead.mesh.triangles) >= _LEAST_TRIANGLES and len(lead.matrices) == 1
    return is_shaped and not any(
        b.style.stays_mesh or b.style.voxel_size or b.own_grid for b in members
    )


def _asymmetry(body: Body, middle: np.ndarray) -> np.ndarray:
    """(2,): how far the body's hull is from its mirror image along x, and along y."""
    if body not in _reaches:
        points = transformed(body.matrices[0], body.mesh.used_points.T)
        along = np.einsum("dj,nj->dn", _DIRECTIONS, points)
        _reaches[body] = np.array([along.min(axis=1), along.max(axis=1)])
    reaches = (_reaches[body] - _DIRECTIONS[:, :2] @ middle).reshape(2, 2, 2)
    return np.array([np.abs(np.diff(reaches, axis=axis)).max() for axis in (2, 1)])
