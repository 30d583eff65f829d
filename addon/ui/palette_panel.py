"""The palette of the active voxel object."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np
from bpy.utils import previews

from vox_backend.base.srgb import to_srgb_bytes

from ..blender import lifetime
from ..settings.swatch import surface_inputs
from ..worlds import faces
from ..worlds.materials import made_finish
from ..worlds.parts import is_voxel_object
from .layout import Panel, Sidebar

_DETAILS = {"GLOW": ("Emission Strength", "Strength"), "METAL": ("Roughness",) * 2}
_DETAILS["GLASS"] = _DETAILS["METAL"]
_COLUMNS, _SWATCH_SIDE, _MOST_SWATCHES = 8, 32, 2048
_swatches: list[Any] = []
"""Holds the one collection of icons, once it is needed."""


def _swatch(color: Sequence[float]) -> int:
    """The icon of a linear colour."""
    if not _swatches:
        _swatches.append(previews.new())
        lifetime.on_disable(_free_swatches)
    codes, b_icons = to_srgb_bytes(np.array(color)), _swatches[0]
    if (name := codes.tobytes().hex()) not in b_icons:
        if len(b_icons) > _MOST_SWATCHES:  # Dragging in the colour picker passes many.
            b_icons.clear()
        b_icon = b_icons.new(name)
        b_icon.icon_size = _SWATCH_SIDE, _SWATCH_SIDE
        b_icon.icon_pixels_float.foreach_set(
            np.tile(np.array([*codes / 255, 1], np.float32), _SWATCH_SIDE**2)
        )
    return int(b_icons[name].icon_id)


def _free_swatches() -> None:
    previews.remove(_swatches.pop())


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
        grid = layout.grid_flow(row_major=True, columns=_COLUMNS, even_columns=True, align=True)
        # Colours that are all erased or painted over are left out.
        for slot in np.unique(faces.read_slots(b_object.data)).tolist():
            if (
                b_material := slot < len(b_object.material_slots)
                and b_object.material_slots[slot].material
            ):
                icon, is_active = (
                    _swatch(b_material.diffuse_color[:3]),
                    slot == b_object.active_material_index,
                )
                grid.operator(
                    "voxlume.use_color",
                    text="",
                    icon_value=icon,
                    emboss=is_active,
                    depress=is_active,
                ).slot = slot
        if made_finish(b_material := b_object.active_material) is None:
            layout.label(text=b_material.name if b_material else "No material", icon="MATERIAL")
            return
        row = layout.row(align=True)
        row.prop(b_material.voxlume, "color", text="")
        row.prop(b_material.voxlume, "finish", text="")
        if detail := _DETAILS.get(b_material.voxlume.finish):
            b_inputs: Any = surface_inputs(b_material)
            layout.prop(b_inputs[detail[0]], "default_value", text=detail[1])


class VOXLUME_PT_object_palette(_Palette, Panel, bpy.types.Panel):
    bl_context = "object"
    bl_parent_id = "VOXLUME_PT_object"


class VOXLUME_PT_sidebar_palette(_Palette, Sidebar, bpy.types.Panel):
    bl_order = 2


CLASSES = (VOXLUME_PT_object_palette, VOXLUME_PT_sidebar_palette)
