"""Builds a volume's sparse tree, a dense tile at a time. See kernels/volumes/volume_leaves.h."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.geometry import even_points
from ..base.progress import report
from ..base.units import format_bytes
from ..description.expression import OBJECT_POSITION, is_all
from ..description.field import Samples
from ..description.material import Medium
from ..description.scene import Volume
from ..devices.cpu import host
from ..kernels.source import constant
from ..shading.columns import ColumnProgram
from ..shading.textures import TextureCache
from ..structures.octree import build_octree
from ..structures.tree import VoxelTree
from ..voxels.grid import CELL_LIMIT, GRID_BIAS, Grid
from ..voxels.leaves import Leaves
from ..voxels.morton import morton_encode
from ..voxels.pool import Block, Pool
from .fields import INSIDE, DenseField
from .shading import INDEX, volume_program

SAMPLE_LIMIT = 1 << 33
"""The most samples in a volume's bounds, filled or not: 2048 a side."""
CHANNEL_WORDS = constant("CHANNEL_WORDS")
_TILE = 128  # Cells a side. At 64, Python takes a quarter of the time.
_FIRST_CELL = -(GRID_BIAS % 1024)  # The corner of a node, which keeps the tree shallow.
_PROBES = 1024
_POINTS_PER_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class VolumeTree:
    tree: VoxelTree
    values: Block
    to_object: np.ndarray
    """(4, 4), from cells."""
    constants: dict[str, object]
    """The fields of its `Volume` record that hold for all copies."""

    def release(self) -> None:
        self.tree.release()
        self.values.release()


def check_bounds(sides: np.ndarray) -> None:
    if sides.astype(float).prod() > 1.01 * SAMPLE_LIMIT or sides.max() > CELL_LIMIT:
        raise VoxlumeError(
            f"its bounds are {' x '.join(map(str, sides))} voxels, and the limit is "
            f"{SAMPLE_LIMIT:,} in all"
        )


def build_volume(pool: Pool, volume: Volume, memory_limit_mb: float) -> VolumeTree | None:
    """Returns the volume's tree, or None if the volume is empty."""
    builder = _Builder(volume)
    keys, masks, words = (list[np.ndarray]() for _ in range(3))
    size, limit = 0, memory_limit_mb * 2**20
    refusal = MemoryLimitError(
        f'The volume "{volume.name}" needs more than the memory limit of {format_bytes(limit)}'
    )
    if builder.surely_exceeds(limit / 2):
        raise refusal
    for first, leaf_counts in builder.tiles():
        if packed := builder.pack(first, leaf_counts):
            for column, part in zip((keys, masks, words), packed, strict=True):
                column.append(part)
            size += 2 * words[-1].nbytes  # The words are held here and in the pool.
            if size > limit:
                raise refusal
    if not keys:
        return None
    device = pool.device
    leaves = (device.upload(np.concatenate(column), np.uint64) for column in (keys, masks))
    values = pool.word_arena.allocate(sum(part.size for part in words))
    try:
        tree = build_octree(pool, Leaves(device, Grid(1.0), *leaves))
    except BaseException:
        values.release()
        raise
    assert tree
    at = values.start
    for part in words:
        pool.words[at : at + part.size] = device.upload(part.ravel())
        at += part.size
    place = {"first_leaf": tree.blocks[0].start, "address": values.start}
    return VolumeTree(tree, values, builder.cells_to_object(), builder.constants() | place)


class _Builder:
    def __init__(self, volume: Volume) -> None:
        self.volume, self.medium, self.textures = volume, volume.medium, TextureCache(host())
        self.samples, self.is_smooth = volume.field.open(self.medium.grid_names), volume.is_smooth
        if box := _as_one_cell(self.samples, self.medium):
            self.samples, self.is_smooth = box, False
        self.names = _used_grids(self.samples, volume)
        self.emits = not is_all(self.medium.emission, 0)
        self.is_colored = None in (self.medium.scatter.value, self.medium.absorb.value)
        self.channels = 1 + 3 * self.emits + 3 * self.is_colored
        self._program: ColumnProgram | None = None
        self.extinctions = np.zeros(3)
        """The extinction summed over the samples, if its colour varies."""
        # A smooth volume fades out over one more cell on the low side.
        self.low = self.samples.bounds[0] - self.is_smooth

    def surely_exceeds(self, limit: float) -> bool:
        """Whether leaves probed evenly over the bounds show that the volume needs more bytes."""
        cells = (self.samples.bounds[1] - self.low) * bool(self.names)
        check_bounds(cells)
        if_full = cells.astype(float).prod() / 64 * self.channels * CHANNEL_WORDS * 4
        if if_full <= limit:
            return False
        firsts = (even_points(_PROBES, 3) * (cells // 4)).astype(np.int64) * 4
        one = np.ones(3, np.int64)
        filled = sum(self.pack(first, one) is not None for first in firsts)
        self.extinctions[:] = 0
        return bool((filled - 3 * filled**0.5) / _PROBES * if_full > limit)

    def tiles(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields tiles in Morton order: the first cell from `low`, and the leaves on each axis."""
        cells = (self.samples.bounds[1] - self.low) * bool(self.names)
        places = np.indices(tuple(-(-cells // _TILE)), dtype=np.int64).reshape(3, -1).T
        order = np.argsort(morton_encode(places + (_FIRST_CELL + GRID_BIAS) // _TILE))
        for done, first in enumerate(places[order] * _TILE):
            report(f"Building {self.volume.name}", done / len(places))
            yield first, -(-np.minimum(cells - first, _TILE) // 4)

    def pack(self, first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """The keys, masks and words of a tile's leaves."""
        channels = self._shade(self.low + first, 4 * counts + 1)
        tiles = [{"samples": channel, "leaves": counts} for channel in channels]
        masks = np.zeros(counts.prod(), np.uint64)
        for tile in tiles[: 1 + 3 * self.emits]:
            host().launch(
                "mask_volume", len(masks), tile=tile, is_smooth=self.is_smooth, masks=masks
            )
        listed = np.flatnonzero(masks)
        if not len(listed):
            return None
        places = np.stack(np.unravel_index(listed, tuple(counts)), axis=1)
        keys = morton_encode(places + (first + _FIRST_CELL + GRID_BIAS) // 4)
        order = np.argsort(keys)
        words = np.empty((len(listed), self.channels * CHANNEL_WORDS), np.uint32)
        for index, tile in enumerate(tiles):
            host().launch(
                "pack_volume",
                len(listed),
                tile=tile,
                listed=listed[order].astype(np.int32),
                stride=words.shape[1],
                words=words.ravel()[index * CHANNEL_WORDS :],
            )
        if not self.emits:  # Emission is dimmed along a step by a rule that needs short ones.
            _mark_even_cubes(words, places[order])
        return keys[order], masks[listed[order]], words

    def _read(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Returns a box of a grid's samples, with zero outside the bounds."""
        first = np.maximum(low, self.samples.bounds[0])
        stop = np.minimum(low + shape, self.samples.bounds[1])
        inside = self.samples.read(name, first, np.maximum(stop - first, 0))
        if inside.shape[:3] == tuple(shape):
            values = np.ascontiguousarray(inside, np.float32)
        else:
            values = np.zeros((*shape, *inside.shape[3:]), np.float32)
            values[tuple(map(slice, first - low, stop - low))] = inside
        if not np.isfinite(values).all():
            raise VoxlumeError(f'grid "{name}" has values that are not finite')
        return values

    def _shade(self, low: np.ndarray, shape: np.ndarray) -> list[np.ndarray]:
        """Returns the channels: density, then emission and albedo times density if present."""
        grids = {name: self._read(name, low, shape) for name in self.names}
        density, only = self.medium.density, self.names[0]
        is_plain = density.operation == "grid" and only in (density.parameters[0], INSIDE)
        if is_plain and self.channels == len(grids) == 1 and grids[only].ndim == 3:
            return [grids[only]]
        return self._evaluate(grids, low, shape)

    def _evaluate(
        self, grids: dict[str, np.ndarray], low: np.ndarray, shape: np.ndarray
    ) -> list[np.ndarray]:
        """Runs the shader, but only where some grid has a value."""
        rows = {name: grid.reshape(shape.prod(), -1) for name, grid in grids.items()}
        if self._program is None:
            sizes = {name: values.shape[1] for name, values in rows.items()}
            self._program = volume_program(self.textures, self.volume, self.samples, sizes)
        filled = np.flatnonzero(
            np.any([(values != 0).any(axis=1) for values in rows.values()], axis=0)
        )
        channels = np.zeros((self.channels, shape.prod()), np.float32)
        for first in range(0, len(filled), _POINTS_PER_CHUNK):
            chosen = filled[first : first + _POINTS_PER_CHUNK]
            indices = np.array(np.unravel_index(chosen, tuple(shape))) + low[:, None]
            columns = {name: values[chosen].T for name, values in rows.items()}
            shaded = _positive(self._program.run(columns | {INDEX: indices}, len(chosen)))
            density, emission, scatter, absorb = np.split(shaded, [1, 4, 7])
            colors = [emission] * self.emits
            if self.is_colored:
                extinction = scatter + absorb
                self.extinctions += (extinction * density).sum(axis=1, dtype=float)
                density = density * extinction.mean(axis=0)
                colors.append(scatter / np.maximum(extinction, 1e-20) * density)
            channels[:, chosen] = np.vstack([density, *colors])
        return list(channels)

    def cells_to_object(self) -> np.ndarray:
        to_index = np.eye(4)
        to_index[:3, 3] = self.low - _FIRST_CELL - (0 if self.is_smooth else 0.5)
        return self.samples.to_object @ to_index

    def constants(self) -> dict[str, object]:
        """Returns the `Volume` fields of all copies. A varying extinction colour is averaged."""
        medium, albedo = self.medium, np.ones(3)
        extinction = self.extinctions / (self.extinctions.mean() or 1)
        if not self.is_colored:
            scatter, absorb = (
                _positive(np.resize(part.value or 0, 3)) for part in (medium.scatter, medium.absorb)
            )
            extinction = scatter + absorb
            albedo = scatter / np.maximum(extinction, 1e-20)
        if is_all(medium.density, 0):
            extinction = np.zeros(3)
        is_grey = np.ptp(extinction) < 1e-4 * extinction.max()
        return {
            "extinction": np.full(3, extinction.mean()) if is_grey else extinction,
            "albedo": albedo,
            "anisotropy": np.clip(np.nan_to_num(float(medium.anisotropy)), -0.99, 0.99),
            "stride": self.channels * CHANNEL_WORDS,
            "emission_offset": self.emits * CHANNEL_WORDS,
            "albedo_offset": self.is_colored * (self.channels - 3) * CHANNEL_WORDS,
            "is_smooth": self.is_smooth,
        }


def _mark_even_cubes(words: np.ndarray, places: np.ndarray) -> None:
    """Notes in a tile's leaves the largest cube round each that a ray can cross in one step.

    `places` are their (n, 3) coordinates in the tile, in Morton order.
    """
    rows = np.flatnonzero(words[:, 0] == words[:, CHANNEL_WORDS - 2])
    samples = words[rows].view(np.uint8).reshape(len(rows), words.shape[1] // CHANNEL_WORDS, 128)
    rows = rows[(samples[..., :125] == samples[..., :1]).all(axis=(1, 2))]
    lasts, shifts = (
        words[rows, CHANNEL_WORDS - 1 :: CHANNEL_WORDS],
        np.full(len(rows), 2, np.uint32),
    )
    changes = np.cumsum(np.diff(lasts, axis=0, prepend=lasts[:1]).any(axis=1), dtype=np.int64)
    for level in range(1, _TILE.bit_length() - 2):
        # The leaves of a whole cube follow each other, from its first corner to its last.
        count, cubes = 8**level, places[rows] >> level
        is_whole = (cubes[count - 1 :] == cubes[: 1 - count]).all(axis=1)
        is_whole &= changes[count - 1 :] == changes[: 1 - count]
        shifts[np.flatnonzero(is_whole)[:, None] + np.arange(count, dtype=np.int64)] += 1
    words[rows, CHANNEL_WORDS - 1] |= shifts << np.uint32(constant("EVEN_SHIFT"))


def _as_one_cell(samples: Samples, medium: Medium) -> DenseField | None:
    """A box of even haze as a single cell, which a ray crosses in one step."""
    varies = any(part is OBJECT_POSITION or part.operation == "attribute" for part in medium.parts)
    if varies or not isinstance(samples, DenseField) or samples.names != (INSIDE,):
        return None
    is_full = samples.grids[INSIDE].all()
    return DenseField({INSIDE: np.ones((1, 1, 1))}, samples.box) if is_full else None


def _positive(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, 0), 1e15)  # NaN becomes 0.


def _used_grids(samples: Samples, volume: Volume) -> list[str]:
    needed = volume.medium.grid_names
    used = [name for name in samples.names if name in needed]
    if needed and not used and samples.names != (INSIDE,):
        has = ", ".join(f'"{name}"' for name in samples.names) or "none"
        name = "density" if "density" in needed else min(needed)
        raise VoxlumeError(f'its material needs a grid "{name}", and it has {has}')
    return used or list(samples.names)
