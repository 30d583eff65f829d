"""Makes, stores and reads the records that kernels/structures/brickmap.h lays out."""

from dataclasses import dataclass

import numpy as np

from ..devices.cpu import host
from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT
from ..voxels.pool import Pool
from ..voxels.runs import expand_runs
from ..worlds.chunk import PALETTE_SIZE
from ..worlds.nodes import COLOR, EMPTY, NEEDS_DETAIL, THIN
from ..worlds.source import BrickSource
from .size_classes import SizeClasses

NO_RECORD, SLOT_NEEDS_DETAIL, VOID, SLOT_THIN = (np.uint32(1 << bit) for bit in (31, 30, 29, 28))
KEPT_FLAGS = SLOT_NEEDS_DETAIL | SLOT_THIN
STAMP_WORD, MATERIAL_WORD, OWNER_WORD, MASK_WORD, KEY_WORD, SLOTS_WORD = 1, 2, 3, 4, 6, 8
BRICK_HEADER_WORDS, LARGEST_NODE, _LARGEST_BRICK = 20, 72, 1172
_ALWAYS_EXACT = 4  # As a palette, this many colours take no more room than blocks do.


def address_in(slots: np.ndarray) -> np.ndarray:
    return (slots & SLOT_THIN - np.uint32(1)).astype(np.int64) * 4


def unloaded_slots(coarse_attributes: np.ndarray) -> np.ndarray:
    slots = (coarse_attributes & COLOR).astype(np.uint32) | NO_RECORD
    slots[coarse_attributes & NEEDS_DETAIL != 0] |= SLOT_NEEDS_DETAIL
    slots[coarse_attributes & THIN != 0] |= SLOT_THIN
    return slots


def node_records(
    coarse_attributes: np.ndarray,
    exists: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
    first_row: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns (n, LARGEST_NODE) records without their owner, and their sizes.

    All arrays but `keys` are (n, 64).
    """
    records = np.zeros((len(keys), LARGEST_NODE), np.uint32)
    counts = exists.sum(axis=1, dtype=np.int64)
    # A node's coarse children share one material: that of the first that can be coarse.
    chosen = (exists.astype(np.int8) + (exists & (coarse_attributes & NEEDS_DETAIL == 0))).argmax(
        axis=1
    )
    first = coarse_attributes[np.arange(len(keys), dtype=np.int64), chosen]
    materials = np.where(first == EMPTY, 0, (first >> np.uint64(MATERIAL_SHIFT)).astype(np.int64))
    records[:, MATERIAL_WORD] = materials + first_row << MATERIAL_SHIFT - CLEAR_SHIFT
    records[:, MASK_WORD:KEY_WORD] = np.packbits(exists, axis=1, bitorder="little").view(np.uint32)
    records[:, KEY_WORD:SLOTS_WORD] = keys.view(np.uint32).reshape(-1, 2)
    records[:, SLOTS_WORD:][np.arange(64, dtype=np.int64) < counts[:, None]] = slots[exists]
    return records, np.where(counts, SLOTS_WORD + counts, 0)


def brick_records(
    source: BrickSource, keys: np.ndarray, first_row: int, keeps_buried: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bricks' records and their sizes, which are 0 where nothing can be seen."""
    cells, around = source.bricks_with_neighbours(keys)
    if source.blocks:
        source.blocks.hide_covered(cells, around)
    masked = {name: np.empty((len(cells), 8), np.uint64) for name in ("filled", "opaque")}
    masked["cells"] = cells
    host().launch("mask_bricks", len(cells), **masked)
    if keeps_buried:
        masked["opaque"].fill(0)
    records, sizes = np.empty((len(keys), _LARGEST_BRICK), np.uint32), np.empty(len(keys), np.int32)
    host().launch(
        "encode_bricks",
        len(keys),
        **masked,
        around=around.astype(np.int32),
        first_row=first_row,
        most_exact=PALETTE_SIZE if source.is_palette_art else _ALWAYS_EXACT,
        records=records,
        sizes=sizes,
    )
    return records, sizes


@dataclass(frozen=True)
class Children:
    """The child slots of some nodes, in order."""

    parents: np.ndarray
    """The index of each child's parent node."""
    positions: np.ndarray
    slot_addresses: np.ndarray
    slots: np.ndarray


class RecordStore:
    """The records of all brickmaps in a pool. Only the device has them; the host reads back."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._device = pool, pool.device
        self.memory = SizeClasses(pool.word_arena)
        self.clock = 1
        """A counter that rises with each round of rays and loading."""

    def read(self, addresses: np.ndarray) -> np.ndarray:
        return self._device.download(self._pool.words[self._device.upload(addresses, np.int64)])

    def write(self, addresses: np.ndarray, words: np.ndarray) -> None:
        self._pool.words[self._device.upload(addresses, np.int64)] = self._device.upload(
            words, np.uint32
        )

    def children(self, nodes: np.ndarray) -> Children:
        masks = self.read(nodes[:, None] + np.arange(MASK_WORD, KEY_WORD, dtype=np.int64))
        parents, positions = np.nonzero(
            np.unpackbits(masks.view(np.uint8), axis=1, bitorder="little")
        )
        ranks = (
            np.arange(len(parents), dtype=np.int64)
            - np.searchsorted(parents, np.arange(len(nodes), dtype=np.int64))[parents]
        )
        addresses = nodes[parents] + SLOTS_WORD + ranks
        return Children(parents, positions, addresses, self.read(addresses))

    def store(
        self, records: np.ndarray, sizes: np.ndarray, slot_addresses: np.ndarray
    ) -> np.ndarray:
        """Links each record to its unloaded slot. Returns their addresses, or -1 for size 0."""
        slots, kept = self.read(slot_addresses), np.flatnonzero(sizes)
        addresses = np.full(len(sizes), -1, np.int64)
        addresses[kept], classes = self.memory.allocate(sizes[kept])
        records[kept, 0] = slots[kept] & np.uint32(COLOR) | (classes << 24).astype(np.uint32)
        records[kept, STAMP_WORD] = self.clock
        owners, words = expand_runs(sizes)
        self.write(addresses[owners] + words, records[owners, words])
        self.write(
            slot_addresses, np.where(sizes, slots & KEPT_FLAGS | addresses >> 2, slots | VOID)
        )
        return addresses

    def free(self, addresses: np.ndarray) -> None:
        self.memory.free(addresses, self.read(addresses) >> 24)

    def free_with_descendants(self, level: int, addresses: np.ndarray) -> None:
        while len(addresses):
            slots = self.children(addresses).slots if level else addresses[:0].astype(np.uint32)
            self.free(addresses)
            level, addresses = level - 1, address_in(slots[slots < NO_RECORD])
