"""The scene's panels, in the Properties editor and in the 3D view's sidebar."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, ClassVar

import bpy

from vox_backend.base.units import format_bytes
from vox_backend.render.denoise import NOT_DENOISED
from vox_backend.scene.statistics import Statistics

from ..blender.redraw import gpu_status
from ..operators.presets import PRESETS, is_in_use
from ..render.session import Report, session
from ..settings.resolved import UNLIT, uses_coverage
from ..settings.scene import ENGINE_ID
from ..worlds.parts import is_voxel_object
from .layout import Panel, Sidebar, paragraph
from .object_panels import draw_conversion

_MOST_MESSAGES, _MOST_OBJECTS_CHECKED = 20, 256
_SURFACES = "MESH", "CURVE", "SURFACE", "META", "FONT", "CURVES", "POINTCLOUD"


def _has_only_voxel_objects(b_scene: Any) -> bool:
    """Whether nothing is left to voxelize. A large scene is judged by its first objects."""
    b_first = islice(b_scene.objects, _MOST_OBJECTS_CHECKED)
    b_shown = [
        b for b in b_first if b.type in _SURFACES and b.voxlume.voxelize and not b.hide_render
    ]
    return bool(b_shown) and all(map(is_voxel_object, b_shown))


def _draw_size(layout: Any, context: Any) -> None:
    settings = context.scene.voxlume
    if _has_only_voxel_objects(context.scene):
        text = "Imported and drawn models keep their own voxels. To make those larger, scale them"
        paragraph(layout, text, "INFO", context.region.width, context)
        return
    fitting = layout.column()
    fitting.active = settings.voxel_size == 0
    fitting.row().prop(settings, "fit", expand=True)
    fitting.prop(settings, "voxels_across" if settings.fit == "CAMERA" else "resolution")
    size = layout.row(align=True)
    size.prop(settings, "voxel_size")
    size.operator("voxlume.fit_voxel_size", text="", icon="PINNED")
    if not settings.voxel_size:
        used = session.reports.get(context.scene.session_uid, Report()).statistics
        system = context.scene.unit_settings.system
        length = used and bpy.utils.units.to_string(system, "LENGTH", used.voxel_size, precision=3)
        note = layout.row()
        note.alignment, note.active = "RIGHT", False
        note.label(text=f"Fitted: {length}" if used else "At 0, it is fitted")


def _draw_voxels(layout: Any, context: Any) -> None:
    settings = context.scene.voxlume
    _draw_size(layout, context)
    layout.prop(settings, "shape")
    looks = layout.column(align=True)
    for name in ("gap", "edges", "color_variation"):
        looks.prop(settings, name)


def shown_warnings(report: Report, b_scene: Any) -> list[str]:
    """Returns the report's warnings, without those about the denoiser once it is switched off."""
    denoises = b_scene.voxlume.denoise
    return [text for text in report.warnings if denoises or not text.startswith(NOT_DENOISED)]


def _draw_messages(layout: Any, context: Any) -> None:
    report = session.reports.get(context.scene.session_uid, Report())
    messages = [(report.error, "CANCEL")] if report.error else []
    warnings = shown_warnings(report, context.scene)
    messages += [(text, "ERROR") for text in warnings[:_MOST_MESSAGES]]
    if hidden := warnings[_MOST_MESSAGES:]:
        messages.append((f"And {len(hidden)} more; a final render lists all", "INFO"))
    if context.scene.voxlume.device == "AUTO" and (status := gpu_status()):
        messages.append((f"{status}. The CPU renders meanwhile", "TIME"))
    if messages:
        box = layout.box()
        for text, icon in messages:
            paragraph(box, text, icon, context.region.width, context)


def _draw_presets(layout: Any, context: Any) -> None:
    row = layout.row(align=True)
    for key, (label, *_) in PRESETS.items():
        is_chosen = is_in_use(key, context.scene)
        row.operator("voxlume.use_preset", text=label, depress=is_chosen).preset = key


def _draw_tools(layout: Any) -> None:
    adding = layout.column(align=True)
    adding.operator("voxlume.add_demo_scene", icon="SCENE_DATA")
    adding.operator("voxlume.add_voxel_object", icon="MESH_GRID")
    row = adding.row(align=True)
    row.operator("voxlume.add_terrain", icon="RNDCURVE")
    row.operator("voxlume.add_smoke", icon="VOLUME_DATA")
    adding.operator("voxlume.open_world", icon="FILEBROWSER")
    layout.operator("voxlume.bake_materials", icon="RENDER_STILL")


def _voxel_count(statistics: Statistics) -> str:
    if statistics.is_count_exact:
        return f"{statistics.voxel_count:,}"
    if not statistics.object_voxel_count:
        return "Counting"
    return f"About {float(f'{statistics.voxel_count:.2g}'):,.0f}"


def _draw_statistics(layout: Any, context: Any) -> None:
    row = layout.row(align=True)
    row.operator("voxlume.build", icon="MOD_REMESH")
    row.operator("voxlume.clear", icon="TRASH")
    statistics = session.reports.get(context.scene.session_uid, Report()).statistics
    if statistics is None:
        layout.label(text="Nothing built yet")
        return
    count = len(statistics.voxelized)
    summary = [
        ("Voxel Size", f"{statistics.voxel_size:.4g}"),
        ("Voxels", _voxel_count(statistics)),
        ("Memory", format_bytes(statistics.memory_bytes)),
        ("Voxelized", f"{count} object{'s' * (count != 1)}"),
    ]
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


class VOXLUME_PT_voxels(Panel, bpy.types.Panel):
    bl_label = "Voxels"

    def draw(self, context: Any) -> None:
        _draw_voxels(self.form(), context)
        _draw_messages(self.layout, context)


class VOXLUME_PT_surface(Panel, bpy.types.Panel):
    bl_label = "Surface"
    bl_parent_id = "VOXLUME_PT_voxels"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout = self.form()
        for name in ("surface", "gloss", "attach", "keep_proportions"):
            layout.prop(context.scene.voxlume, name)
        row = layout.row()
        row.active = uses_coverage(context.scene.voxlume)
        row.prop(context.scene.voxlume, "coverage")


class VOXLUME_PT_sampling(Panel, bpy.types.Panel):
    bl_label = "Sampling"

    def draw(self, context: Any) -> None:
        layout, settings = self.form(), context.scene.voxlume
        _draw_presets(layout, context)
        column = layout.column(align=True)
        column.prop(settings, "samples", text="Samples")
        column.prop(settings, "preview_samples", text="Viewport")
        layout.prop(settings, "noise_threshold", text="Max Noise")
        layout.prop(settings, "denoise")
        layout.prop(settings, "lighting")
        is_exact = context.scene.view_settings.view_transform == "Standard"
        if settings.lighting in UNLIT and not (
            is_exact and not context.scene.render.dither_intensity
        ):
            text = "For exact colours, use Set Up Shot with the Graphic look"
            paragraph(layout, text, "INFO", context.region.width, context)


class VOXLUME_PT_light_paths(Panel, bpy.types.Panel):
    bl_label = "Advanced"
    bl_parent_id = "VOXLUME_PT_sampling"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings = self.form(), context.scene.voxlume
        for name in ("max_bounces", "clamp_indirect", "seed"):
            layout.prop(settings, name)
        if b_cycles := getattr(context.scene, "cycles", None):
            layout.prop(b_cycles, "volume_bounces")
        occlusion = layout.row()
        occlusion.active = (
            settings.lighting == "DIRECT" or context.view_layer.use_pass_ambient_occlusion
        )
        occlusion.prop(settings, "ao_distance")


class VOXLUME_PT_palette(Panel, bpy.types.Panel):
    bl_label = "Colors and Outline"
    bl_parent_id = "VOXLUME_PT_voxels"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, settings = self.form(), context.scene.voxlume
        layout.prop(settings, "palette")
        if settings.palette == "COUNT":
            layout.prop(settings, "palette_size")
        elif settings.palette == "IMAGE":
            layout.template_ID(settings, "palette_image", open="image.open")
        limited = layout.column()
        limited.active = settings.palette != "OFF"
        limited.prop(settings, "dither")
        limited.prop(settings, "palette_pixels")
        outline = layout.row(align=True)
        outline.prop(settings, "outline")
        outline.prop(settings, "outline_color", text="")


class VOXLUME_PT_motion_blur(Panel, bpy.types.Panel):
    bl_label = "Motion Blur"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw_header(self, context: Any) -> None:
        self.layout.prop(context.scene.render, "use_motion_blur", text="")

    def draw(self, context: Any) -> None:
        layout, b_render = self.form(), context.scene.render
        layout.active = b_render.use_motion_blur
        layout.prop(b_render, "motion_blur_position", text="Position")
        layout.prop(b_render, "motion_blur_shutter")


class VOXLUME_PT_film(Panel, bpy.types.Panel):
    bl_label = "Film"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        form = self.form()
        if b_cycles := getattr(context.scene, "cycles", None):
            form.prop(b_cycles, "film_exposure")
        form.prop(context.scene.render, "filter_size")
        self.layout.prop(context.scene.render, "film_transparent", text="Transparent")


class VOXLUME_PT_simplify(Panel, bpy.types.Panel):
    """In place of Blender's own, which would stand above all of ours."""

    bl_label = "Simplify"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw_header(self, context: Any) -> None:
        self.layout.prop(context.scene.render, "use_simplify", text="")

    def draw(self, context: Any) -> None:
        layout, b_render = self.form(), context.scene.render
        layout.active = b_render.use_simplify
        for name, label in (("subdivision", "Subdivision"), ("child_particles", "Children")):
            column = layout.column(align=True)
            column.prop(b_render, f"simplify_{name}_render", text=label)
            column.prop(b_render, f"simplify_{name}", text="Viewport")


class VOXLUME_PT_performance(Panel, bpy.types.Panel):
    bl_label = "Performance"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        layout, b_render = self.form(), context.scene.render
        for name in (
            "device",
            "structure",
            "level_of_detail",
            "memory_limit_mb",
            "cache_mb",
            "debug_view",
        ):
            layout.prop(context.scene.voxlume, name)
        row = layout.row(heading="Fit at Frame")
        row.prop(context.scene.voxlume, "use_fit_frame", text="")
        frame = row.row()
        frame.active = context.scene.voxlume.use_fit_frame
        frame.prop(context.scene.voxlume, "fit_frame", text="")
        layout.prop(b_render, "threads_mode")
        threads = layout.row()
        threads.enabled = b_render.threads_mode == "FIXED"
        threads.prop(b_render, "threads")


class VOXLUME_PT_tools(Panel, bpy.types.Panel):
    bl_label = "Tools"

    def draw(self, _context: Any) -> None:
        _draw_tools(self.layout)


class VOXLUME_PT_statistics(Panel, bpy.types.Panel):
    bl_label = "Statistics"
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        _draw_statistics(self.layout, context)


class VOXLUME_PT_sidebar(Sidebar, bpy.types.Panel):
    bl_label = "Voxels"
    bl_order = 1

    @classmethod
    def poll(cls, context: Any) -> bool:
        return True

    def draw(self, context: Any) -> None:
        if context.engine == ENGINE_ID:
            _draw_voxels(self.form(), context)
            self.layout.label(text="Quality")
            _draw_presets(self.layout, context)
            _draw_messages(self.layout, context)
        else:
            self.form().prop(context.scene.render, "engine")
            self.layout.operator("voxlume.add_demo_scene", icon="SCENE_DATA")
            self.layout.operator("voxlume.add_voxel_object", icon="MESH_GRID")
            if not is_voxel_object(context.object):
                draw_conversion(self.layout)


class VOXLUME_PT_sidebar_tools(Sidebar, bpy.types.Panel):
    bl_label = "Tools"
    bl_order = 4

    def draw(self, _context: Any) -> None:
        _draw_tools(self.layout)


class VOXLUME_PT_sidebar_statistics(Sidebar, bpy.types.Panel):
    bl_label = "Statistics"
    bl_order = 5
    bl_options: ClassVar = {"DEFAULT_CLOSED"}

    def draw(self, context: Any) -> None:
        _draw_statistics(self.layout, context)


CLASSES = (
    VOXLUME_PT_voxels,
    VOXLUME_PT_surface,
    VOXLUME_PT_palette,
    VOXLUME_PT_sampling,
    VOXLUME_PT_light_paths,
    VOXLUME_PT_motion_blur,
    VOXLUME_PT_film,
    VOXLUME_PT_simplify,
    VOXLUME_PT_performance,
    VOXLUME_PT_tools,
    VOXLUME_PT_statistics,
    VOXLUME_PT_sidebar,
    VOXLUME_PT_sidebar_tools,
    VOXLUME_PT_sidebar_statistics,
)
