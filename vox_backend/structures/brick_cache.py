"""All brickmaps of a scene within one budget: serves rays' requests, and drops what is oldest."""

import math
from itertools import count

import numpy as np

from ..devices.cpu import hosted_on
from ..voxels.pool import Pool
from ..worlds.nodes import CHUNK_LEVEL, COLOR, run_starts
from ..worlds.source import BrickSource
from .brick_records import (
    BRICK_HEADER_WORDS,
    KEPT_FLAGS,
    KEY_WORD,
    NO_RECORD,
    OWNER_WORD,
    STAMP_WORD,
    VOID,
    RecordStore,
)
from .brickmap import Brickmap

_TYPICAL_RECORD_BYTES = 256
# Shares of the budget. What lies above _FULL is left for gaps in the size classes.
_STAMPING, _AFTER_EVICTING, _EVICTING, _FULL = 0.4, 0.55, 0.75, 0.85
_PRELOADED = 0.3


class BrickCache:
    def __init__(self, pool: Pool, budget_bytes: float = math.inf) -> None:
        self._pool, self._store = pool, RecordStore(pool)
        self.budget_bytes = budget_bytes
        self._accels: dict[int, Brickmap] = {}

    def __bool__(self) -> bool:
        return bool(self._accels)

    @property
    def is_complete(self) -> bool:
        return all(accel.is_complete for accel in self._accels.values())

    @property
    def resident_bytes(self) -> int:
        """The bytes that records take, with the gaps that freed ones have left."""
        return self._store.memory.reserved_bytes

    @property
    def stamp(self) -> int:
        """The `Streaming` stamp of used records. It is 0 until room runs short: marking is slow."""
        is_short = self._store.memory.used_bytes > _STAMPING * self.budget_bytes
        return self._store.clock * is_short

    def add(
        self, world: BrickSource, first_row: int = 0, *, keeps_buried: bool = False
    ) -> Brickmap:
        """Adds a brickmap. `first_row` offsets the material indices of each world that it shows."""
        number = next(number for number in count(len(self._accels)) if number not in self._accels)
        accel = Brickmap(self._pool, self._store, number, first_row, keeps_buried)
        self._accels[number] = accel
        self.show(accel, world)
        return accel

    def show(self, accel: Brickmap, world: BrickSource) -> None:
        """Makes the brickmap show `world`. If that fails, the brickmap is released."""
        try:
            with hosted_on(self._pool.device):
                accel.show(world, self._room)
        except BaseException:
            self._accels = {n: other for n, other in self._accels.items() if other is not accel}
            self._start_over()
            accel.forget_records()
            accel.release()
            raise

    def remove(self, accel: Brickmap) -> None:
        accel.release()
        self._accels = {n: other for n, other in self._accels.items() if other is not accel}
        if not self._accels:
            self._store.memory.clear()

    def preload(self) -> None:
        """Loads small stored worlds completely, which is quicker than serving requests."""
        left = _PRELOADED * self.budget_bytes
        for accel in self._accels.values():
            size = (accel.world.brick_count or math.inf) * _TYPICAL_RECORD_BYTES
            if size < left:
                left -= size
                with hosted_on(self._pool.device):
                    accel.is_complete = accel.is_complete or accel.load_all(self._room)

    def serve(self, requests: np.ndarray, limit: float, *, must: bool = False) -> int:
        """Loads up to `limit` nodes, the most requested first, and returns how many.

        0 means that the last round of rays used more than fits. With `must`, the budget yields.
        """
        store = self._store
        if store.memory.reserved_bytes > self.budget_bytes and not must:
            self._start_over()
            return 0
        requested, counts = np.unique(
            requests[run_starts(requests.view(np.int64))], return_counts=True
        )
        if len(requested) > limit:
            requested = np.sort(requested[np.argpartition(-counts, int(limit))[: int(limit)]])
        nodes, asked = np.unique((requested >> np.uint64(32)).astype(np.int64), return_inverse=True)
        store.write(nodes + STAMP_WORD, np.full(len(nodes), store.clock, np.int64))
        if store.memory.used_bytes > _EVICTING * self.budget_bytes:
            self._evict(store.memory.used_bytes - _AFTER_EVICTING * self.budget_bytes)

        children = store.children(nodes)
        owners = store.read(nodes + OWNER_WORD)[children.parents]
        key_words = store.read(nodes[:, None] + KEY_WORD + np.arange(2, dtype=np.int64))
        keys = key_words.view(np.int64)[children.parents, 0] * 64 + children.positions
        is_asked = np.zeros((len(nodes), 64), bool)
        is_asked[asked, (requested & np.uint64(63)).astype(np.int64)] = True
        # A ray in open air finds one missing chunk a round, so chunks come with their siblings.
        is_wanted = is_asked[children.parents, children.positions] | (owners & 255 > CHUNK_LEVEL)
        is_wanted &= (children.slots >= NO_RECORD) & (children.slots & VOID == 0)
        room, done = (lambda: len(keys)) if must else self._room, 0
        with hosted_on(self._pool.device):
            for owner in np.unique(owners[is_wanted]).tolist():
                is_owned, accel = is_wanted & (owners == owner), self._accels[owner >> 8]
                done += accel.load(
                    (owner & 255) - 1, keys[is_owned], children.slot_addresses[is_owned], room
                )
        store.clock += 1
        return done

    def _room(self) -> int:
        free = _FULL * self.budget_bytes - self._store.memory.used_bytes
        return int(min(max(free / _TYPICAL_RECORD_BYTES, 0), 2**30))

    def _start_over(self) -> None:
        self._store.memory.clear()
        for accel in self._accels.values():
            accel.restart()

    def _evict(self, size: float) -> None:
        """Frees about this many bytes, but nothing that the last round of rays has used."""
        store, candidates = self._store, []
        for accel in self._accels.values():
            accel.is_complete, below = False, None
            for level, addresses, slot_addresses, parents in reversed(list(accel.loaded())):
                stamps = store.read(addresses + STAMP_WORD)
                if below and len(below[0]):  # A node is as young as the youngest below it.
                    starts = run_starts(below[0])
                    youngest = np.maximum.reduceat(below[1], starts)
                    stamps[below[0][starts]] = np.maximum(stamps[below[0][starts]], youngest)
                below = parents, stamps
                candidates += [(addresses, slot_addresses, stamps)] * (level <= CHUNK_LEVEL)
        addresses, slot_addresses, stamps = (
            np.concatenate(column) for column in zip(*candidates, strict=True)
        )
        headers = store.read(addresses)
        times, ages = np.unique(stamps, return_inverse=True)
        freed = np.cumsum(np.bincount(ages, store.memory.bytes_of(headers >> 24), len(times)))
        is_old = (ages <= np.searchsorted(freed, size)) & (stamps < store.clock)
        flags = store.read(slot_addresses[is_old]) & KEPT_FLAGS | NO_RECORD
        store.write(slot_addresses[is_old], headers[is_old] & np.uint32(COLOR) | flags)
        store.free(addresses[is_old])

    def sizes(self) -> tuple[int, int, int]:
        """The number of loaded bricks, and the bytes of geometry and of attributes."""
        bricks = [a for m in self._accels.values() for level, a, _, _ in m.loaded() if not level]
        addresses = np.concatenate([np.empty(0, np.int64), *bricks])
        total = int(self._store.memory.bytes_of(self._store.read(addresses) >> 24).sum())
        attributes = total - 4 * BRICK_HEADER_WORDS * len(addresses)
        return len(addresses), self._store.memory.used_bytes - attributes, attributes
