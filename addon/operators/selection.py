# mypy: disable-error-code="valid-type"
"""Selects voxels and edits them, for scripts and for the buttons of the select tool."""

from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import EnumProperty, FloatVectorProperty, IntProperty

from vox_backend.base.errors import VoxlumeError
from vox_backend.worlds.selecting import NO_CELLS

from ..worlds.palette import color_to_store
from ..worlds.properties import brush_properties
from ..worlds.selection import Selection
from ..worlds.strokes import mirrors
from .mixins import OnVoxelObject


def _point(name: str, description: str = "In world space") -> Any:
    return FloatVectorProperty(name=name, description=description, subtype="XYZ")


def _of_the_brush(*names: str) -> dict[str, Any]:
    return {name: brush_properties()[name] for name in names}


class SelectionOperator(OnVoxelObject):
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def run(self, context: Any) -> Selection:
        raise NotImplementedError

    def execute(self: Any, context: Any) -> set[str]:
        try:
            warnings = self.run(context).warnings
        except VoxlumeError as error:
            self.report({"ERROR"}, f'"{context.object.name}": {error}')
            return {"CANCELLED"}
        for message in warnings:
            self.report({"WARNING"}, message)
        for b_area in context.screen.areas if context.screen else ():
            b_area.tag_redraw()
        return {"FINISHED"}


class VOXLUME_OT_select_voxels(SelectionOperator, bpy.types.Operator):
    """Select voxels of the active voxel object"""

    bl_idname = "voxlume.select_voxels"
    bl_label = "Select Voxels"

    by: EnumProperty(
        name="By",
        items=(
            ("ALL", "All", "Every voxel"),
            ("NONE", "None", "No voxel"),
            ("BOX", "Box", "All between two corners"),
            ("COLOR", "Color", "All that look like the one at a place"),
            ("PART", "Part", "All that are joined by faces to the one at a place"),
        ),
    )
    action: EnumProperty(
        name="Action", items=[(name, name.title(), "") for name in ("SET", "ADD", "SUBTRACT")]
    )
    location: _point("Location")
    end: _point("End", "The other corner of a box")

    def run(self, context: Any) -> Selection:
        start, end = np.array(self.location, float), np.array(self.end, float)
        selection = Selection(context.object, start, edits=True)
        cells = NO_CELLS if self.by == "NONE" else selection.find(self.by, start, end)
        selection.change(self.action, cells)
        return selection


class VOXLUME_OT_edit_selection(SelectionOperator, bpy.types.Operator):
    """Change the selected voxels of the active voxel object"""

    bl_idname = "voxlume.edit_selection"
    bl_label = "Edit Selected Voxels"

    action: EnumProperty(
        name="Action",
        items=(
            ("MOVE", "Move", "Move them by the offset"),
            ("COPY", "Copy", "Put a copy at the offset, and select that"),
            ("TURN", "Turn", "Turn them by quarters about the axis"),
            ("FLIP", "Flip", "Mirror them along the axis"),
            ("DELETE", "Delete", "Remove them"),
            ("RECOLOR", "Recolor", "Give them the colour"),
        ),
    )
    offset: _point("Offset", "In world space. It is rounded to whole voxels")
    axis: EnumProperty(name="Axis", items=[(name, name, "") for name in "XYZ"], default="Z")
    turns: IntProperty(name="Quarter Turns", default=1)
    __annotations__.update(_of_the_brush("color", "mirror"))

    @classmethod
    def description(cls, _context: Any, properties: Any) -> str:
        b_items = properties.bl_rna.properties["action"].enum_items
        return str(b_items[properties.action].description)

    def invoke(self, context: Any, _event: Any) -> set[str]:
        brush = context.window_manager.voxlume_brush
        self.color, self.mirror = brush.color, brush.mirror
        return self.execute(context)

    def run(self, context: Any) -> Selection:
        selection, signs = Selection(context.object, edits=True), mirrors(self)
        if not len(selection.cells):
            raise VoxlumeError("no voxels are selected")
        axis = np.eye(3)["XYZ".index(self.axis)]
        if self.action == "DELETE":
            selection.stamp("ERASE", signs)
        elif self.action == "RECOLOR":
            selection.stamp("PAINT", signs, color_to_store(context.object.data, self.color))
        elif self.action == "TURN":
            selection.transform(selection.turn(axis, self.turns), signs)
        elif self.action == "FLIP":
            selection.transform(selection.flip(axis), signs)
        else:
            shift = selection.shift(np.array(self.offset, float))
            selection.transform(shift, signs, copies=self.action == "COPY")
        return selection


class VOXLUME_OT_push_pull(SelectionOperator, bpy.types.Operator):
    """Pull a flat face of one colour out of the active voxel object, or push it in"""

    bl_idname = "voxlume.push_pull"
    bl_label = "Push or Pull"

    location: _point("Location", "Of a voxel in the face, in world space")
    normal: FloatVectorProperty(
        name="Normal", description="Where the face looks", default=(0, 0, 1), subtype="XYZ"
    )
    layers: IntProperty(name="Layers", description="Below 0, it is pushed in", default=1)
    __annotations__.update(_of_the_brush("mirror"))

    def run(self, context: Any) -> Selection:
        selection = Selection(context.object, point := np.array(self.location, float), edits=True)
        side = selection.step_along(np.array(self.normal, float))
        selection.extrude(selection.cell_at(point), side, self.layers, mirrors(self))
        return selection


CLASSES = (VOXLUME_OT_select_voxels, VOXLUME_OT_edit_selection, VOXLUME_OT_push_pull)
