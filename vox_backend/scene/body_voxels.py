"""Voxelizes one body with its materials."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from ..render.emitters import Emitters, find_emitters
from ..shading.evaluation import SurfaceEvaluator
from ..shading.expression import NORMAL, ONE, ZERO, Material
from ..shading.material_rows import FINISH, INVISIBLE_ALPHA, MaterialRows, is_clear
from ..shading.operations.vectors import limit_tilt
from ..shading.textures import TextureCache
from ..structures.pool import Block, Pool
from ..voxelizer.paint import SurfacePoints, paint
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.solid import fill
from ..voxelizer.surface import Fragments, rasterize
from ..voxels.attributes import CLEAR_SHIFT, MATERIAL_SHIFT
from ..voxels.leaves import Leaves, merge
from .description import VoxelSettings
from .jobs import Job


@dataclass(frozen=True, eq=False)
class BodyVoxels:
    leaves: Leaves
    materials: Block
    """Its rows of the pool's material table."""
    emitters: Emitters | None
    has_clear_voxels: bool


def voxelize_body(
    job: Job, pool: Pool, textures: TextureCache, settings: VoxelSettings
) -> BodyVoxels:
    body, placed, device = job.body, job.placed, pool.device
    painter = _Painter(placed, body.materials, textures, settings)
    surfaces = [
        (painter.paint(selection), selection, glass) for selection, glass in painter.parts()
    ]

    rows = painter.rows.finish(job.priority, body.object_index if job.placements is None else 0)
    table = device.upload_records(rows)
    leaves = merge([surface for surface, _, _ in surfaces], table)
    if job.hole is not None:
        cells, (low, high) = leaves.cells(), device.upload(job.hole, np.int32)
        leaves = leaves.filtered(((cells < low) | (cells >= high)).any(axis=1))
    emitters = find_emitters(leaves, rows)
    # Rays cross glass voxel by voxel, so it is filled even where the body is not.
    is_whole = placed.clip is None  # A piece of a backdrop has no inside.
    if body.solid and is_whole:
        leaves = fill(leaves, painter.closed(placed.mesh.usable), settings.memory_limit_mb)
    for surface, selection, is_glass in surfaces:
        if is_glass and is_whole and not body.solid:
            inside = fill(surface, painter.closed(selection), settings.memory_limit_mb)
            leaves = merge([leaves, inside], table) if len(surfaces) > 1 else inside

    block = pool.material_arena.allocate(len(rows))
    block.write(table)
    attributes: Array = leaves.attributes
    attributes += np.uint64(block.start << MATERIAL_SHIFT)
    return BodyVoxels(leaves, block, emitters, bool(is_clear(rows).any()))


def _varying(material: Material) -> list[str]:
    return [name for name, part in material.expressions.items() if part.value is None]


class _Painter:
    def __init__(
        self,
        placed: PlacedMesh,
        materials: tuple[Material, ...],
        textures: TextureCache,
        settings: VoxelSettings,
    ) -> None:
        slots = placed.mesh.mesh.slots
        slot_count = 1 if slots is None else int(slots.max(initial=0)) + 1
        self.materials = [materials[min(slot, len(materials) - 1)] for slot in range(slot_count)]
        self.rows = MaterialRows(self.materials)
        self.placed, self.textures, self.thin = placed, textures, settings.thin
        self.device, self.xp = textures.device, textures.device.xp
        self.slots = placed.mesh.on_device(slots, np.int32)

    def parts(self) -> Iterator[tuple[Array, bool]]:
        """Triangles that are voxelized together, and whether they are glass.

        A cut-out is a part of its own, or its holes would take cells from what lies beside it.
        """
        kinds = [
            2 if m.transmission.value != ZERO.value else int(m.alpha.value != ONE.value)
            for m in self.materials
        ]
        usable = self.placed.mesh.usable
        for kind in sorted(set(kinds)):
            if self.slots is None or len(set(kinds)) == 1:
                yield usable, kind == 2
            else:
                yield usable[self.device.upload(kinds)[self.slots[usable]] == kind], kind == 2

    def closed(self, selection: Array) -> Fragments:
        return rasterize(self.placed, selection, thin=False)

    def paint(self, selection: Array) -> Leaves:
        shaded = [
            slot
            for slot, material in enumerate(self.materials)
            if _varying(material) or material.normal or material.alpha.value != ONE.value
        ]
        fragments = rasterize(self.placed, selection, thin=self.thin)
        leaves, points = paint(fragments, self.rows.slot_attributes, keep_points=bool(shaded))
        if points is None or not len(points):
            return leaves
        is_visible = self.xp.ones(len(points), np.bool_)
        for slot, own in self._points_by_slot(points, shaded):
            for chunk in own.chunks():
                self._shade(slot, chunk, leaves, is_visible)
        return leaves if bool(is_visible.all()) else leaves.filtered(is_visible)

    def _points_by_slot(
        self, points: SurfacePoints, wanted: list[int]
    ) -> Iterator[tuple[int, SurfacePoints]]:
        if self.slots is None:
            yield 0, points
            return
        slots = self.slots[points.triangles].astype(np.int16)
        order = self.xp.argsort(slots, kind="stable")
        counts = self.device.download(self.xp.bincount(slots, minlength=len(self.materials)))
        ends = np.cumsum(counts)
        for slot in wanted:
            yield slot, points.subset(order[int(ends[slot] - counts[slot]) : int(ends[slot])])

    def _shade(self, slot: int, points: SurfacePoints, leaves: Leaves, is_visible: Array) -> None:
        material, evaluate = self.materials[slot], SurfaceEvaluator(self.textures, points)
        colors, normals = evaluate(material.color, 3), None
        if material.normal:
            normals, kept = limit_tilt(self.xp, evaluate(material.normal, 3), evaluate(NORMAL, 3))
            colors = colors * kept
        points.store(leaves, colors, normals)
        if material.alpha.value != ONE.value:
            is_visible[points.voxels] = evaluate(material.alpha, 1)[0] >= INVISIBLE_ALPHA
        finish = {
            name: evaluate(getattr(material, name), 3 if name == "emission" else 1)
            for name in _varying(material)
            if name in FINISH
        }
        if finish:
            attributes: Array = leaves.attributes
            kept = attributes[points.voxels] & np.uint64((1 << CLEAR_SHIFT) - 1)
            attributes[points.voxels] = kept | self.rows.add_finishes(self.device, slot, finish)
