"""The faces of voxels that can be seen, merged into rectangles of one colour and material."""

from dataclasses import dataclass

import numpy as np

from ..progress import report
from ..voxels.attributes import CLEAR_SHIFT, NO_NORMAL
from ..worlds.nodes import find
from .model import Model

_BITS = 21


@dataclass(frozen=True)
class Quads:
    vertices: np.ndarray
    """(n, 3) float32, in the space of the model's grid."""
    corners: np.ndarray
    """(m, 4) int32, anticlockwise from outside."""
    attributes: np.ndarray
    """(m,) uint64."""


def merged_faces(model: Model) -> Quads:
    """Glass keeps its faces against air alone, and hides none of what it touches."""
    low = model.cells.min(axis=0, initial=0) - 1
    cells, looks = (model.cells - low).astype(np.int64), model.attributes | np.uint64(NO_NORMAL)
    rings, attributes = [], []
    for axis in range(3):
        report("Merging faces", axis / 3)
        u, v, w = np.roll(np.arange(3), -1 - axis)
        keys = _packed(cells[:, [u, v, w]])
        order = np.argsort(keys)
        keys, own = keys[order], looks[order]
        is_clear = own >> np.uint64(CLEAR_SHIFT) & np.uint64(1) != 0
        for side in (0, 1):
            is_hidden, beside = find(keys, keys + ((2 * side - 1) << 2 * _BITS))
            is_hidden[is_hidden] = is_clear[is_hidden] | ~is_clear[beside]
            firsts, widths, heights, shared = _rectangles(keys[~is_hidden], own[~is_hidden])
            steps = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])[:: 1 if side else -1]
            ring = np.empty((len(firsts), 4, 3), np.int64)
            ring[..., [u, v, w]] = _unpacked(firsts)[:, None] + np.array([0, 0, side])
            ring[..., [u, v]] += steps * np.column_stack([widths, heights])[:, None]
            rings.append(ring)
            attributes.append(shared)
    used, corners = np.unique(_packed(np.concatenate(rings).reshape(-1, 3)), return_inverse=True)
    grid = model.leaves.grid
    vertices = (_unpacked(used) + low) * grid.voxel_size + grid.origin
    return Quads(
        vertices.astype(np.float32),
        corners.reshape(-1, 4).astype(np.int32),
        np.concatenate(attributes),
    )


def _packed(cells: np.ndarray) -> np.ndarray:
    return cells[:, 0] | cells[:, 1] << _BITS | cells[:, 2] << 2 * _BITS


def _unpacked(keys: np.ndarray) -> np.ndarray:
    return keys[:, None] >> np.arange(3) * _BITS & (1 << _BITS) - 1


def _runs(keys: np.ndarray, *alike: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the runs of consecutive keys in which nothing else changes."""
    is_start = np.diff(keys, prepend=-2) != 1
    for values in alike:
        is_start[1:] |= values[1:] != values[:-1]
    starts = np.flatnonzero(is_start)
    return starts, np.diff(starts, append=len(keys))


def _rectangles(keys: np.ndarray, looks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Joins faces into rows, then equal rows into rectangles: first keys, sides and attributes."""
    starts, widths = _runs(keys, looks)
    across = _packed(_unpacked(keys[starts])[:, [1, 0, 2]])
    order = np.argsort(across)
    starts, widths = starts[order], widths[order]
    rows, heights = _runs(across[order], widths, looks[starts])
    return keys[starts[rows]], widths[rows], heights, looks[starts[rows]]
