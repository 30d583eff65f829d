# mypy: disable-error-code="valid-type"
"""The operators that make, open, save and stamp voxel objects."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty

from vox_backend.errors import VoxlumeError
from vox_backend.scene.description import Scene
from vox_backend.worlds.file import SUFFIX, WorldFile, pack_world, save_world
from vox_backend.worlds.snow import DEPTH_LIMIT
from vox_backend.worlds.stand_in import stand_in
from vox_backend.worlds.terrain import Landscape, Terrain

from ..exchange.frames import Shots
from ..worlds import objects
from ..worlds.properties import MODES, WORLD_VERSION, terrain_properties
from ..worlds.reading import is_voxel_object, read_world, world_path
from .mixins import FromSelection, InObjectMode, OnVoxelObject, WithFile, patterns
from .task import Task

_WIDEST_WITHOUT_DETAIL = 2048


class VOXLUME_OT_add_terrain(InObjectMode, Task):
    """Add a voxel landscape, which is generated as it is seen"""

    bl_idname = "voxlume.add_terrain"
    bl_label = "Add Terrain"

    voxel_size: FloatProperty(
        name="Voxel Size", default=0.0125, min=1e-6, max=1e6, precision=4, unit="LENGTH"
    )
    __annotations__.update(terrain_properties())

    def prepare(self, context: Any) -> Callable[[], Any]:
        values = {item.name: getattr(self, item.name) for item in fields(Landscape)}
        terrain = Terrain(Landscape(**values), self.voxel_size)
        return lambda: (values, stand_in(terrain))

    def finish(self, context: Any, result: Any) -> None:
        values, shape = result
        b_object = objects.add_object(
            context, bpy.data.meshes.new("Terrain"), context.scene.cursor.location
        )
        b_object.location.z -= self.water * self.height * self.voxel_size  # Lakes at the cursor.
        stored = b_object.data.voxlume
        for name, value in values.items():
            setattr(stored, name, value)
        stored.version, stored.voxel_size, stored.source = WORLD_VERSION, self.voxel_size, "TERRAIN"
        objects.set_stand_in(b_object.data, shape)
        if self.width > _WIDEST_WITHOUT_DETAIL and context.scene.voxlume.level_of_detail == "OFF":
            self.report({"INFO"}, "A wide terrain renders much sooner with Level of Detail")


class VOXLUME_OT_make_voxel_object(FromSelection, Task):
    """Turn the selected objects into one object of editable voxels. They are hidden, not removed"""

    bl_idname = "voxlume.make_voxel_object"
    bl_label = "Make Voxel Object"

    def prepare(self, context: Any) -> Callable[[], Any]:
        make = self.flattening(context)
        return lambda: (pack_world(ground := make().ground()), ground.grid, stand_in(ground))

    def finish(self, context: Any, result: Any) -> None:
        (data, grid, shape), b_mesh = result, bpy.data.meshes.new(f"{self.source_name} Voxels")
        objects.use_packed(b_mesh, data, grid)
        objects.set_stand_in(b_mesh, shape)
        self.replace_selection(context, b_mesh)


class VOXLUME_OT_open_world(InObjectMode, WithFile, Task):
    """Add a voxel object that reads a .vxlm file as it is seen"""

    bl_idname = "voxlume.open_world"
    bl_label = "Open World"

    filter_glob: patterns(SUFFIX)

    def prepare(self, context: Any) -> Callable[[], Any]:
        if not self.filepath:
            raise VoxlumeError(f"Choose a {SUFFIX} file")
        path = self.chosen_path()

        def work() -> Any:
            world = WorldFile(path)
            return path, world.grid, stand_in(world)

        return work

    def finish(self, context: Any, result: Any) -> None:
        path, grid, shape = result
        b_mesh = bpy.data.meshes.new(path.stem)
        objects.add_object(context, b_mesh, context.scene.cursor.location)
        objects.use_file(b_mesh, path, grid)
        objects.set_stand_in(b_mesh, shape)


class VOXLUME_OT_save_world(InObjectMode, WithFile, Task):
    """Write the active voxel object and its edits to a .vxlm file, or without one, the scene"""

    bl_idname = "voxlume.save_world"
    bl_label = "Save World"
    bl_options: ClassVar = {"UNDO"}

    filter_glob: patterns(SUFFIX)
    check_existing: BoolProperty(default=True, options={"HIDDEN"})

    def invoke(self, context: Any, event: Any) -> set[str]:
        self.filepath = self.filepath or str(self._default_path(context))
        return super().invoke(context, event)

    def _default_path(self, context: Any) -> Path:
        b_object = context.object if is_voxel_object(context.object) else None
        if b_object and b_object.data.voxlume.source == "FILE":
            return world_path(b_object.data)
        folder = Path(bpy.data.filepath).parent if bpy.data.filepath else Path.cwd()
        return folder / (re.sub(r'[\\/:*?"<>|]', "_", (b_object or context.scene).name) + SUFFIX)

    def prepare(self, context: Any) -> Callable[[], Any]:
        path = self.chosen_path() if self.filepath else self._default_path(context)
        if path.suffix.lower() != SUFFIX:
            path = path.with_name(path.name + SUFFIX)
        self._path = path
        if not is_voxel_object(context.object):
            shots = Shots(context)
            return lambda: save_world(path, next(shots.models()).ground())
        if context.object.data.library:
            raise VoxlumeError(f'"{context.object.name}" is linked, so save it from its own file')
        self._b_object, world = context.object, read_world(context.object.data)
        source = world if world.edits else world.ground

        def work() -> Any:
            shape = stand_in(source)
            save_world(path, source)
            return world.grid, shape

        return work

    def finish(self, context: Any, result: Any) -> None:
        if result:
            (grid, shape), b_mesh = result, self._b_object.data
            objects.use_file(b_mesh, self._path, grid)
            b_mesh.voxlume.edits.clear()
            objects.set_stand_in(b_mesh, shape)
        self.report({"INFO"}, f"Saved {self._path}")


class VOXLUME_OT_stamp(OnVoxelObject, Task):
    """Add the other selected objects to the active voxel object, or carve or paint with them"""

    bl_idname = "voxlume.stamp"
    bl_label = "Stamp"

    mode: EnumProperty(name="Mode", items=MODES)

    def prepare(self, context: Any) -> Callable[[], Any]:
        self._b_object, to_local = context.object, objects.to_local(context.object)
        grid, shots = (
            read_world(context.object.data, warn=lambda _: None).grid,
            Shots(context, only_selected=True),
        )
        (scene,), own = shots.scenes, context.object.session_uid
        others = tuple(item for item in scene.voxel_objects if own not in item.owners)
        if not scene.bodies and not others:
            raise VoxlumeError("Select the objects to stamp with, and then the voxel object")
        shots.scenes = [
            Scene(tuple(replace(b, solid=True) for b in scene.bodies), voxel_objects=others)
        ]
        return lambda: pack_world(next(shots.models(to_local, grid)).ground())

    def finish(self, context: Any, result: Any) -> None:
        count = len(self._b_object.data.voxlume.edits)
        objects.write_edit(self._b_object, count, result, mode=self.mode, shape="STAMP")


class VOXLUME_OT_update_stand_in(OnVoxelObject, Task):
    """Show the edits in the coarse mesh that Solid mode and other engines draw"""

    bl_idname = "voxlume.update_stand_in"
    bl_label = "Update Stand-in"

    def prepare(self, context: Any) -> Callable[[], Any]:
        self._b_object, world = context.object, read_world(context.object.data)
        return lambda: stand_in(world)

    def finish(self, context: Any, result: Any) -> None:
        objects.set_stand_in(self._b_object.data, result)


class VOXLUME_OT_add_snow(OnVoxelObject, bpy.types.Operator):
    """Let snow settle on the active voxel object, from the first frame to the last"""

    bl_idname = "voxlume.add_snow"
    bl_label = "Snow over Time"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    depth: FloatProperty(name="Depth", description="In voxels", default=3, min=0, max=DEPTH_LIMIT)

    def execute(self, context: Any) -> set[str]:
        b_object, b_scene = context.object, context.scene
        for frame, depth in ((b_scene.frame_start, 0), (b_scene.frame_end, self.depth)):
            b_object.voxlume.snow = depth
            b_object.keyframe_insert("voxlume.snow", frame=frame)
        b_scene.frame_set(b_scene.frame_current)
        return {"FINISHED"}


CLASSES = (
    VOXLUME_OT_add_terrain,
    VOXLUME_OT_make_voxel_object,
    VOXLUME_OT_open_world,
    VOXLUME_OT_save_world,
    VOXLUME_OT_stamp,
    VOXLUME_OT_update_stand_in,
    VOXLUME_OT_add_snow,
)
