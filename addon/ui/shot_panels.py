"""The panel that leads from a model to a picture. It shows under every engine."""

from typing import Any

import bpy

from ..staging.looks import LOOKS
from .layout import Panel, Sidebar


class _Shot:
    layout: Any
    bl_label = "Shot"

    def draw(self, context: Any) -> None:
        # The operator keeps its last choices, so the view and the turntable show those.
        last = context.window_manager.operator_properties_last("voxlume.set_up_shot")
        button = self.layout.row()
        button.scale_y = 1.4
        button.operator("voxlume.set_up_shot", icon="OUTLINER_OB_CAMERA")
        looks = self.layout.grid_flow(row_major=True, columns=2, even_columns=True, align=True)
        for key, look in LOOKS.items():
            looks.operator("voxlume.set_up_shot", text=look.label).look = key
        self.layout.row().prop(last, "view", expand=True)
        self.layout.prop(last, "turntable")
        self.layout.operator("voxlume.render_sprites", icon="IMGDISPLAY")


class VOXLUME_PT_shot(_Shot, Panel, bpy.types.Panel):
    pass


class VOXLUME_PT_sidebar_shot(_Shot, Sidebar, bpy.types.Panel):
    @classmethod
    def poll(cls, context: Any) -> bool:
        return True


CLASSES = (VOXLUME_PT_shot, VOXLUME_PT_sidebar_shot)
