"""Stores each distinct record once. kernels/structures/intern.h documents the table."""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from ..voxels.pool import Block, Pool
from ..voxels.runs import prefix_sums


@dataclass(frozen=True)
class Interned:
    addresses: Array
    """(n,) int32: where each record lies among the pool's words."""
    block: Block
    """It holds the records that were new. The caller owns it."""
    new_count: int


class Interner:
    """Knows the records that it stored itself, so it lives for one build."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._device, self._xp = pool, pool.device, pool.device.xp
        self._table = {"entries": self._xp.zeros(2, np.uint64), "bits": 1}
        self._count = 0

    @property
    def nbytes(self) -> int:
        return int(self._table["entries"].nbytes)

    def store(self, words: Array, starts: Array, sizes: Array) -> Interned:
        """Record i is `sizes[i]` uint32 `words` from `starts[i]` on."""
        device, pool, count = self._device, self._pool, len(sizes)
        self._reserve(self._count + count)
        places, slots, new_sizes = (self._xp.empty(count, np.int32) for _ in range(3))
        records = {"words": words, "starts": starts, "sizes": sizes}
        both = {"table": self._table, "records": records, "places": places, "slots": slots}
        device.launch("find_records", count, **both, pool=pool.words, new_sizes=new_sizes)
        offsets, total = prefix_sums(device, new_sizes)
        new_count = int(self._xp.count_nonzero(new_sizes))
        block = pool.word_arena.allocate(total)
        try:
            stored = {"offsets": offsets, "base": block.start, "pool": pool.words}
            device.launch("store_records", count if total else 0, **both, **stored)
        except BaseException:
            block.release()
            raise
        self._count += new_count
        return Interned(places, block, new_count)

    def _reserve(self, count: int) -> None:
        """Keeps the table at most two thirds full, even if a whole batch is new."""
        old, bits = self._table["entries"], (count + count // 2).bit_length()
        if 1 << bits > len(old):
            table = {"entries": self._xp.zeros(1 << bits, np.uint64), "bits": bits}
            self._device.launch("move_entries", len(old), entries=old, table=table)
            self._table = table
