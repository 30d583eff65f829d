"""The toolbar's tool that selects voxels, drags them, and pushes or pulls a face."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, ClassVar

import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed
from vox_backend.worlds.flood import flooded
from vox_backend.worlds.selecting import NO_CELLS, creases, is_among, voxels_within

from ..blender import lifetime
from ..worlds.objects import PlacedWorld
from ..worlds.parts import is_voxel_object, matrix_of, parts_of
from ..worlds.picking import on_plane, pick
from ..worlds.reading import read_world
from ..worlds.selection import Selection, cells_in, mirror_maps
from ..worlds.strokes import brushable, mirrors
from .brush import WHEEL, draw_mirrors, pixel_of
from .selection import SelectionOperator

_CLICK_PIXELS = 4
_SELECTED, _PREVIEWED = (0.2, 1, 1, 1), (1, 1, 1, 1)
_previews: list[Callable[[Any], None]] = []
"""Draws the drag in progress, if there is one."""


class VOXLUME_OT_select_drag(SelectionOperator, bpy.types.Operator):
    """Select voxels, move the selected ones, or push or pull a face"""

    bl_idname = "voxlume.select_drag"
    bl_label = "Select or Move Voxels"
    bl_options: ClassVar = {"UNDO", "INTERNAL", "BLOCKING"}

    def invoke(self, context: Any, event: Any) -> set[str]:
        self._kind, self._start = context.window_manager.voxlume_brush.select_by, pixel_of(event)
        self._action = "ADD" if event.shift else "SUBTRACT" if event.ctrl else "SET"
        self._end, self._lift, self._steps = self._start, 0, np.zeros(3, np.int64)
        try:
            self._take_hold(context)
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        if self._kind == "FACE" and self._cell is None:
            return {"CANCELLED"}
        if self._kind in ("COLOR", "PART"):
            return self.execute(context)
        _previews[:] = [self._draw]
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def _take_hold(self, context: Any) -> None:
        b_object, worlds = context.object, brushable(context.object)
        picked = pick(context, b_object, worlds, self._start[None])
        self._cell = self._point = None
        if not len(picked.cells):
            return
        self._placed, self._cell = worlds[picked.parts[0]], picked.cells[0].astype(np.int64)
        self._side = picked.in_front[0] - self._cell
        self._to_world = np.array(b_object.matrix_world) @ self._placed.cells_to_mesh
        self._point = transformed(self._to_world, self._cell[None] + 0.5)[0]
        if self._kind == "FACE":
            self._lines = creases(flooded(self._placed.world, self._cell, self._side))
            return
        cells = Selection(b_object, self._point, edits=False).cells
        if self._action == "SET" and is_among(self._cell[None], cells)[0]:
            self._kind, self._lines = "MOVE", creases(cells)

    def modal(self, context: Any, event: Any) -> set[str]:
        context.region.tag_redraw()
        if event.type in ("ESC", "RIGHTMOUSE"):
            self.cancel(context)
            return {"CANCELLED"}
        if event.type == "LEFTMOUSE" and event.value == "RELEASE":
            self.cancel(context)
            self._copies, is_idle = event.ctrl, self._kind != "BOX" and not self._steps.any()
            return {"CANCELLED"} if is_idle else self.execute(context)
        self._end, self._lift = pixel_of(event), self._lift + WHEEL.get(event.type, 0)
        if self._kind == "FACE":
            self._steps = self._side * self._layers(context)
            context.workspace.status_text_set(f"{self._steps @ self._side} layers. Esc: cancel")
        elif self._kind == "MOVE":
            self._steps = self._slide(context) + self._side * self._lift
            text = f"By {self._steps.tolist()}. Wheel: out and in. Ctrl: copy. Esc: cancel"
            context.workspace.status_text_set(text)
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        _previews.clear()
        context.workspace.status_text_set(None)

    def _slide(self, context: Any) -> np.ndarray:
        """The cells by which the mouse has moved in the plane of the face that it took hold of."""
        assert self._cell is not None
        axis, pixels = int(np.abs(self._side).argmax()), np.array([self._start, self._end])
        level = self._cell[axis] + (self._side[axis] > 0)
        start, end = on_plane(context, context.object, self._placed, pixels, axis, level)
        return np.asarray(np.rint(np.nan_to_num(end - start).clip(-1e5, 1e5)).astype(np.int64))

    def _layers(self, context: Any) -> int:
        """The cells by which the mouse has moved along the face's normal."""
        assert self._cell is not None
        ends = np.array([self._cell, self._cell + self._side], float) + 0.5
        inner, outer = np.nan_to_num(_pixels(context, self._to_world, ends))
        # Where the face is seen head on, up is out.
        way = outer - inner if np.linalg.norm(outer - inner) > 1 else np.array([0, 10], float)
        return int(self._lift + np.rint((self._end - self._start) @ way / (way @ way)))

    def run(self, context: Any) -> Selection:
        selection = Selection(context.object, self._point, edits=True)
        signs = mirrors(context.window_manager.voxlume_brush)
        if self._kind == "BOX" and np.abs(self._end - self._start).max() > _CLICK_PIXELS:
            cells = voxels_within(selection.world, None)[0]
            pixels = _pixels(context, selection.cells_to_world, cells + 0.5)
            low, high = np.sort([self._start, self._end], axis=0)
            selection.change(self._action, cells[((low <= pixels) & (pixels <= high)).all(axis=1)])
        elif self._point is None:
            selection.change(self._action, NO_CELLS)
        elif self._kind == "MOVE":
            shift = selection.shift(self._to_world[:3, :3] @ self._steps)
            selection.transform(shift, signs, copies=self._copies)
        elif self._kind == "FACE":
            side = selection.step_along(self._to_world[:3, :3] @ self._side)
            layers = int(self._steps @ self._side)
            selection.extrude(selection.cell_at(self._point), side, layers, signs)
        else:
            selection.change(self._action, selection.find(self._kind, self._point, self._point))
        return selection

    def _draw(self, context: Any) -> None:
        if self._kind != "BOX":
            _draw_outline(
                context, self._placed.cells_to_mesh, self._lines + self._steps, _PREVIEWED
            )
            return
        (left, bottom), (right, top) = self._start, self._end
        corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)], float)
        _draw_lines(np.roll(corners.repeat(2, axis=0), 1, axis=0), _PREVIEWED)


def _pixels(context: Any, to_world: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Projects (n, 3) points into the region. Those behind the eye are NaN."""
    matrix = np.array(context.region_data.perspective_matrix) @ to_world
    clip = np.einsum("ij,nj->ni", matrix[:, :3], points) + matrix[:, 3]
    depths = np.where(clip[:, 3:] > 0, clip[:, 3:], np.nan)
    return np.asarray(
        (clip[:, :2] / depths + 1) / 2 * (context.region.width, context.region.height)
    )


def _draw_lines(pixels: np.ndarray, color: tuple[float, ...]) -> None:
    shader = gpu.shader.from_builtin("UNIFORM_COLOR")
    ends = pixels.reshape(-1, 4)
    ends = ends[np.isfinite(ends).all(axis=1)].reshape(-1, 2).astype(np.float32)
    for offset, shade in ((1, (0, 0, 0, 1)), (0, color)) if len(ends) else ():
        shader.uniform_float("color", shade)
        batch_for_shader(shader, "LINES", {"pos": ends + np.float32(offset)}).draw(shader)


def _draw_outline(
    context: Any, cells_to_mesh: np.ndarray, lines: np.ndarray, color: tuple[float, ...]
) -> None:
    to_world = np.array(context.object.matrix_world) @ cells_to_mesh
    for mirror in mirror_maps(cells_to_mesh, mirrors(context.window_manager.voxlume_brush)):
        _draw_lines(_pixels(context, to_world @ mirror, lines), color)


@lru_cache(maxsize=2)
def _outline_of(stored: str) -> np.ndarray:
    return creases(cells_in(stored))


def _draw_overlay() -> None:
    context = bpy.context
    b_tool = context.workspace.tools.from_space_view3d_mode(context.mode)
    if not b_tool or b_tool.idname != SelectTool.bl_idname or not is_voxel_object(context.object):
        return
    with suppress(VoxlumeError):  # An edit, or the render, reports it.
        for b_part in (b for b in parts_of(context.object.data) if b.selection and b.face_count):
            # The faces of a lone part tell where it is, even after its transform was applied.
            worlds = brushable(context.object)
            placed = PlacedWorld(read_world(b_part), matrix_of(b_part)) if worlds[1:] else worlds[0]
            _draw_outline(context, placed.cells_to_mesh, _outline_of(b_part.selection), _SELECTED)
        for draw in _previews:
            draw(context)


class SelectTool(bpy.types.WorkSpaceTool):
    bl_space_type = "VIEW_3D"
    bl_context_mode = "OBJECT"
    bl_idname = "voxlume.select_tool"
    bl_label = "Voxel Select"
    bl_description = "Select and move the voxels of a voxel object, and push or pull its faces"
    bl_icon = "ops.transform.shear"
    bl_keymap = (
        ("voxlume.select_drag", {"type": "LEFTMOUSE", "value": "PRESS", "any": True}, None),
        *(
            (
                "voxlume.edit_selection",
                {"type": key, "value": "PRESS"},
                {"properties": [("action", "DELETE")]},
            )
            for key in ("X", "DEL")
        ),
    )

    @staticmethod
    def draw_settings(context: Any, layout: Any, _tool: Any) -> None:
        brush = context.window_manager.voxlume_brush
        if not is_voxel_object(context.object):
            layout.label(text="Select a voxel object", icon="INFO")
        layout.row().prop(brush, "select_by", expand=True)
        draw_mirrors(layout, brush)
        for action in ("TURN", "FLIP"):
            row = layout.row(align=True)
            row.label(text=action.title())
            for axis in "XYZ":
                button = row.operator("voxlume.edit_selection", text=axis)
                button.action, button.axis = action, axis
        row = layout.row(align=True)
        row.prop(brush, "color", text="")
        row.operator("voxlume.edit_selection", text="Recolor").action = "RECOLOR"
        layout.operator("voxlume.edit_selection", text="Delete").action = "DELETE"


def attach() -> None:
    handler = bpy.types.SpaceView3D.draw_handler_add(_draw_overlay, (), "WINDOW", "POST_PIXEL")
    lifetime.on_disable(bpy.types.SpaceView3D.draw_handler_remove, handler, "WINDOW")
    lifetime.on_disable(_previews.clear)


CLASSES = (VOXLUME_OT_select_drag,)
