"""Reads the scene or the selection as a render sees it, and puts it on one grid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Scene
from vox_backend.devices.base import Device
from vox_backend.errors import VoxlumeError
from vox_backend.formats.asset import VoxelAsset
from vox_backend.progress import report, warn
from vox_backend.runtime.selection import on_device, ready_choice
from vox_backend.scene.fit import Fit, finest_voxel_size, fit_voxel_size
from vox_backend.scene.flatten import flatten, with_palette
from vox_backend.voxels.grid import Grid

from ..nodes.images import BlankImages, Images
from ..settings.scene import device_choice, voxel_settings
from ..sync import as_rendered
from ..sync.fitting import Measured, Timeline, fit_size_at_frame
from ..sync.scene import SceneSync


class Shots:
    """Reads Blender's data when it is made. `assets` touches none, so any thread may call it.

    At a `voxel_size` of 0 the grid is the meshes' own or the scene's, or,
    without meshes, the finest voxel object's.
    """

    def __init__(
        self,
        context: Any,
        frames: Sequence[int] = (),
        *,
        only_selected: bool = False,
        voxel_size: float = 0,
        as_viewport: bool = False,
    ) -> None:
        """The current frame if none is given."""
        b_scene, self.warnings = context.scene, list[str]()
        b_selected = context.selected_objects if only_selected else ()
        self._owners = {b_object.session_uid for b_object in b_selected} if only_selected else None
        self._needs_fit = not (voxel_size or b_scene.voxlume.voxel_size)
        self._fitted: float | None = None
        self._sync, self._meshes = (
            SceneSync(Images(unload=True), converts=True),
            dict[bytes, Mesh](),
        )
        b_hidden = [b for b in b_selected if b.hide_render and b.type not in ("CAMERA", "LIGHT")]
        if not as_viewport and not as_rendered.is_available():
            as_viewport = True
            self.warnings.append(
                "A render is running, so the scene was read as the viewport has it"
            )
        self._read_frames(context, frames, as_viewport)
        if only_selected and not as_viewport and not self._has_content:
            self._read_frames(context, frames, as_viewport=True)
            self.warnings.append(
                "No render shows the selection, so it was read as the viewport has it"
            )
        elif not as_viewport:
            left_out = (b for b in b_hidden if b.session_uid not in self.owners)
            self.warnings += [
                f'"{b.name}" was left out, as it is hidden in renders' for b in left_out
            ]
        if not self._has_content:
            problem = (
                "Select a mesh, or another object with a surface"
                if only_selected
                else "The scene has nothing with a surface"
            )
            raise VoxlumeError(". ".join([problem, *dict.fromkeys(self.warnings)][:4]))
        fit = Fit(b_scene.voxlume.voxel_size or self._fitted or 1)
        self.settings = replace(
            voxel_settings(b_scene, fit), needs_normals=True, keeps_proportions=False
        )
        self.has_meshes = any(scene.bodies or scene.point_clouds for scene in self.scenes)
        finest = finest_voxel_size(item for scene in self.scenes for item in scene.voxel_objects)
        self.voxel_size = voxel_size or (not self.has_meshes and finest) or self._size_of_meshes()
        self._device = device_choice(b_scene)

    def _size_of_meshes(self) -> float:
        """The finest, if objects have their own."""
        bodies = [body for scene in self.scenes for body in scene.bodies]
        sizes = {body.style.voxel_size or self.settings.voxel_size for body in bodies}
        if len(sizes) > 1:
            self.warnings.append(
                f"The result has one voxel size, so all get the finest, which is {min(sizes):.3g}"
            )
        return min(sizes, default=self.settings.voxel_size)

    @property
    def _has_content(self) -> bool:
        return any(s.bodies or s.voxel_objects or s.point_clouds for s in self.scenes)

    @property
    def owners(self) -> set[int]:
        """The session_uid of each object that has a share in the voxels."""
        items: list[Any] = [
            item for s in self.scenes for item in (*s.bodies, *s.voxel_objects, *s.point_clouds)
        ]
        return {owner for item in items for owner in item.owners}

    def _read_frames(self, context: Any, frames: Sequence[int], as_viewport: bool) -> None:
        self.scenes, self._whole_scenes = list[Scene](), list[Scene]()
        b_scene = context.scene
        current = b_scene.frame_current, b_scene.frame_subframe
        try:
            for frame in frames or current[:1]:
                if frames:  # Simulations advance only in the viewport's depsgraph.
                    b_scene.frame_set(frame)
                if as_viewport:
                    self._read(None, context.evaluated_depsgraph_get())
                else:
                    as_rendered.read_as_rendered(context, self._read)
        finally:
            if frames:
                b_scene.frame_set(current[0], subframe=current[1])

    def _read(self, engine: Any | None, depsgraph: Any) -> None:
        """Frames share the meshes that they have alike."""
        whole, owners = self._sync.read(depsgraph)[0], self._owners
        shared = [
            replace(b, mesh=self._meshes.setdefault(b.mesh.digest, b.mesh)) for b in whole.bodies
        ]
        whole = replace(whole, bodies=tuple(shared))
        scene = _without_stray_points(whole if owners is None else _owned_by(whole, owners))
        self.warnings += self._sync.object_warnings(owners)
        self.warnings += [f'"{v.name}" was left out, as it is a volume' for v in scene.volumes]
        # What the user has selected is converted, whatever it is in renders.
        meshes = [body for body in scene.bodies if body.style.stays_mesh and owners is None]
        self.warnings += [f'"{body.name}" was left out, as Voxelize is off' for body in meshes]
        bodies = tuple(body for body in scene.bodies if owners or not body.style.stays_mesh)
        self.scenes.append(replace(scene, bodies=bodies, volumes=()))
        self._whole_scenes.append(replace(whole, volumes=()))
        if self._needs_fit and not self._fitted and _measured(scene):
            now = _measured(whole) or _measured(scene)
            blank = SceneSync(BlankImages(), converts=True)
            self._fitted = (
                fit_size_at_frame(
                    Timeline(
                        depsgraph,
                        engine.frame_set,
                        now,
                        lambda: _measured(blank.read(depsgraph)[0]),
                    )
                )
                if engine
                else fit_voxel_size(now, depsgraph.scene.voxlume.resolution)
            )

    def assets(
        self,
        to_local: np.ndarray | None = None,
        grid: Grid | None = None,
        *,
        uses_palette: bool = True,
    ) -> Iterator[VoxelAsset]:
        grid = grid or Grid.checked(self.voxel_size)
        to_local = np.eye(4) if to_local is None else to_local
        for message in dict.fromkeys(self.warnings):
            warn(message)

        def work(device: Device, index: int) -> VoxelAsset:
            asset = flatten(device, self.scenes[index], to_local, grid, self.settings)
            whole = self._whole_scenes[index]
            return with_palette(device, asset, whole, self.settings) if uses_palette else asset

        choice, threads = ready_choice(self._device[0], waits=True), self._device[1]
        for index in range(len(self.scenes)):
            report("Voxelizing", index / len(self.scenes))
            yield on_device(partial(work, index=index), choice, threads)


def _measured(scene: Scene) -> Measured:
    scene = _without_stray_points(scene)
    return [*scene.bodies, *scene.point_clouds]


def _without_stray_points(scene: Scene) -> Scene:
    """Beside surfaces, points without a colour are scaffolding for something else."""
    if not scene.bodies and not scene.voxel_objects:
        return scene
    return replace(scene, point_clouds=tuple(c for c in scene.point_clouds if c.colors is not None))


def _owned_by(scene: Scene, owners: set[int]) -> Scene:
    kinds = "bodies", "voxel_objects", "point_clouds", "volumes"
    owned: dict[str, Any] = {
        kind: tuple(item for item in getattr(scene, kind) if owners & item.owners) for kind in kinds
    }
    return Scene(**owned)
