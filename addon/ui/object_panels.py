"""The active object's panel, in Object Properties and in the 3D view's sidebar."""

from dataclasses import fields
from typing import Any, ClassVar

import bpy

from vox_backend.volumes.fields import Smoke
from vox_backend.worlds.terrain import Landscape

from ..blender import versions
from ..sync.compositing import RAY_SWITCHES
from ..worlds.history import count_edits
from ..worlds.parts import is_voxel_object, parts_of
from ..worlds.paths import packed_file
from .layout import Panel, Sidebar

_MOST_PARTS = 8
_WITHOUT_SURFACE = ("ARMATURE", "CAMERA", "LATTICE", "LIGHT_PROBE", "SPEAKER")


def _draw_object(layout: Any, context: Any) -> None:
    settings = context.object.voxlume
    if settings.smoke.enabled or context.object.type == "VOLUME":
        _draw_volume(layout, settings)
        if not settings.smoke.enabled:
            layout.label(text="If it is a level set:")
            _draw_style(layout, settings, stores_voxels=False)
        return
    stores_voxels = is_voxel_object(context.object)
    _draw_style(layout, settings, stores_voxels)
    if stores_voxels:
        _draw_voxel_object(layout, context.object)
        return
    if _has_volume_shader(context.object):
        _draw_volume(layout, settings)
        layout.prop(settings, "volume_resolution")
    buttons = layout.column(align=True)
    if settings.baked_color:
        buttons.operator("voxlume.free_bake", icon="X")
    buttons.operator("voxlume.make_voxel_object", icon="MOD_REMESH")
    draw_conversion(buttons)


def draw_conversion(layout: Any) -> None:
    row = layout.row(align=True)
    row.operator("voxlume.to_mesh", text="To Mesh", icon="MESH_CUBE").colors = "ATTRIBUTE"
    row.operator("voxlume.to_mesh", text="To Game Mesh", icon="EXPORT").colors = "TEXTURE"


def _draw_style(layout: Any, settings: Any, stores_voxels: bool) -> None:
    switch = layout.row()
    switch.prop(settings, "voxelize")
    switch.operator("voxlume.copy_settings", text="", icon="COPYDOWN")
    if not settings.voxelize:
        return
    layout.prop(settings, "shape")
    if not stores_voxels:
        layout.prop(settings, "voxel_size")
    reveal = layout.row(align=True)
    reveal.prop(settings, "reveal")
    reveal.operator("voxlume.add_reveal", text="", icon="TIME")
    if settings.is_property_set("reveal"):
        order = layout.row(align=True)
        order.prop(settings, "reveal_order")
        order.prop(settings, "reveal_reverse", text="", icon="ARROW_LEFTRIGHT")
        if settings.reveal_order == "POINT":
            layout.prop(settings, "reveal_point")
        layout.row().prop(settings, "reveal_style", expand=True)
    shatter = layout.row(align=True)
    shatter.prop(settings, "shatter")
    shatter.operator("voxlume.add_shatter", text="", icon="TIME")
    if settings.is_property_set("shatter"):
        layout.prop(settings, "shatter_burst")
        layout.prop(settings, "shatter_drop")
    layout.prop(settings, "step")
    if not stores_voxels:
        layout.row().prop(settings, "grid", expand=True)
        motion = layout.row()
        motion.active = settings.grid != "OBJECT"
        motion.prop(settings, "motion")
        layout.prop(settings, "solid")
        layout.row().prop(settings, "points", expand=True)


def _draw_volume(layout: Any, settings: Any) -> None:
    layout.row().prop(settings, "volume_filter", expand=True)
    if settings.smoke.enabled:
        layout.use_property_decorate = True
        for item in fields(Smoke):
            layout.prop(settings.smoke, item.name)


def _has_volume_shader(b_object: Any) -> bool:
    b_trees = (versions.node_tree(s.material) for s in b_object.material_slots if s.material)
    return any(
        b_link.to_socket.name == "Volume" for b_tree in b_trees if b_tree for b_link in b_tree.links
    )


def _draw_blocks(layout: Any, b_part: Any, number: int) -> None:
    if b_part.is_property_set("centre"):
        layout.prop(b_part, "radius")
    packs = layout.box().column(align=True)
    for index, b_pack in enumerate(b_part.packs):
        row = packs.row()
        name = bpy.path.basename(b_pack.filepath.removesuffix("pack.mcmeta").rstrip("/\\"))
        row.label(text=name, icon="TEXTURE", translate=False)
        button = row.operator("voxlume.remove_resource_pack", text="", icon="X", emboss=False)
        button.part, button.index = number, index
    packs.operator("voxlume.add_resource_pack", icon="ADD").part = number


def _draw_voxel_object(layout: Any, b_object: Any) -> None:
    b_parts = parts_of(b_object.data)
    for number, b_part in enumerate(b_parts[:_MOST_PARTS]):
        if b_part.source == "TERRAIN":
            column = layout.column(align=True)
            for item in fields(Landscape):
                column.prop(b_part, item.name)
        elif b_part.source in ("FILE", "MINECRAFT"):
            layout.prop(b_part, "filepath", icon="PACKAGE" if packed_file(b_part) else "NONE")
        if b_part.source == "MINECRAFT":
            _draw_blocks(layout, b_part, number)
    snow = layout.row(align=True)
    snow.prop(b_object.voxlume, "snow")
    snow.operator("voxlume.add_snow", text="", icon="TIME")
    layout.label(text="With the other selected objects:")
    stamps = layout.row(align=True)
    for mode, text in (("ADD", "Merge In"), ("ERASE", "Cut Out"), ("PAINT", "Recolor")):
        stamps.operator("voxlume.stamp", text=text).mode = mode
    count = sum(map(count_edits, b_parts))
    layout.label(text=f"{count:,} edit{'s' * (count != 1)} in this .blend file")
    buttons = layout.column(align=True)
    buttons.operator("voxlume.update_stand_in", icon="FILE_REFRESH")
    draw_conversion(buttons)
    buttons.operator("voxlume.save_world", icon="FILE_TICK")


class VOXLUME_PT_object(Panel, bpy.types.Panel):
    bl_label = "Voxels"
    bl_context = "object"

    @classmethod
    def poll(cls, context: Any) -> bool:
        b_object = context.object
        if is_voxel_object(b_object):  # A voxel object has its panel under every engine.
            return True
        return Panel.poll(context) and bool(b_object) and b_object.type not in ("CAMERA", "LIGHT")

    def draw(self, context: Any) -> None:
        _draw_object(self.form(), context)


class VOXLUME_PT_sidebar_object(Sidebar, bpy.types.Panel):
    bl_label = "Object"
    bl_order = 3

    @classmethod
    def poll(cls, context: Any) -> bool:
        return VOXLUME_PT_object.poll(context)

    def draw(self, context: Any) -> None:
        _draw_object(self.form(), context)


class VOXLUME_PT_ray_visibility(Panel, bpy.types.Panel):
    """Blender shows these switches only for its own engines."""

    bl_label = "Ray Visibility"
    bl_context = "object"
    bl_parent_id = "OBJECT_PT_visibility"

    @classmethod
    def poll(cls, context: Any) -> bool:
        b_object = context.object
        return bool(super().poll(context) and b_object and b_object.type not in _WITHOUT_SURFACE)

    def draw(self, context: Any) -> None:
        column = self.form().column()
        for name in RAY_SWITCHES:
            label = name.removeprefix("visible_").replace("_", " ").title()
            if name != "visible_shadow" or context.object.type != "LIGHT":
                column.prop(context.object, name, text=label)
        column = self.layout.column(heading="Mask")
        column.prop(context.object, "is_shadow_catcher")
        if context.object.type != "LIGHT":
            column.prop(context.object, "is_holdout")


class VOXLUME_PT_object_blur(Panel, bpy.types.Panel):
    bl_label = "Motion Blur"
    bl_context = "object"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        is_blurred = context.scene.render.use_motion_blur and hasattr(bpy.types.Object, "cycles")
        return bool(super().poll(context) and context.object and is_blurred)

    def draw_header(self, context: Any) -> None:
        self.layout.prop(context.object.cycles, "use_motion_blur", text="")

    def draw(self, context: Any) -> None:
        layout, b_settings = self.form(), context.object.cycles
        layout.active = b_settings.use_motion_blur
        layout.prop(b_settings, "motion_steps", text="Steps")
        layout.prop(b_settings, "use_deform_motion", text="Deformation")


CLASSES = (
    VOXLUME_PT_object,
    VOXLUME_PT_sidebar_object,
    VOXLUME_PT_ray_visibility,
    VOXLUME_PT_object_blur,
)
