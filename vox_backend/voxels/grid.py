"""The grid that voxels lie on."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import VoxlumeError
from ..validation import as_array

GRID_BIAS = 0x155554
"""Added to cell indices before Morton coding; kernels/voxels.h gives the reason."""
CELL_LIMIT = 1 << 20
"""Cell indices lie from -CELL_LIMIT to CELL_LIMIT."""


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
        """(4, 4), from cell indices."""
        matrix = np.diag([self.voxel_size] * 3 + [1.0])
        matrix[:3, 3] = self.origin
        return matrix


def morton_decode(key: int) -> np.ndarray:
    """(3,) int64."""
    bits = [[key >> (3 * bit + axis) & 1 for bit in range(21)] for axis in range(3)]
    return np.asarray(np.array(bits, np.int64) @ (1 << np.arange(21, dtype=np.int64)))
