"""Migrates `mesh.voxlume`. Reading copes with every version, so linked meshes need none."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed
from vox_backend.worlds.source import BrickSource

from ..worlds import faces, history, objects, paths
from ..worlds.parts import is_voxel_mesh, stored_parts
from ..worlds.properties import WORLD_VERSION
from ..worlds.reading import read_world

_libraries: dict[str, str] = {}
"""The .blend of each linked part of version 1, by the part's path, in case it is made local."""
_loaded: set[int] = set()
"""The session_uid of each local mesh that the open file had when it was loaded."""


def after_loading() -> None:
    _libraries.clear()
    _loaded.clear()
    _loaded.update(b_mesh.session_uid for b_mesh in bpy.data.meshes if not b_mesh.library)


def note_linked(b_mesh: Any) -> None:
    if is_voxel_mesh(b_mesh) and not b_mesh.voxlume.token:
        _libraries[b_mesh.voxlume.filepath] = bpy.path.abspath(b_mesh.library.filepath)


def migrate(b_mesh: Any) -> None:
    if is_voxel_mesh(b_mesh) and not b_mesh.voxlume.token:
        _from_1(b_mesh.voxlume)
    for b_part in stored_parts(b_mesh):
        if b_part.blends.startswith("{"):
            _from_2(b_part)


def _from_1(b_part: Any) -> None:
    """Migrates version 1, whose faces had no marks and no materials, and showed no edits."""
    if b_part.source == "FILE" and not paths.tracked_file(b_part):
        paths.track(b_part, _rebased_path(b_part))
    history.bundle_all(b_part)
    try:
        is_ours = _has_plain_stand_in(b_part.id_data, read_world(b_part))
    except VoxlumeError:
        is_ours = False
    if is_ours:
        objects.redraw(b_part)
    else:
        objects.mark_faces(b_part)


def _rebased_path(b_part: Any) -> str:
    """Returns the part's path, corrected if appending left it relative to the source .blend."""
    b_mesh, text = b_part.id_data, str(b_part.filepath)
    b_origin = b_mesh.library_weak_reference
    origin = bpy.path.abspath(b_origin.filepath) if b_origin else _libraries.get(text)
    if origin and text.startswith("//"):
        there = Path(bpy.path.abspath(text, start=str(Path(origin).parent)))
        is_fresh = b_mesh.session_uid not in _loaded
        if there.is_file() and (is_fresh or not paths.world_path(b_part).is_file()):
            return paths.stored_path(there)
    return text


def _has_plain_stand_in(b_mesh: Any, world: BrickSource) -> bool:
    """Whether the faces are as we made them. Moved, joined or weighted ones are the user's."""
    polygons = faces.read_polygons(b_mesh)
    if (
        b_mesh.shape_keys
        or b_mesh.uv_layers
        or any(vertex.groups for vertex in b_mesh.vertices[:64])
    ):
        return False
    if not len(polygons.sizes) or world.bounds is None:
        return not len(polygons.sizes)
    cells = transformed(np.linalg.inv(world.grid.to_world), polygons.points)
    is_inside = (cells > world.bounds[0] - 0.5) & (cells < world.bounds[1] + 0.5)
    return bool(is_inside.all() and np.abs(cells - np.rint(cells)).max() < 0.05)


def _from_2(b_part: Any) -> None:
    """Migrates version 2, which held the paths of the .blend files it was saved in, as JSON."""
    text, b_part.blends, b_part.version = b_part.blends, "", WORLD_VERSION
    with suppress(ValueError, OSError):
        for blend, world in json.loads(text).items():
            if Path(blend).is_file():
                paths.note_blend(b_part, Path(blend), Path(str(world)))
