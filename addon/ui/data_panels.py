"""Settings of cameras, materials and worlds that Blender shows only for Cycles."""

from typing import Any, ClassVar

import bpy

from ..sync.compositing import WORLD_SWITCHES
from .layout import Panel

_PANORAMA_SETTINGS = {
    "EQUIRECTANGULAR": ("latitude_min", "latitude_max", "longitude_min", "longitude_max"),
    "FISHEYE_EQUIDISTANT": ("fisheye_fov",),
    "FISHEYE_EQUISOLID": ("fisheye_lens", "fisheye_fov"),
}


class VOXLUME_PT_panorama(Panel, bpy.types.Panel):
    bl_label = "Panorama"
    bl_context = "data"
    bl_parent_id = "DATA_PT_lens"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(Panel.poll(context) and context.camera and context.camera.type == "PANO")

    def draw(self, context: Any) -> None:
        layout, b_camera = self.form(), context.camera
        for name in ("panorama_type", *_PANORAMA_SETTINGS.get(b_camera.panorama_type, ())):
            layout.prop(b_camera, name)


class VOXLUME_PT_material(Panel, bpy.types.Panel):
    bl_label = "Settings"
    bl_context = "material"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(Panel.poll(context) and context.material and not context.material.grease_pencil)

    def draw(self, context: Any) -> None:
        layout = self.form()
        layout.prop(context.material, "displacement_method", text="Displacement")
        layout.prop(context.material, "pass_index")


class VOXLUME_PT_sky_visibility(Panel, bpy.types.Panel):
    bl_label = "Ray Visibility"
    bl_context = "world"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(Panel.poll(context) and hasattr(type(context.world), "cycles_visibility"))

    def draw(self, context: Any) -> None:
        column = self.form().column()
        for name in WORLD_SWITCHES:
            column.prop(context.world.cycles_visibility, name)


CLASSES = (VOXLUME_PT_panorama, VOXLUME_PT_material, VOXLUME_PT_sky_visibility)
