"""What all panels share."""

import textwrap
from typing import Any

from ..settings.scene import ENGINE_ID

_PIXELS_PER_CHARACTER = 6.5


class Panel:
    layout: Any
    bl_space_type = "PROPERTIES"
    bl_region_type = "WINDOW"
    bl_context = "render"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(context.engine == ENGINE_ID)

    def form(self) -> Any:
        self.layout.use_property_split = True
        self.layout.use_property_decorate = False
        return self.layout


class Sidebar(Panel):
    bl_space_type = "VIEW_3D"
    bl_region_type = "UI"
    bl_context = ""
    bl_category = "Voxlume"


def paragraph(layout: Any, text: str, icon: str, width: float, context: Any) -> None:
    """Draws text wrapped to `width` pixels, since a label does not wrap by itself."""
    characters = (width / context.preferences.system.ui_scale - 80) / _PIXELS_PER_CHARACTER
    lines = layout.column(align=True)
    lines.alert, lines.scale_y = icon == "CANCEL", 0.8
    for index, line in enumerate(textwrap.wrap(text, max(int(characters), 12))):
        lines.label(text=line, icon="BLANK1" if index else icon, translate=False)
