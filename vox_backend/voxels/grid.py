"""The grid that voxels lie on."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.validation import as_array
from .morton import morton_decode, morton_encode

GRID_BIAS = 0x155554
"""Added to cell indices before Morton coding; kernels/voxels/voxels.h gives the reason."""
CELL_LIMIT = 1 << 20
"""Cell indices lie from -CELL_LIMIT to CELL_LIMIT."""
CELL_KEY_STEPS = np.array([1, 1 << 21, 1 << 42], np.int64)


@dataclass(frozen=True)
class Grid:
    """Cell (i, j, k) covers origin + [i, i + 1) * voxel_size on each axis."""

    voxel_size: float
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)

    @staticmethod
    def checked(voxel_size: Any, origin: Any = (0, 0, 0)) -> "Grid":
        try:
            size = float(voxel_size)
        except (TypeError, ValueError):
            size = math.nan
        if not 1e-12 <= size <= 1e12:
            raise VoxlumeError(
                f"The voxel size must be a number from 1e-12 to 1e12, not {voxel_size!r}"
            )
        point = as_array("origin", origin, (3,), np.float64)
        if not np.isfinite(point).all():
            raise VoxlumeError(f"origin must be finite, not {origin!r}")
        return Grid(size, tuple(point.tolist()))

    @property
    def to_world(self) -> np.ndarray:
        """The (4, 4) matrix from cell indices to world space."""
        matrix = np.diag([self.voxel_size] * 3 + [1.0])
        matrix[:3, 3] = self.origin
        return matrix


@dataclass(frozen=True)
class KeyRange:
    """The leaves whose keys differ from `first` in the lowest `bits` alone. They form a box."""

    first: int
    bits: int

    @staticmethod
    def around(low: int, high: int) -> "KeyRange":
        bits = (low ^ high).bit_length()
        return KeyRange(low >> bits << bits, bits)

    @staticmethod
    def around_leaves(box: np.ndarray) -> "KeyRange":
        return KeyRange.around(*morton_encode(box).tolist())

    @property
    def stop(self) -> int:
        return self.first + (1 << self.bits)

    @cached_property
    def leaves(self) -> np.ndarray:
        """(2, 3): the lowest and the highest leaf, biased."""
        return morton_decode(np.array([self.first, self.stop - 1], np.int64))

    def halves(self) -> tuple["KeyRange", "KeyRange"]:
        bits = self.bits - 1
        return KeyRange(self.first, bits), KeyRange(self.first + (1 << bits), bits)


def cell_keys(cells: np.ndarray) -> np.ndarray:
    """A number for each of the (n, 3) cells. A neighbour's differs by one of `CELL_KEY_STEPS`."""
    return np.asarray(np.einsum("ni,i->n", cells.astype(np.int64, copy=False), CELL_KEY_STEPS))


def covered_faces(cells: np.ndarray, covers: np.ndarray) -> np.ndarray:
    """(n, 3, 2) bool: the lower and upper faces of cells, by axis, that one of `covers` touches."""
    order = np.argsort(keys := cell_keys(cells))  # Sorted keys are found far sooner.
    filled = np.hstack([np.iinfo(np.int64).min, np.sort(cell_keys(covers))])
    is_covered = np.empty((len(cells), 3, 2), bool)
    for axis, side in np.ndindex(3, 2):
        beside = keys[order] + (2 * side - 1) * CELL_KEY_STEPS[axis]
        is_covered[order, axis, side] = (
            filled[np.searchsorted(filled, beside, "right") - 1] == beside
        )
    return is_covered
