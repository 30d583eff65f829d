"""A built octree or DAG: where its root is in the pool, and what it holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..voxels.grid import GRID_BIAS, Grid
from ..voxels.morton import morton_decode
from ..voxels.pool import Block
from .accel import AccelKind

OCTREE_NODE_BYTES = 16


@dataclass(frozen=True)
class Level:
    """The nodes of one width."""

    nodes: int = 0
    """The nodes that the root reaches, each counted wherever it occurs, as in an octree."""
    stored_nodes: int = 0
    stored_bytes: int = 0
    """The bytes of geometry alone."""

    def __add__(self, other: "Level") -> "Level":
        return Level(
            self.nodes + other.nodes,
            self.stored_nodes + other.stored_nodes,
            self.stored_bytes + other.stored_bytes,
        )


@dataclass(frozen=True, eq=False)
class VoxelTree:
    """A built octree or DAG. Its counts include those of any tree that it was built over."""

    kind: AccelKind
    grid: Grid
    root: int
    root_key: int
    bounds: np.ndarray
    """(2, 3): the lowest cell and the cell past the highest."""
    levels: tuple[Level, ...]
    """Leaves first. Each level is 4 times as wide as the last."""
    voxel_count: int
    attribute_bytes: int
    blocks: tuple[Block, ...]
    root_paint: int = -1
    """The address of the root's paint record. Only a DAG with attributes has one."""

    @property
    def root_level(self) -> int:
        return len(self.levels) - 1

    @property
    def root_shift(self) -> int:
        return 2 * self.root_level

    @cached_property
    def root_cell(self) -> np.ndarray:
        """(3,): the root's lowest cell."""
        place = morton_decode(np.array([self.root_key], np.int64))[0]
        return place * 4 ** (self.root_level + 1) - GRID_BIAS

    def release(self) -> None:
        """Frees the tree's own rows, a block at a time however large it is."""
        for block in self.blocks:
            block.release()
