"""Reads the scene or the selection, to put it on one grid for one frame or many."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vox_backend.devices.selection import on_device
from vox_backend.errors import VoxlumeError
from vox_backend.formats.model import Model
from vox_backend.progress import report
from vox_backend.scene.description import Mesh, Scene
from vox_backend.scene.fit import fit_voxel_size
from vox_backend.scene.flatten import flatten
from vox_backend.voxels.grid import Grid

from ..settings.scene import device_choice, voxel_settings
from ..sync.scene import SceneSync


class Shots:
    """Reads Blender's data when it is made. `models` touches none, so any thread may call it.

    At a `voxel_size` of 0 the grid is the scene's, or, without meshes, the finest voxel object's.
    """

    def __init__(
        self,
        context: Any,
        frames: Sequence[int] = (),
        *,
        only_selected: bool = False,
        voxel_size: float = 0,
    ) -> None:
        b_scene = context.scene
        selected = {b_object.session_uid for b_object in context.selected_objects}
        self.scenes, fitted = list[Scene](), None
        for scene in _read_frames(context, frames):
            fitted = fitted or fit_voxel_size(scene.bodies, b_scene.voxlume.resolution)
            self.scenes.append(_owned_by(scene, selected) if only_selected else scene)
        if not any(scene.bodies or scene.voxel_objects for scene in self.scenes):
            raise VoxlumeError(
                "Select a mesh, or another object with a surface"
                if only_selected
                else "The scene has nothing with a surface"
            )
        self.settings = replace(voxel_settings(b_scene, fitted), needs_normals=True)
        self.has_meshes = any(scene.bodies for scene in self.scenes)
        self.voxel_size = voxel_size or (
            self.settings.voxel_size if self.has_meshes else self._finest_voxel()
        )
        self._device = device_choice(b_scene)

    def _finest_voxel(self) -> float:
        sizes = [
            item.world.grid.voxel_size
            * np.linalg.norm(item.shown_matrices[:, :3, :3], axis=1).min()
            for scene in self.scenes
            for item in scene.voxel_objects
            if len(item.shown_matrices)
        ]
        return float(f"{min(sizes, default=1):.6g}")

    def models(
        self, to_local: np.ndarray | None = None, grid: Grid | None = None
    ) -> Iterator[Model]:
        grid = grid or Grid.checked(self.voxel_size)
        to_local = np.eye(4) if to_local is None else to_local
        for done, scene in enumerate(self.scenes):
            report("Voxelizing", done / len(self.scenes))
            work = partial(
                flatten, scene=scene, to_local=to_local, grid=grid, settings=self.settings
            )
            yield on_device(work, *self._device)


def _read_frames(context: Any, frames: Sequence[int]) -> Iterator[Scene]:
    """The current frame if none is given. Frames share the meshes that they have alike."""
    b_scene, sync, meshes = context.scene, SceneSync(), dict[bytes, Mesh]()
    current = b_scene.frame_current, b_scene.frame_subframe
    try:
        for frame in frames or current[:1]:
            if frames:
                b_scene.frame_set(frame)
            scene, _ = sync.read(context.evaluated_depsgraph_get())
            bodies = [
                replace(b, mesh=meshes.setdefault(b.mesh.digest, b.mesh)) for b in scene.bodies
            ]
            yield Scene(tuple(bodies), voxel_objects=scene.voxel_objects)
    finally:
        if frames:
            b_scene.frame_set(current[0], subframe=current[1])


def _owned_by(scene: Scene, owners: set[int]) -> Scene:
    return Scene(
        tuple(body for body in scene.bodies if owners & body.owners),
        voxel_objects=tuple(item for item in scene.voxel_objects if owners & item.owners),
    )
