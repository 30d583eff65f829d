"""What the builders of all structures share: the tally of a new tree, and the rows that it owns."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..base.geometry import enclosing_box
from ..devices.base import Array
from ..voxels.grid import Grid
from ..voxels.pool import Block, Pool
from .accel import AccelKind
from .tree import Level, VoxelTree


class TreeBuilder:
    """The base of tree builders. The new tree points into `below`, which must outlive it."""

    kind: AccelKind = "OCTREE"

    def __init__(self, pool: Pool, below: VoxelTree | None) -> None:
        self.pool, self.device, self.xp = pool, pool.device, pool.device.xp
        self.below = below
        self.blocks: list[Block] = []
        self.boxes = [below.bounds] if below else []
        self.levels = list(below.levels) if below else []
        self.voxel_count = below.voxel_count if below else 0
        self.attribute_bytes = below.attribute_bytes if below else 0

    @contextmanager
    def releasing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            for block in self.blocks:
                block.release()
            raise

    def keep(self, block: Block) -> int:
        self.blocks.append(block)
        return block.start

    def tally(self, level: int, added: Level) -> None:
        self.levels += [Level()] * (level + 1 - len(self.levels))
        self.levels[level] += added

    def place_of_old_root(self, keys: Array) -> int | None:
        """Where the root below belongs among new nodes of its level; None if one replaces it."""
        assert self.below
        key = np.uint64(self.below.root_key)
        return None if bool((keys == key).any()) else int(self.xp.count_nonzero(keys < key))

    def inserted(self, rows: Array, at: int, row: Array) -> Array:
        return self.xp.concatenate([rows[:at], row, rows[at:]])

    def tree(self, grid: Grid, root: int, root_key: int, root_paint: int = -1) -> VoxelTree:
        return VoxelTree(
            kind=self.kind,
            grid=grid,
            root=root,
            root_key=root_key,
            bounds=enclosing_box(np.array(self.boxes)),
            levels=tuple(self.levels),
            voxel_count=self.voxel_count,
            attribute_bytes=self.attribute_bytes,
            blocks=tuple(self.blocks),
            root_paint=root_paint,
        )
