# mypy: disable-error-code="valid-type"
"""The operators that make, open, save and stamp voxel objects."""

import re
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import BoolProperty, EnumProperty, FloatProperty, StringProperty

from vox_backend.devices.selection import get_device
from vox_backend.errors import VoxlumeError
from vox_backend.scene.description import Body
from vox_backend.scene.fit import fit_voxel_size
from vox_backend.scene.flatten import flatten
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.file import SUFFIX, WorldFile, pack_world, save_world
from vox_backend.worlds.snow import DEPTH_LIMIT
from vox_backend.worlds.stand_in import stand_in
from vox_backend.worlds.terrain import Landscape, Terrain

from .. import properties
from ..sync.scene import SceneSync
from ..worlds import objects
from ..worlds.properties import MODES, terrain_properties
from ..worlds.reading import is_voxel_object, read_world, world_path
from .task import Task

_WIDEST_WITHOUT_DETAIL = 2048


class InObjectMode:
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(context.mode == "OBJECT")


class OnVoxelObject:
    bl_options: ClassVar = {"UNDO"}

    @classmethod
    def poll(cls: Any, context: Any) -> bool:
        cls.poll_message_set("Needs a voxel object of this file to be active, in Object Mode")
        b_object = context.object
        return context.mode == "OBJECT" and is_voxel_object(b_object) and not b_object.data.library


class _WithFile:
    filepath: StringProperty(name="File", subtype="FILE_PATH", options={"SKIP_SAVE"})
    filter_glob: StringProperty(default=f"*{SUFFIX};*{SUFFIX.upper()}", options={"HIDDEN"})

    def invoke(self, context: Any, _event: Any) -> set[str]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def chosen_path(self) -> Path:
        return Path(bpy.path.abspath(self.filepath)).expanduser().absolute()


def _selected_bodies(context: Any) -> tuple[list[Body], tuple[Body, ...]]:
    """Those of the selected objects and of their instances, and all of the scene."""
    selected = {b_object.session_uid for b_object in context.selected_objects}
    scene, _ = SceneSync({}).read(context.evaluated_depsgraph_get())
    bodies = [body for body in scene.bodies if selected.intersection(body.key[:2])]  # type: ignore[index]
    if not bodies:
        raise VoxlumeError("Select a mesh, or another object with a surface")
    return bodies, scene.bodies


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
        b_object = objects.add_voxel_object(context, "Terrain", context.scene.cursor.location)
        b_object.location.z -= self.water * self.height * self.voxel_size  # Lakes at the cursor.
        stored = b_object.data.voxlume
        for name, value in values.items():
            setattr(stored, name, value)
        stored.voxel_size, stored.source = self.voxel_size, "TERRAIN"
        objects.set_stand_in(b_object.data, shape)
        if self.width > _WIDEST_WITHOUT_DETAIL and context.scene.voxlume.level_of_detail == "OFF":
            self.report({"INFO"}, "A wide terrain renders much sooner with Level of Detail")


class VOXLUME_OT_make_voxel_object(InObjectMode, Task):
    """Turn the selected objects into one object of editable voxels. They are hidden, not removed"""

    bl_idname = "voxlume.make_voxel_object"
    bl_label = "Make Voxel Object"

    voxel_size: FloatProperty(
        name="Voxel Size",
        description="At 0, that of the scene",
        min=0,
        precision=4,
        unit="LENGTH",
    )

    def prepare(self, context: Any) -> Callable[[], Any]:
        b_scene, (bodies, everything) = context.scene, _selected_bodies(context)
        settings = properties.voxel_settings(
            b_scene, fit_voxel_size(everything, b_scene.voxlume.resolution)
        )
        settings = replace(settings, needs_normals=True)
        grid = Grid.checked(self.voxel_size or settings.voxel_size)
        b_first = context.object if context.object in context.selected_objects else None
        b_first = b_first or context.selected_objects[0]
        # On a corner of the scene's grid, so that the voxels stay where they were.
        place = (
            np.rint(np.array(b_first.matrix_world.translation) / grid.voxel_size) * grid.voxel_size
        )
        to_local, device, name = np.eye(4), properties.device_choice(b_scene), b_first.name
        to_local[:3, 3] = -place

        def work() -> Any:
            ground = flatten(get_device(*device), bodies, to_local, grid, settings)
            return f"{name} Voxels", place, pack_world(ground), grid, stand_in(ground)

        return work

    def finish(self, context: Any, result: Any) -> None:
        name, place, data, grid, shape = result
        b_sources = [
            b_object
            for b_object in context.selected_objects
            if b_object.type not in ("CAMERA", "LIGHT") and not is_voxel_object(b_object)
        ]
        b_mesh = objects.add_voxel_object(context, name, place).data
        objects.use_packed(b_mesh, data, grid)
        objects.set_stand_in(b_mesh, shape)
        for b_object in b_sources:
            b_object.hide_set(True)
            b_object.hide_render = True


class VOXLUME_OT_open_world(InObjectMode, _WithFile, Task):
    """Add a voxel object that reads a .vxlm file as it is seen"""

    bl_idname = "voxlume.open_world"
    bl_label = "Open World"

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
        b_mesh = objects.add_voxel_object(context, path.stem, context.scene.cursor.location).data
        objects.use_file(b_mesh, path, grid)
        objects.set_stand_in(b_mesh, shape)


class VOXLUME_OT_save_world(OnVoxelObject, _WithFile, Task):
    """Write the active voxel object, with its edits, to a .vxlm file, and read it from there"""

    bl_idname = "voxlume.save_world"
    bl_label = "Save World"

    check_existing: BoolProperty(default=True, options={"HIDDEN"})

    def invoke(self, context: Any, event: Any) -> set[str]:
        self.filepath = self.filepath or str(self._default_path(context.object))
        return super().invoke(context, event)

    def _default_path(self, b_object: Any) -> Path:
        if b_object.data.voxlume.source == "FILE":
            return world_path(b_object.data)
        folder = Path(bpy.data.filepath).parent if bpy.data.filepath else Path.cwd()
        return folder / (re.sub(r'[\\/:*?"<>|]', "_", b_object.name) + SUFFIX)

    def prepare(self, context: Any) -> Callable[[], Any]:
        path = self.chosen_path() if self.filepath else self._default_path(context.object)
        if path.suffix.lower() != SUFFIX:
            path = path.with_name(path.name + SUFFIX)
        self._b_object, world = context.object, read_world(context.object.data)
        source = world if world.edits else world.ground

        def work() -> Any:
            shape = stand_in(source)
            save_world(path, source)
            return path, world.grid, shape

        return work

    def finish(self, context: Any, result: Any) -> None:
        path, grid, shape = result
        objects.use_file(self._b_object.data, path, grid)
        self._b_object.data.voxlume.edits.clear()
        objects.set_stand_in(self._b_object.data, shape)
        self.report({"INFO"}, f"Saved {path}")


class VOXLUME_OT_stamp(OnVoxelObject, Task):
    """Add the other selected objects to the active voxel object, or carve or paint with them"""

    bl_idname = "voxlume.stamp"
    bl_label = "Stamp"

    mode: EnumProperty(name="Mode", items=MODES)

    def prepare(self, context: Any) -> Callable[[], Any]:
        self._b_object, b_scene = context.object, context.scene
        grid = read_world(context.object.data, warn=lambda _: None).grid
        bodies = [replace(body, solid=True) for body in _selected_bodies(context)[0]]
        settings = replace(properties.voxel_settings(b_scene, None), thin=False)
        to_local, device = objects.to_local(context.object), properties.device_choice(b_scene)
        return lambda: pack_world(flatten(get_device(*device), bodies, to_local, grid, settings))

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
