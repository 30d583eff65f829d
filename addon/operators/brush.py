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
from vox_backend.worlds.world import World

from ..settings.scene import ENGINE_ID
from ..worlds import objects
from ..worlds.picking import pick
from ..worlds.properties import MODES, brush_properties
from ..worlds.reading import is_voxel_object, read_world
from .mixins import OnVoxelObject

_PIXELS_BETWEEN_RAYS = 2
_CORNERS = np.array(list(product((-1, 1), repeat=3)))
_BOX_EDGES = _CORNERS[
    [end for a in range(8) for bit in (1, 2, 4) if a & bit for end in (a, a - bit)]
]
_TURNS = np.repeat(np.arange(33), 2)[1:-1] * np.pi / 16
_CIRCLE = np.stack([np.cos(_TURNS), np.sin(_TURNS), 0 * _TURNS], axis=1)
_SPHERE_EDGES = np.concatenate([np.roll(_CIRCLE, axis, axis=1) for axis in range(3)])
_stroke_ground: list[World] = []
"""During a stroke, the world as it was before: the brush must not climb its own dabs."""


def _world_of(b_object: Any) -> World:
    return read_world(b_object.data, b_object.voxlume.snow, warn=lambda _: None)


class VOXLUME_OT_dab(OnVoxelObject, bpy.types.Operator):
    """Add, erase or paint voxels of the active voxel object at one place"""

    bl_idname = "voxlume.dab"
    bl_label = "Dab"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    location: FloatVectorProperty(name="Location", description="In world space", subtype="XYZ")
    mode: EnumProperty(name="Mode", items=MODES)
    __annotations__.update(brush_properties())

    def execute(self, context: Any) -> set[str]:
        b_object = context.object
        try:
            grid, local = _world_of(b_object).grid, objects.to_local(b_object) @ (*self.location, 1)
            cell = np.floor((local[None, :3] - grid.origin) / grid.voxel_size)
            objects.write_stroke(b_object, len(b_object.data.voxlume.edits), cell, self.mode, self)
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        return {"FINISHED"}


class VOXLUME_OT_brush(OnVoxelObject, bpy.types.Operator):
    """Draw on the active voxel object. Ctrl swaps Add and Erase, and Shift picks a colour"""

    bl_idname = "voxlume.brush"
    bl_label = "Voxel Stroke"
    bl_options: ClassVar = {"UNDO", "INTERNAL", "BLOCKING"}

    def invoke(self, context: Any, event: Any) -> set[str]:
        mode = "PICK" if event.shift else context.window_manager.voxlume_brush.mode
        self._mode = {"ADD": "ERASE", "ERASE": "ADD"}.get(mode, mode) if event.ctrl else mode
        self._index = len(context.object.data.voxlume.edits)
        self._centres: list[np.ndarray] = []
        self._pixel = np.array([event.mouse_region_x, event.mouse_region_y], float)
        if not self._follow(context, event):
            return {"CANCELLED"}
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type == "LEFTMOUSE" and event.value == "RELEASE":
            _stroke_ground.clear()
            return {"FINISHED" if self._centres else "CANCELLED"}
        if event.type in ("ESC", "RIGHTMOUSE"):
            self.cancel(context)
            return {"CANCELLED"}
        if event.type == "MOUSEMOVE" and not self._follow(context, event):
            return {"CANCELLED"}
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        _stroke_ground.clear()
        if self._centres and is_voxel_object(context.object):
            context.object.data.voxlume.edits.remove(self._index)
            objects.tag_edited(context.object)

    def _follow(self, context: Any, event: Any) -> bool:
        try:
            _stroke_ground[:] = _stroke_ground or [_world_of(context.object)]
            self._extend(context, np.array([event.mouse_region_x, event.mouse_region_y], float))
        except Exception as error:
            self.cancel(context)
            self.report({"ERROR"}, describe(error))
            return False
        return True

    def _extend(self, context: Any, pixel: np.ndarray) -> None:
        """Along the mouse's path on the screen, so that a stroke over an edge stays on surfaces."""
        brush, count = context.window_manager.voxlume_brush, len(self._centres)
        rays = int(np.abs(pixel - self._pixel).max()) // _PIXELS_BETWEEN_RAYS + 2
        picked = pick(
            context, context.object, _stroke_ground[0], np.linspace(self._pixel, pixel, rays)
        )
        self._pixel = pixel
        if self._mode == "PICK":
            if len(picked.colors):
                brush.color = objects.linear_color(picked.colors[-1])
            return
        for cell in picked.in_front if self._mode == "ADD" else picked.cells:
            if not self._centres or np.abs(cell - self._centres[-1]).max() > brush.radius / 4:
                self._centres.append(cell)
        if len(self._centres) > count:
            centres = np.array(self._centres)
            objects.write_stroke(context.object, self._index, centres, self._mode, brush)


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
        b_shading = getattr(context.space_data, "shading", None)
        if not is_voxel_object(context.object):
            layout.label(text="Select a voxel object", icon="INFO")
        elif context.engine != ENGINE_ID or (b_shading and b_shading.type != "RENDERED"):
            layout.label(text="Strokes show in Voxlume's Rendered mode", icon="INFO")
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
    """Of the voxel under the mouse, and of the brush round it. `mouse` is in the window."""
    b_object, b_region, brush = context.object, context.region, context.window_manager.voxlume_brush
    world, corner = (
        next(iter(_stroke_ground), None) or _world_of(b_object),
        (b_region.x, b_region.y),
    )
    picked = pick(context, b_object, world, mouse[None] - corner)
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
        @ world.grid.to_world
    )
    points = (np.concatenate(lines) + 0.5) @ to_screen[:, :3].T + to_screen[:, 3]
    points = points[np.repeat((points[:, 3].reshape(-1, 2) > 0).all(axis=1), 2)]
    pixels = (points[:, :2] / points[:, 3:] + 1) / 2 * (b_region.width, b_region.height) + corner
    shader = gpu.shader.from_builtin("UNIFORM_COLOR")
    for offset, shade in ((1, 0), (0, 1)):  # A dark line under a light one shows on any ground.
        shader.uniform_float("color", (shade, shade, shade, 1))
        batch_for_shader(shader, "LINES", {"pos": (pixels + offset).tolist()}).draw(shader)


CLASSES = (VOXLUME_OT_dab, VOXLUME_OT_brush)
