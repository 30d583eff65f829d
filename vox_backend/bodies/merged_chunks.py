"""Bodies as one world, for a brickmap. Only the chunks that a change touches are merged again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import enclosing_box
from ..base.progress import report
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves, merge
from ..voxels.packed import PackedLeaves
from ..worlds.chunk import PALETTE_SIZE, chunk_runs, chunks_of_leaves, few_colors, on_host
from ..worlds.stored import MemorySource


class _Member:
    def __init__(self, leaves: Leaves) -> None:
        self.leaves = on_host(leaves)
        keys, ends = chunk_runs(self.leaves)
        self.runs = dict(zip(keys.tolist(), pairwise(ends), strict=True))
        self.bounds = self.leaves.bounds()
        self.colors = few_colors(np.asarray(self.leaves.attributes))

    def parts_in(self, chunks: set[int]) -> list[Leaves]:
        shared = chunks & self.runs.keys()
        if len(shared) == len(self.runs):
            return [self.leaves]
        return [self.leaves.part(*self.runs[key]) for key in shared]


@dataclass(frozen=True, eq=False)
class MergedChunks:
    source: MemorySource = field(default_factory=lambda: MemorySource.empty(Grid(1)))
    members: dict[bytes, _Member] = field(default_factory=dict)

    def updated(
        self, bodies: Mapping[bytes, PackedLeaves], materials: np.ndarray
    ) -> "MergedChunks":
        """Returns the world of `bodies`, by voxel key. `materials` is the pool's, on the host."""
        members = {
            key: self.members.get(key) or _Member(packed.unpacked())
            for key, packed in sorted(bodies.items())
            if len(packed.keys)
        }
        if members.keys() == self.members.keys():
            return self
        if not members:
            return MergedChunks()
        old_and_new = self.members | members
        changed = {
            chunk for key in members.keys() ^ self.members.keys() for chunk in old_and_new[key].runs
        }
        chunks = {key: kept for key, kept in self.source.chunks.items() if key not in changed}
        if parts := [part for member in members.values() for part in member.parts_in(changed)]:
            for done, chunk in enumerate(chunks_of_leaves(merge(parts, materials), materials)):
                report("Building the brickmap", done / len(changed))
                chunks[chunk.key] = chunk
        source = MemorySource(
            next(iter(members.values())).leaves.grid,
            fingerprint(*members),
            chunks,
            enclosing_box(np.array([member.bounds for member in members.values()])),
            is_palette_art=len(set().union(*(m.colors for m in members.values()))) <= PALETTE_SIZE,
        )
        return MergedChunks(source, members)
