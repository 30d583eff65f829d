"""Runs a body's materials at the points that its voxels, or pixels, stand for."""

from collections.abc import Iterator

import numpy as np

from ..description.expression import NORMAL, ONE, ZERO
from ..description.material import Material
from ..devices.base import Array
from ..shading.evaluation import SurfaceEvaluator
from ..shading.material_rows import INVISIBLE_ALPHA, SURFACE_PARAMETERS, MaterialRows
from ..shading.operations.vectors import limit_tilt
from ..shading.textures import TextureCache
from ..voxels.attributes import CLEAR_SHIFT
from ..voxels.leaves import Leaves
from ..voxels.runs import indices_by_value
from .paint import SurfacePoints, paint
from .placed_mesh import PlacedMesh
from .surface import Fragments


def _varying(material: Material) -> list[str]:
    return [name for name, part in material.expressions.items() if part.value is None]


class VoxelShader:
    def __init__(
        self, placed: PlacedMesh, materials: tuple[Material, ...], textures: TextureCache
    ) -> None:
        slots = placed.mesh.mesh.slots
        slot_count = 1 if slots is None else int(slots.max(initial=0)) + 1
        self.materials = [materials[min(slot, len(materials) - 1)] for slot in range(slot_count)]
        self.rows = MaterialRows(self.materials)
        self.placed, self.textures = placed, textures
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

    @property
    def shaded_slots(self) -> list[int]:
        """Those whose attribute in `rows` does not say all."""
        return [
            slot
            for slot, material in enumerate(self.materials)
            if _varying(material) or material.normal or material.alpha.value != ONE.value
        ]

    def paint(self, fragments: Fragments, normal_error: float) -> Leaves:
        shaded = self.shaded_slots
        leaves, points = paint(fragments, self.rows.slot_attributes, keep_points=bool(shaded))
        if points is not None and len(points):
            is_visible = self.xp.ones(len(points), np.bool_)
            for slot, own in self._points_by_slot(points, shaded):
                for chunk in own.chunks():
                    alphas = self.shade(slot, chunk, leaves.attributes)
                    if alphas is not None:
                        is_visible[chunk.voxels] = alphas >= INVISIBLE_ALPHA
            leaves = leaves if bool(is_visible.all()) else leaves.filtered(is_visible)
        if normal_error:
            leaves.even_out_normals(normal_error)
        return leaves

    def _points_by_slot(
        self, points: SurfacePoints, wanted: list[int]
    ) -> Iterator[tuple[int, SurfacePoints]]:
        if self.slots is None:
            yield 0, points
            return
        slots = self.slots[points.triangles].astype(np.int16)
        for slot, which in indices_by_value(self.device, slots):
            if slot in wanted:
                yield slot, points.subset(which)

    def shade(self, slot: int, points: SurfacePoints, attributes: Array) -> Array | None:
        """Writes the points' attributes. Returns their (n,) alphas, or None if all are 1."""
        material, evaluate = self.materials[slot], SurfaceEvaluator(self.textures, points)
        colors, normals = evaluate(material.color, 3), None
        if material.normal:
            normals, kept = limit_tilt(self.xp, evaluate(material.normal, 3), evaluate(NORMAL, 3))
            colors = colors * kept
        points.store(attributes, colors, normals)
        finish = {
            name: evaluate(getattr(material, name), 3 if name == "emission" else 1)
            for name in _varying(material)
            if name in SURFACE_PARAMETERS
        }
        if finish:
            kept = attributes[points.voxels] & np.uint64((1 << CLEAR_SHIFT) - 1)
            attributes[points.voxels] = kept | self.rows.add_finishes(self.device, slot, finish)
        return None if material.alpha.value == ONE.value else evaluate(material.alpha, 1)[0]
