"""A cube of 16 x 16 x 16 bricks, without loss: the unit in which worlds are stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..devices.cpu import host
from ..voxels.attributes import DEFAULT_ATTRIBUTE
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from ..voxels.runs import child_starts
from .nodes import (
    BRICK_CELLS,
    BURIED,
    COLOR,
    NEEDS_DETAIL,
    find,
    parent_coarse_attributes,
    run_starts,
    with_neighbours,
)
from .source import BrickSource

CHUNK_BRICKS = 4096
PALETTE_SIZE = 256


@dataclass(frozen=True, eq=False)
class Chunk:
    keys: np.ndarray
    """(bricks,), ascending."""
    coarse_attributes: np.ndarray
    masks: np.ndarray
    """(bricks, 8) uint64, of the leaves."""
    varying: int
    """A bit for each byte of the attribute that differs between voxels."""
    shared: int
    """The attribute's other bytes."""
    planes: np.ndarray
    """(varying bytes, voxels) uint8."""

    @staticmethod
    def of(
        keys: np.ndarray, masks: np.ndarray, attributes: np.ndarray, materials: np.ndarray
    ) -> "Chunk":
        """Builds a chunk from bricks, none empty. `materials` is a table as kernels take it."""
        starts, coarse_attributes = _brick_starts(masks), np.empty(len(keys), np.uint64)
        host().launch(
            "coarsen_bricks",
            len(keys),
            masks=masks,
            starts=starts,
            attributes=attributes,
            materials=materials,
            srgb=host().srgb,
            coarse_attributes=coarse_attributes,
        )
        is_solid = (np.diff(starts) == BRICK_CELLS) & (coarse_attributes & NEEDS_DETAIL == 0)
        coarse_attributes[find(keys[is_solid], with_neighbours(keys))[0].all(axis=1)] |= BURIED
        always = int(np.bitwise_and.reduce(attributes))
        differing = int(np.bitwise_or.reduce(attributes)) ^ always
        varying = [byte for byte in range(8) if differing >> 8 * byte & 255]
        planes = np.ascontiguousarray(attributes.view(np.uint8).reshape(-1, 8).T[varying])
        shared = always & ~sum(255 << 8 * byte for byte in varying)
        return Chunk(
            keys, coarse_attributes, masks, sum(1 << byte for byte in varying), shared, planes
        )

    @property
    def key(self) -> int:
        return int(self.keys[0]) // CHUNK_BRICKS

    @cached_property
    def coarse_attribute(self) -> np.uint64:
        nodes = parent_coarse_attributes(self.keys, self.coarse_attributes)
        _, (attribute,) = parent_coarse_attributes(*nodes)
        return np.uint64(attribute)

    @cached_property
    def starts(self) -> np.ndarray:
        return _brick_starts(self.masks)

    @property
    def voxel_count(self) -> int:
        return int(self.planes.shape[1])

    @property
    def nbytes(self) -> int:
        return self.planes.nbytes + 84 * len(self.keys)

    def attributes(self) -> np.ndarray:
        attributes = np.full(self.voxel_count, self.shared, np.uint64)
        varying = (byte for byte in range(8) if self.varying >> byte & 1)
        for byte, plane in zip(varying, self.planes, strict=True):
            attributes.view(np.uint8)[byte::8] = plane
        return attributes

    def leaves(self, grid: Grid) -> Leaves:
        """The chunk's leaves, without attributes."""
        keys = (self.keys[:, None] * 8 + np.arange(8, dtype=np.int64)).astype(np.uint64)
        return Leaves(host(), grid, keys[self.masks != 0], self.masks[self.masks != 0])

    def expand(self, keys: np.ndarray, cells: np.ndarray) -> None:
        """Writes each of the chunk's bricks that is among `keys` into its row of `cells`."""
        is_found, sources = find(self.keys, keys)
        host().launch(
            "expand_bricks",
            len(sources),
            masks=self.masks,
            starts=self.starts,
            planes=self.planes,
            voxel_count=self.voxel_count,
            varying=self.varying,
            shared=self.shared,
            sources=sources.astype(np.int32),
            targets=np.flatnonzero(is_found).astype(np.int32),
            cells=cells,
        )


def _brick_starts(masks: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(child_starts(host(), masks.reshape(-1))[0][::8])


def on_host(leaves: Leaves) -> Leaves:
    """The leaves on the host, with default attributes if they had none."""
    if leaves.device is not host():
        arrays = leaves.keys, leaves.masks, leaves.attributes
        downloads = (None if array is None else leaves.device.download(array) for array in arrays)
        leaves = Leaves(host(), leaves.grid, *downloads)
    if leaves.attributes is None:
        return leaves.painted(np.full(leaves.count, DEFAULT_ATTRIBUTE))
    return leaves


def chunk_runs(leaves: Leaves) -> tuple[np.ndarray, list[int]]:
    """The keys of the chunks of host leaves, and each chunk's first leaf, then the leaf count."""
    keys = leaves.keys.view(np.int64) // (8 * CHUNK_BRICKS)
    starts = run_starts(keys)
    return keys[starts], [*starts.tolist(), len(keys)]


def chunks_of_leaves(leaves: Leaves, materials: np.ndarray) -> Iterator[Chunk]:
    _, ends = chunk_runs(leaves)
    for part in map(leaves.part, ends, ends[1:]):
        leaf_keys = part.keys.view(np.int64)
        keys, bricks = np.unique(leaf_keys >> 3, return_inverse=True)
        masks = np.zeros((len(keys), 8), np.uint64)
        masks[bricks, leaf_keys & 7] = part.masks
        yield Chunk.of(keys, masks, np.asarray(part.attributes), materials)


def chunks_of_source(source: BrickSource) -> Iterator[Chunk]:
    for listed, _ in source.scan(0):
        yield from chunks_of_bricks(source, listed)


def chunks_of_bricks(source: BrickSource, listed: np.ndarray) -> Iterator[Chunk]:
    """Yields the chunks that hold only the bricks with the ascending keys `listed`."""
    materials = host().upload_records(source.materials)
    for keys in np.split(listed, run_starts(listed // CHUNK_BRICKS))[1:]:
        cells, masks = source.bricks(keys), np.empty((len(keys), 8), np.uint64)
        host().launch("compact_bricks", len(keys), cells=cells, masks=masks)
        counts = np.diff(_brick_starts(masks))
        if counts.any():
            attributes = cells[np.arange(BRICK_CELLS, dtype=np.int64) < counts[:, None]]
            yield Chunk.of(keys[counts > 0], masks[counts > 0], attributes, materials)


def few_colors(attributes: np.ndarray) -> set[int]:
    """The distinct colours, or just enough of them to prove that they overflow a palette."""
    colors = attributes[::61] & COLOR
    if len(np.unique(colors)) <= PALETTE_SIZE:
        colors = attributes & COLOR
        colors = colors[np.hstack([True, colors[1:] != colors[:-1]])[: len(colors)]]
    return set(np.unique(colors)[: PALETTE_SIZE + 1].tolist())
