"""Voxelizes one body with its materials."""

from dataclasses import dataclass

import numpy as np

from ..description.settings import VoxelSettings
from ..devices.base import Array
from ..lights.emitters import Emitters, find_emitters
from ..shading.material_rows import MaterialRows
from ..shading.textures import TextureCache
from ..structures.pieces import ReadyLeaves, Source
from ..structures.pool import Block, Pool
from ..voxelizer.solid import fill
from ..voxelizer.surface import rasterize
from ..voxelizer.voxel_shader import VoxelShader
from ..voxels.attributes import MATERIAL_SHIFT, is_clear
from ..voxels.leaves import Leaves, merge
from ..voxels.packed import PackedLeaves
from .tasks import VoxelizeTask


@dataclass(frozen=True, eq=False)
class BodyVoxels:
    packed: PackedLeaves
    bounds: np.ndarray | None
    materials: Block
    """Its rows of the pool's material table."""
    emitters: Emitters | None
    has_clear_voxels: bool

    def sources(self) -> list[Source]:
        return ReadyLeaves.of(self.packed.unpacked())


def voxelize_body(
    task: VoxelizeTask, pool: Pool, textures: TextureCache, settings: VoxelSettings
) -> BodyVoxels:
    body, placed, limit = task.body, task.placed, settings.memory_limit_mb
    painter, surfaces = VoxelShader(placed, body.materials, textures), []
    for selection, is_glass in painter.parts():
        fragments = rasterize(placed, selection, thin=settings.thin)
        surfaces.append((painter.paint(fragments, settings.normal_error), selection, is_glass))
        del fragments

    rows = _finished_rows(task, painter.rows)
    table = pool.device.upload_records(rows)
    leaves = without_hole(merge([surface for surface, _, _ in surfaces], table), task)
    emitters = find_emitters(leaves, rows)
    # Rays cross glass voxel by voxel, so it is filled even where the body is not.
    is_whole = placed.clip is None  # A piece of a backdrop has no inside.
    if body.solid and is_whole:
        leaves = fill(leaves, rasterize(placed, placed.mesh.usable, thin=False), limit)
    for surface, selection, is_glass in surfaces:
        if is_glass and is_whole and not body.solid:
            inside = fill(surface, rasterize(placed, selection, thin=False), limit)
            leaves = merge([leaves, inside], table) if len(surfaces) > 1 else inside

    packed, bounds = PackedLeaves.of(leaves), leaves.bounds() if leaves.count else None
    block = store_rows(task, pool, painter.rows)  # Last, so that no cancel can leak it.
    attributes: Array = packed.attributes
    attributes += np.uint64(block.start << MATERIAL_SHIFT)
    return BodyVoxels(packed, bounds, block, emitters, bool(is_clear(rows).any()))


def without_hole(leaves: Leaves, task: VoxelizeTask) -> Leaves:
    if task.hole is None:
        return leaves
    cells, (low, high) = leaves.cells(), leaves.device.upload(task.hole, np.int32)
    return leaves.filtered(((cells < low) | (cells >= high)).any(axis=1))


def store_rows(task: VoxelizeTask, pool: Pool, rows: MaterialRows) -> Block:
    return pool.material_arena.store(pool.device.upload_records(_finished_rows(task, rows)))


def _finished_rows(task: VoxelizeTask, rows: MaterialRows) -> np.ndarray:
    return rows.finish(task.priority, task.body.object_index if task.instances is None else 0)
