"""The operators that work on the whole scene."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import bpy

from vox_backend.base.errors import VoxlumeError

from ..blender import versions
from ..blender.redraw import redraw_panels
from ..demo.island import add_demo_scene
from ..nodes import bake
from ..render import viewport
from ..render.build import Build
from ..render.session import session
from ..settings.resolved import fit_rule
from ..shot.fitting import size_as_rendered
from .task import Task, end_modal


class VOXLUME_OT_build(Task):
    """Voxelize the current frame and show its statistics. The next render reuses the voxels"""

    bl_idname = "voxlume.build"
    bl_label = "Build"
    is_passive = True

    def prepare(self, context: Any) -> Callable[[], Any]:
        return Build(context.evaluated_depsgraph_get()).run

    def finish(self, context: Any, result: Any) -> None:
        viewport.refit_all(context.scene)
        self.report({"INFO"}, f"Built {result.voxel_count:,} voxels")


class VOXLUME_OT_clear(bpy.types.Operator):
    """Free the voxels that are kept between renders, and try a GPU again that has failed"""

    bl_idname = "voxlume.clear"
    bl_label = "Clear"

    def execute(self, _context: Any) -> set[str]:
        session.clear()
        if library := versions.denoise_library():
            library.reconsider_gpu()
        redraw_panels()
        return {"FINISHED"}


class VOXLUME_OT_fit_voxel_size(bpy.types.Operator):
    """Store the fitted size as Voxel Size, so that it stays when the camera or the scene changes"""

    bl_idname = "voxlume.fit_voxel_size"
    bl_label = "Fit Voxel Size"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def execute(self, context: Any) -> set[str]:
        try:
            size = _fitted_size(context)
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        if size is None:
            self.report({"WARNING"}, "The scene has no visible mesh to fit")
            return {"CANCELLED"}
        context.scene.voxlume.voxel_size = size
        return {"FINISHED"}


class VOXLUME_OT_add_demo_scene(bpy.types.Operator):
    """Add an animated island as a new scene, and switch to it. Your own scenes stay as they are"""

    bl_idname = "voxlume.add_demo_scene"
    bl_label = "Add Demo Scene"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def execute(self, context: Any) -> set[str]:
        b_scene = add_demo_scene()
        (context.window or context.window_manager.windows[0]).scene = b_scene
        if context.region_data and context.space_data.type == "VIEW_3D":
            context.region_data.view_perspective = "CAMERA"
        return {"FINISHED"}


class VOXLUME_OT_bake_materials(bpy.types.Operator):
    """Bake the colours of materials with unsupported nodes, onto a new UV map of each mesh"""

    bl_idname = "voxlume.bake_materials"
    bl_label = "Bake with Cycles"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        cls.poll_message_set("Baking needs Object Mode")
        return bool(context.mode == "OBJECT")

    def execute(self, context: Any) -> set[str]:
        if not self._plan(context):
            return {"CANCELLED"}
        while self._pending:
            self._bake_next()
        return self._finish()

    def invoke(self, context: Any, _event: Any) -> set[str]:
        if not self._plan(context):
            return {"CANCELLED"}
        self._timer = context.window_manager.event_timer_add(0.05, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type == "ESC" or not self._pending:
            self.cancel(context)
            return self._finish()
        if event.type == "TIMER":
            self._bake_next()
        context.workspace.status_text_set(f"Baking: {len(self._pending)} left. Press Esc to stop")
        return {"RUNNING_MODAL"}

    def cancel(self, context: Any) -> None:
        end_modal(context, self._timer)

    def _plan(self, context: Any) -> bool:
        """Lists the objects to bake and finds their voxel size. Returns whether that worked."""
        self._pending, self._baked = bake.objects_to_bake(context.view_layer), 0
        try:
            if self._pending:  # A fit may read many frames.
                self._voxel_size = context.scene.voxlume.voxel_size or _fitted_size(context) or 1
        except VoxlumeError as error:
            self.report({"ERROR"}, str(error))
            return False
        return True

    def _bake_next(self) -> None:
        try:
            bake.bake(self._pending.pop(), self._voxel_size)
            self._baked += 1
        except VoxlumeError as error:
            self.report({"WARNING"}, str(error))

    def _finish(self) -> set[str]:
        self.report({"INFO"}, f"Baked {self._baked} object{'s' * (self._baked != 1)}")
        return {"FINISHED" if self._baked else "CANCELLED"}


class VOXLUME_OT_free_bake(bpy.types.Operator):
    """Remove the baked images and their UV map from the active object"""

    bl_idname = "voxlume.free_bake"
    bl_label = "Free Bake"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(context.object and context.object.voxlume.baked_color)

    def execute(self, context: Any) -> set[str]:
        bake.free_bake(context.object)
        return {"FINISHED"}


def _fitted_size(context: Any) -> float | None:
    return size_as_rendered(context, replace(fit_rule(context.scene), voxel_size=0))


CLASSES = (
    VOXLUME_OT_build,
    VOXLUME_OT_clear,
    VOXLUME_OT_fit_voxel_size,
    VOXLUME_OT_add_demo_scene,
    VOXLUME_OT_bake_materials,
    VOXLUME_OT_free_bake,
)
