"""Finds the voxels that a fill reaches: those of one look, joined by their faces."""

import numpy as np

from ..base.errors import VoxlumeError
from ..base.geometry import component_roots
from ..base.progress import checkpoint
from ..voxels.attributes import LOOK
from ..voxels.grid import CELL_KEY_STEPS, GRID_BIAS, cell_keys
from ..voxels.morton import morton_encode
from .nodes import EMPTY, cells_where, find, with_neighbours
from .source import BrickSource

FILL_LIMIT = 1 << 22
"""The most voxels of the start's look that a fill gathers from connected bricks."""


def values_at_cells(world: BrickSource, cells: np.ndarray) -> np.ndarray:
    x, y, z = biased = np.ascontiguousarray(cells.T, np.int64) + GRID_BIAS
    # Most cells lie in the brick of the one before, so few keys need to be made and sorted.
    is_first = np.diff(biased >> 3, prepend=-1).any(axis=0)
    keys, rows = np.unique(morton_encode((biased[:, is_first] >> 3).T), return_inverse=True)
    rows = rows[np.cumsum(is_first, dtype=np.int64) - 1]
    return np.asarray(world.bricks(keys)[rows, x & 7 | (y & 7) << 3 | (z & 7) << 6])


def flooded(
    world: BrickSource, start: np.ndarray, side: np.ndarray | None = None, is_any_look: bool = False
) -> np.ndarray:
    """The (n, 3) cells of a fill. `side`, an axis step, limits it to one flat face open there."""
    start = start.astype(np.int64)
    if (value := values_at_cells(world, start[None])[0]) == EMPTY:
        return np.empty((0, 3), np.int64)
    cells = _alike_around(world, start, None if is_any_look else value & LOOK, side)
    if side is not None:
        is_start = (cells == start).all(axis=1)
        cells = cells[is_start | (values_at_cells(world, cells + side) == EMPTY)]
    keys = cell_keys(cells)
    order = np.argsort(keys)
    cells, keys = cells[order], keys[order]
    joins = [find(keys, keys + step) for step in CELL_KEY_STEPS]
    firsts = np.concatenate([np.flatnonzero(is_found) for is_found, _ in joins])
    roots = component_roots(
        len(keys), firsts, np.concatenate([neighbours for _, neighbours in joins])
    )
    return np.asarray(cells[roots == roots[np.searchsorted(keys, cell_keys(start[None]))]])


def _alike_around(
    world: BrickSource, start: np.ndarray, look: np.uint64 | None, side: np.ndarray | None
) -> np.ndarray:
    seen, parts, count = set[int](), [], 0
    keys = morton_encode((start[None] + GRID_BIAS) // 8)
    while len(keys):
        checkpoint()
        seen.update(keys.tolist())
        values = world.bricks(keys)
        is_alike = (values != EMPTY) & (look is None or values & LOOK == look)
        brick, cells = cells_where(keys, is_alike)
        if side is not None:
            is_level = (cells - start) @ side == 0
            cells, brick = cells[is_level], brick[is_level]
        parts.append(cells)
        if (count := count + len(cells)) > FILL_LIMIT:
            raise VoxlumeError(f"A fill reaches at most {FILL_LIMIT:,} voxels, and here are more")
        beside = set(with_neighbours(keys[np.unique(brick)]).ravel().tolist())
        keys = np.array(sorted(beside - seen), np.int64)
    return np.concatenate(parts)
