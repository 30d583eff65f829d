"""Voxels with their materials, on the host: what the formats exchange."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ..devices.base import new_records
from ..devices.cpu import host
from ..errors import MemoryLimitError, VoxlumeError
from ..progress import checkpoint
from ..shading.material_rows import FINISH, is_clear
from ..voxelizer.estimate import format_bytes
from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT, NO_NORMAL, pack_colors
from ..voxels.grid import CELL_LIMIT, Grid
from ..voxels.leaves import Leaves, leaves_from_cells
from ..worlds.chunk import on_host
from ..worlds.ground import Ground, plain_materials
from ..worlds.nodes import BRICK_CELLS, BURIED
from ..worlds.stored import MemoryGround, StoredGround, all_chunks

_PEAK_BYTES_PER_VOXEL = 80


def check_voxel_count(name: str, count: float, limit_mb: float) -> None:
    if (size := count * _PEAK_BYTES_PER_VOXEL) > limit_mb * 2**20:
        raise MemoryLimitError(
            f"{name} has at least {count:,.0f} voxels, which need about {format_bytes(size)}, and "
            f"the memory limit is {format_bytes(limit_mb * 2**20)}"
        )


@dataclass(frozen=True, eq=False)
class Model:
    leaves: Leaves
    materials: np.ndarray
    """The `Material` records that the attributes point to. Row 0 is plain."""

    @staticmethod
    def plain(leaves: Leaves) -> "Model":
        return Model(on_host(leaves), plain_materials())

    @staticmethod
    def of_cells(
        grid: Grid, cells: np.ndarray, attributes: np.ndarray, materials: np.ndarray
    ) -> "Model":
        """Where a cell is listed twice, the later one counts."""
        if len(cells) and not np.abs(cells).max() <= CELL_LIMIT:
            raise VoxlumeError(f"Voxels must lie within {CELL_LIMIT:,} cells of the origin")
        # The larger attribute keeps a cell, so each stands in by its index.
        order = np.arange(len(cells), dtype=np.uint64)
        leaves = leaves_from_cells(host(), grid, np.ascontiguousarray(cells, np.int32), order)
        return Model(
            leaves.painted(attributes[np.asarray(leaves.attributes).view(np.int64)]), materials
        )

    @staticmethod
    def of_ground(ground: Ground, name: str, limit_mb: float) -> "Model":
        if isinstance(ground, StoredGround):
            check_voxel_count(name, ground.voxel_count, limit_mb)
        else:  # What is buried is full, which refuses most landscapes before any brick is made.
            buried = (np.count_nonzero(outlines & BURIED) for _, outlines in ground.scan(0))
            for bricks in accumulate(buried):
                check_voxel_count(name, int(bricks) * BRICK_CELLS, limit_mb)
        columns, count = [(np.empty(0, np.uint64),) * 3], 0
        for chunk in all_chunks(ground):
            checkpoint()
            check_voxel_count(name, count := count + chunk.voxel_count, limit_mb)
            part = chunk.leaves(ground.grid)
            columns.append((part.keys, part.masks, chunk.attributes()))
        joined = (np.concatenate(column) for column in zip(*columns, strict=True))
        return Model(Leaves(host(), ground.grid, *joined), ground.materials)

    @property
    def attributes(self) -> np.ndarray:
        return np.asarray(self.leaves.attributes)

    @cached_property
    def cells(self) -> np.ndarray:
        return self.leaves.coords()

    def ground(self) -> MemoryGround:
        return MemoryGround.of(self.leaves, self.materials)

    def on_grid(self, grid: Grid) -> "Model":
        """The same cells."""
        return Model(replace(self.leaves, grid=grid), self.materials)

    def without_materials(self) -> Leaves:
        return self.leaves.painted(self.attributes & np.uint64((1 << CLEAR_SHIFT) - 1))


def attributes_of(colors: np.ndarray, rows: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """For (n, 3) sRGB bytes and (n,) rows, without normals."""
    finish = rows.astype(np.uint64) << np.uint64(1) | is_clear(materials)[rows]
    return pack_colors(colors) | np.uint64(NO_NORMAL) | finish << np.uint64(CLEAR_SHIFT)


def shared_materials(tables: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """One row for each distinct finish, the plain one first; and where each table's rows went."""
    tables = [plain_materials(), *tables]
    rows = new_records("Material", sum(map(len, tables)))
    for name in FINISH:
        rows[name] = np.concatenate([table[name] for table in tables])
    words = rows.view(np.uint32).reshape(len(rows), -1)
    _, firsts, inverse = np.unique(words, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    renumbered = np.searchsorted(kept, firsts[inverse.ravel()])
    return rows[kept], np.split(renumbered, np.cumsum([len(table) for table in tables]))[1:-1]


def with_rows(attributes: np.ndarray, renumbered: np.ndarray) -> np.ndarray:
    shift = np.uint64(MATERIAL_SHIFT)
    rows = renumbered.astype(np.uint64)[(attributes >> shift).view(np.int64)]
    return attributes & np.uint64((1 << MATERIAL_SHIFT) - 1) | rows << shift
