# mypy: disable-error-code="valid-type"
"""The toolbar brush, and the same dab for scripts."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import EnumProperty, FloatVectorProperty, IntProperty

from vox_backend.base.errors import VoxlumeError, describe
from vox_backend.base.geometry import transformed
from vox_backend.base.srgb import SRGB_TO_LINEAR
from vox_backend.voxels.attributes import pack_colors, unpack_colors

from ..settings.scene import ENGINE_ID
from ..worlds import bursts
from ..worlds.objects import inverted
from ..worlds.palette import recolorings
from ..worlds.parts import is_voxel_object
from ..worlds.picking import on_plane, pick
from ..worlds.properties import MODES, brush_properties
from ..worlds.strokes import Stroke, brushable
from .brush_outline import Outline
from .mixins import OnVoxelObject

_PIXELS_BETWEEN_RAYS = 2
_strokes: list[Stroke] = []
_drags: list[Outline] = []
"""The stroke and the drag in progress. Each list has at most one."""
WHEEL = {"WHEELUPMOUSE": 1, "WHEELDOWNMOUSE": -1}


class VOXLUME_OT_dab(OnVoxelObject, bpy.types.Operator):
    """Add, erase or paint voxels of the active voxel object at one place, or between two"""

    bl_idname = "voxlume.dab"
    bl_label = "Dab"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    location: FloatVectorProperty(name="Location", description="In world space", subtype="XYZ")
    end: FloatVectorProperty(
        name="End", description="Of a line or a box. A fill adds toward it", subtype="XYZ"
    )
    mode: EnumProperty(name="Mode", items=MODES)
    __annotations__.update(brush_properties())

    def execute(self, context: Any) -> set[str]:
        b_object, is_deferred = context.object, bursts.is_deferring(context.object.data)
        try:
            to_local = inverted(b_object.matrix_world, b_object.name)
            end = self.end if self.properties.is_property_set("end") else self.location
            points = transformed(to_local, np.array([self.location, end]))
            stroke = Stroke(b_object, self.mode, self, is_settled=is_deferred)
            if self.stroke == "FREE":
                stroke.add(points[:1], np.array([stroke.nearest_part(points[0])], np.int64))
            else:
                stroke.add_figure(self.stroke, *points)
                stroke.warnings += ["There is no voxel at that place"] * stroke.is_empty
            if is_deferred:
                stroke.put_off_drawing()
            else:
                stroke.draw()
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        bursts.count_dab(b_object.data)
        for message in stroke.warnings:
            self.report({"WARNING"}, message)
        return {"FINISHED"}


class VOXLUME_OT_brush(OnVoxelObject, bpy.types.Operator):
    """Draw on the active voxel object. Ctrl swaps Add and Erase, and Shift picks a colour"""

    bl_idname = "voxlume.brush"
    bl_label = "Voxel Stroke"
    bl_options: ClassVar = {"UNDO", "INTERNAL", "BLOCKING"}

    def invoke(self, context: Any, event: Any) -> set[str]:
        self._mode, self._pixel = _mode_of(context, event), pixel_of(event)
        if self._mode != "PICK" and context.window_manager.voxlume_brush.stroke != "FREE":
            return {"PASS_THROUGH"}
        _strokes.clear()
        if not self._follow(context, event):
            return {"CANCELLED"}
        self._timer = context.window_manager.event_timer_add(0.05, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type == "LEFTMOUSE" and event.value == "RELEASE":
            context.window_manager.event_timer_remove(self._timer)
            if not _strokes:
                return {"CANCELLED"}
            (stroke := _strokes.pop()).draw()
            for message in stroke.warnings:
                self.report({"WARNING"}, message)
            return {"FINISHED"}
        is_moved = event.type == "MOUSEMOVE"
        if event.type in ("ESC", "RIGHTMOUSE") or (is_moved and not self._follow(context, event)):
            self.cancel(context)
            return {"CANCELLED"}
        shows_voxels = context.engine == ENGINE_ID and context.space_data.shading.type == "RENDERED"
        if _strokes and not shows_voxels:
            _strokes[0].draw_if_due()
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        context.window_manager.event_timer_remove(self._timer)
        if _strokes:
            _strokes.pop().take_back()

    def _follow(self, context: Any, event: Any) -> bool:
        try:
            self._extend(context, pixel_of(event))
        except Exception as error:
            if _strokes:
                _strokes.pop().take_back()
            self.report({"ERROR"}, describe(error))
            return False
        return True

    def _extend(self, context: Any, pixel: np.ndarray) -> None:
        """Extends the stroke along the mouse's screen path, so it stays on surfaces at edges."""
        b_object, brush = context.object, context.window_manager.voxlume_brush
        rays = int(np.abs(pixel - self._pixel).max()) // _PIXELS_BETWEEN_RAYS + 2
        pixels, self._pixel = np.linspace(self._pixel, pixel, rays), pixel
        adds = self._mode == "ADD"
        if not _strokes:  # A click beside the object changes nothing.
            colors = pick(context, b_object, brushable(b_object), pixels, adds=adds).colors
            if len(colors) and self._mode == "PICK":
                stored = int(pack_colors(colors[-1].astype(np.uint8)))
                shown = np.array([recolorings(b_object.data).get(stored, stored)], np.uint64)
                brush.color = SRGB_TO_LINEAR[unpack_colors(shown)[0]].tolist()
            if not len(colors) or self._mode == "PICK":
                return
            _strokes.append(Stroke(b_object, self._mode, brush))
        worlds = _strokes[0].worlds
        picked = pick(context, b_object, worlds, pixels, adds=adds)
        middles = (picked.in_front if adds else picked.cells) + 0.5
        matrices = np.array([placed.cells_to_mesh for placed in worlds])[picked.parts]
        points = np.einsum("nij,nj->ni", matrices[:, :3, :3], middles) + matrices[:, :3, 3]
        _strokes[0].add(points, picked.parts)


class VOXLUME_OT_drag(OnVoxelObject, bpy.types.Operator):
    """Drag a line or a box on the active voxel object, or fill joined voxels"""

    bl_idname = "voxlume.drag"
    bl_label = "Voxel Figure"
    bl_options: ClassVar = {"UNDO", "INTERNAL", "BLOCKING"}

    def invoke(self, context: Any, event: Any) -> set[str]:
        self._mode = _mode_of(context, event)
        self._kind = context.window_manager.voxlume_brush.stroke
        if self._mode == "PICK" or self._kind == "FREE":
            return {"PASS_THROUGH"}
        self._adds, self._height = self._mode == "ADD" and self._kind != "FILL", 0
        try:
            worlds, pixels = brushable(context.object), pixel_of(event)[None]
            picked = pick(context, context.object, worlds, pixels, adds=self._adds)
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        if not len(picked.cells):
            return {"CANCELLED"}
        world, cell, in_front = worlds[picked.parts[0]], picked.cells[0], picked.in_front[0]
        if self._kind == "FILL":
            return self._apply(context, Outline(world, cell, in_front))
        self._normal, self._reached = in_front - cell, in_front if self._adds else cell
        _drags[:] = [Outline(world, self._reached, self._reached)]
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type in ("ESC", "RIGHTMOUSE"):
            self.cancel(context)
            return {"CANCELLED"}
        if event.type == "LEFTMOUSE" and event.value == "RELEASE":
            context.workspace.status_text_set(None)
            return self._apply(context, _drags.pop())
        self._height += WHEEL.get(event.type, 0)
        if event.type == "MOUSEMOVE":
            self._follow(context, pixel_of(event)[None])
        end = self._reached + self._normal * (self._height if self._adds else -self._height)
        _drags[0] = replace(_drags[0], end=end)
        sides = " × ".join(f"{side:.0f}" for side in np.abs(end - _drags[0].start) + 1)
        context.workspace.status_text_set(f"{sides} voxels. Wheel: height. Esc: cancel")
        context.region.tag_redraw()
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        _drags.clear()
        context.workspace.status_text_set(None)

    def _follow(self, context: Any, pixels: np.ndarray) -> None:
        """Moves the drag's end. Off the voxels, it stays level with the face that it began on."""
        drag, axis = _drags[0], int(np.abs(self._normal).argmax())
        picked = pick(context, context.object, [drag.world], pixels)
        if len(picked.cells):
            self._reached = (picked.in_front if self._adds else picked.cells)[0]
            return
        level = drag.start[axis] + ((self._normal[axis] > 0) != self._adds)
        cell = np.floor(on_plane(context, context.object, drag.world, pixels, axis, level)[0])
        cell[axis] = drag.start[axis]
        if np.isfinite(cell).all():
            self._reached = cell

    def _apply(self, context: Any, drag: Outline) -> set[str]:
        points = transformed(drag.world.cells_to_mesh, np.array([drag.start, drag.end]) + 0.5)
        try:
            stroke = Stroke(context.object, self._mode, context.window_manager.voxlume_brush)
            stroke.add_figure(self._kind, *points)
            stroke.draw()
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        for message in stroke.warnings:
            self.report({"WARNING"}, message)
        return {"FINISHED"}


class VOXLUME_OT_use_color(OnVoxelObject, bpy.types.Operator):
    """Draw with this colour"""

    bl_idname = "voxlume.use_color"
    bl_label = "Use Color"
    bl_options: ClassVar = {"INTERNAL"}

    slot: IntProperty(min=0)

    def execute(self, context: Any) -> set[str]:
        for b_slot in context.object.material_slots[self.slot : self.slot + 1]:
            if b_slot.material:
                context.window_manager.voxlume_brush.color = b_slot.material.diffuse_color[:3]
                context.object.active_material_index = self.slot
        take_up_brush(context)
        return {"FINISHED"}


class BrushTool(bpy.types.WorkSpaceTool):
    bl_space_type = "VIEW_3D"
    bl_context_mode = "OBJECT"
    bl_idname = "voxlume.brush_tool"
    bl_label = "Voxel Brush"
    bl_description = "Add, erase and paint the voxels of a voxel object"
    bl_icon = "ops.sculpt.border_mask"
    bl_cursor = "PAINT_CROSS"
    bl_keymap = tuple(
        (name, {"type": "LEFTMOUSE", "value": "PRESS", "any": True}, None)
        for name in ("voxlume.brush", "voxlume.drag")
    )

    @staticmethod
    def draw_settings(context: Any, layout: Any, _tool: Any) -> None:
        brush = context.window_manager.voxlume_brush
        if not is_voxel_object(context.object):
            layout.label(text="Select a voxel object", icon="INFO")
        layout.row().prop(brush, "mode", expand=True)
        layout.prop(brush, "color", text="")
        layout.row().prop(brush, "stroke", expand=True)
        draw_mirrors(layout, brush)
        if brush.stroke in ("FREE", "LINE"):
            layout.prop(brush, "radius")
            layout.prop(brush, "shape", text="")

    @staticmethod
    def draw_cursor(context: Any, _tool: Any, xy: Any) -> None:
        if is_voxel_object(context.object) and context.region_data:
            with suppress(VoxlumeError):  # The render, or a stroke, reports it.
                pixel = np.array(xy, float) - (context.region.x, context.region.y)
                if outline := _drags[0] if _drags else _outline_at(context, pixel):
                    outline.draw(context)


def draw_mirrors(layout: Any, brush: Any) -> None:
    row = layout.row(align=True)
    row.label(icon="MOD_MIRROR")
    for index, axis in enumerate("XYZ"):
        row.prop(brush, "mirror", index=index, text=axis, toggle=True)


def _outline_at(context: Any, pixel: np.ndarray) -> Outline | None:
    b_object, brush = context.object, context.window_manager.voxlume_brush
    worlds = _strokes[0].worlds if _strokes else brushable(b_object)
    adds = brush.mode == "ADD" and brush.stroke != "FILL"
    picked = pick(context, b_object, worlds, pixel[None], adds=adds)
    if not len(picked.cells):
        return None
    cell = (picked.in_front if adds else picked.cells)[0]
    return Outline(worlds[picked.parts[0]], cell, cell, picked.floor_axis)


def pixel_of(event: Any) -> np.ndarray:
    return np.array([event.mouse_region_x, event.mouse_region_y], float)


def _mode_of(context: Any, event: Any) -> str:
    mode = "PICK" if event.shift else str(context.window_manager.voxlume_brush.mode)
    return {"ADD": "ERASE", "ERASE": "ADD"}.get(mode, mode) if event.ctrl else mode


def take_up_brush(context: Any) -> None:
    if context.area and context.area.type == "VIEW_3D" and not bpy.app.background:
        bpy.ops.wm.tool_set_by_id(name=BrushTool.bl_idname)


CLASSES = (VOXLUME_OT_dab, VOXLUME_OT_brush, VOXLUME_OT_drag, VOXLUME_OT_use_color)
