# mypy: disable-error-code="valid-type"
"""Conditions, properties and steps that several operators share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import FloatProperty, StringProperty
from mathutils import Matrix

from vox_backend.formats.model import Model

from ..exchange.frames import Shots
from ..versions import own_curves
from ..worlds import objects
from ..worlds.reading import is_voxel_object, read_world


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


def patterns(*suffixes: str) -> Any:
    return StringProperty(default=";".join(f"*{suffix}" for suffix in suffixes), options={"HIDDEN"})


def voxel_size_property() -> Any:
    return FloatProperty(
        name="Voxel Size",
        description="At 0, that of the scene, or without meshes, that of the finest voxel object",
        min=0,
        precision=4,
        unit="LENGTH",
    )


class WithFile:
    filepath: StringProperty(name="File", subtype="FILE_PATH", options={"SKIP_SAVE"})

    def invoke(self, context: Any, _event: Any) -> set[str]:
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def chosen_path(self) -> Path:
        return Path(bpy.path.abspath(self.filepath)).expanduser().absolute()


class FromSelection(InObjectMode):
    """Makes one object that takes the place of the selected ones."""

    voxel_size: voxel_size_property()

    def flattening(self, context: Any) -> Callable[[], Model]:
        shots = Shots(context, only_selected=True, voxel_size=self.voxel_size)
        self._b_sources = [o for o in context.selected_objects if o.type not in ("CAMERA", "LIGHT")]
        b_first = context.object if context.object in self._b_sources else self._b_sources[0]
        self.source_name, self._matrix = b_first.name, np.eye(4)
        if (
            not shots.has_meshes
            and len(self._b_sources) == 1
            and is_voxel_object(b_first)
            and not self.voxel_size
        ):
            self._matrix, to_local = np.array(b_first.matrix_world), objects.to_local(b_first)
            grid = read_world(b_first.data, warn=lambda _: None).grid
            return lambda: next(shots.models(to_local, grid))
        # On a corner of the grid, so that the voxels stay where the scene has them.
        corner = np.rint(np.array(b_first.matrix_world.translation) / shots.voxel_size)
        self._matrix[:3, 3] = corner * shots.voxel_size
        to_local = np.linalg.inv(self._matrix)
        return lambda: next(shots.models(to_local))

    def replace_selection(self, context: Any, b_mesh: Any) -> None:
        objects.add_object(context, b_mesh, (0, 0, 0)).matrix_world = Matrix(self._matrix.tolist())
        for b_object in self._b_sources:
            b_object.hide_set(True)
            b_object.hide_render = True
            for b_curve in own_curves(b_object):
                b_curve.mute |= b_curve.data_path == "hide_render"  # It would show it again.
