"""Builds a DAG bottom-up from pieces of space, alone or over another one (Kampe et al. 2013).

Each piece is merged into the DAG before the next is asked for, so the octree never exists. As with
the octree, a DAG built over another has new nodes on the changed paths alone.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.errors import MemoryLimitError
from ..devices.base import Array
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves, merge
from ..voxels.pool import Pool
from ..voxels.runs import child_starts, find_runs, prefix_sums
from .builder import TreeBuilder
from .intern import Interner
from .pieces import Source, pieces_of, sample_of
from .tree import Level, VoxelTree

_WAITING_NODES = 1 << 16  # Beyond this, a level's nodes get their parents at once.
_PAINT_HEADER, _PAINT_CHILDREN = 3, 5
_FIRST_LEAF = 2  # A ray reads the word before a leaf too.
_FIRST_NODE = 1 << 18  # The words before are kept for leaves, whose references are then short.
_NO_NODE, _NO_SYMMETRY = -1, 1


def build_dag(
    pool: Pool,
    sources: Sequence[Source],
    below: VoxelTree | None = None,
    memory_limit_mb: float = math.inf,
) -> VoxelTree | None:
    """Builds a DAG of the sources' voxels. Returns None if there are none."""
    builder = _DagBuilder(pool, below)
    with builder.releasing_on_failure():
        for leaves in pieces_of(pool, sources, builder.keep):
            if len(leaves.keys):
                builder.add(leaves)
            # How well a scene merges shows only now, so this backs up the estimate.
            if builder.held_bytes > memory_limit_mb * 2**20:
                raise MemoryLimitError(
                    f"The DAG has outgrown the memory limit of {memory_limit_mb:g} MB. Raise the "
                    "limit, or use a larger voxel size."
                )
        return builder.finish()


def dag_bytes_per_voxel(pool: Pool, sources: Sequence[Source]) -> float:
    """Estimates bytes per voxel from a sample. The whole merges more, and needs somewhat less."""
    if not (tree := build_dag(pool, sample_of(sources))):
        return 0
    tree.release()
    geometry = sum(level.stored_bytes for level in tree.levels)
    return (geometry + tree.attribute_bytes) / tree.voxel_count


@dataclass(frozen=True)
class _Nodes:
    keys: Array
    references: Array
    symmetries: Array
    paints: Array
    """The addresses of the paint records, or -1 without attributes."""

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.keys, self.references, self.symmetries, self.paints

    def part(self, rows: Array | slice) -> "_Nodes":
        return _Nodes(*(column[rows] for column in self.columns))


class _DagBuilder(TreeBuilder):
    kind = "DAG"

    def __init__(self, pool: Pool, below: VoxelTree | None) -> None:
        super().__init__(pool, below)
        self.grid: Grid | None = None
        self.is_painted = False
        self.leaves, self.nodes = (Interner(pool.device, pool.dag_arena) for _ in range(2))
        self.paint = Interner(pool.device, pool.word_arena)
        self.waiting: dict[int, list[_Nodes]] = defaultdict(list)
        """By level: stored nodes that have no parent yet."""
        self.lacks_old_root = below is not None

    @property
    def held_bytes(self) -> int:
        tables = self.leaves.nbytes + self.nodes.nbytes + self.paint.nbytes
        return tables + self.attribute_bytes + sum(level.stored_bytes for level in self.levels)

    def add(self, leaves: Leaves) -> None:
        self.grid, self.is_painted = leaves.grid, leaves.attributes is not None
        self.boxes.append(leaves.bounds())
        self.waiting[0].append(self._store_leaves(leaves))
        level = 0
        while self._waiting_count(level) > _WAITING_NODES:
            nodes = self._take(level, is_last=False)
            # The next piece may hold more children of the last parent.
            last = int(self.xp.count_nonzero(nodes.keys < np.uint64(int(nodes.keys[-1]) & ~63)))
            self.waiting[level] = [nodes.part(slice(last, None))]
            level += 1
            self.waiting[level].append(self._store_parents(nodes.part(slice(last)), level))

    def finish(self) -> VoxelTree | None:
        if self.grid is None:
            for block in self.blocks:
                block.release()
            return None
        for level in range(64):
            nodes = self._take(level, is_last=True)
            if len(nodes.keys) == 1 and level == len(self.levels) - 1:
                break
            self.waiting[level + 1].append(self._store_parents(nodes, level + 1))
        root_key, root, _, root_paint = (int(column[0]) for column in nodes.columns)
        return self.tree(self.grid, root, root_key, root_paint)

    def _waiting_count(self, level: int) -> int:
        return sum(len(nodes.keys) for nodes in self.waiting[level])

    def _take(self, level: int, *, is_last: bool) -> _Nodes:
        """The waiting nodes of a level, and the old root once its place among them is known."""
        parts = (nodes.columns for nodes in self.waiting.pop(level))
        columns = [self.xp.concatenate(column) for column in zip(*parts, strict=True)]
        below = self.below
        if below and self.lacks_old_root and level == below.root_level:
            at = self.place_of_old_root(columns[0])
            self.lacks_old_root = at == len(columns[0]) and not is_last
            if at is not None and not self.lacks_old_root:
                root = below.root_key, below.root, _NO_SYMMETRY, below.root_paint
                columns = [
                    self.inserted(column, at, self.device.upload([value], column.dtype))
                    for column, value in zip(columns, root, strict=True)
                ]
        return _Nodes(*columns)

    def _find_replaced(self, keys: Array, level: int) -> tuple[_Nodes, Array]:
        """The nodes below at `keys`, with `_NO_NODE` where there is none, and their masks."""
        xp, below, count = self.xp, self.below, len(keys)
        replaced = _Nodes(
            keys, *(xp.full(count, n, np.int32) for n in (_NO_NODE, _NO_SYMMETRY, -1))
        )
        masks = xp.zeros(count, np.uint64)
        if below and level <= below.root_level:
            self.device.launch(
                "find_dag_nodes",
                count,
                geometry=self.pool.dag,
                pool=self.pool.words,
                keys=keys,
                level=level,
                root={"key": below.root_key, "node": below.root, "paint": below.root_paint},
                levels_down=below.root_level - level,
                nodes=replaced.references,
                paints=replaced.paints,
                masks=masks,
            )
            count = int(xp.count_nonzero(replaced.references == _NO_NODE))
        self.tally(level, Level(nodes=count))
        return replaced, masks

    def _new_records(self, count: int, words: int) -> dict[str, Array]:
        """A `DagRecords` struct."""
        offsets, symmetries = (self.xp.empty(count, np.int32) for _ in range(2))
        room = self.xp.empty(words, np.uint32)
        return {"words": room, "offsets": offsets, "symmetries": symmetries}

    def _store_geometry(
        self, level: int, records: dict[str, Array], starts: Array, sizes: Array
    ) -> tuple[Array, Array]:
        """Stores the distinct records, and returns each record's reference and symmetry."""
        interner, lowest = (self.nodes, _FIRST_NODE) if level else (self.leaves, _FIRST_LEAF)
        stored = interner.store(records["words"], starts, sizes, lowest)
        self.keep(stored.block)
        self.tally(level, Level(0, stored.new_count, 4 * stored.new_words))
        return (stored.addresses << np.int32(3)) + records["offsets"], records["symmetries"]

    def _store_paint(self, *records: Array) -> Array:
        stored = self.paint.store(*records)
        self.keep(stored.block)
        self.attribute_bytes += 4 * len(stored.block)
        return stored.addresses

    def _store_leaves(self, leaves: Leaves) -> _Nodes:
        xp, count = self.xp, len(leaves.keys)
        replaced, masks = self._find_replaced(leaves.keys, 0)
        if self.below:
            shared = xp.flatnonzero(masks)
            old = Leaves(self.device, leaves.grid, leaves.keys[shared], masks[shared])
            old = read_dag_paint(self.pool, self.below, old, replaced.references[shared])
            leaves = merge([leaves, old], self.pool.materials)
            self.voxel_count -= old.count
        self.voxel_count += leaves.count
        starts, sizes = xp.arange(0, 2 * count, 2, dtype=np.int32), xp.full(count, 2, np.int32)
        records = self._new_records(count, 2 * count)
        self.device.launch("make_dag_leaves", count, masks=leaves.masks, records=records)
        stored = self._store_geometry(0, records, starts, sizes)
        paints = self._store_leaf_paint(leaves) if self.is_painted else replaced.paints
        return _Nodes(leaves.keys, *stored, paints)

    def _store_leaf_paint(self, leaves: Leaves) -> Array:
        device, xp, count = self.device, self.xp, len(leaves.keys)
        headers, sizes = xp.empty(count * _PAINT_HEADER, np.uint32), xp.empty(count, np.int32)
        arguments = {
            "leaves": {"starts": leaves.starts, "attributes": leaves.attributes},
            "headers": headers,
        }
        tables = {"materials": self.pool.materials, "srgb": device.srgb}
        device.launch("measure_paint", count, **arguments, **tables, sizes=sizes)
        starts, total = prefix_sums(device, sizes)
        words = headers
        if total > len(headers):
            words = xp.empty(total, np.uint32)
            device.launch("pack_paint", count, **arguments, record_starts=starts, words=words)
        return self._store_paint(words, starts, sizes)

    def _store_parents(self, children: _Nodes, level: int) -> _Nodes:
        device, xp = self.device, self.xp
        keys, runs = find_runs(device, children.keys >> np.uint64(6))
        count = len(keys)
        replaced, masks = self._find_replaced(keys, level)
        siblings = {"keys": children.keys, "runs": runs, "replaced": replaced.references}
        device.launch("mask_dag_parents", count, siblings=siblings, masks=masks)
        starts, total = child_starts(device, masks)
        starts += xp.arange(count + 1, dtype=np.int32) * np.int32(_PAINT_CHILDREN)
        records = self._new_records(count, total + count * _PAINT_CHILDREN)
        paints = xp.empty(len(records["words"]), np.uint32)
        node_sizes, paint_sizes = (xp.empty(count, np.int32) for _ in range(2))
        device.launch(
            "make_dag_nodes",
            count,
            siblings=siblings,
            replaced_paints=replaced.paints,
            child_nodes=children.references,
            child_symmetries=children.symmetries,
            has_leaves=level == 1,
            child_paints=children.paints if self.is_painted else None,
            masks=masks,
            starts=starts,
            geometry=self.pool.dag,
            pool=self.pool.words,
            srgb=device.srgb,
            records=records,
            node_sizes=node_sizes,
            paint_words=paints,
            paint_sizes=paint_sizes,
        )
        stored = self._store_geometry(level, records, starts, node_sizes)
        if not self.is_painted:
            return _Nodes(keys, *stored, replaced.paints)
        return _Nodes(keys, *stored, self._store_paint(paints, starts, paint_sizes))


def read_dag_paint(pool: Pool, tree: VoxelTree, leaves: Leaves, references: Array) -> Leaves:
    """Returns the tree's `leaves` with their attributes. `references` is one int32 per leaf."""
    device, xp = pool.device, pool.device.xp
    owners = xp.searchsorted(leaves.starts, xp.arange(leaves.count, dtype=np.int32), side="right")
    attributes = xp.empty(leaves.count, np.uint64)
    device.launch(
        "read_dag_paint",
        leaves.count,
        geometry=pool.dag,
        pool=pool.words,
        root=tree.root_paint,
        root_shift=tree.root_shift,
        leaves=references[owners - 1],
        cells=leaves.cells() - device.upload(tree.root_cell, np.int32),
        attributes=attributes.view(np.uint32),
    )
    return leaves.painted(attributes)
