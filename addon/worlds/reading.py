"""From what a voxel object stores to its `World`."""

import binascii
from collections.abc import Callable, Hashable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import bpy
import numpy as np

from vox_backend.errors import VoxlumeError
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.edits import Dabs, Edit, Stamp
from vox_backend.worlds.file import WorldFile
from vox_backend.worlds.ground import Ground
from vox_backend.worlds.ram_cache import RAM_CACHE
from vox_backend.worlds.stored import MemoryGround
from vox_backend.worlds.terrain import Landscape, Terrain
from vox_backend.worlds.world import World

from .properties import WORLD_VERSION

_Read = TypeVar("_Read")


def is_voxel_object(b_object: Any) -> bool:
    return bool(b_object and b_object.type == "MESH" and b_object.data.voxlume.source != "NONE")


def world_path(b_mesh: Any) -> Path:
    return Path(bpy.path.abspath(b_mesh.voxlume.filepath, library=b_mesh.library))


def read_world(b_mesh: Any, snow: float = 0, warn: Callable[[str], None] | None = None) -> World:
    """With `warn`, a file that cannot be read leaves the edits alone on its grid."""
    stored = b_mesh.voxlume
    if stored.version > WORLD_VERSION:
        raise VoxlumeError("its voxels were saved by a newer Voxlume")
    try:
        ground = _read_ground(b_mesh)
    except VoxlumeError as error:
        if warn is None:
            raise
        warn(f"{error}. Its edits are kept")
        ground = MemoryGround.empty(Grid.checked(stored.voxel_size, stored.origin[:]))
    return World(ground, [_read_edit(b_edit) for b_edit in stored.edits], snow)


def _read_ground(b_mesh: Any) -> Ground:
    stored = b_mesh.voxlume
    if stored.source == "TERRAIN":
        values = {item.name: getattr(stored, item.name) for item in fields(Landscape)}
        return Terrain(Landscape(**values), stored.voxel_size)
    if stored.source == "PACKED":
        name = f'The packed world of "{b_mesh.name}"'
        return _cached(stored.packed_hash, lambda: _unpack(stored.packed, name))
    path = world_path(b_mesh)
    try:
        status = path.stat()
    except (OSError, ValueError):
        raise VoxlumeError(f"There is no file {path}") from None

    def read() -> tuple[WorldFile, int]:
        world = WorldFile(path)
        return world, 100 * len(world.chunk_keys)

    return _cached((path, status.st_mtime_ns, status.st_size, status.st_ino), read)


def _read_edit(b_edit: Any) -> Edit:
    def read() -> tuple[Edit, int]:
        mode = b_edit.mode.lower()
        if b_edit.shape == "STAMP":
            voxels, size = _unpack(b_edit.data, "A stamp")
            return Stamp(voxels, mode), size
        data = _decode(b_edit.data, "A stroke")
        centres = np.frombuffer(data, "<i4", len(data) // 12 * 3).reshape(-1, 3)
        return Dabs.along(
            centres, mode, b_edit.shape == "BOX", b_edit.radius, b_edit.color
        ), 5 * len(data)

    return _cached(b_edit.name, read)


def _decode(text: str, name: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise VoxlumeError(f"{name} is damaged") from None


def _unpack(text: str, name: str) -> tuple[WorldFile, int]:
    return WorldFile(_decode(text, name), name), len(text)


def _cached(key: Hashable, read: Callable[[], tuple[_Read, int]]) -> _Read:
    """Every sync reads every world, so all that takes time is kept by its hash."""
    found: _Read | None = RAM_CACHE.get(("read", key))
    if found is None:
        found, size = read()
        RAM_CACHE.put(("read", key), found, min(size, RAM_CACHE.limit_bytes // 4))
    return found
