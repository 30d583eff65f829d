"""Hands out the voxels of many bodies one small cube of space at a time, in Morton order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base.progress import checkpoint, report
from ..voxels.grid import KeyRange
from ..voxels.leaves import Leaves, merge
from ..voxels.pool import Block, Pool

PIECE_VOXELS = 3 << 20
"""A piece is large enough to hide the cost of Python, and small enough to need about 100 MB."""
_SAMPLED_PARTS = 48
Keep = Callable[[Block], int]


class Source(Protocol):
    """Voxels that can be made for part of space."""

    @property
    def weight(self) -> float:
        """The estimated number of voxels."""

    @property
    def keys(self) -> KeyRange:
        """A range of keys that holds all the voxels."""

    def within(self, keys: KeyRange) -> "Source | None": ...

    def make(self, keep: Keep) -> Leaves:
        """Makes the voxels. `keep` takes over any material records that are made for them."""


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
    """Yields the merged voxels of all sources, for one part of space after the other."""
    for done, part in _light_parts(sources, PIECE_VOXELS, lambda _, __: True):
        report("Building the DAG", done)
        yield merge([source.make(keep) for source in part], pool.materials)


def sample_of(sources: Sequence[Source]) -> list[Source]:
    """Small parts of space that are spread evenly over the voxels, and make about one piece."""

    def holds_a_mark(start: float, stop: float) -> bool:
        checkpoint()
        return round(start * _SAMPLED_PARTS) < round(stop * _SAMPLED_PARTS)

    parts = _light_parts(sources, PIECE_VOXELS / _SAMPLED_PARTS, holds_a_mark)
    return [source for _, part in parts for source in part]


def _light_parts(
    sources: Sequence[Source], most_weight: float, is_wanted: Callable[[float, float], bool]
) -> Iterator[tuple[float, Sequence[Source]]]:
    """Halves space until a part is light enough. Each comes with the share of all before it."""
    pending = [(sources, 0.0, 1.0)] if sources else []
    while pending:
        sources, done, share = pending.pop()
        if sum(source.weight for source in sources) <= most_weight:
            yield done, sources
            continue
        ranges = [source.keys for source in sources]
        keys = KeyRange.around(min(r.first for r in ranges), max(r.stop for r in ranges) - 1)
        if not keys.bits:  # A heap of triangles in one leaf.
            yield done, sources
            continue
        lower, upper = (
            [
                part
                for s, span in zip(sources, ranges, strict=True)
                if (part := _part(s, span, half))
            ]
            for half in keys.halves()
        )
        weights = [sum(source.weight for source in half) for half in (lower, upper)]
        lower_share = share * weights[0] / (sum(weights) or 1)
        halves = (upper, done + lower_share, share - lower_share), (lower, done, lower_share)
        pending += [half for half in halves if half[0] and is_wanted(half[1], half[1] + half[2])]


def _part(source: Source, span: KeyRange, half: KeyRange) -> Source | None:
    """The part of `source` in `half`. Two key ranges are always nested or disjoint."""
    if span.stop <= half.first or half.stop <= span.first:
        return None
    return source if span.bits <= half.bits else source.within(half)
