# mypy: disable-error-code="valid-type"
"""The operators that make, open and stamp voxel objects."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import EnumProperty, FloatProperty

from vox_backend.base.errors import VoxlumeError
from vox_backend.formats.asset import check_filled
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.file import SUFFIX, WorldFile, pack_world
from vox_backend.worlds.snow import DEPTH_LIMIT
from vox_backend.worlds.stand_in import stand_in
from vox_backend.worlds.stored import MemorySource
from vox_backend.worlds.terrain import Landscape, Terrain

from ..exchange.extraction import Shots
from ..worlds import history, objects
from ..worlds.parts import matrix_of, parts_of, set_values
from ..worlds.properties import MODES, terrain_properties
from ..worlds.reading import read_world
from .brush import take_up_brush
from .mixins import FromSelection, InObjectMode, OnVoxelObject, WithFile, patterns
from .smoke import add_haze
from .styles import key_over_time
from .task import Task

_WIDEST_WITHOUT_DETAIL = 2048
_HAZE_OF_THE_BUTTON = 0.5


class VOXLUME_OT_add_voxel_object(InObjectMode, bpy.types.Operator):
    """Add an empty object to build in, and take up the Voxel Brush"""

    bl_idname = "voxlume.add_voxel_object"
    bl_label = "Add Voxel Object"

    voxel_size: FloatProperty(
        name="Voxel Size", default=0.25, min=1e-6, max=1e6, precision=4, unit="LENGTH"
    )

    def execute(self, context: Any) -> set[str]:
        empty = MemorySource.empty(Grid.checked(self.voxel_size))
        b_mesh = objects.packed_mesh("Voxels", pack_world(empty), empty.grid, stand_in(empty))
        b_mesh.voxlume.has_floor = True
        objects.add_object(context, b_mesh, context.scene.cursor.location)
        take_up_brush(context)
        return {"FINISHED"}


class VOXLUME_OT_add_terrain(InObjectMode, Task):
    """Add a voxel landscape, which is generated as it is seen"""

    bl_idname = "voxlume.add_terrain"
    bl_label = "Add Terrain"

    voxel_size: FloatProperty(
        name="Voxel Size", default=0.0125, min=1e-6, max=1e6, precision=4, unit="LENGTH"
    )
    __annotations__.update(terrain_properties(Landscape(trees=0.6)))
    haze: FloatProperty(
        name="Haze",
        description="Also add a box of haze, which fades the far mountains this much",
        min=0,
        max=1,
        subtype="FACTOR",
    )

    def invoke(self, context: Any, _event: Any) -> set[str]:
        if not self.properties.is_property_set("haze"):  # A script gets only the one object.
            self.haze = _HAZE_OF_THE_BUTTON
        return self.execute(context)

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
        b_part = b_object.data.voxlume
        set_values(b_part, values | {"voxel_size": self.voxel_size, "source": "TERRAIN"})
        objects.set_stand_in(b_part, shape)
        if self.haze:
            sides = np.array([self.width, self.width, self.height]) * self.voxel_size
            add_haze(context, b_object, sides, self.haze)
        if self.width > _WIDEST_WITHOUT_DETAIL and context.scene.voxlume.level_of_detail == "OFF":
            self.report({"INFO"}, "A wide terrain renders much sooner with Level of Detail")


class VOXLUME_OT_make_voxel_object(FromSelection, Task):
    """Turn the selected objects into one object of editable voxels. They are hidden, not removed"""

    bl_idname = "voxlume.make_voxel_object"
    bl_label = "Make Voxel Object"

    def prepare(self, context: Any) -> Callable[[], Any]:
        make = self.flattening(context, uses_palette=False)  # The palette stays a setting.
        return lambda: (pack_world(source := make().source()), source.grid, stand_in(source))

    def finish(self, context: Any, result: Any) -> None:
        data, grid, shape = result
        b_mesh = objects.packed_mesh(f"{self.source_name} Voxels", data, grid, shape, self.placing)
        self.replace_selection(context, b_mesh)


class VOXLUME_OT_open_world(InObjectMode, WithFile, Task):
    """Add a voxel object that reads a .vxlm file as it is seen"""

    bl_idname = "voxlume.open_world"
    bl_label = "Open .vxlm File"

    filter_glob: patterns(SUFFIX)

    def prepare(self, context: Any) -> Callable[[], Any]:
        if not self.filepath:
            raise VoxlumeError(f"Choose a {SUFFIX} file")
        path = self.chosen_path()

        return lambda: (path, file := WorldFile(path), stand_in(file))

    def finish(self, context: Any, result: Any) -> None:
        path, file, shape = result
        b_mesh = bpy.data.meshes.new(path.stem)
        objects.use_file(b_mesh.voxlume, path, file)
        objects.set_stand_in(b_mesh.voxlume, shape)
        objects.add_object(context, b_mesh, context.scene.cursor.location)


class VOXLUME_OT_stamp(OnVoxelObject, Task):
    """Change the active voxel object where the other selected objects are"""

    bl_idname = "voxlume.stamp"
    bl_label = "Stamp"

    mode: EnumProperty(name="Mode", items=MODES)

    def prepare(self, context: Any) -> Callable[[], Any]:
        b_object = self._b_object = context.object
        b_tools = [b_other for b_other in context.selected_objects if b_other != b_object]
        if not b_tools:
            raise VoxlumeError("Select the objects to stamp with, and then the voxel object")
        # What one stamps with is a tool, and often hidden in renders.
        shots = Shots(context, b_objects=b_tools, voxel_size=1, takes_hidden=True)
        bodies = tuple(replace(body, solid=True) for body in shots.scenes[0].bodies)
        shots.scenes = [replace(shots.scenes[0], bodies=bodies)]
        shots.warnings += objects.settle(b_object.data)
        to_world = np.array(b_object.matrix_world)
        targets = [
            (
                objects.inverted(to_world @ matrix_of(b_part), b_object.name),
                read_world(b_part, warn=lambda _: None).grid,
            )
            for b_part in parts_of(b_object.data)[: 1 if self.mode == "ADD" else None]
        ]
        models = (next(shots.assets(*target, uses_palette=False)) for target in targets)
        return lambda: [pack_world(check_filled(model).source()) for model in models]

    def finish(self, context: Any, result: Any) -> None:
        for b_part, data in zip(parts_of(self._b_object.data), result, strict=False):
            history.add_stamp(b_part, data, self.mode)
            objects.redraw(b_part)


class VOXLUME_OT_update_stand_in(OnVoxelObject, Task):
    """Show the voxels as they are now in Solid mode and in other render engines"""

    bl_idname = "voxlume.update_stand_in"
    bl_label = "Refresh Solid View"

    def prepare(self, context: Any) -> Callable[[], Any]:
        self._b_mesh = context.object.data
        objects.settle(self._b_mesh)
        worlds = [read_world(b_part) for b_part in parts_of(self._b_mesh)]
        return lambda: [stand_in(world) for world in worlds]

    def finish(self, context: Any, result: Any) -> None:
        for b_part, shape in zip(parts_of(self._b_mesh), result, strict=True):
            objects.set_stand_in(b_part, shape)


class VOXLUME_OT_add_snow(OnVoxelObject, bpy.types.Operator):
    """Let snow settle on the active voxel object, from the first frame to the last"""

    bl_idname = "voxlume.add_snow"
    bl_label = "Snow over Time"
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    depth: FloatProperty(name="Depth", description="In voxels", default=3, min=0, max=DEPTH_LIMIT)

    def execute(self, context: Any) -> set[str]:
        key_over_time(context, "snow", self.depth)
        return {"FINISHED"}


CLASSES = (
    VOXLUME_OT_add_voxel_object,
    VOXLUME_OT_add_terrain,
    VOXLUME_OT_make_voxel_object,
    VOXLUME_OT_open_world,
    VOXLUME_OT_stamp,
    VOXLUME_OT_update_stand_in,
    VOXLUME_OT_add_snow,
)
