"""The operators under bpy.ops.voxlume."""

import threading
from typing import Any, ClassVar

import bpy

from vox_backend.scene.fit import fit_voxel_size

from .. import caches, viewport
from ..build import Build
from ..demo.island import add_demo_scene
from ..sync.scene import SceneSync
from .redraw import redraw_panels


class VOXLUME_OT_build(bpy.types.Operator):
    """Voxelize the current frame and show its statistics. The next render reuses the voxels"""

    bl_idname = "voxlume.build"
    bl_label = "Build"

    def execute(self, context: Any) -> set[str]:
        self._build = Build(context.evaluated_depsgraph_get())
        self._build.run()
        return self._finish(context)

    def invoke(self, context: Any, _event: Any) -> set[str]:
        self._build = Build(context.evaluated_depsgraph_get())
        self._thread = threading.Thread(target=self._build.run, name="voxlume-build")
        self._thread.start()
        self._timer = context.window_manager.event_timer_add(0.05, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[str]:
        if event.type == "ESC" or not self._thread.is_alive():
            self.cancel(context)
            return self._finish(context)
        context.workspace.status_text_set(f"{self._build.status}. Press Esc to cancel")
        return {"PASS_THROUGH"}

    def cancel(self, context: Any) -> None:
        self._build.is_cancelled = True
        self._thread.join()
        context.window_manager.event_timer_remove(self._timer)
        if context.workspace:
            context.workspace.status_text_set(None)

    def _finish(self, context: Any) -> set[str]:
        report = self._build.report
        redraw_panels()
        if report is None or report.statistics is None:
            self.report({"ERROR" if report else "INFO"}, report.error if report else "Cancelled")
            return {"CANCELLED"}
        viewport.refit_all(context.scene)
        for message in report.warnings:
            self.report({"WARNING"}, message)
        self.report({"INFO"}, f"Built {report.statistics.voxel_count:,} voxels")
        return {"FINISHED"}


class VOXLUME_OT_clear(bpy.types.Operator):
    """Free the voxels that are kept between renders"""

    bl_idname = "voxlume.clear"
    bl_label = "Clear"

    def execute(self, _context: Any) -> set[str]:
        caches.clear()
        redraw_panels()
        return {"FINISHED"}


class VOXLUME_OT_fit_voxel_size(bpy.types.Operator):
    """Set Voxel Size from Resolution and the scene as it is now. It then stays as the scene grows"""

    bl_idname = "voxlume.fit_voxel_size"
    bl_label = "Fit Voxel Size"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    def execute(self, context: Any) -> set[str]:
        scene, _ = SceneSync({}).read(context.evaluated_depsgraph_get())
        size = fit_voxel_size(scene.bodies, context.scene.voxlume.resolution)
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


CLASSES = (VOXLUME_OT_build, VOXLUME_OT_clear, VOXLUME_OT_fit_voxel_size, VOXLUME_OT_add_demo_scene)
