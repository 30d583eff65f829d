# mypy: disable-error-code="valid-type"
"""Saves a .vxlm file. It changes the object that is saved, and no other unless it is told to."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import bpy
import numpy as np
from bpy.props import BoolProperty

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.progress import warn
from vox_backend.base.units import format_bytes
from vox_backend.formats.asset import check_filled
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.file import SUFFIX, WorldFile, estimate_file_size, save_world
from vox_backend.worlds.source import BrickSource
from vox_backend.worlds.stand_in import stand_in

from .. import upkeep
from ..exchange.extraction import Shots
from ..exchange.shown_worlds import ShownWorlds
from ..worlds import objects, paths
from ..worlds.objects import PlacedWorld
from ..worlds.parts import is_editable, is_voxel_object
from ..worlds.pieces import read_layout
from ..worlds.reading import replaced_files
from .mixins import InObjectMode, WritesFile, patterns
from .task import Task


class VOXLUME_OT_save_world(InObjectMode, WritesFile, Task):
    """Keep the active voxel object in a file of its own. Without one, save the whole scene"""

    bl_idname = "voxlume.save_world"
    bl_label = "Save as .vxlm File"
    bl_options: ClassVar = {"UNDO"}
    suffixes = (SUFFIX,)

    filter_glob: patterns(SUFFIX)
    overwrite_shared: BoolProperty(
        name="Overwrite Shared File",
        description="Also replace a file that other objects read, which changes them too",
        options={"SKIP_SAVE"},
    )
    _estimate = ""

    def invoke(self, context: Any, event: Any) -> set[str]:
        if is_voxel_object(context.object):
            with suppress(VoxlumeError):  # Saving reports it.
                placed = objects.placed_worlds(context.object.data)
                size = sum(estimate_file_size(item.world) for item in placed)
                self._estimate = f"Needs about {format_bytes(size)}"
        return super().invoke(context, event)

    def draw(self, _context: Any) -> None:
        if self._estimate:
            self.layout.label(text=self._estimate, icon="DISK_DRIVE")
        self.layout.prop(self, "overwrite_shared")

    def default_path(self, context: Any) -> Path:
        """The object's own file if nothing else is known to read it, and otherwise a new one."""
        b_mesh = context.object.data if is_voxel_object(context.object) else None
        if b_mesh and b_mesh.voxlume.source == "FILE":
            path = paths.world_path(b_mesh.voxlume)
            is_shared = _other_readers(path, b_mesh) or paths.other_blends(b_mesh.voxlume)
            is_taken = (is_shared and not self.overwrite_shared) or not _is_one_whole(b_mesh)
        else:
            folder = Path(bpy.data.filepath).parent if bpy.data.filepath else Path.cwd()
            name = (context.object if b_mesh else context.scene).name
            path = folder / (re.sub(r'[\\/:*?"<>|]', "_", name) + SUFFIX)
            is_taken = (b_mesh and path.exists()) or bool(paths.file_readers(path))
        return paths.unused_path(path) if is_taken else path

    def prepare(self, context: Any) -> Callable[[], Any]:
        path = self.target_path(context)
        b_mesh = context.object.data if is_voxel_object(context.object) else None
        self._path, self._b_mesh = path, b_mesh
        b_readers = [b_part.id_data for b_part in _other_readers(path, b_mesh)]
        if b_readers and not self.overwrite_shared:
            raise VoxlumeError(
                f"{path} was not saved, because {paths.user_names(b_readers)} reads it. Choose "
                "another name, or turn on Overwrite Shared File"
            )
        if b_mesh:
            return self._prepare_object(context, b_mesh, path)
        shots = Shots(context)
        return lambda: _replace(path, check_filled(next(shots.assets())).source(), None)

    def _prepare_object(self, context: Any, b_mesh: Any, path: Path) -> Callable[[], Any]:
        objects.check_editable(b_mesh)
        layout, name, warnings = read_layout(b_mesh, b_mesh), context.object.name, list[str]()
        if not layout.pieces:
            raise VoxlumeError(f'"{name}": {layout.problems[0]}')
        b_readers = [b_part for b_part in paths.file_readers(path) if b_part.id_data == b_mesh]
        shown = ShownWorlds.of(
            context,
            layout,
            lambda text: warnings.append(f'"{name}": {text}'),
            keeps_own_colors=bool(b_readers),  # Only this file has the stored colours.
        )
        self._restyle_faces, placed = partial(shown.restyle_faces, b_mesh, layout), shown.placed
        is_whole, limit = objects.share_a_grid(placed, name), context.scene.voxlume.memory_limit_mb
        if b_readers and not _is_one_whole(b_mesh):
            raise VoxlumeError(
                f'{path} was not saved, because "{name}" was joined, repeated or separated from '
                "it, and earlier saves would do that a second time. Choose another name"
            )
        # Older states of the object read the same file, so its grid must stay.
        grid = None if b_readers else _applied_grid(placed[0])
        warnings += [
            f"{blend} reads {path.name} too, and now shows what was saved"
            for blend in {blend for b_part in b_readers for blend in paths.other_blends(b_part)}
        ]
        if not is_whole:
            warnings.append(
                f'The parts of "{name}" lie on different grids. The file has them resampled onto '
                "one, and the object stays as it is"
            )
        if has_blocks := any(item.world.blocks for item in placed):
            warnings.append(
                f'The file has a plain voxel for each block, and "{name}" stays as it is'
            )
        is_taken_over = is_whole and not shown.hides_own_colors and not has_blocks
        if layout.is_ordinary.any():
            warnings.append(f'The file lacks the faces of "{name}" that are not voxels')
        if grid is None and not np.allclose(placed[0].matrix, np.eye(4)):
            warnings.append(
                f'The file lacks the transform that was applied to "{name}", which keeps it'
            )

        def work() -> Any:
            first, *others = worlds = shown.finished()
            source = objects.merged(worlds, name, limit).source() if others else first.world
            file = _replace(path, source, grid)
            for message in warnings + [f'"{name}" has no voxels'] * (file.bounds is None):
                warn(message)
            matrix = np.eye(4) if grid else placed[0].matrix
            return (file, matrix, stand_in(file)) if is_taken_over else None

        return work

    def finish(self, context: Any, result: Any) -> None:
        b_others = [b_part.id_data for b_part in _other_readers(self._path, self._b_mesh)]
        if self._b_mesh and result:
            file, matrix, shape = result
            self._restyle_faces()
            b_part = objects.unite_parts(self._b_mesh)
            objects.use_file(b_part, self._path, file)
            b_part.matrix = matrix.ravel().tolist()
            objects.set_stand_in(b_part, shape)
        for b_mesh in filter(is_editable, b_others):
            upkeep.follow_file(b_mesh, self._path)
        self.report({"INFO"}, f"Saved {self._path}")


def _other_readers(path: Path, b_mesh: Any | None) -> list[Any]:
    return [b_part for b_part in paths.file_readers(path) if b_part.id_data != b_mesh]


def _is_one_whole(b_mesh: Any) -> bool:
    """Whether a mesh shows its one world once, with nothing taken away but by edits."""
    pieces = read_layout(b_mesh, b_mesh).pieces
    return len(pieces) == 1 and not pieces[0].carving


def _applied_grid(placed: PlacedWorld) -> Grid | None:
    """The grid in the mesh's space, if it was only moved and evenly scaled."""
    matrix = placed.cells_to_mesh
    size = float(np.trace(matrix[:3, :3])) / 3
    if np.array_equal(placed.matrix, np.eye(4)):
        return placed.world.grid
    is_even = size > 0 and np.allclose(matrix[:3, :3], size * np.eye(3), rtol=0, atol=1e-6 * size)
    return Grid.checked(size, matrix[:3, 3]) if is_even else None


def _replace(path: Path, source: BrickSource, grid: Grid | None) -> WorldFile:
    """Writes a world file. Small old contents stay in memory, so that the save can be undone."""
    with suppress(VoxlumeError, OSError):
        if path.stat().st_size <= replaced_files.limit_bytes // 2:
            replaced_files.put(WorldFile(path).digest.hex(), data := path.read_bytes(), len(data))
    save_world(path, source, grid)
    return WorldFile(path)


CLASSES = (VOXLUME_OT_save_world,)
