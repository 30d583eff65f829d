"""Merges the faces of cubes into rectangles, and joins those into a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .grid import Grid

_MOST_BITS = 21


@dataclass(frozen=True)
class ShortKeys:
    """Numbers the cells of a cube in as few bits as it needs, which makes them quick to sort."""

    low: int
    bits: int
    """For each axis. There is room for a gap after each line of cells."""

    @staticmethod
    def around(*arrays: np.ndarray) -> "ShortKeys":
        """The keys of a cube that holds all these coordinates, along any axis."""
        low = min((int(array.min()) for array in arrays if array.size), default=0)
        high = max((int(array.max()) for array in arrays if array.size), default=0)
        return ShortKeys(low, min((high - low + 1).bit_length(), _MOST_BITS))

    def of(self, *columns: np.ndarray) -> np.ndarray:
        """The int64 keys of three columns of coordinates. The first counts fastest."""
        first, second, third = (np.subtract(column, self.low, dtype=np.int64) for column in columns)
        return np.asarray((third << self.bits | second) << self.bits | first)

    def columns(self, keys: np.ndarray) -> list[np.ndarray]:
        return [(keys >> axis * self.bits & (1 << self.bits) - 1) + self.low for axis in range(3)]

    def sort(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sort_with_order(keys, 3 * self.bits)


def sort_with_order(keys: np.ndarray, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns int64 keys of so many bits in ascending order, and the order of that stable sort."""
    index_bits = len(keys).bit_length()
    if bits + index_bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    # Sorting keys that carry their index is several times as quick as `argsort`.
    numbered = keys << index_bits
    numbered |= np.arange(len(keys), dtype=np.int64)
    numbered.sort()
    order = numbered & (1 << index_bits) - 1
    numbered >>= index_bits
    return numbered, order


@dataclass(frozen=True, eq=False)
class Rectangles:
    """Faces that all look one way."""

    boxes: np.ndarray
    """(m, 2, 3) int64: two opposite corners of each, in cells."""
    attributes: np.ndarray
    """(m,) uint64."""
    axis: int
    side: int

    def corner_keys(self, cube: ShortKeys) -> np.ndarray:
        """The (m, 4) keys of the corners, anticlockwise from outside."""
        low, high = (cube.of(*self.boxes[:, end].T) for end in (0, 1))
        first = plane_axes(self.axis)[1 - self.side]
        step = self.boxes[:, 1, first] - self.boxes[:, 0, first] << first * cube.bits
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
        first, third = (self.vertices.take(self.corners[:, corner], axis=0) for corner in (0, 2))
        x, y, z = np.abs(third - first, dtype=float).T
        return float((x * y + y * z + z * x).sum())

    @staticmethod
    def of(parts: Sequence[Rectangles], grid: Grid) -> "Quads":
        """Joins rectangles into a mesh. Rectangles that meet at a corner share its vertex."""
        cube = ShortKeys.around(*(part.boxes for part in parts))
        keys = np.concatenate([np.empty((0, 4), np.int64), *(p.corner_keys(cube) for p in parts)])
        keys, order = cube.sort(keys.ravel())
        is_first = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
        corners = np.empty(len(keys), np.int32)
        corners[order] = np.cumsum(is_first, dtype=np.int32) - 1
        columns = cube.columns(keys.take(np.flatnonzero(is_first)))
        vertices = np.empty((len(columns[0]), 3), np.float32)
        for axis, column in enumerate(columns):
            vertices[:, axis] = column * grid.voxel_size + grid.origin[axis]
        return Quads(
            vertices,
            corners.reshape(-1, 4),
            np.concatenate([np.empty(0, np.uint64), *(part.attributes for part in parts)]),
        )


def plane_axes(axis: int) -> list[int]:
    """The two axes across `axis`, then `axis` itself: a right-handed frame."""
    return [(axis + 1) % 3, (axis + 2) % 3, axis]


def merge_faces(cells: np.ndarray, attributes: np.ndarray, axis: int, side: int) -> Rectangles:
    """Joins the faces of cells on their low (0) or high (1) side into rows, then equal rows."""
    axes, cube = plane_axes(axis), ShortKeys.around(cells)
    keys, order = cube.sort(cube.of(*(cells[:, each] for each in axes)))
    attributes = attributes.take(order)
    starts, widths = _runs(keys, attributes)
    u, v, depth = cube.columns(keys.take(starts))
    keys, order = cube.sort(cube.of(v, u, depth))
    widths, attributes = widths.take(order), attributes.take(starts.take(order))
    rows, heights = _runs(keys, widths, attributes)
    v, u, depth = cube.columns(keys.take(rows))
    # Each coordinate is contiguous, as all later work goes one coordinate at a time.
    boxes = np.empty((2, 3, len(rows)), np.int64)
    boxes[0, axes[0]], boxes[1, axes[0]] = u, u + widths.take(rows)
    boxes[0, axes[1]], boxes[1, axes[1]] = v, v + heights
    boxes[:, axis] = depth + side
    return Rectangles(boxes.transpose(2, 0, 1), attributes.take(rows), axis, side)


def _runs(keys: np.ndarray, *alike: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the runs of consecutive keys over which `alike` are constant."""
    is_start = np.ones(len(keys) + 1, bool)
    is_start[1:-1] = keys[1:] != keys[:-1] + 1
    for values in alike:
        is_start[1:-1] |= values[1:] != values[:-1]
    ends = np.flatnonzero(is_start)
    return ends[:-1], ends[1:] - ends[:-1]
