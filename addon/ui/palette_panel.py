"""The palette of the active voxel object."""

from typing import Any

import bpy
import numpy as np

from ..settings.swatch import surface_inputs
from ..worlds import faces
from ..worlds.materials import made_finish
from ..worlds.parts import is_voxel_object
from .layout import Panel, Sidebar

_DETAILS = {"GLOW": ("Emission Strength", "Strength"), "METAL": ("Roughness",) * 2}
_DETAILS["GLASS"] = _DETAILS["METAL"]


class VOXLUME_UL_palette(bpy.types.UIList):
    def draw_item(
        self,
        _context: Any,
        layout: Any,
        _data: Any,
        b_slot: Any,
        _icon: int,
        _active: Any,
        _name: str,
        index: int,
    ) -> None:
        if made_finish(b_material := b_slot.material) is None:
            layout.label(text=b_slot.name, icon="MATERIAL")
            return
        row = layout.row(align=True)
        row.label(text="", icon="LAYER_USED")  # A place to click, which selects the entry.
        row.prop(b_material.voxlume, "color", text="")
        row.prop(b_material.voxlume, "finish", text="")
        row.operator("voxlume.use_color", text="", icon="BRUSH_DATA").slot = index

    def filter_items(self, _context: Any, b_object: Any, _name: str) -> tuple[list[int], list[int]]:
        """Leaves out the colours that are all erased or painted over."""
        used = np.bincount(faces.read_slots(b_object.data), minlength=len(b_object.material_slots))
        return [
            self.bitflag_filter_item * bool(n) for n in used[: len(b_object.material_slots)]
        ], []


class _Palette:
    layout: Any
    bl_label = "Palette"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return is_voxel_object(context.object)

    def draw(self, context: Any) -> None:
        layout, b_object = self.layout, context.object
        if not b_object.material_slots:
            layout.label(text="Draw with the Voxel Brush first", icon="INFO")
            return
        layout.template_list(
            "VOXLUME_UL_palette",
            "",
            b_object,
            "material_slots",
            b_object,
            "active_material_index",
            rows=3,
        )
        b_material = b_object.active_material
        if made_finish(b_material) is not None and (
            detail := _DETAILS.get(b_material.voxlume.finish)
        ):
            b_inputs: Any = surface_inputs(b_material)
            layout.prop(b_inputs[detail[0]], "default_value", text=detail[1])


class VOXLUME_PT_object_palette(_Palette, Panel, bpy.types.Panel):
    bl_context = "object"
    bl_parent_id = "VOXLUME_PT_object"


class VOXLUME_PT_sidebar_palette(_Palette, Sidebar, bpy.types.Panel):
    bl_order = 1


CLASSES = (VOXLUME_UL_palette, VOXLUME_PT_object_palette, VOXLUME_PT_sidebar_palette)
