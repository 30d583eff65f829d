"""Refreshes the panels when a result arrives that Blender knows nothing of."""

import bpy


def redraw_panels() -> None:
    for window in bpy.context.window_manager.windows:
        for area in window.screen.areas:
            wanted = {"PROPERTIES": "WINDOW", "VIEW_3D": "UI"}.get(area.type)
            for region in area.regions:
                if region.type == wanted:
                    region.tag_redraw()
