"""Builds an octree bottom-up from Morton order, alone or over another one (Pan 2021).

Only occupied nodes are visited. A tree built over another copies the nodes on the paths that its
leaves change and points into the other for all the rest, so the other is only read.
"""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves, merge
from ..voxels.packed import shared_attributes
from ..voxels.pool import Pool
from ..voxels.runs import child_starts, find_runs
from .builder import TreeBuilder
from .tree import OCTREE_NODE_BYTES, Level, VoxelTree


def build_octree(pool: Pool, leaves: Leaves, below: VoxelTree | None = None) -> VoxelTree | None:
    """Builds an octree of the leaves. Returns None if there are no voxels."""
    builder = _OctreeBuilder(pool, below, has_attributes=leaves.attributes is not None)
    with builder.releasing_on_failure():
        return builder.build(leaves) if len(leaves.keys) else None


@dataclass(frozen=True)
class _Level:
    """The new nodes of one level, before their parents give them a place in the pool."""

    keys: Array
    nodes: Array
    averages: Array


class _OctreeBuilder(TreeBuilder):
    def __init__(self, pool: Pool, below: VoxelTree | None, *, has_attributes: bool) -> None:
        super().__init__(pool, below)
        self.has_attributes = has_attributes

    def build(self, leaves: Leaves) -> VoxelTree:
        below = self.below
        self.boxes.append(leaves.bounds())
        nodes, level = self._make_leaves(leaves), 0
        while True:
            if below and level == below.root_level:
                nodes = self._with_root_of(below, nodes)
            if len(nodes.keys) == 1 and (not below or level >= below.root_level):
                break
            level += 1
            nodes = self._make_parents(nodes, level)

        root = self.keep(self.pool.node_arena.allocate(1))
        self.pool.nodes[root : root + 1] = nodes.nodes
        self.pool.averages[root : root + 1] = nodes.averages
        # Each row, of voxels or of nodes, has one attribute.
        self.attribute_bytes += 8 * sum(map(len, self.blocks)) * self.has_attributes
        return self.tree(leaves.grid, root, int(nodes.keys[0]))

    def _find_replaced(self, keys: Array, level: int) -> Array:
        """(n,) int32: the node below that each key replaces, or -1. Counts the others as new."""
        replaced, count = self.xp.full(len(keys), -1, np.int32), len(keys)
        if self.below and level <= self.below.root_level:
            self.device.launch(
                "find_nodes",
                len(keys),
                nodes=self.pool.nodes,
                keys=keys,
                root_key=self.below.root_key,
                root=self.below.root,
                levels_down=self.below.root_level - level,
                found=replaced,
            )
            count = int(self.xp.count_nonzero(replaced < 0))
        self.tally(level, Level(count, count, count * OCTREE_NODE_BYTES))
        return replaced

    def _make_leaves(self, leaves: Leaves) -> _Level:
        replaced = self._find_replaced(leaves.keys, 0)
        if self.below:
            shared = self.xp.flatnonzero(replaced >= 0)
            old = read_leaves(self.pool, leaves.grid, leaves.keys[shared], replaced[shared])
            leaves = merge([leaves, old], self.pool.materials)
            self.voxel_count -= old.count
        self.voxel_count += leaves.count
        base, firsts, pool = 0, leaves.starts, self.pool
        if self.has_attributes:
            attributes, firsts = shared_attributes(leaves)
            base = self.keep(pool.voxel_arena.store(attributes))
        return self._make_nodes(
            leaves.keys, leaves.masks, firsts, base, pool.attributes, pool.materials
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
        base = self.keep(pool.node_arena.allocate(count))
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
        return self._make_nodes(keys, masks, starts, base, pool.averages, None)

    def _make_nodes(
        self,
        keys: Array,
        masks: Array,
        starts: Array,
        base: int,
        child_attributes: Array,
        materials: Array | None,
    ) -> _Level:
        count = len(keys)
        level = _Level(keys, self.xp.empty((count, 2), np.uint64), self.xp.zeros(count, np.uint64))
        self.device.launch(
            "make_nodes",
            count,
            masks=masks,
            starts=starts,
            child_attributes=child_attributes if self.has_attributes else None,
            materials=materials,
            srgb=self.device.srgb,
            base=base,
            nodes=level.nodes,
            averages=level.averages,
        )
        return level

    def _with_root_of(self, below: VoxelTree, level: _Level) -> _Level:
        """Adds the old root beside the new nodes, unless one of them already replaces it."""
        at, root = self.place_of_old_root(level.keys), slice(below.root, below.root + 1)
        if at is None:
            return level
        return _Level(
            self.inserted(level.keys, at, self.device.upload([below.root_key], np.uint64)),
            self.inserted(level.nodes, at, self.pool.nodes[root]),
            self.inserted(level.averages, at, self.pool.averages[root]),
        )


def read_leaves(pool: Pool, grid: Grid, keys: Array, nodes: Array) -> Leaves:
    """Copies leaves out of the pool. `nodes` is (n,) int32, one for each key."""
    device, xp, count = pool.device, pool.device.xp, len(keys)
    masks, firsts = xp.empty(count, np.uint64), xp.empty(count, np.int32)
    device.launch(
        "read_nodes", count, nodes=pool.nodes, indices=nodes, masks=masks, first_children=firsts
    )
    return Leaves(device, grid, keys, masks).painted_from(pool.attributes, firsts)
