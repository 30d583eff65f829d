"""Reads a scene, or some objects, onto one grid as a render does. All scene exports use this."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.progress import report, warn
from vox_backend.bodies.flatten import flatten, palette_table, with_palette
from vox_backend.bodies.palette import FilmPalette
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Scene
from vox_backend.devices.base import Device
from vox_backend.formats.asset import VoxelAsset
from vox_backend.runtime.selection import on_device, ready_choice
from vox_backend.shot.fit import Fit, finest_voxel_size, fit_voxel_size
from vox_backend.voxels.grid import Grid

from ..nodes.images import Images
from ..settings.resolved import device_choice, voxel_settings
from ..sync.scene import SceneSync
from ..timeline import as_rendered, timeline

_VOXELIZED_KINDS = "bodies", "voxel_objects", "point_clouds"
_KINDS = *_VOXELIZED_KINDS, "volumes"


class Shots:
    """Snapshots of a scene, read on creation. Any thread may call `assets`, which reads no more.

    At a `voxel_size` of 0 the size is the meshes' own, or the scene's, or Resolution counts along
    all that is taken. Without meshes, it is the finest voxel object's.
    """

    def __init__(
        self,
        context: Any,
        frames: Sequence[int] = (),
        *,
        b_objects: Sequence[Any] | None = None,
        voxel_size: float = 0,
        takes_hidden: bool = False,
    ) -> None:
        """Reads the objects at the given frames: by default, all objects at the current frame.

        Objects that no render shows are read as the viewport has them, if there are no others or
        with `takes_hidden`.
        """
        b_scene, self.warnings = context.scene, list[str]()
        self._sync = SceneSync(Images(unload=True), converts=True)
        self._meshes: dict[bytes, Mesh] = {}
        self.placers: set[int] = set()
        """The session_uid of each object that has put something into the voxels."""
        if not (is_as_rendered := as_rendered.is_available()):
            self.warnings.append(
                "A render is running, so the scene was read as the viewport has it"
            )
        self.scenes, self._whole_scenes = self._read_frames(
            context, frames, b_objects, is_as_rendered
        )
        if b_objects is not None and is_as_rendered:
            self._add_hidden(context, frames, b_objects, takes_hidden)
        if not self._has_content:
            problem = (
                "The scene has nothing with a surface"
                if b_objects is None
                else "Select a mesh, or another object with a surface"
            )
            raise VoxlumeError(". ".join([problem, *dict.fromkeys(self.warnings)][:4]))
        taken: list[Any] = [item for s in self.scenes for item in (*s.bodies, *s.point_clouds)]
        settings = b_scene.voxlume
        fit = Fit(settings.voxel_size or fit_voxel_size(taken, settings.resolution) or 1)
        self.settings = replace(
            voxel_settings(b_scene, fit), needs_normals=True, shows_meshes=False
        )
        if len(self.scenes) > 1 and self.settings.palette_size:
            palette = FilmPalette()
            for scene in self._whole_scenes:
                palette.add(scene)
            self.settings = replace(
                self.settings, palette=palette.colors(self.settings.palette_size)
            )
        self.has_meshes = bool(taken)
        finest = finest_voxel_size(item for scene in self.scenes for item in scene.voxel_objects)
        self.voxel_size = voxel_size or (not self.has_meshes and finest) or self._size_of_meshes()
        self._device = device_choice(b_scene)

    def _add_hidden(
        self, context: Any, frames: Sequence[int], b_objects: Sequence[Any], takes_hidden: bool
    ) -> None:
        b_unseen = [b for b in b_objects if b.session_uid not in self.placers]
        b_unseen = [b for b in b_unseen if b.type not in ("CAMERA", "LIGHT")]
        if self._has_content and not takes_hidden:
            names = [b_object.name for b_object in b_unseen if b_object.hide_render]
            self.warnings += [
                f'"{name}" was left out, as it is hidden in renders' for name in names
            ]
        elif b_unseen:
            scenes, wholes = self._read_frames(context, frames, b_unseen, is_as_rendered=False)
            self._whole_scenes = self._whole_scenes if self._has_content else wholes
            self.scenes = list(map(_joined, self.scenes, scenes))
            if not takes_hidden:
                self.warnings.append(
                    "No render shows the selection, so it was read as the viewport has it"
                )

    def _size_of_meshes(self) -> float:
        """Returns the meshes' voxel size: the finest, if objects have their own."""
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

    def _read_frames(
        self,
        context: Any,
        frames: Sequence[int],
        b_objects: Sequence[Any] | None,
        is_as_rendered: bool,
    ) -> tuple[list[Scene], list[Scene]]:
        """For each frame, the scene of these objects, and the whole scene."""
        chosen = None if b_objects is None else {b_object.session_uid for b_object in b_objects}

        def read_frame() -> tuple[Scene, Scene]:
            if is_as_rendered:
                return as_rendered.read_as_rendered(context, partial(self._read, chosen))
            return self._read(chosen, None, context.evaluated_depsgraph_get())

        pairs = []
        if frames:
            with timeline.of_scene(context) as played:
                for frame in frames:
                    played.go_to(frame)
                    pairs.append(read_frame())
        else:
            pairs.append(read_frame())
        return [selection for selection, _ in pairs], [whole for _, whole in pairs]

    def _read(self, chosen: set[int] | None, _engine: Any, depsgraph: Any) -> tuple[Scene, Scene]:
        whole, placed = self._sync.read(depsgraph)[0], self._sync.items_by_placer(chosen)
        taken = {id(item) for items in placed.values() for item in items}
        parts: Any = {k: tuple(i for i in getattr(whole, k) if id(i) in taken) for k in _KINDS}
        scene = _without_stray_points(whole if chosen is None else Scene(**parts))
        shown = {id(item) for kind in _VOXELIZED_KINDS for item in getattr(scene, kind)}
        self.placers |= {uid for uid, items in placed.items() if shown & set(map(id, items))}
        self.warnings += self._sync.object_warnings(chosen)
        self.warnings += [f'"{v.name}" was left out, as it is a volume' for v in scene.volumes]
        # What the user has selected is converted, whatever it is in renders.
        meshes = [body for body in scene.bodies if body.style.stays_mesh and chosen is None]
        self.warnings += [f'"{body.name}" was left out, as Voxelize is off' for body in meshes]
        bodies = tuple(body for body in scene.bodies if chosen or not body.style.stays_mesh)
        return self._kept(replace(scene, bodies=bodies)), self._kept(whole)

    def _kept(self, scene: Scene) -> Scene:
        """Returns the scene without volumes, sharing identical meshes with the other frames."""
        shared = (
            replace(b, mesh=self._meshes.setdefault(b.mesh.digest, b.mesh)) for b in scene.bodies
        )
        return replace(scene, bodies=tuple(shared), volumes=())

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
            table = self.palette(device, index) if uses_palette else None
            return asset if table is None else with_palette(asset, table)

        choice, threads = ready_choice(self._device[0], waits=True), self._device[1]
        for index in range(len(self.scenes)):
            report("Voxelizing", index / len(self.scenes))
            yield on_device(partial(work, index=index), choice, threads)

    def palette(self, device: Device, index: int = 0) -> np.ndarray | None:
        """The lookup table of the scene's palette, if it has one."""
        return palette_table(device, self._whole_scenes[index], self.settings)


def _without_stray_points(scene: Scene) -> Scene:
    """Drops points without a colour if there are surfaces, as such points are only scaffolding."""
    if not scene.bodies and not scene.voxel_objects:
        return scene
    return replace(scene, point_clouds=tuple(c for c in scene.point_clouds if c.colors is not None))


def _joined(first: Scene, second: Scene) -> Scene:
    parts: Any = {kind: getattr(first, kind) + getattr(second, kind) for kind in _KINDS}
    return Scene(**parts)
