"""Worlds that exist as chunks."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.progress import checkpoint
from ..devices.cpu import host
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from .chunk import (
    CHUNK_BRICKS,
    PALETTE_SIZE,
    Chunk,
    chunks_of_leaves,
    chunks_of_source,
    few_colors,
    on_host,
)
from .materials import plain_materials
from .nodes import (
    BRICK_CELLS,
    BURIED,
    CHUNK_LEVEL,
    EMPTY,
    NO_KEYS,
    children_of,
    find,
    parent_coarse_attributes,
    values_at,
    with_neighbours,
)
from .source import BrickSource


def all_chunks(source: BrickSource) -> Iterator[Chunk]:
    if isinstance(source, StoredSource):
        return map(source.chunk, range(len(source.chunk_keys)))
    return chunks_of_source(source)


def all_leaves(source: BrickSource, has_room: Callable[[int], bool]) -> Leaves | None:
    """The leaves of a whole world, or None as soon as `has_room` refuses the count so far."""
    if source.voxel_count is not None:
        least: Iterator[int] = iter([source.voxel_count])
    else:  # What is buried is full, which refuses most landscapes before any brick is made.
        buried = (
            np.count_nonzero(coarse_attributes & BURIED) for _, coarse_attributes in source.scan(0)
        )
        least = accumulate(int(bricks) * BRICK_CELLS for bricks in buried)
    if not all(map(has_room, least)):
        return None
    columns, count = [(np.empty(0, np.uint64),) * 3], 0
    for chunk in all_chunks(source):
        checkpoint()
        if not has_room(count := count + chunk.voxel_count):
            return None
        part = chunk.leaves(source.grid)
        columns.append((part.keys, part.masks, chunk.attributes()))
    return Leaves(host(), source.grid, *map(np.concatenate, zip(*columns, strict=True)))


class StoredSource(BrickSource):
    chunk_keys: np.ndarray
    """Ascending."""
    chunk_coarse_attributes: np.ndarray
    voxel_count: int

    @abstractmethod
    def chunk(self, index: int) -> Chunk: ...

    @abstractmethod
    def brick_coarse_attributes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The `keys` and `coarse_attributes` of a chunk, perhaps without reading its voxels."""

    @cached_property
    def _upper_levels(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {CHUNK_LEVEL: (self.chunk_keys, self.chunk_coarse_attributes)}

    def _upper_level(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The keys and coarse attributes of all nodes of a level."""
        if level not in self._upper_levels:
            self._upper_levels[level] = parent_coarse_attributes(*self._upper_level(level - 1))
        return self._upper_levels[level]

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        if level > CHUNK_LEVEL:
            return values_at(*self._upper_level(level - 1), children_of(keys))
        _, indices = find(self.chunk_keys, np.unique(keys >> 6 * (CHUNK_LEVEL - level)))
        parts = [
            (NO_KEYS, NO_KEYS.view(np.uint64)),
            *map(self.brick_coarse_attributes, indices.tolist()),
        ]
        known, coarse_attributes = (np.concatenate(column) for column in zip(*parts, strict=True))
        if level == CHUNK_LEVEL:
            known, coarse_attributes = parent_coarse_attributes(known, coarse_attributes)
        return values_at(known, coarse_attributes, children_of(keys))

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        cells, owners = np.full((len(keys), BRICK_CELLS), EMPTY), keys // CHUNK_BRICKS
        for index in find(self.chunk_keys, np.unique(owners))[1].tolist():
            span = slice(
                *np.searchsorted(owners, self.chunk_keys[index] + np.arange(2, dtype=np.int64))
            )
            self.chunk(index).expand(keys[span], cells[span])
        return cells


class MemorySource(StoredSource):
    """A world held in memory, as `chunks` by key."""

    def __init__(
        self,
        grid: Grid,
        digest: bytes,
        chunks: Mapping[int, Chunk],
        bounds: np.ndarray | None,
        *,
        is_palette_art: bool = True,
    ) -> None:
        self.grid, self.digest, self.chunks, self.bounds = grid, digest, chunks, bounds
        self.is_palette_art = is_palette_art
        self.chunk_keys = np.array(sorted(chunks), np.int64)
        self.chunk_coarse_attributes = np.array(
            [chunks[key].coarse_attribute for key in sorted(chunks)], np.uint64
        )
        self.brick_count = sum(len(chunk.keys) for chunk in chunks.values())
        self.voxel_count = sum(chunk.voxel_count for chunk in chunks.values())
        self.nbytes = sum(chunk.nbytes for chunk in chunks.values())

    @staticmethod
    def empty(grid: Grid) -> "MemorySource":
        return MemorySource(grid, fingerprint(grid), {}, None)

    @staticmethod
    def of(leaves: Leaves, materials: np.ndarray | None = None) -> "MemorySource":
        leaves = on_host(leaves)
        materials = plain_materials() if materials is None else materials
        chunks = list(chunks_of_leaves(leaves, host().upload_records(materials)))
        contents = [(c.keys, c.masks, c.varying, c.shared, c.planes) for c in chunks]
        source = MemorySource(
            leaves.grid,
            fingerprint(leaves.grid, contents, materials),
            {chunk.key: chunk for chunk in chunks},
            leaves.bounds() if len(leaves.keys) else None,
            is_palette_art=len(few_colors(np.asarray(leaves.attributes))) <= PALETTE_SIZE,
        )
        source.materials = materials
        return source

    def chunk(self, index: int) -> Chunk:
        return self.chunks[int(self.chunk_keys[index])]

    def brick_coarse_attributes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        return self.chunk(index).keys, self.chunk(index).coarse_attributes

    def changes_since(self, old: BrickSource) -> np.ndarray | None:
        if not isinstance(old, MemorySource) or old.is_palette_art != self.is_palette_art:
            return None
        changed = [NO_KEYS]
        for key in self.chunks.keys() | old.chunks.keys():
            pair = [source.chunks[key] for source in (self, old) if key in source.chunks]
            if len(pair) == 1 or pair[0] is not pair[1]:
                changed += [chunk.keys for chunk in pair]
        # Whether a voxel is hidden also depends on the bricks beside its brick.
        return np.unique(with_neighbours(np.concatenate(changed)) >> 6)
