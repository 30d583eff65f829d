"""Hands out the voxels of many bodies one small cube of space at a time, in Morton order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..progress import report
from ..voxels.grid import KeyRange
from ..voxels.leaves import Leaves, merge
from ..voxels.pool import Block, Pool

PIECE_VOXELS = 3 << 20
"""Large enough to hide the cost of Python, and small enough to need about 100 MB."""
Keep = Callable[[Block], int]


class Source(Protocol):
    """Voxels that can be made for part of space."""

    @property
    def weight(self) -> float:
        """About how many."""

    @property
    def keys(self) -> KeyRange:
        """Holds all of them."""

    def within(self, keys: KeyRange) -> "Source | None": ...

    def make(self, keep: Keep) -> Leaves:
        """`keep` takes over any material rows that are made for them."""


@dataclass(frozen=True)
class ReadyLeaves:
    """A source whose voxels exist. There is at least one."""

    leaves: Leaves
    first: int
    stop: int

    @staticmethod
    def of(leaves: Leaves) -> list["Source"]:
        return [ReadyLeaves(leaves, 0, len(leaves.keys))] if len(leaves.keys) else []

    @property
    def weight(self) -> float:
        return 16.0 * (self.stop - self.first)

    @property
    def keys(self) -> KeyRange:
        keys = self.leaves.keys
        return KeyRange.around(int(keys[self.first]), int(keys[self.stop - 1]))

    def within(self, keys: KeyRange) -> "ReadyLeaves | None":
        device = self.leaves.device
        ends = device.upload([keys.first, keys.stop], np.uint64)
        first, stop = device.download(device.xp.searchsorted(self.leaves.keys, ends)).tolist()
        return ReadyLeaves(self.leaves, first, stop) if first < stop else None

    def make(self, keep: Keep) -> Leaves:
        return self.leaves.part(self.first, self.stop)


def pieces_of(pool: Pool, sources: Sequence[Source], keep: Keep) -> Iterator[Leaves]:
    """Halves space until a part is light enough, and merges what the sources have in it."""
    pending = [(sources, 0.0, 1.0)] if sources else []
    while pending:
        sources, done, share = pending.pop()
        if sum(source.weight for source in sources) <= PIECE_VOXELS:
            report("Building the DAG", done)
            yield merge([source.make(keep) for source in sources], pool.materials)
            continue
        ranges = [source.keys for source in sources]
        keys = KeyRange.around(min(r.first for r in ranges), max(r.stop for r in ranges) - 1)
        if not keys.bits:  # A heap of triangles in one leaf.
            yield merge([source.make(keep) for source in sources], pool.materials)
            continue
        lower, upper = (
            [part for s, own in zip(sources, ranges, strict=True) if (part := _part(s, own, half))]
            for half in keys.halves()
        )
        weights = [sum(source.weight for source in half) for half in (lower, upper)]
        lower_share = share * weights[0] / (sum(weights) or 1)
        halves = (upper, done + lower_share, share - lower_share), (lower, done, lower_share)
        pending += [half for half in halves if half[0]]


def _part(source: Source, own: KeyRange, half: KeyRange) -> Source | None:
    """Of two such ranges, one holds the other or they are apart."""
    if own.stop <= half.first or half.stop <= own.first:
        return None
    return source if own.bits <= half.bits else source.within(half)
