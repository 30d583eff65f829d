"""Stores each distinct record once. kernels/structures/intern.h documents the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Array, Device
from ..voxels.pool import Arena, Block
from ..voxels.runs import prefix_sums

MOST_TABLE_BYTES = 256 << 20


@dataclass(frozen=True)
class Interned:
    addresses: Array
    """(n,) int32: where each record lies among the arena's words."""
    block: Block
    """The block of the records that were new. The caller owns it."""
    new_count: int
    new_words: int


class Interner:
    """Stores each distinct record once. It knows only what it stored, so it lives for one build.

    When its table is full it starts afresh, since equal records mostly lie near each other.
    """

    def __init__(self, device: Device, arena: Arena) -> None:
        self._arena, self._device, self._xp = arena, device, device.xp
        self._table: dict[str, Any] = {"entries": self._xp.zeros(2, np.uint64), "bits": 1}
        self._count = 0

    @property
    def nbytes(self) -> int:
        return int(self._table["entries"].nbytes)

    def store(self, words: Array, starts: Array, sizes: Array, lowest: int = 0) -> Interned:
        """Stores records at `lowest` or above. Record i is `sizes[i]` `words` from `starts[i]`."""
        device, arena, count = self._device, self._arena, len(sizes)
        if 12 * (self._count + count) >= MOST_TABLE_BYTES:
            self._table["entries"][:], self._count = 0, 0
        self._reserve(self._count + count)
        places, slots, new_sizes = (self._xp.empty(count, np.int32) for _ in range(3))
        records = {"words": words, "starts": starts, "sizes": sizes}
        arguments = {"table": self._table, "records": records, "slots": slots}
        device.launch("find_records", count, **arguments, pool=arena.arrays[0])
        device.launch("place_records", count, **arguments, places=places, new_sizes=new_sizes)
        offsets, total = prefix_sums(device, new_sizes)
        new_count = int(self._xp.count_nonzero(new_sizes))
        block = arena.allocate(total, lowest)
        try:
            stored = {"offsets": offsets, "base": block.start, "pool": arena.arrays[0]}
            device.launch(
                "store_records", count if total else 0, **arguments, **stored, places=places
            )
        except BaseException:
            block.release()
            raise
        self._count += new_count
        return Interned(places, block, new_count, total)

    def _reserve(self, count: int) -> None:
        """Keeps the table at most two thirds full, even if a whole batch is new."""
        old, bits = self._table["entries"], (count + count // 2).bit_length()
        if 1 << bits > len(old):
            table = {"entries": self._xp.zeros(1 << bits, np.uint64), "bits": bits}
            self._device.launch("move_entries", len(old), entries=old, table=table)
            self._table = table
