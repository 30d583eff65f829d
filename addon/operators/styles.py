"""The operators for an object's own voxel settings."""

import math
from typing import Any, ClassVar

import bpy

from ..blender.versions import own_curves
from ..settings.objects import STYLE_SETTINGS
from ..timeline import keys, timeline

_BUILDING_SHARE = 0.8  # Of the frames. In the rest, one can look at the whole.
_SHATTER_SECONDS = 2


class _OnObject:
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return context.object is not None


class VOXLUME_OT_copy_settings(_OnObject, bpy.types.Operator):
    """Give the selected objects the active one's voxel settings, with their keys"""

    bl_idname = "voxlume.copy_settings"
    bl_label = "Copy to Selected"

    def execute(self, context: Any) -> set[str]:
        b_others = [b for b in context.selected_objects if b != context.object]
        for b_other in b_others:
            if b_other.library:
                self.report({"WARNING"}, f'"{b_other.name}" is linked, and stays as it is')
                continue
            for name in STYLE_SETTINGS:
                setattr(b_other.voxlume, name, getattr(context.object.voxlume, name))
                if not context.object.voxlume.is_property_set(name):
                    b_other.voxlume.property_unset(name)
            keys.copy_keys(context.object, b_other, [f"voxlume.{n}" for n in STYLE_SETTINGS])
        with keys.keeping_unkeyed():
            timeline.show_new_keys(context.scene)
        if not b_others:
            self.report({"INFO"}, "Select the other objects first, and this one last")
        return {"FINISHED"}


class VOXLUME_OT_add_reveal(_OnObject, bpy.types.Operator):
    """Let the active object and its children build up from the ground, and then stand"""

    bl_idname = "voxlume.add_reveal"
    bl_label = "Reveal over Time"

    def execute(self, context: Any) -> set[str]:
        if context.object.library:
            self.report({"ERROR"}, f'"{context.object.name}" is linked, and cannot be keyed')
            return {"CANCELLED"}
        settings = context.object.voxlume
        heights = context.object.matrix_world.to_3x3().normalized()[2]
        axis = max((2, 1, 0), key=lambda index: abs(heights[index]))
        if not settings.is_property_set("reveal_order") and (axis < 2 or heights[2] < 0):
            settings.reveal_order, settings.reveal_reverse = "XYZ"[axis], heights[axis] < 0
        key_over_time(context, "reveal", 1, share=_BUILDING_SHARE)
        return {"FINISHED"}


class VOXLUME_OT_add_shatter(_OnObject, bpy.types.Operator):
    """Let the active object and its children burst into voxels, from the current frame on"""

    bl_idname = "voxlume.add_shatter"
    bl_label = "Shatter from Here"

    def execute(self, context: Any) -> set[str]:
        if context.object.library:
            self.report({"ERROR"}, f'"{context.object.name}" is linked, and cannot be keyed')
            return {"CANCELLED"}
        b_scene, first = context.scene, context.scene.frame_current
        end = first + math.ceil(_SHATTER_SECONDS * b_scene.render.fps / b_scene.render.fps_base)
        end = min(end, b_scene.frame_end) if first < b_scene.frame_end else end
        for b_curve in _shatter_curves(context.object):
            b_curve.keyframe_points.clear()
        _key(context, "shatter", 1, first, end)
        for b_curve in _shatter_curves(context.object):
            for b_key in b_curve.keyframe_points:
                b_key.interpolation = "LINEAR"  # It is time, and gravity does the easing.
        return {"FINISHED"}


def _shatter_curves(b_object: Any) -> list[Any]:
    return [b_curve for b_curve in own_curves(b_object) if b_curve.data_path == "voxlume.shatter"]


def key_over_time(context: Any, name: str, last: float, share: float = 1) -> None:
    """Keys a setting of the active object from 0 to `last` over a share of the scene's frames."""
    first, end = context.scene.frame_start, context.scene.frame_end
    _key(context, name, last, first, first + math.ceil(share * (end - first)))


def _key(context: Any, name: str, last: float, first: int, end: int) -> None:
    b_object, b_scene = context.object, context.scene
    for frame, value in ((first, 0), (end, last)):
        setattr(b_object.voxlume, name, value)
        b_object.keyframe_insert(f"voxlume.{name}", frame=frame)
    keys.take_keyed_values(b_object, [f"voxlume.{name}"], b_scene.frame_float)
    with keys.keeping_unkeyed():
        timeline.show_new_keys(b_scene)


CLASSES = (VOXLUME_OT_copy_settings, VOXLUME_OT_add_reveal, VOXLUME_OT_add_shatter)
