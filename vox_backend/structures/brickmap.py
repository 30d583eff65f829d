"""The loaded part of one world (van Wingerden 2015).

The nodes above chunks are always loaded. All below comes when rays ask for it, or when an edit has
changed it, and goes when brick_cache.py needs the room.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.progress import Observer, current_observer, observed_by, report
from ..voxels.grid import Grid
from ..voxels.pool import Pool
from ..worlds.blocks import Blocks
from ..worlds.nodes import (
    BURIED,
    CHUNK_LEVEL,
    EMPTY,
    children_of,
    corners_of,
    find,
    root_around,
    stepped,
)
from ..worlds.source import BATCH, BrickSource
from .accel import AccelKind
from .block_table import BlockTable
from .brick_records import (
    KEPT_FLAGS,
    LARGEST_NODE,
    NO_RECORD,
    OWNER_WORD,
    VOID,
    RecordStore,
    address_in,
    brick_records,
    node_records,
    unloaded_slots,
)

_MOST_RELOADED_NODES = 512  # After a larger change, rays ask for what they need.


class Brickmap:
    """The loaded nodes of a world that has bounds. Make and change it through a `BrickCache`."""

    kind: AccelKind = "BRICKMAP"

    def __init__(
        self, pool: Pool, store: RecordStore, number: int, first_row: int, keeps_buried: bool
    ) -> None:
        self.keeps_buried = keeps_buried
        self._pool, self._store, self._number, self._first_row = pool, store, number, first_row
        self._block_table: BlockTable | None = None
        # The root never moves, so that instances stay valid whatever is loaded.
        self._root_block = pool.word_arena.allocate(LARGEST_NODE + 3)
        self.root = -(-self._root_block.start // 4) * 4
        self._world: BrickSource | None = None
        self._root_level = self._root_key = 0
        self.is_complete = False
        """Whether nothing is left to load."""
        self.forget_records()

    @property
    def world(self) -> BrickSource:
        assert self._world
        return self._world

    @property
    def grid(self) -> Grid:
        return self.world.grid

    @property
    def bounds(self) -> np.ndarray:
        return np.asarray(self.world.bounds)

    @property
    def root_paint(self) -> int:
        return self._block_table.directory if self._block_table else -1

    @property
    def root_shift(self) -> int:
        return 2 * self._root_level + 1

    @property
    def root_cell(self) -> np.ndarray:
        (corner,) = corners_of(self._root_level, np.array([self._root_key], np.int64))
        return corner.astype(np.int64)

    def release(self) -> None:
        self._unload()
        self._root_block.release()
        self._use_blocks(None)

    def _use_blocks(self, blocks: Blocks | None) -> None:
        if self._block_table and self._block_table.blocks is not blocks:
            self._block_table.release()
            self._block_table = None
        if blocks and not self._block_table:
            self._block_table = BlockTable(self._pool, blocks, self._first_row)

    def upload_models(self) -> None:
        """Gives the device the models of all blocks that have been read."""
        if self._block_table:
            self._block_table.update()

    def _unload(self) -> None:
        slots = self._store.children(np.array([self.root], np.int64)).slots
        loaded = address_in(slots[slots < NO_RECORD])
        self._store.free_with_descendants(self._root_level - 1, loaded)
        self.forget_records()

    def forget_records(self) -> None:
        """Empties the root, without freeing what was below it."""
        self._store.write(
            self.root + np.arange(LARGEST_NODE, dtype=np.int64), np.zeros(LARGEST_NODE)
        )
        self.is_complete = False

    def restart(self) -> None:
        """Rebuilds the nodes above chunks, after the store has dropped all its records."""
        self.forget_records()
        with observed_by(Observer()):
            self._rewrite(None)

    def show(self, world: BrickSource, room: Callable[[], int]) -> None:
        """Switches to `world` and keeps the unchanged nodes. A cancel cannot stop it halfway."""
        assert world.bounds is not None
        root = root_around(world.bounds)
        is_same_tree = self._world and root == (self._root_level, self._root_key)
        with observed_by(Observer(on_warning=current_observer().on_warning)):
            changed = world.changes_since(self.world) if is_same_tree else None
            if changed is None:
                self._unload()
            self._world, (self._root_level, self._root_key) = world, root
            self._use_blocks(world.blocks)
            self._rewrite(changed)
            if changed is not None and len(changed) <= _MOST_RELOADED_NODES:
                self.is_complete &= self.load_all(room, changed)
            else:
                self.is_complete = False

    def _rewrite(self, changed: np.ndarray | None) -> None:
        """Rebuilds the nodes above the `changed` ones of level 1, which are left unloaded."""
        store = self._store
        keys = np.array([self._root_key], np.int64)
        old = np.array([self.root], np.int64)
        slot_addresses = None
        for level in range(self._root_level, 1, -1):
            coarse_attributes, exists, slots = self._describe(level, keys)
            former = np.full(slots.shape, NO_RECORD)
            children = store.children(old[old >= 0])
            former[np.flatnonzero(old >= 0)[children.parents], children.positions] = children.slots
            is_touched = exists | (former < NO_RECORD)
            if changed is not None:
                is_touched = find(_affected(changed, level - 1), children_of(keys))[0]
            was_loaded = former < NO_RECORD
            is_kept = ~is_touched & (was_loaded | (former & VOID != 0))
            slots[is_kept] = former[is_kept] & ~KEPT_FLAGS | slots[is_kept] & KEPT_FLAGS
            is_next = is_touched & exists & (level > 2) & (was_loaded | (level > CHUNK_LEVEL + 1))
            is_dropped = was_loaded & ~is_next & (is_touched | ~exists)
            store.free_with_descendants(level - 1, address_in(former[is_dropped]))

            records, sizes = self._node_records(level, keys, coarse_attributes, exists, slots)
            if slot_addresses is None:
                store.write(self.root + np.arange(LARGEST_NODE, dtype=np.int64), records[0])
                addresses = old
            else:
                store.free(old[old >= 0])
                addresses = store.store(records, sizes, slot_addresses)
            children = store.children(addresses[addresses >= 0])
            slot_addresses = children.slot_addresses[is_next[exists]]
            keys = children_of(keys)[is_next]
            old = np.where(was_loaded, address_in(former), -1)[is_next]
            if not len(keys):
                break

    def _describe(self, level: int, keys: np.ndarray) -> tuple[np.ndarray, ...]:
        coarse_attributes = self.world.coarse_attributes(level, keys)
        return (
            coarse_attributes,
            (coarse_attributes != EMPTY) & ((coarse_attributes & BURIED == 0) | self.keeps_buried),
            unloaded_slots(coarse_attributes),
        )

    def _node_records(
        self, level: int, keys: np.ndarray, *described: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        coarse_attributes, exists, slots = described
        records, sizes = node_records(coarse_attributes, exists, slots, keys, self._first_row)
        records[:, OWNER_WORD] = self._number << 8 | level
        return records, sizes

    def load(
        self, level: int, keys: np.ndarray, slot_addresses: np.ndarray, room: Callable[[], int]
    ) -> int:
        """Loads unloaded nodes while there is `room` for that many more. Returns how many."""
        order, done = np.argsort(keys), 0
        while batch := len(chosen := order[done : done + min(room(), BATCH)]):
            if level:
                made = self._node_records(level, keys[chosen], *self._describe(level, keys[chosen]))
            else:
                made = brick_records(self.world, keys[chosen], self._first_row, self.keeps_buried)
                self.upload_models()
            self._store.store(*made, slot_addresses[chosen])
            done += batch
        return done

    def load_all(self, room: Callable[[], int], changed: np.ndarray | None = None) -> bool:
        """Loads everything, or all in the `changed` nodes of level 1. Returns whether it fit."""
        keys, addresses = np.array([self._root_key], np.int64), np.array([self.root], np.int64)
        for level in range(self._root_level - 1, -1, -1):
            children = self._store.children(addresses)
            keys = keys[children.parents] * 64 + children.positions
            slot_addresses = children.slot_addresses
            is_wanted = children.slots & VOID == 0
            if changed is not None and level:
                is_wanted &= find(_affected(changed, level), keys)[0]
            missing = np.flatnonzero(is_wanted & (children.slots >= NO_RECORD))
            for first in range(0, len(missing), BATCH):
                report("Loading bricks", 0 if level else first / len(missing))
                part = missing[first : first + BATCH]
                if self.load(level, keys[part], slot_addresses[part], room) < len(part):
                    return False
            slots = self._store.read(slot_addresses)
            is_wanted &= slots < NO_RECORD
            keys, addresses = keys[is_wanted], address_in(slots[is_wanted])
        return True

    def loaded(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yields each level below the root, with its records, slot addresses and parent indices."""
        addresses = np.array([self.root], np.int64)
        for level in range(self._root_level - 1, -1, -1):
            children = self._store.children(addresses)
            is_loaded = children.slots < NO_RECORD
            addresses = address_in(children.slots[is_loaded])
            yield level, addresses, children.slot_addresses[is_loaded], children.parents[is_loaded]


def _affected(changed: np.ndarray, level: int) -> np.ndarray:
    """The nodes of a level that may differ in any way. Snow looks one node up and down."""
    keys = np.unique(changed >> 6 * (level - 1))
    if level == 1:
        return keys
    return np.unique(np.concatenate([keys, stepped(keys, 2, -1), stepped(keys, 2, 1)]))
