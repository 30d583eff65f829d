"""The nodes of a world, and their values, whose bits are in kernels/structures/brick_cells.h.

Level 0 is a brick of 8 cells a side, and each level is 4 times as wide as the last. A node's key is
the int64 Morton code of its place, counted from cell -GRID_BIAS as the keys of leaves are.
"""

import numpy as np

from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT, NORMAL_SHIFT, pack_colors
from ..voxels.grid import GRID_BIAS
from ..voxels.morton import X_BITS, morton_decode, morton_encode
from ..voxels.runs import expand_runs

BRICK_CELLS = 512
CHUNK_LEVEL = 2
CHUNK_CORNER = -(GRID_BIAS % 128)
"""On each axis, the lowest cell of the chunk that holds the origin."""
EMPTY = np.uint64(2**64 - 1)
COLOR = np.uint64(2**NORMAL_SHIFT - 1)
BURIED = np.uint64(1 << NORMAL_SHIFT)
THIN = np.uint64(2 << NORMAL_SHIFT)
NEEDS_DETAIL = np.uint64(1 << CLEAR_SHIFT)
NO_KEYS = np.empty(0, np.int64)

CHILD_PLACES = morton_decode(np.arange(64, dtype=np.int64))
"""(64, 3): where each child lies in its node."""


def width_of(level: int) -> int:
    return 8 * 4**level


def corners_of(level: int, keys: np.ndarray) -> np.ndarray:
    """(n, 3) int32: each node's lowest cell."""
    return (morton_decode(keys) * width_of(level) - GRID_BIAS).astype(np.int32)


def cells_where(keys: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell that (n, 512) bool marks in bricks: its brick's index, and its int64 cell."""
    bricks, *place = np.nonzero(is_wanted.reshape(-1, 8, 8, 8))
    return bricks, corners_of(0, keys)[bricks] + np.stack(place[::-1], axis=1)


def overlap(level: int, keys: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether each node overlaps a (2, 3) box of cells that excludes its upper end."""
    corners = corners_of(level, keys)
    return np.asarray(((corners < box[1]) & (corners + width_of(level) > box[0])).all(axis=1))


def children_of(keys: np.ndarray) -> np.ndarray:
    """The (n, 64) keys of the nodes' children."""
    return keys[:, None] * 64 + np.arange(64, dtype=np.int64)


def existing_children(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The keys and values of the children that are not EMPTY, from (n, 64) coarse attributes."""
    exists = values != EMPTY
    return children_of(keys)[exists], values[exists]


def stepped(keys: np.ndarray, axis: int, step: int) -> np.ndarray:
    """The neighbours one node up (1) or down (-1) an axis."""
    axis_bits = X_BITS << axis
    moved = (keys | ~axis_bits) + (1 << axis) if step > 0 else (keys & axis_bits) - (1 << axis)
    return moved & axis_bits | keys & ~axis_bits


def with_neighbours(keys: np.ndarray) -> np.ndarray:
    """(n, 7): each node, then those at -x, +x, -y, +y, -z and +z."""
    return np.stack([keys, *(stepped(keys, a, s) for a in range(3) for s in (-1, 1))], axis=1)


def keys_in_boxes(level: int, boxes: np.ndarray) -> np.ndarray:
    """The distinct nodes that (n, 2, 3) boxes of cells overlap."""
    low = (boxes[:, 0].astype(np.int64) + GRID_BIAS) // width_of(level)
    sides = (boxes[:, 1] - 1 + GRID_BIAS) // width_of(level) - low + 1
    box, ranks = expand_runs(sides.prod(axis=1))
    rest, x = np.divmod(ranks, sides[box, 0])
    z, y = np.divmod(rest, sides[box, 1])
    return np.unique(morton_encode(low[box] + np.stack([x, y, z], axis=1)))


def root_around(bounds: np.ndarray) -> tuple[int, int]:
    """The level and key of the lowest node above chunks that holds a (2, 3) box of cells."""
    low, high = morton_encode((bounds + np.array([[0], [-1]], np.int64) + GRID_BIAS) // 8).tolist()
    level = max(-(-(low ^ high).bit_length() // 6), CHUNK_LEVEL + 1)
    return level, low >> 6 * level


def find(keys: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each query is among the ascending `keys`, and the indices of those that are."""
    if not len(keys):
        return np.zeros(queries.shape, bool), NO_KEYS
    indices = np.minimum(np.searchsorted(keys, queries), len(keys) - 1)
    is_found = keys[indices] == queries
    return is_found, indices[is_found]


def values_at(keys: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The value of each query, or EMPTY where the query is not among `keys`."""
    result, (is_found, indices) = np.full(queries.shape, EMPTY), find(keys, queries)
    result[is_found] = values[indices]
    return result


def run_starts(keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(keys, prepend=np.int64(-1)))


def parent_coarse_attributes(
    keys: np.ndarray, coarse_attributes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The keys and coarse attributes of the parents of ascending nodes.

    A parent has the mean colour of its children that are not buried.
    """
    if not len(keys):
        return keys, coarse_attributes
    starts = run_starts(keys >> 6)
    weights = np.where(coarse_attributes & BURIED, 1e-3, 1)[:, None]
    colors = np.add.reduceat(
        coarse_attributes.view(np.uint8).reshape(-1, 8)[:, :3] * weights, starts
    )
    channels = np.rint(colors / np.add.reduceat(weights, starts))
    materials = coarse_attributes[starts] >> np.uint64(MATERIAL_SHIFT) << np.uint64(MATERIAL_SHIFT)
    flags = np.bitwise_or.reduceat(coarse_attributes, starts) & NEEDS_DETAIL
    return keys[starts] >> 6, pack_colors(channels) | materials | flags
