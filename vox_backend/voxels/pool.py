"""The flat arrays that all trees of a scene share, so that a kernel needs one pointer to each."""

import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError
from ..devices.base import Array, Device
from ..kernels.source import dtype_of
from .attributes import MATERIAL_LIMIT


class Arena:
    """Parallel growing arrays whose rows are handed out in blocks, first fit."""

    def __init__(
        self, device: Device, name: str, limit: int, *rows: tuple[tuple[int, ...], Any]
    ) -> None:
        self._xp, self._name, self._limit = device.xp, name, limit
        self.arrays: list[Array] = [self._xp.zeros((1, *shape), dtype) for shape, dtype in rows]
        self.used = 0
        self.may_borrow = False
        """Whether the first rows stored are kept without a copy. They must never be released."""
        self.padding: Callable[[int], int] = lambda count: 0
        """Returns the number of rows to add to a block of `count` rows."""
        self._end = 0
        self._gaps: list[tuple[int, int]] = []

    def allocate(self, count: int, lowest: int = 0) -> "Block":
        """Returns a block of `count` rows that begins at row `lowest` or later."""
        if not count:
            return Block(self, 0, 0)
        count += self.padding(count)
        for index, (first, stop) in enumerate(self._gaps):
            start = max(first, lowest)
            if stop - start >= count:
                left = (first, start), (start + count, stop)
                self._gaps[index : index + 1] = [gap for gap in left if gap[0] < gap[1]]
                break
        else:
            start = max(self._end, lowest)
            self._reserve(start + count)
            self._gaps += [(self._end, start)] * (self._end < start)
            self._end = start + count
        self.used += count
        return Block(self, start, start + count)

    def store(self, rows: Array) -> "Block":
        if self.may_borrow and len(rows) and not self._end:
            self.arrays = [rows]
            return self.allocate(len(rows))
        block = self.allocate(len(rows))
        self.arrays[0][block.start : block.stop] = rows
        return block

    def release(self, start: int, stop: int) -> None:
        if start == stop:
            return
        self.used -= stop - start
        index = bisect.bisect(self._gaps, (start, stop))
        if index < len(self._gaps) and self._gaps[index][0] == stop:
            stop = self._gaps.pop(index)[1]
        if index and self._gaps[index - 1][1] == start:
            index -= 1
            start = self._gaps.pop(index)[0]
        if stop == self._end:
            self._end = start
        else:
            self._gaps.insert(index, (start, stop))

    def _reserve(self, count: int) -> None:
        if count > self._limit:
            raise MemoryLimitError(
                f"A scene holds at most {self._limit:,} {self._name}. Use a larger voxel size."
            )
        if count > len(self.arrays[0]):
            # The spare rows take the moving objects, so that an update copies nothing static.
            capacity = count + count // 2
            grown = [self._xp.empty((capacity, *a.shape[1:]), a.dtype) for a in self.arrays]
            for new, old in zip(grown, self.arrays, strict=True):
                new[: self._end] = old[: self._end]
            self.arrays = grown


@dataclass(frozen=True)
class Block:
    arena: Arena
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def split(self, sizes: Iterable[int]) -> list["Block"]:
        """Consecutive parts, which can be released one by one."""
        ends = accumulate(sizes, initial=self.start)
        return [Block(self.arena, start, stop) for start, stop in pairwise(ends)]

    def release(self) -> None:
        self.arena.release(self.start, self.stop)


class Pool:
    """The arenas of a scene. Growth replaces an array, so reread it after each allocation."""

    def __init__(self, device: Device) -> None:
        words = dtype_of("Material").itemsize // 4
        self.device = device
        self.node_arena = Arena(device, "nodes", 2**30, ((2,), np.uint64), ((), np.uint64))
        self.voxel_arena = Arena(device, "voxels", 2**31 - 1, ((), np.uint64))
        self.word_arena = Arena(device, "words of colours or bricks", 2**30, ((), np.uint32))
        self.dag_arena = Arena(device, "words of DAG nodes", 2**29 - 2, ((), np.uint32))
        # Leaves lie at even addresses, and a ray reads the word after each record too.
        self.dag_arena.padding = lambda count: 2 - count % 2
        self.material_arena = Arena(device, "materials", MATERIAL_LIMIT, ((words,), np.uint32))
        self.shader_arena = Arena(device, "words of shaders", 2**31 - 1, ((), np.uint32))

    @property
    def nodes(self) -> Array:
        """(n, 2) uint64; kernels/structures/octree.h documents the bits."""
        return self.node_arena.arrays[0]

    @property
    def averages(self) -> Array:
        """(n,) uint64: an attribute for each node."""
        return self.node_arena.arrays[1]

    @property
    def attributes(self) -> Array:
        """(n,) uint64."""
        return self.voxel_arena.arrays[0]

    @property
    def dag(self) -> Array:
        """(n,) uint32; kernels/structures/dag_nodes.h has the records."""
        return self.dag_arena.arrays[0]

    @property
    def words(self) -> Array:
        """(n,) uint32; kernels/structures/dag_paint.h and brickmap.h have the records."""
        return self.word_arena.arrays[0]

    @property
    def materials(self) -> Array:
        """`Material` records."""
        return self.material_arena.arrays[0]

    @property
    def programs(self) -> Array:
        """(n,) uint32: shader programs, and the values that material records keep for them.

        Every block has an even length, as programs hold pointers.
        """
        return self.shader_arena.arrays[0]

    @property
    def used_bytes(self) -> int:
        arenas = [self.node_arena, self.voxel_arena, self.word_arena, self.dag_arena]
        arenas += self.material_arena, self.shader_arena
        return sum(
            arena.used * (array.nbytes // len(array)) for arena in arenas for array in arena.arrays
        )
