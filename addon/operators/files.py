# mypy: disable-error-code="valid-type"
"""The operators that import and export voxels."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    CollectionProperty,
    FloatProperty,
    IntProperty,
    StringProperty,
)

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import numbered
from vox_backend.formats.asset import check_filled, check_voxel_count
from vox_backend.formats.by_suffix import write_frames, write_sequence
from vox_backend.formats.vdb_voxels import write_vdb

from ..blender import versions
from ..exchange import vox_import
from ..exchange.extraction import Shots
from ..timeline.keys import keeping_unkeyed
from ..timeline.timeline import show_new_keys
from ..worlds import objects
from ..worlds.materials import Shelf
from ..worlds.paths import check_unread
from .mixins import InObjectMode, WithFile, WritesFile, patterns, voxel_size_property
from .task import Task


class Import(InObjectMode, WithFile):
    directory: StringProperty(subtype="DIR_PATH", options={"HIDDEN", "SKIP_SAVE"})
    files: CollectionProperty(
        type=bpy.types.OperatorFileListElement, options={"HIDDEN", "SKIP_SAVE"}
    )

    def invoke(self: Any, context: Any, event: Any) -> set[str]:
        is_dropped = self.filepath or self.directory
        return self.execute(context) if is_dropped else super().invoke(context, event)

    def chosen_paths(self, request: str) -> list[Path]:
        folder = Path(bpy.path.abspath(self.directory))
        paths = [folder / b_file.name for b_file in self.files if b_file.name and self.directory]
        if not paths and not self.filepath:
            raise VoxlumeError(request)
        return paths or [self.chosen_path()]


class Drop(bpy.types.FileHandler):
    @classmethod
    def poll_drop(cls, context: Any) -> bool:
        return bool(context.area and context.area.type in ("VIEW_3D", "OUTLINER"))


class VOXLUME_OT_import_vox(Import, Task):
    """Add MagicaVoxel or binvox files as editable voxel objects"""

    bl_idname = "voxlume.import_vox"
    bl_label = "Import Voxels"

    filter_glob: patterns(".vox", ".binvox")
    voxel_size: FloatProperty(
        name="Voxel Size",
        description="For .vox files",
        default=0.1,
        min=1e-6,
        max=1e6,
        unit="LENGTH",
    )
    loop: BoolProperty(
        name="Loop", description="Repeat a model's frames, even if its file does not say so"
    )
    hold: IntProperty(
        name="Hold",
        description="The scene's frames for each of the model's",
        default=1,
        min=1,
        max=1000,
        soft_max=12,
    )

    def prepare(self, context: Any) -> Callable[[], Any]:
        paths, b_scene = self.chosen_paths("Choose a .vox or .binvox file"), context.scene
        frames, limit = b_scene.frame_end - b_scene.frame_start + 1, b_scene.voxlume.memory_limit_mb
        options = self.voxel_size, frames, limit, self.hold, self.loop
        return lambda: [vox_import.prepare(path, *options) for path in paths]

    def finish(self, context: Any, result: Any) -> None:
        shelf: Shelf = {}
        with keeping_unkeyed():
            importers = (
                vox_import.Importer(context, file, shelf, is_alone=len(result) == 1)
                for file in result
            )
            b_objects = [b_object for importer in importers for b_object in importer.add_objects()]
            if any(b_object.animation_data for b_object in b_objects):
                show_new_keys(context.scene)
        context.view_layer.update()
        # A voxel object becomes the active one, ready for the brush.
        objects.select_only(context, *sorted(b_objects, key=lambda item: item.type == "MESH"))


class VOXLUME_FH_vox(Drop):
    bl_label = "Voxels"
    bl_import_operator = "voxlume.import_vox"
    bl_file_extensions = ".vox;.binvox"


class Export(WritesFile):
    shown_options: tuple[str, ...]
    use_selection: BoolProperty(name="Selection Only", description="Leave out all other objects")
    voxel_size: voxel_size_property()

    def draw(self: Any, context: Any) -> None:
        self.layout.use_property_split, self.layout.use_property_decorate = True, False
        for name in ("use_selection", *self.shown_options, "voxel_size"):
            self.layout.prop(self, name)
        fitting = self.layout.row()
        fitting.active = not (self.voxel_size or context.scene.voxlume.voxel_size)
        fitting.prop(context.scene.voxlume, "resolution")

    def shots(self, context: Any, frames: Sequence[int] = ()) -> Shots:
        b_objects = context.selected_objects if self.use_selection else None
        return Shots(context, frames, b_objects=b_objects, voxel_size=self.voxel_size)

    def finish(self: Any, context: Any, result: Any) -> None:
        self.report({"INFO"}, f"Saved {result}")


class _AnimatedExport(Export):
    shown_options = ("use_animation",)
    use_animation: BoolProperty(name="Animation", description="All frames of the scene's range")

    def _shots(self, context: Any) -> tuple[Shots, range]:
        b_scene = context.scene
        frames = range(b_scene.frame_start, b_scene.frame_end + 1, b_scene.frame_step)
        frames = frames if self.use_animation else range(0)
        return self.shots(context, frames), frames


class VOXLUME_OT_export_vox(_AnimatedExport, Task):
    """Save the scene's voxels for MagicaVoxel, or, with a name that ends so, as .binvox"""

    bl_idname = "voxlume.export_vox"
    bl_label = "Export Voxels"
    suffixes = ".vox", ".binvox"

    filter_glob: patterns(*suffixes)

    def prepare(self, context: Any) -> Callable[[], Any]:
        path, (shots, _) = self.target_path(context), self._shots(context)

        def work() -> Path:
            models, count = [], 0
            for model in shots.assets():
                count += model.leaves.count
                check_voxel_count(path.name, count, shots.settings.memory_limit_mb)
                models.append(model)
            check_filled(*models)
            write_frames(path, models)
            return path

        return work


class VOXLUME_OT_export_vdb(_AnimatedExport, Task):
    """Save the scene's voxels as OpenVDB grids of density and colour"""

    bl_idname = "voxlume.export_vdb"
    bl_label = "Export OpenVDB"
    suffixes = (".vdb",)

    filter_glob: patterns(*suffixes)

    def prepare(self, context: Any) -> Callable[[], Any]:
        openvdb, path = versions.openvdb(), self.target_path(context)
        shots, frames = self._shots(context)
        paths = [numbered(path, frame) for frame in frames] or [path]
        check_unread(paths)

        def work() -> Path:
            write_sequence(paths, shots.assets(), partial(write_vdb, openvdb))
            return paths[-1]

        return work


CLASSES = (
    VOXLUME_OT_import_vox,
    VOXLUME_FH_vox,
    VOXLUME_OT_export_vox,
    VOXLUME_OT_export_vdb,
)
