"""Merges the faces of cubes into rectangles, and joins those into a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .grid import Grid

_BITS = 21
_RING = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], np.int64)
Rectangles = tuple[np.ndarray, np.ndarray]
"""(m, 4, 3) int64 corners in cells, anticlockwise from outside, and (m,) uint64 attributes."""


@dataclass(frozen=True, eq=False)
class Quads:
    vertices: np.ndarray
    """(n, 3) float32, in the space that the grid lies in."""
    corners: np.ndarray
    """(m, 4) int32, anticlockwise from outside."""
    attributes: np.ndarray
    """(m,) uint64."""

    @property
    def area(self) -> float:
        diagonals = self.vertices[self.corners[:, 2]] - self.vertices[self.corners[:, 0]]
        x, y, z = np.abs(diagonals, dtype=float).T
        return float((x * y + y * z + z * x).sum())

    @staticmethod
    def of(parts: Sequence[Rectangles], grid: Grid) -> "Quads":
        """Joins rectangles into a mesh. Rectangles that meet at a corner share its vertex."""
        points = np.concatenate([np.empty((0, 4, 3), np.int64), *(rings for rings, _ in parts)])
        low = points.min(initial=0)
        used, corners = np.unique(pack_cells(points.reshape(-1, 3) - low), return_inverse=True)
        vertices = (_unpack_cells(used) + low) * grid.voxel_size + grid.origin
        return Quads(
            vertices.astype(np.float32),
            corners.reshape(-1, 4).astype(np.int32),
            np.concatenate([np.empty(0, np.uint64), *(looks for _, looks in parts)]),
        )


def plane_axes(axis: int) -> list[int]:
    """The two axes across `axis`, then `axis` itself: a right-handed frame."""
    return [(axis + 1) % 3, (axis + 2) % 3, axis]


def pack_cells(cells: np.ndarray) -> np.ndarray:
    """(n,) int64 keys of (n, 3) int64 cells, none negative. The first axis runs fastest."""
    return cells[:, 0] | cells[:, 1] << _BITS | cells[:, 2] << 2 * _BITS


def _unpack_cells(keys: np.ndarray) -> np.ndarray:
    return keys[:, None] >> np.arange(3, dtype=np.int64) * _BITS & (1 << _BITS) - 1


def merge_faces(cells: np.ndarray, attributes: np.ndarray, axis: int, side: int) -> Rectangles:
    """Joins the faces of cells on their low (0) or high (1) side into rows, then equal rows."""
    axes = plane_axes(axis)
    low = np.int64(cells.min(initial=0))
    keys = pack_cells(cells[:, axes].astype(np.int64) - low)
    order = np.argsort(keys)
    keys, attributes = keys[order], attributes[order]
    starts, widths = _runs(keys, attributes)
    across = pack_cells(_unpack_cells(keys[starts])[:, [1, 0, 2]])
    order = np.argsort(across)
    starts, widths = starts[order], widths[order]
    rows, heights = _runs(across[order], widths, attributes[starts])
    rings = np.empty((len(rows), 4, 3), np.int64)
    rings[..., axes] = (_unpack_cells(keys[starts[rows]]) + low + (0, 0, side))[:, None]
    sides = np.column_stack([widths[rows], heights])
    rings[..., axes[:2]] += _RING[:: 1 if side else -1] * sides[:, None]
    return rings, attributes[starts[rows]]


def _runs(keys: np.ndarray, *alike: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the runs of consecutive keys over which `alike` are constant."""
    is_start = np.ones(len(keys) + 1, bool)
    is_start[1:-1] = keys[1:] != keys[:-1] + 1
    for values in alike:
        is_start[1:-1] |= values[1:] != values[:-1]
    ends = np.flatnonzero(is_start)
    return ends[:-1], ends[1:] - ends[:-1]
