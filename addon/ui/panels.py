"""Voxlume's panels in the Properties editor and the 3D view's sidebar."""

import textwrap
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import bpy

from vox_backend.volumes.fields import Smoke
from vox_backend.voxelizer.estimate import format_bytes
from vox_backend.worlds.terrain import Landscape

from .. import caches, passes, versions
from ..properties import ENGINE_ID
from ..worlds.reading import is_voxel_object

_PIXELS_PER_CHARACTER = 6.5
_MOST_MESSAGES = 20


class _Panel:
    layout: Any
    bl_space_type = "PROPERTIES"
    bl_region_type = "WINDOW"
    bl_context = "render"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(context.engine == ENGINE_ID)

    def form(self) -> Any:
        self.layout.use_property_split = True
        self.layout.use_property_decorate = False
        return self.layout


class _Sidebar(_Panel):
    bl_space_type = "VIEW_3D"
    bl_region_type = "UI"
    bl_context = ""
    bl_category = "Voxlume"


def _draw_voxels(layout: Any, context: Any) -> None:
    settings = context.scene.voxlume
    fitting = layout.column(align=True)
    fitting.active = settings.voxel_size == 0
    fitting.prop(settings, "resolution")
    layout.prop(settings, "voxel_size")
    layout.prop(settings, "surface")
    layout.prop(settings, "coverage")
    layout.prop(settings, "structure")
    buttons = layout.column(align=True)
    row = buttons.row(align=True)
    row.operator("voxlume.build", icon="MOD_REMESH")
    row.operator("voxlume.clear", icon="TRASH")
    buttons.operator("voxlume.fit_voxel_size", icon="FULLSCREEN_ENTER")
    buttons.operator("voxlume.add_demo_scene", icon="SCENE_DATA")
    buttons.operator("voxlume.bake_materials", icon="RENDER_STILL")
    row = buttons.row(align=True)
    row.operator("voxlume.add_terrain", icon="RNDCURVE")
    row.operator("voxlume.add_smoke", icon="VOLUME_DATA")
    buttons.operator("voxlume.open_world", icon="FILEBROWSER")
    _draw_messages(layout, context)


def _draw_messages(layout: Any, context: Any) -> None:
    report = caches.reports.get(context.scene.session_uid, caches.Report())
    messages = [(report.error, "CANCEL")] if report.error else []
    messages += [(text, "ERROR") for text in report.warnings[:_MOST_MESSAGES]]
    if hidden := report.warnings[_MOST_MESSAGES:]:
        messages.append((f"And {len(hidden)} more; a final render lists all", "INFO"))
    pixels = context.region.width / context.preferences.system.ui_scale - 80
    if not messages:
        return
    box = layout.box()
    for text, icon in messages:
        lines = box.column(align=True)
        lines.alert, lines.scale_y = icon == "CANCEL", 0.8
        for index, line in enumerate(
            textwrap.wrap(text, max(int(pixels / _PIXELS_PER_CHARACTER), 12))
        ):
            lines.label(text=line, icon="BLANK1" if index else icon, translate=False)


def _draw_statistics(layout: Any, context: Any) -> None:
    statistics = caches.reports.get(context.scene.session_uid, caches.Report()).statistics
    if statistics is None:
        layout.label(text="Nothing built yet")
        return
    count = len(statistics.voxelized)
    summary = [
        ("Voxel Size", f"{statistics.voxel_size:.4g}"),
        ("Voxels", f"{statistics.voxel_count:,}"),
        ("Memory", format_bytes(statistics.memory_bytes)),
        ("Voxelized", f"{count} object{'s' * (count != 1)}"),
    ]
    if statistics.bricks and not statistics.voxel_count:  # Only voxel objects, on their own grids.
        summary = summary[2:3]
    times = [(stage, f"{seconds * 1000:,.0f} ms") for stage, seconds in statistics.seconds.items()]
    layout.label(text=statistics.device, icon="SYSTEM")
    tables: list[Sequence[tuple[str, ...]]] = [summary, *statistics.tables(), times]
    for table in tables:
        column = layout.column(align=True)
        column.scale_y = 0.85
        for name, *values in table:
            split = column.split(factor=1 / (1 + len(values)))
            left = split.row()
            left.alignment = "RIGHT"
            left.label(text=name)
            right = split.row()
            for value in values:
                right.label(text=value)


def _draw_object(layout: Any, context: Any) -> None:
    settings = context.object.voxlume
    if is_voxel_object(context.object):
        _draw_voxel_object(layout, context.object)
        return
    if settings.smoke.enabled or context.object.type == "VOLUME":
        _draw_volume(layout, settings)
        return
    layout.row().prop(settings, "grid", expand=True)
    motion = layout.row()
    motion.active = settings.grid == "WORLD"
    motion.prop(settings, "motion")
    layout.prop(settings, "solid")
    if _has_volume_shader(context.object):
        _draw_volume(layout, settings)
        layout.prop(settings, "volume_resolution")
    if settings.baked_color:
        layout.operator("voxlume.free_bake", icon="X")
    layout.operator("voxlume.make_voxel_object", icon="MOD_REMESH")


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


def _draw_voxel_object(layout: Any, b_object: Any) -> None:
    stored = b_object.data.voxlume
    if stored.source == "TERRAIN":
        column = layout.column(align=True)
        for item in fields(Landscape):
            column.prop(stored, item.name)
    elif stored.source == "FILE":
        layout.prop(stored, "filepath")
    snow = layout.row(align=True)
    snow.prop(b_object.voxlume, "snow")
    snow.operator("voxlume.add_snow", text="", icon="TIME")
    stamps = layout.row(align=True)
    for mode, text in (("ADD", "Stamp"), ("ERASE", "Carve"), ("PAINT", "Paint")):
        stamps.operator("voxlume.stamp", text=text).mode = mode
    count = len(stored.edits)
    layout.label(text=f"{count:,} edit{'s' * (count != 1)} in this .blend file")
    buttons = layout.column(align=True)
    buttons.operator("voxlume.update_stand_in", icon="FILE_REFRESH")
    buttons.operator("voxlume.to_mesh", icon="MESH_CUBE")
    buttons.operator("voxlume.save_world", icon="FILE_TICK")


class VOXLUME_PT_voxels(_Panel, bpy.types.Panel):
    bl_label = "Voxels"

    def draw(self, context: Any) -> None:
        _draw_voxels(self.form(), context)


class VOXLUME_PT_sampling(_Panel, bpy.types.Panel):
    bl_label = "Sampling"

    def draw(self, context: Any) -> None:
        layout, settings = self.form(), context.scene.voxlume
        layout.prop(settings, "lighting")
        occlusion = layout.row()
        occlusion.active = (
            settings.lighting == "DIRECT" or context.view_layer.use_pass_ambient_occlusion
        )
        occlusion.prop(settings, "ao_distance")
        column = layout.column(align=True)
        column.prop(settings, "samples", text="Render")
        column.prop(settings, "preview_samples", text="Viewport")
        for name in ("denoise", "max_bounces", "clamp_indirect", "seed"):
            layout.prop(settings, name)


class VOXLUME_PT_palette(_Panel, bpy.types.Panel):
    bl_label = "Palette"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings = self.form(), context.scene.voxlume
        layout.prop(settings, "palette")
        if settings.palette == "COUNT":
            layout.prop(settings, "palette_size")
        elif settings.palette == "IMAGE":
            layout.template_ID(settings, "palette_image", open="image.open")


class VOXLUME_PT_film(_Panel, bpy.types.Panel):
    bl_label = "Film"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        self.form().prop(context.scene.render, "filter_size")
        self.layout.prop(context.scene.render, "film_transparent", text="Transparent")


class VOXLUME_PT_performance(_Panel, bpy.types.Panel):
    bl_label = "Performance"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, b_render = self.form(), context.scene.render
        for name in (
            "device",
            "level_of_detail",
            "memory_limit_mb",
            "cache_mb",
            "fit_frame",
            "debug_view",
        ):
            layout.prop(context.scene.voxlume, name)
        layout.prop(b_render, "threads_mode")
        threads = layout.row()
        threads.enabled = b_render.threads_mode == "FIXED"
        threads.prop(b_render, "threads")


class VOXLUME_PT_statistics(_Panel, bpy.types.Panel):
    bl_label = "Statistics"

    def draw(self, context: Any) -> None:
        _draw_statistics(self.layout, context)


class VOXLUME_PT_passes(_Panel, bpy.types.Panel):
    bl_label = "Passes"
    bl_context = "view_layer"

    def draw(self, context: Any) -> None:
        column = self.form().column(heading="Include", align=True)
        for item in passes.PASSES:
            column.prop(
                context.view_layer, item.toggle, text=item.film_name.replace("_", " ").title()
            )
        self.layout.prop(context.view_layer, "material_override")


class VOXLUME_PT_object(_Panel, bpy.types.Panel):
    bl_label = "Voxels"
    bl_context = "object"

    @classmethod
    def poll(cls, context: Any) -> bool:
        b_object = context.object
        return _Panel.poll(context) and bool(b_object) and b_object.type not in ("CAMERA", "LIGHT")

    def draw(self, context: Any) -> None:
        _draw_object(self.form(), context)


class VOXLUME_PT_sidebar(_Sidebar, bpy.types.Panel):
    bl_label = "Voxels"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return True

    def draw(self, context: Any) -> None:
        if context.engine == ENGINE_ID:
            _draw_voxels(self.form(), context)
        else:
            self.form().prop(context.scene.render, "engine")
            self.layout.operator("voxlume.add_demo_scene", icon="SCENE_DATA")


class VOXLUME_PT_sidebar_object(_Sidebar, bpy.types.Panel):
    bl_label = "Object"

    @classmethod
    def poll(cls, context: Any) -> bool:
        return VOXLUME_PT_object.poll(context)

    def draw(self, context: Any) -> None:
        _draw_object(self.form(), context)


class VOXLUME_PT_sidebar_statistics(_Sidebar, bpy.types.Panel):
    bl_label = "Statistics"

    def draw(self, context: Any) -> None:
        _draw_statistics(self.layout, context)


CLASSES = (
    VOXLUME_PT_voxels,
    VOXLUME_PT_sampling,
    VOXLUME_PT_palette,
    VOXLUME_PT_film,
    VOXLUME_PT_performance,
    VOXLUME_PT_statistics,
    VOXLUME_PT_passes,
    VOXLUME_PT_object,
    VOXLUME_PT_sidebar,
    VOXLUME_PT_sidebar_object,
    VOXLUME_PT_sidebar_statistics,
)
