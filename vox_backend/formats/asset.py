"""Voxels with their materials, on the host: what the formats exchange."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.units import format_bytes
from ..description.material import SURFACE_PARAMETERS
from ..devices.cpu import host
from ..voxels.attributes import (
    CLEAR_SHIFT,
    MATERIAL_SHIFT,
    NO_NORMAL,
    is_clear,
    pack_colors,
    shown_colors,
    unpack_colors,
)
from ..voxels.grid import CELL_LIMIT, Grid
from ..voxels.leaves import Leaves, leaves_from_cells
from ..voxels.runs import split_runs
from ..worlds.blocks import Blocks, as_cubes
from ..worlds.chunk import on_host
from ..worlds.materials import plain_materials
from ..worlds.nodes import COLOR
from ..worlds.notes import Notes
from ..worlds.source import BrickSource
from ..worlds.stored import MemorySource, all_leaves

_PEAK_BYTES_PER_VOXEL = 80


def check_voxel_count(name: str, count: float, limit_mb: float) -> None:
    if (size := count * _PEAK_BYTES_PER_VOXEL) > limit_mb * 2**20:
        raise MemoryLimitError(
            f"{name} has at least {count:,.0f} voxels, which need about {format_bytes(size)}, and "
            f"the memory limit is {format_bytes(limit_mb * 2**20)}"
        )


@dataclass(frozen=True, eq=False)
class NamedCells:
    """Cells that were blocks, for the formats that keep their names."""

    cells: np.ndarray
    indices: np.ndarray
    """(n,) among the `names`."""
    names: Sequence[str]
    blocks: Blocks
    version: int
    """Of the game that gave the names."""


@dataclass(frozen=True, eq=False)
class VoxelAsset:
    leaves: Leaves
    materials: np.ndarray
    """The `Material` records that the attributes point to. Record 0 is plain."""
    palettes: np.ndarray = field(default_factory=lambda: Notes().palettes)
    """As in `Notes`."""
    named: tuple[NamedCells, ...] = ()

    @staticmethod
    def plain(leaves: Leaves) -> "VoxelAsset":
        return VoxelAsset(on_host(leaves), plain_materials())

    @staticmethod
    def of_cells(
        grid: Grid, cells: np.ndarray, attributes: np.ndarray, materials: np.ndarray
    ) -> "VoxelAsset":
        """Makes an asset from cells. Where a cell is listed twice, the later one counts."""
        if len(cells) and not np.abs(cells).max() <= CELL_LIMIT:
            raise VoxlumeError(f"Voxels must lie within {CELL_LIMIT:,} cells of the origin")
        # The larger attribute wins a shared cell, so indices stand in for the attributes.
        order = np.arange(len(cells), dtype=np.uint64)
        leaves = leaves_from_cells(host(), grid, np.ascontiguousarray(cells, np.int32), order)
        return VoxelAsset(
            leaves.painted(attributes[np.asarray(leaves.attributes).view(np.int64)]), materials
        )

    @staticmethod
    def of_source(source: BrickSource, name: str, limit_mb: float) -> "VoxelAsset":
        def has_room(count: int) -> bool:
            check_voxel_count(name, count, limit_mb)
            return True

        leaves = all_leaves(source, has_room)
        assert leaves is not None
        if not source.blocks:
            return VoxelAsset(leaves, source.materials, source.notes.palettes)
        indices, is_painted, names = source.blocks.named(np.asarray(leaves.attributes))
        is_kept = (indices >= 0) & ~is_painted
        named = NamedCells(
            leaves.coords()[is_kept], indices[is_kept], names, source.blocks, source.block_version
        )
        cubes = leaves.painted(as_cubes(np.asarray(leaves.attributes), source.materials))
        return VoxelAsset(cubes, source.materials, named=(named,))

    @property
    def attributes(self) -> np.ndarray:
        return np.asarray(self.leaves.attributes)

    @cached_property
    def cells(self) -> np.ndarray:
        return self.leaves.coords()

    def source(self) -> MemorySource:
        source = MemorySource.of(self.leaves, self.materials)
        source.notes = Notes(self.palettes)
        return source

    def on_grid(self, grid: Grid) -> "VoxelAsset":
        """The same cells on another grid."""
        return replace(self, leaves=replace(self.leaves, grid=grid))

    def shown_colors(self) -> np.ndarray:
        """(n, 3) sRGB bytes for formats without emission. A .vox's emitters need no recolouring."""
        if len(self.palettes):
            return unpack_colors(self.attributes)
        return shown_colors(self.attributes, self.materials)

    def without_materials(self) -> Leaves:
        attributes = self.attributes & np.uint64((1 << CLEAR_SHIFT) - 1)
        if self.materials["emission"].any():
            attributes = attributes & ~COLOR | pack_colors(self.shown_colors())
        return self.leaves.painted(attributes)


def check_filled(asset: VoxelAsset, *others: VoxelAsset) -> VoxelAsset:
    """Refuses frames that are all empty, which must not pass as a result or replace a file."""
    if not any(frame.leaves.count for frame in (asset, *others)):
        raise VoxlumeError("There are no voxels to write: all is empty, hidden or transparent")
    return asset


def attributes_of(colors: np.ndarray, indices: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """Packs (n, 3) sRGB bytes and (n,) material indices into attributes without normals."""
    material_bits = indices.astype(np.uint64) << np.uint64(1) | is_clear(materials)[indices]
    return pack_colors(colors) | np.uint64(NO_NORMAL) | material_bits << np.uint64(CLEAR_SHIFT)


def distinct_materials(
    records: np.ndarray, variants: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The records distinct in surface parameters or variant, plain first, and the new indices."""
    table = np.repeat(plain_materials(), 1 + len(records))
    for name in SURFACE_PARAMETERS:
        table[name][1:] = records[name]
    # No file holds a facet loss or a lower IOR, and saving must not change the look.
    table["facet_loss"], table["ior"] = 0, np.maximum(table["ior"], np.float32(1.00001))
    variants = np.zeros(len(records), np.int64) if variants is None else variants
    words = table.view(np.uint32).reshape(len(table), -1)
    keys = np.column_stack([words, np.pad(variants, (1, 0))])
    _, firsts, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    return table[kept], np.searchsorted(kept, firsts[inverse.ravel()])[1:]


def repeats(values: np.ndarray) -> np.ndarray:
    """For each value, how often it has come before."""
    order = np.argsort(values, kind="stable")
    ranks = np.empty(len(values), np.int64)
    ranks[order] = np.arange(len(values), dtype=np.int64) - np.searchsorted(
        values[order], values[order]
    )
    return ranks


def shared_materials(tables: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Merges material tables into one. Also returns the new indices of each table's records.

    Equal records of one table stay apart: they tell a palette's equal entries from each other.
    """
    variants = [repeats(distinct_materials(table)[1]) for table in tables]
    merged, renumbered = distinct_materials(
        np.concatenate([plain_materials()[:0], *tables]),
        np.concatenate([np.empty(0, np.int64), *variants]),
    )
    return merged, split_runs(renumbered, list(map(len, tables)))


def with_rows(attributes: np.ndarray, renumbered: np.ndarray) -> np.ndarray:
    shift = np.uint64(MATERIAL_SHIFT)
    indices = renumbered.astype(np.uint64)[(attributes >> shift).view(np.int64)]
    return attributes & np.uint64((1 << MATERIAL_SHIFT) - 1) | indices << shift
