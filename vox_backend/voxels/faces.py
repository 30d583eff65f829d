"""Merges the faces of cubes into rectangles, and joins those into a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .grid import CELL_KEY_STEPS, Grid, cell_keys, cells_of_keys


@dataclass(frozen=True, eq=False)
class Rectangles:
    """Faces that all look one way."""

    boxes: np.ndarray
    """(m, 2, 3) int64: two opposite corners of each, in cells."""
    attributes: np.ndarray
    """(m,) uint64."""
    axis: int
    side: int

    def corner_keys(self, origin: np.int64) -> np.ndarray:
        """The (m, 4) keys of the corners from `origin`, anticlockwise from outside."""
        low, high = (cell_keys(self.boxes[:, end] - origin) for end in (0, 1))
        first = plane_axes(self.axis)[1 - self.side]
        step = (self.boxes[:, 1, first] - self.boxes[:, 0, first]) * CELL_KEY_STEPS[first]
        return np.column_stack([low, low + step, high, high - step])


@dataclass(frozen=True, eq=False)
class Quads:
    vertices: np.ndarray
    """(n, 3) float32, in the space that the grid lies in. `of` sorts them by z, y and x."""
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
        low = np.int64(min((part.boxes.min(initial=0) for part in parts), default=0))
        keys = np.concatenate([np.empty((0, 4), np.int64), *(p.corner_keys(low) for p in parts)])
        used, corners = np.unique(keys.ravel(), return_inverse=True)
        vertices = (cells_of_keys(used) + low) * grid.voxel_size + grid.origin
        return Quads(
            vertices.astype(np.float32),
            corners.reshape(-1, 4).astype(np.int32),
            np.concatenate([np.empty(0, np.uint64), *(part.attributes for part in parts)]),
        )


def plane_axes(axis: int) -> list[int]:
    """The two axes across `axis`, then `axis` itself: a right-handed frame."""
    return [(axis + 1) % 3, (axis + 2) % 3, axis]


def merge_faces(cells: np.ndarray, attributes: np.ndarray, axis: int, side: int) -> Rectangles:
    """Joins the faces of cells on their low (0) or high (1) side into rows, then equal rows."""
    axes = plane_axes(axis)
    low = np.int64(cells.min(initial=0))
    keys = cell_keys(cells[:, axes] - low)
    order = np.argsort(keys)
    keys, attributes = keys[order], attributes[order]
    starts, widths = _runs(keys, attributes)
    across = cell_keys(cells_of_keys(keys[starts])[:, [1, 0, 2]])
    order = np.argsort(across)
    starts, widths = starts[order], widths[order]
    rows, heights = _runs(across[order], widths, attributes[starts])
    firsts = cells_of_keys(keys[starts[rows]])[:, np.argsort(axes)] + low
    boxes = firsts[:, None].repeat(2, axis=1)
    boxes[..., axis] += side
    boxes[:, 1, axes[0]] += widths[rows]
    boxes[:, 1, axes[1]] += heights
    return Rectangles(boxes, attributes[starts[rows]], axis, side)


def _runs(keys: np.ndarray, *alike: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the runs of consecutive keys over which `alike` are constant."""
    is_start = np.ones(len(keys) + 1, bool)
    is_start[1:-1] = keys[1:] != keys[:-1] + 1
    for values in alike:
        is_start[1:-1] |= values[1:] != values[:-1]
    ends = np.flatnonzero(is_start)
    return ends[:-1], ends[1:] - ends[:-1]
