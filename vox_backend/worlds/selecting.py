"""Sets of cells, as an editor selects, turns and outlines them."""

import numpy as np

from ..base.errors import VoxlumeError
from ..voxels.grid import cell_keys
from .flood import FILL_LIMIT
from .nodes import EMPTY, corners_of, overlap
from .source import BrickSource

NO_CELLS = np.empty((0, 3), np.int64)
_IN_BRICK = np.indices((8, 8, 8), np.int64).reshape(3, -1)[::-1].T.copy()


def voxels_within(world: BrickSource, box: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (n, 3) cells and the attributes of the voxels in a (2, 3) box, or of all."""
    cells, attributes, count = [NO_CELLS], [np.empty(0, np.uint64)], 0
    if (box := world.bounds if box is None else box) is None:
        return cells[0], attributes[0]
    for keys, _ in world.scan(0, lambda level, keys, _: overlap(level, keys, box)):
        values, corners = world.bricks(keys), corners_of(0, keys).astype(np.int64)
        along = corners[:, :, None] + np.arange(8, dtype=np.int64)
        x, y, z = ((box[0, :, None] <= along) & (along < box[1, :, None])).swapaxes(0, 1)
        is_inside = z[:, :, None, None] & y[:, None, :, None] & x[:, None, None]
        is_taken = (values != EMPTY) & is_inside.reshape(values.shape)
        found = corners.repeat(np.count_nonzero(is_taken, axis=1), axis=0)
        found += _IN_BRICK.take(np.flatnonzero(is_taken) % len(_IN_BRICK), axis=0)
        cells.append(found)
        attributes.append(values[is_taken])
        if (count := count + len(cells[-1])) > FILL_LIMIT:
            raise VoxlumeError(f"A selection is taken from at most {FILL_LIMIT:,} voxels")
    return np.concatenate(cells), np.concatenate(attributes)


def is_among(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isin(cell_keys(cells), cell_keys(others))


def mapped(cells: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Returns where a (4, 4) map of whole numbers takes the cells."""
    whole = np.rint(matrix[:3]).astype(np.int64)
    # An axis that is reversed swaps each cell's low side for its high one.
    shift = whole[:, 3] + np.minimum(whole[:, :3].sum(axis=1), 0)
    return np.asarray(np.einsum("ij,nj->ni", whole[:, :3], cells) + shift)


def about_middle(cells: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The (4, 4) map that turns or mirrors the cells, and keeps their bounds about in place.

    Where half a cell is left over, the way back rounds the other way, so no turns make them drift.
    """
    low, sides = cells.min(axis=0), np.ptp(cells, axis=0) + 1
    new_low = low + sides // 2 - np.abs(linear) @ sides // 2
    matrix = np.eye(4)
    matrix[:3, :3] = linear
    matrix[:3, 3] = new_low - np.minimum(linear @ low, linear @ (low + sides))
    return matrix


def creases(cells: np.ndarray) -> np.ndarray:
    """Returns the (2n, 3) ends of the edges along which the surface of the cells bends."""
    if not len(cells):
        return NO_CELLS
    low, sides = cells.min(axis=0), tuple((np.ptp(cells, axis=0) + 2).tolist())
    keys, steps = np.ravel_multi_index(tuple((cells - low).T), sides), np.eye(3, dtype=np.int64)
    ends = []
    for axis in range(3):
        edges = keys  # An odd number of the four cells round such an edge is filled.
        for across in (steps[axis - 1], steps[axis - 2]):
            step = np.ravel_multi_index(tuple(across), sides)
            edges = np.setxor1d(edges, edges + step, assume_unique=True)
        starts = np.stack(np.unravel_index(edges, sides), axis=1) + low
        ends.append(np.stack([starts, starts + steps[axis]], axis=1).reshape(-1, 3))
    return np.concatenate(ends)
