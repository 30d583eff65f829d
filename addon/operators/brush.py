# mypy: disable-error-code="valid-type"
"""The toolbar brush, and the same dab for scripts."""

from contextlib import suppress
from itertools import product
from typing import Any, ClassVar

import bpy
import gpu
import numpy as np
from bpy.props import EnumProperty, FloatVectorProperty
from gpu_extras.batch import batch_for_shader

from vox_backend.errors import VoxlumeError, describe
from vox_backend.geometry import transformed
from vox_backend.srgb import SRGB_TO_LINEAR

from ..settings.scene import ENGINE_ID
from ..worlds import bursts
from ..worlds.objects import inverted
from ..worlds.parts import is_voxel_object
from ..worlds.picking import pick
from ..worlds.properties import MODES, brush_properties
from ..worlds.strokes import Stroke, brushable
from .mixins import OnVoxelObject

_PIXELS_BETWEEN_RAYS = 2
_CORNERS = np.array(list(product((-1, 1), repeat=3)), np.int64)
_BOX_EDGES = _CORNERS[
    [end for a in range(8) for bit in (1, 2, 4) if a & bit for end in (a, a - bit)]
]
_TURNS = np.repeat(np.arange(33, dtype=np.int64), 2)[1:-1] * np.pi / 16
_CIRCLE = np.stack([np.cos(_TURNS), np.sin(_TURNS), 0 * _TURNS], axis=1)
_SPHERE_EDGES = np.concatenate([np.roll(_CIRCLE, axis, axis=1) for axis in range(3)])
_strokes: list[Stroke] = []
"""The one that is being made, if any."""


class VOXLUME_OT_dab(OnVoxelObject, bpy.types.Operator):
    """Add, erase or paint voxels of the active voxel object at one place"""

    bl_idname = "voxlume.dab"
    bl_label = "Dab"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    location: FloatVectorProperty(name="Location", description="In world space", subtype="XYZ")
    mode: EnumProperty(name="Mode", items=MODES)
    __annotations__.update(brush_properties())

    def execute(self, context: Any) -> set[str]:
        b_object, is_deferred = context.object, bursts.is_deferring(context.object.data)
        try:
            to_local = inverted(b_object.matrix_world, b_object.name)
            points = transformed(to_local, np.array([self.location]))
            stroke = Stroke(b_object, self.mode, self, is_settled=is_deferred)
            stroke.add(points, np.array([stroke.nearest_part(points[0])], np.int64))
            if is_deferred:
                stroke.put_off_drawing()
            else:
                stroke.draw()
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        bursts.count_dab(b_object.data)
        if bpy.app.background and not is_deferred and bursts.is_deferring(b_object.data):
            self.report(
                {"INFO"},
                f'The faces of "{b_object.name}" will show further dabs at the next other change, '
                "save or render, or after Update Stand-in",
            )
        for message in stroke.warnings:
            self.report({"WARNING"}, message)
        return {"FINISHED"}


class VOXLUME_OT_brush(OnVoxelObject, bpy.types.Operator):
    """Draw on the active voxel object. Ctrl swaps Add and Erase, and Shift picks a colour"""

    bl_idname = "voxlume.brush"
    bl_label = "Voxel Stroke"
    bl_options: ClassVar = {"UNDO", "INTERNAL", "BLOCKING"}

    def invoke(self, context: Any, event: Any) -> set[str]:
        mode = "PICK" if event.shift else context.window_manager.voxlume_brush.mode
        self._mode = {"ADD": "ERASE", "ERASE": "ADD"}.get(mode, mode) if event.ctrl else mode
        self._pixel = np.array([event.mouse_region_x, event.mouse_region_y], float)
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
            self._extend(context, np.array([event.mouse_region_x, event.mouse_region_y], float))
        except Exception as error:
            if _strokes:
                _strokes.pop().take_back()
            self.report({"ERROR"}, describe(error))
            return False
        return True

    def _extend(self, context: Any, pixel: np.ndarray) -> None:
        """Along the mouse's path on the screen, so that a stroke over an edge stays on surfaces."""
        b_object, brush = context.object, context.window_manager.voxlume_brush
        rays = int(np.abs(pixel - self._pixel).max()) // _PIXELS_BETWEEN_RAYS + 2
        pixels, self._pixel = np.linspace(self._pixel, pixel, rays), pixel
        if not _strokes:  # A click beside the object changes nothing.
            colors = pick(context, b_object, brushable(b_object), pixels).colors
            if len(colors) and self._mode == "PICK":
                brush.color = SRGB_TO_LINEAR[colors[-1]].tolist()
            if not len(colors) or self._mode == "PICK":
                return
            _strokes.append(Stroke(b_object, self._mode, brush))
        worlds = _strokes[0].worlds
        picked = pick(context, b_object, worlds, pixels)
        middles = (picked.in_front if self._mode == "ADD" else picked.cells) + 0.5
        matrices = np.array([placed.cells_to_mesh for placed in worlds])[picked.parts]
        points = np.einsum("nij,nj->ni", matrices[:, :3, :3], middles) + matrices[:, :3, 3]
        _strokes[0].add(points, picked.parts)


class BrushTool(bpy.types.WorkSpaceTool):
    bl_space_type = "VIEW_3D"
    bl_context_mode = "OBJECT"
    bl_idname = "voxlume.brush_tool"
    bl_label = "Voxel Brush"
    bl_description = "Add, erase and paint the voxels of a voxel object"
    bl_icon = "ops.sculpt.border_mask"
    bl_cursor = "PAINT_CROSS"
    bl_keymap = (("voxlume.brush", {"type": "LEFTMOUSE", "value": "PRESS", "any": True}, None),)

    @staticmethod
    def draw_settings(context: Any, layout: Any, _tool: Any) -> None:
        brush = context.window_manager.voxlume_brush
        if not is_voxel_object(context.object):
            layout.label(text="Select a voxel object", icon="INFO")
        layout.row().prop(brush, "mode", expand=True)
        layout.row().prop(brush, "shape", expand=True)
        layout.prop(brush, "radius")
        layout.prop(brush, "color", text="")

    @staticmethod
    def draw_cursor(context: Any, _tool: Any, xy: Any) -> None:
        if is_voxel_object(context.object) and context.region_data:
            with suppress(VoxlumeError):  # The render, or a stroke, reports it.
                _draw_outline(context, np.array(xy, float))


def _draw_outline(context: Any, mouse: np.ndarray) -> None:
    """Draws the voxel under the mouse, and the brush round it. `mouse` is in the window."""
    b_object, b_region, brush = context.object, context.region, context.window_manager.voxlume_brush
    worlds, corner = (
        _strokes[0].worlds if _strokes else brushable(b_object),
        (b_region.x, b_region.y),
    )
    picked = pick(context, b_object, worlds, mouse[None] - corner)
    if not len(picked.cells):
        return
    lines = [picked.cells[0] + 0.5 * _BOX_EDGES]
    if brush.mode != "PICK":
        centre = (picked.in_front if brush.mode == "ADD" else picked.cells)[0]
        lines.append(
            centre + (brush.radius + 0.5) * (_BOX_EDGES if brush.shape == "BOX" else _SPHERE_EDGES)
        )
    to_screen = (
        np.array(context.region_data.perspective_matrix @ b_object.matrix_world)
        @ worlds[picked.parts[0]].cells_to_mesh
    )
    points = (np.concatenate(lines) + 0.5) @ to_screen[:, :3].T + to_screen[:, 3]
    points = points[np.repeat((points[:, 3].reshape(-1, 2) > 0).all(axis=1), 2)]
    pixels = (points[:, :2] / points[:, 3:] + 1) / 2 * (b_region.width, b_region.height) + corner
    shader = gpu.shader.from_builtin("UNIFORM_COLOR")
    for offset, shade in ((1, 0), (0, 1)):  # A dark line under a light one shows on any ground.
        shader.uniform_float("color", (shade, shade, shade, 1))
        batch_for_shader(shader, "LINES", {"pos": (pixels + offset).tolist()}).draw(shader)


CLASSES = (VOXLUME_OT_dab, VOXLUME_OT_brush)
