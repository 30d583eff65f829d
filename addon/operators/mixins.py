# mypy: disable-error-code="valid-type"
"""Conditions, properties and steps that several operators share."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import BoolProperty, FloatProperty, StringProperty
from mathutils import Matrix

from vox_backend.base.errors import VoxlumeError
from vox_backend.formats.asset import VoxelAsset, check_filled

from ..blender.versions import own_curves
from ..exchange.extraction import Shots
from ..timeline.motion import is_animated
from ..worlds import objects
from ..worlds.objects import PlacedWorld
from ..worlds.parts import is_editable, is_voxel_object

_SEPARATORS = "/", os.sep


class InObjectMode:
    bl_options: ClassVar = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(context.mode == "OBJECT")


class OnVoxelObject:
    bl_options: ClassVar = {"UNDO"}

    @classmethod
    def poll(cls: Any, context: Any) -> bool:
        if context.mode != "OBJECT" or not is_voxel_object(context.object):
            cls.poll_message_set("Needs a voxel object to be active, in Object Mode")
            return False
        cls.poll_message_set("Its voxels are linked. Use Object > Relations > Make Local")
        return is_editable(context.object.data)


def patterns(*suffixes: str) -> Any:
    return StringProperty(default=";".join(f"*{suffix}" for suffix in suffixes), options={"HIDDEN"})


def voxel_size_property() -> Any:
    return FloatProperty(
        name="Voxel Size",
        description="At 0, that of the objects or the scene. Without meshes, the finest voxels'",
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


class WritesFile(WithFile):
    """Chooses a file to write. A name that has none of the `suffixes` gets the first."""

    suffixes: tuple[str, ...]

    check_existing: BoolProperty(default=True, options={"HIDDEN"})

    def invoke(self, context: Any, event: Any) -> set[str]:
        self.filepath = self.filepath or str(self.default_path(context))
        return super().invoke(context, event)

    def check(self, _context: Any) -> bool:
        """Completes the name in the file browser, which warns only of the file that it shows."""
        typed = self.filepath
        if typed and not typed.endswith(_SEPARATORS):
            self.filepath = _with_suffix(typed, self.suffixes)
        return bool(self.filepath != typed)

    def default_path(self, _context: Any) -> Path:
        return Path(bpy.data.filepath or "untitled.blend").absolute().with_suffix(self.suffixes[0])

    def target_path(self, context: Any) -> Path:
        if not self.filepath:
            return self.default_path(context)
        if self.filepath.endswith(_SEPARATORS):
            raise VoxlumeError(f"{self.chosen_path()} is a folder. Give the file a name")
        return Path(_with_suffix(str(self.chosen_path()), self.suffixes))


def _with_suffix(path: str, suffixes: tuple[str, ...]) -> str:
    return path if Path(path).suffix.lower() in suffixes else path + suffixes[0]


class FromSelection(InObjectMode):
    """Makes one object that takes the place of the selected ones."""

    voxel_size: voxel_size_property()

    def flattening(
        self: Any, context: Any, *, uses_palette: bool = True, b_armature: Any = None
    ) -> Callable[[], VoxelAsset]:
        """Returns the work that voxelizes the selection, and sets what `finish` needs.

        `to_local` maps the world to the space of the result's grid, and `placing` that to its
        mesh's. With an armature, the grid turns with the armature, and meshes are solid, since
        joints open.
        """
        shots = Shots(context, b_objects=context.selected_objects, voxel_size=self.voxel_size)
        self._b_sources = [b for b in context.selected_objects if b.session_uid in shots.placers]
        b_first = context.object if context.object in self._b_sources else self._b_sources[0]
        self.source_name, self._matrix, self.placing = b_first.name, np.eye(4), np.eye(4)
        items, grid = shots.scenes[0].voxel_objects, None
        is_alone = len(self._b_sources) == 1 and is_voxel_object(b_first) and not shots.has_meshes
        if is_alone and not self.voxel_size:  # It keeps its own grid.
            self._matrix, grid = np.array(b_first.matrix_world), items[0].world.grid
            self.placing = objects.inverted(self._matrix, b_first.name) @ items[0].matrices[0]
            if np.allclose(self.placing, np.eye(4), rtol=0, atol=1e-6):
                self.placing = np.eye(4)
            placed = [PlacedWorld(item.world, m) for item in items for m in item.shown_matrices]
            if placed and not objects.share_a_grid(placed, b_first.name):
                shots.warnings.append(
                    f'The parts of "{b_first.name}" lie on different grids, and were resampled '
                    "onto one. Separate them first to keep each as it is"
                )
        elif b_armature:
            place, turn, _ = b_armature.matrix_world.decompose()
            self._matrix = np.array(Matrix.LocRotScale(place, turn, None))
        else:  # On a corner of the grid, so that the voxels stay where the scene has them.
            corner = np.rint(np.array(b_first.matrix_world.translation) / shots.voxel_size)
            self._matrix[:3, 3] = corner * shots.voxel_size
        to_local = objects.inverted(self._matrix @ self.placing, b_first.name)
        self.shots, self.to_local, frame = shots, to_local, context.scene.frame_current
        if b_armature:
            bodies = tuple(replace(body, solid=True) for body in shots.scenes[0].bodies)
            shots.scenes = [replace(shots.scenes[0], bodies=bodies)]
            shots.warnings += [
                f'"{b_object.name}" has shape keys, and the result has only their present mix'
                for b_object in self._b_sources
                if getattr(b_object.data, "shape_keys", None)
            ]
        shots.warnings += [
            f'"{b_object.name}" is animated, and the result holds only frame {frame}. The original '
            "keeps its animation, and Voxlume renders it as voxels: undo, or show it again"
            for b_object in self._b_sources
            if is_animated(b_object) and not b_armature
        ]
        return lambda: check_filled(next(shots.assets(to_local, grid, uses_palette=uses_palette)))

    def replace_selection(self: Any, context: Any, b_mesh: Any) -> Any:
        b_new = objects.add_object(context, b_mesh, (0, 0, 0))
        b_new.matrix_world = Matrix(self._matrix.tolist())
        shapes = {b_object.voxlume.shape for b_object in self._b_sources}
        if len(shapes) == 1 and is_voxel_object(b_new):
            b_new.voxlume.shape = shapes.pop()
        for b_object in self._b_sources:
            b_object.hide_set(True)
            if b_object.library:
                self.report({"WARNING"}, f'"{b_object.name}" is linked, so renders still show it')
                continue
            b_object.hide_render = True
            for b_curve in own_curves(b_object):
                b_curve.mute |= b_curve.data_path == "hide_render"  # Its keys would unhide it.
        return b_new
