"""Hands out records of many sizes from the pool's words, with a free list for each size class."""

import numpy as np

from ..voxels.pool import Arena, Block

# The sizes are in words. Most records are small, and there the steps are fine.
_SIZES = np.array(
    [*range(4, 64, 4), *range(64, 160, 8), *range(160, 384, 32), *range(384, 1300, 128)], np.int64
)


class SizeClasses:
    """An allocator of records. Every address is a multiple of 4."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._blocks: list[Block] = []
        self._free: dict[int, np.ndarray] = {}
        self.used_bytes = self.reserved_bytes = 0

    @staticmethod
    def bytes_of(classes: np.ndarray) -> np.ndarray:
        return 4 * _SIZES[classes]

    def allocate(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns an address and a size class for each of the `sizes`."""
        classes, addresses = np.searchsorted(_SIZES, sizes), np.full(len(sizes), -1, np.int64)
        for kind in self._free.keys() & set(np.unique(classes).tolist()):
            reusing = np.flatnonzero(classes == kind)[: len(self._free[kind])]
            addresses[reusing], self._free[kind] = np.split(self._free[kind], [len(reusing)])
        lacking = _SIZES[classes[addresses < 0]]
        if len(lacking):
            self._blocks.append(block := self._arena.allocate(int(lacking.sum()) + 3))
            addresses[addresses < 0] = -(-block.start // 4) * 4 + np.cumsum(lacking) - lacking
            self.reserved_bytes += 4 * len(block)
        self.used_bytes += int(self.bytes_of(classes).sum())
        return addresses, classes

    def free(self, addresses: np.ndarray, classes: np.ndarray) -> None:
        for kind in np.unique(classes).tolist():
            known = self._free.get(kind, addresses[:0])
            self._free[kind] = np.hstack([known, addresses[classes == kind]])
        self.used_bytes -= int(self.bytes_of(classes).sum())

    def clear(self) -> None:
        while self._blocks:
            self._blocks.pop().release()
        self._free.clear()
        self.used_bytes = self.reserved_bytes = 0
