"""A light mesh of coarse cubes that shows where a world is."""

from dataclasses import dataclass

import numpy as np

from ..voxels.attributes import unpack_colors
from ..voxels.grid import GRID_BIAS
from .ground import Ground
from .nodes import EMPTY, places_of, width_of

MOST_FACES = 40_000
_LEAST_FACES = 300
_CELLS_PER_FACE = 26


@dataclass(frozen=True)
class StandIn:
    vertices: np.ndarray
    """(n, 3) float32, in the space of the world's grid."""
    quads: np.ndarray
    """(m, 4) int32."""
    colors: np.ndarray
    """(m, 3) uint8 sRGB."""


def stand_in(ground: Ground, most_faces: int = MOST_FACES) -> StandIn:
    if ground.bounds is None:
        return StandIn(np.empty((0, 3), np.float32), np.empty((0, 4), np.int32), np.empty((0, 3)))
    most_faces = max(most_faces, _LEAST_FACES)
    cubes, width, low = _coarse_cubes(ground, ground.bounds, _CELLS_PER_FACE * most_faces)
    while sum(len(places) for _, _, places in _faces(cubes)) > most_faces:
        cubes, width = _halved(cubes), 2 * width
    corners, colors = [], []
    for axis, side, places in _faces(cubes):
        u, v, w = np.roll(np.eye(3, dtype=np.int64), -1 - axis, axis=0)
        ring = np.array([0 * u, u, u + v, v])[:: 1 if side else -1] + side * w
        corners.append(places[:, None] + ring)
        colors.append(cubes[tuple(places.T)])
    shape = [size + 1 for size in cubes.shape]
    indices = np.ravel_multi_index(tuple(np.concatenate(corners).reshape(-1, 3).T), shape)
    used, quads = np.unique(indices, return_inverse=True)
    cells = np.clip(np.stack(np.unravel_index(used, shape), axis=1) * width + low, *ground.bounds)
    vertices = cells * ground.grid.voxel_size + ground.grid.origin
    return StandIn(
        vertices.astype(np.float32),
        quads.reshape(-1, 4).astype(np.int32),
        unpack_colors(np.concatenate(colors)),
    )


def _coarse_cubes(
    ground: Ground, bounds: np.ndarray, most: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """Attributes by x, y and z, the cells that each is wide, and the first one's lowest cell."""

    def span(width: int) -> tuple[np.ndarray, np.ndarray]:
        first, last = (bounds + np.array([[0], [-1]]) + GRID_BIAS) // width
        return first, last - first + 1

    level = next(level for level in range(20) if span(width_of(level))[1].prod() <= most)
    first, shape = span(width_of(level))
    low = first * width_of(level) - GRID_BIAS
    is_small = level == 0 and shape.prod() * 8**3 <= 4 * most
    cubes = np.full((*shape, 8, 8, 8) if is_small else shape, EMPTY)
    for keys, outlines in ground.scan(level):
        places = places_of(keys) - first
        is_inside = ((places >= 0) & (places < shape)).all(axis=1)
        values = ground.bricks(keys).reshape(-1, 8, 8, 8) if is_small else outlines
        cubes[tuple(places[is_inside].T)] = values[is_inside]
    if is_small:
        return cubes.transpose(0, 5, 1, 4, 2, 3).reshape(8 * shape), 1, low
    return cubes, width_of(level), low


def _faces(cubes: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
    """For each axis and side, the (n, 3) cubes whose face there is open."""
    filled = np.pad(cubes != EMPTY, 1)
    return [
        (axis, side, np.argwhere(filled & ~np.roll(filled, 1 - 2 * side, axis)) - 1)
        for axis in range(3)
        for side in (0, 1)
    ]


def _halved(cubes: np.ndarray) -> np.ndarray:
    """Each takes after the highest of its eight."""
    even = np.pad(cubes, [(0, size % 2) for size in cubes.shape], constant_values=EMPTY)
    halved = even[::2, ::2, ::2]
    for z, y, x in np.ndindex(2, 2, 2):
        halved = np.where(even[x::2, y::2, z::2] != EMPTY, even[x::2, y::2, z::2], halved)
    return halved
