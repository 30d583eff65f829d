"""What an instance needs to know of its acceleration structure."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ..voxels.grid import Grid

AccelKind = Literal["OCTREE", "DAG", "BRICKMAP", "TRIANGLES"]


class Accel(Protocol):
    """An octree, a DAG, a brickmap or a BVH of triangles. kernels/structures/accel.h reads it."""

    @property
    def kind(self) -> AccelKind: ...
    @property
    def grid(self) -> Grid: ...
    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) in cells of its grid."""

    @property
    def root(self) -> int: ...
    @property
    def root_cell(self) -> np.ndarray: ...
    @property
    def root_shift(self) -> int: ...
    @property
    def root_paint(self) -> int: ...


@dataclass(frozen=True, eq=False)
class TriangleAccel:
    """A mesh in the scene's table of shapes. Its grid is the mesh's object space."""

    root: int
    bounds: np.ndarray
    kind: AccelKind = "TRIANGLES"
    grid = Grid(1.0)
    root_cell = np.zeros(3, np.int64)
    root_shift = root_paint = 0
