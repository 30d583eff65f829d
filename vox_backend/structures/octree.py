"""Builds an octree bottom-up from Morton order, alone or over another one (Pan 2021).

Only occupied nodes are visited. A tree built over another copies the nodes on the paths that its
leaves change and points into the other for all the rest, so that one is only read.
"""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from ..geometry import enclosing_box
from ..voxels.grid import GRID_BIAS, Grid, morton_decode
from ..voxels.leaves import Leaves, merge
from ..voxels.runs import child_starts, find_runs
from .pool import Block, Pool


@dataclass(frozen=True, eq=False)
class Octree:
    grid: Grid
    root: int
    root_key: int
    bounds: np.ndarray
    """(2, 3): the lowest cell and the cell past the highest."""
    level_counts: tuple[int, ...]
    """Nodes that the root reaches, leaves first. Each level is 4 times as wide as the last."""
    voxel_count: int
    blocks: tuple[Block, ...]

    @property
    def root_level(self) -> int:
        return len(self.level_counts) - 1

    @property
    def root_cell(self) -> np.ndarray:
        """(3,): the root's lowest cell."""
        return morton_decode(self.root_key) * 4 ** (self.root_level + 1) - GRID_BIAS

    def release(self) -> None:
        """Frees the tree's own rows, at one step a level however many there are."""
        for block in self.blocks:
            block.release()


def build_octree(pool: Pool, leaves: Leaves, below: Octree | None = None) -> Octree:
    """`leaves` must not be empty. `below` must outlive the result."""
    builder = _Builder(pool, below, has_attributes=leaves.attributes is not None)
    try:
        return builder.build(leaves)
    except BaseException:
        for block in builder.blocks:
            block.release()
        raise


@dataclass(frozen=True)
class _Level:
    """The new nodes of one level, before their parents give them a place in the pool."""

    keys: Array
    nodes: Array
    averages: Array


class _Builder:
    def __init__(self, pool: Pool, below: Octree | None, *, has_attributes: bool) -> None:
        self.pool, self.device, self.xp = pool, pool.device, pool.device.xp
        self.below, self.has_attributes = below, has_attributes
        self.blocks: list[Block] = []
        self.level_counts = list(below.level_counts) if below else []
        self.voxel_count = below.voxel_count if below else 0

    def build(self, leaves: Leaves) -> Octree:
        below = self.below
        bounds = leaves.bounds()
        nodes, level = self._make_leaves(leaves), 0
        while True:
            if below and level == below.root_level:
                nodes = self._with_root_of(below, nodes)
            if len(nodes.keys) == 1 and (not below or level >= below.root_level):
                break
            level += 1
            nodes = self._make_parents(nodes, level)

        root = self._keep(self.pool.node_arena.allocate(1))
        self.pool.nodes[root : root + 1] = nodes.nodes
        self.pool.averages[root : root + 1] = nodes.averages
        return Octree(
            grid=leaves.grid,
            root=root,
            root_key=int(nodes.keys[0]),
            bounds=enclosing_box(np.array([bounds, below.bounds])) if below else bounds,
            level_counts=tuple(self.level_counts),
            voxel_count=self.voxel_count,
            blocks=tuple(self.blocks),
        )

    def _keep(self, block: Block) -> int:
        self.blocks.append(block)
        return block.start

    def _find_replaced(self, keys: Array, level: int) -> Array:
        """(n,) int32: the node below that each key replaces, or -1. Counts the others as new."""
        found = self.xp.full(len(keys), -1, np.int32)
        if self.below and level <= self.below.root_level:
            self.device.launch(
                "find_nodes",
                len(keys),
                nodes=self.pool.nodes,
                keys=keys,
                root_key=self.below.root_key,
                root=self.below.root,
                levels_down=self.below.root_level - level,
                found=found,
            )
            self.level_counts[level] += int(self.xp.count_nonzero(found < 0))
        else:
            self.level_counts.append(len(keys))
        return found

    def _make_leaves(self, leaves: Leaves) -> _Level:
        replaced = self._find_replaced(leaves.keys, 0)
        if self.below:
            shared = self.xp.flatnonzero(replaced >= 0)
            old = read_leaves(self.pool, leaves.grid, leaves.keys[shared], replaced[shared])
            leaves = merge([leaves, old], self.pool.materials)
            self.voxel_count -= old.count
        self.voxel_count += leaves.count
        base = 0
        if self.has_attributes:
            base = self._keep(self.pool.voxel_arena.allocate(leaves.count))
            self.blocks[-1].write(leaves.attributes)
        return self._make_nodes(
            leaves.keys, leaves.masks, leaves.starts, base, self.pool.attributes
        )

    def _make_parents(self, children: _Level, level: int) -> _Level:
        device, pool = self.device, self.pool
        keys, runs = find_runs(device, children.keys >> np.uint64(6))
        replaced = self._find_replaced(keys, level)
        siblings = {"keys": children.keys, "runs": runs, "replaced": replaced}
        masks = self.xp.empty(len(keys), np.uint64)
        device.launch(
            "mask_parents", len(keys), siblings=siblings, pool_nodes=pool.nodes, masks=masks
        )
        starts, count = child_starts(device, masks)
        base = self._keep(pool.node_arena.allocate(count))
        device.launch(
            "place_children",
            len(keys),
            siblings=siblings,
            nodes=children.nodes,
            averages=children.averages,
            masks=masks,
            starts=starts,
            base=base,
            pool_nodes=pool.nodes,
            pool_averages=pool.averages,
        )
        return self._make_nodes(keys, masks, starts, base, pool.averages)

    def _make_nodes(
        self, keys: Array, masks: Array, starts: Array, base: int, child_attributes: Array
    ) -> _Level:
        count = len(keys)
        level = _Level(keys, self.xp.empty((count, 2), np.uint64), self.xp.zeros(count, np.uint64))
        self.device.launch(
            "make_nodes",
            count,
            masks=masks,
            starts=starts,
            child_attributes=child_attributes if self.has_attributes else None,
            srgb=self.device.srgb,
            base=base,
            nodes=level.nodes,
            averages=level.averages,
        )
        return level

    def _with_root_of(self, below: Octree, level: _Level) -> _Level:
        """Adds the old root beside the new nodes, unless one of them already replaces it."""
        xp, key = self.xp, np.uint64(below.root_key)
        if bool((level.keys == key).any()):
            return level
        at, root = int(xp.count_nonzero(level.keys < key)), slice(below.root, below.root + 1)

        def insert(rows: Array, row: Array) -> Array:
            return xp.concatenate([rows[:at], row, rows[at:]])

        return _Level(
            insert(level.keys, self.device.upload([key], np.uint64)),
            insert(level.nodes, self.pool.nodes[root]),
            insert(level.averages, self.pool.averages[root]),
        )


def read_leaves(pool: Pool, grid: Grid, keys: Array, nodes: Array) -> Leaves:
    """Copies leaves out of the pool. `nodes` is (n,) int32, one for each key."""
    device, xp, count = pool.device, pool.device.xp, len(keys)
    masks, firsts = xp.empty(count, np.uint64), xp.empty(count, np.int32)
    device.launch(
        "read_nodes", count, nodes=pool.nodes, indices=nodes, masks=masks, first_children=firsts
    )
    leaves = Leaves(device, grid, keys, masks)
    attributes = xp.empty(leaves.count, np.uint64)
    device.launch(
        "copy_runs",
        count,
        source=pool.attributes,
        source_starts=firsts,
        starts=leaves.starts,
        target=attributes,
    )
    return leaves.painted(attributes)
