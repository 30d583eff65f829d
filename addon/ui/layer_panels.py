"""The panels of View Layer Properties."""

from typing import Any, ClassVar

import bpy

from ..render import passes
from .layout import Panel

_LAYER_SWITCHES = {
    "sky": "Environment",
    "solid": "Surfaces",
    "strand": "Curves",
    "volumes": "Volumes",
    "motion_blur": "Motion Blur",
}


class VOXLUME_PT_passes(Panel, bpy.types.Panel):
    bl_label = "Passes"
    bl_context = "view_layer"

    def draw(self, context: Any) -> None:
        layout, b_layer = self.form(), context.view_layer
        for heading, items in (("Include", passes.PASSES), ("Cryptomatte", passes.MATTES)):
            column = layout.column(heading=heading, align=True)
            for item in items:
                label = item.film_name.removeprefix("cryptomatte_").replace("_", " ").title()
                b_holder = (
                    b_layer if hasattr(b_layer, item.toggle) else getattr(b_layer, "cycles", None)
                )
                if b_holder:
                    column.prop(b_holder, item.toggle, text=label)
        layout.prop(b_layer, "pass_cryptomatte_depth", text="Levels")


class VOXLUME_PT_layer_filter(Panel, bpy.types.Panel):
    bl_label = "Filter and Override"
    bl_context = "view_layer"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, b_layer = self.form(), context.view_layer
        column = layout.column(heading="Include", align=True)
        for name, label in _LAYER_SWITCHES.items():
            column.prop(b_layer, f"use_{name}", text=label)
        for name in ("material_override", "world_override", "samples"):
            layout.prop(b_layer, name)


CLASSES = (VOXLUME_PT_passes, VOXLUME_PT_layer_filter)
