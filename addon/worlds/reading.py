"""Reads what a part stores into an `EditedSource`."""

import binascii
from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import Dabs, Edit, Stamp, common_length, step_hashes, without_first
from vox_backend.worlds.file import WorldFile
from vox_backend.worlds.ram_cache import RAM_CACHE, RamCache
from vox_backend.worlds.source import BrickSource
from vox_backend.worlds.stored import MemorySource
from vox_backend.worlds.terrain import Landscape, Terrain

from .minecraft import read_blocks
from .paths import packed_file, world_path
from .properties import WORLD_VERSION

_Read = TypeVar("_Read")
replaced_files = RamCache(256 << 20)
"""By identity, the bytes of the files that a save has replaced, so that it can be undone."""


def read_world(
    b_part: Any,
    snow: float = 0,
    warn: Callable[[str], None] | None = None,
    carving: Sequence[Edit] = (),
    *,
    may_be_undone: bool = True,
) -> EditedSource:
    """Returns a part's world. With `warn`, an unreadable file leaves only the edits, on its grid.

    If Undo has gone back to before a save, the file is read as it was then.
    """
    if b_part.version > WORLD_VERSION:
        raise VoxlumeError("its voxels were saved by a newer Voxlume")
    edits = [read_edit(b_edit) for b_edit in b_part.edits]
    try:
        source = _read_source(b_part)
    except VoxlumeError as error:
        if warn is None:
            raise
        warn(f"{error}. Its edits are kept")
        source = MemorySource.empty(Grid.checked(b_part.voxel_size, b_part.origin[:]))
    if warn:
        for problem in source.problems:
            warn(problem)
    if b_part.source == "FILE" and source.identity and source.identity.hex() != b_part.identity:
        source, edits = _on_changed_file(b_part, source, edits, may_be_undone)
    return EditedSource(source, [*edits, *carving], snow)


def _on_changed_file(
    b_part: Any, file: BrickSource, edits: list[Edit], may_be_undone: bool
) -> tuple[BrickSource, list[Edit]]:
    """Returns the source and edits for a changed file, without the edits saved into it since."""
    try:
        identity = bytes.fromhex(b_part.identity) or None
    except ValueError:
        identity = None
    edit_hashes, candidates = step_hashes(edits), file.notes.saved_since(identity)
    saved = max((common_length(edit_hashes, steps) for steps in candidates), default=0)
    has_all = any(len(steps) == saved for steps in candidates)
    if may_be_undone and not has_all and (data := replaced_files.get(b_part.identity)):
        return _cached(b_part.identity, lambda: (WorldFile(data, b_part.filepath), 0)), edits
    return file, without_first(edits, saved)


def _read_source(b_part: Any) -> BrickSource:
    if b_part.source == "TERRAIN":
        values = {item.name: getattr(b_part, item.name) for item in fields(Landscape)}
        return Terrain(Landscape(**values), b_part.voxel_size)
    if b_part.source == "MINECRAFT":
        return read_blocks(b_part)
    if b_part.source == "PACKED":
        name = f'The packed world of "{b_part.id_data.name}"'
        return _cached(b_part.packed_hash, lambda: _unpack(b_part.packed, name))
    if b_packed := packed_file(b_part):
        key = b_part.file.session_uid, b_packed.as_pointer(), b_packed.size, b_part.identity
        name = f"The packed file {b_part.filepath}"
        return _cached(key, lambda: (WorldFile(b_packed.data, name), b_packed.size))
    return read_file(world_path(b_part))


def read_file(path: Path) -> WorldFile:
    try:
        status = path.stat()
    except (OSError, ValueError):
        raise VoxlumeError(
            f"There is no file {path}. File > External Data > Find Missing Files can look for it"
        ) from None

    def read() -> tuple[WorldFile, int]:
        world = WorldFile(path)
        return world, 100 * len(world.chunk_keys)

    return _cached((path, status.st_mtime_ns, status.st_size, status.st_ino), read)


def read_edit(b_edit: Any) -> Edit:
    def read() -> tuple[Edit, int]:
        mode = b_edit.mode.lower()
        if b_edit.shape == "STAMP":
            voxels, size = _unpack(b_edit.data, "A stamp")
            return Stamp(voxels, mode, b_edit.has_finishes), size
        data, columns = decode(b_edit.data, "A stroke"), 7 if b_edit.shape == "DABS" else 3
        rows = np.frombuffer(data, "<i4", len(data) // (4 * columns) * columns).reshape(-1, columns)
        if b_edit.shape == "DABS":
            return Dabs.of_table(rows), 2 * len(data)
        dabs = Dabs.along(rows, mode, b_edit.shape == "BOX", b_edit.radius, b_edit.color)
        return dabs, 5 * len(data)

    return _cached(b_edit.name, read)


def decode(text: str, name: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise VoxlumeError(f"{name} is damaged") from None


def _unpack(text: str, name: str) -> tuple[WorldFile, int]:
    return WorldFile(decode(text, name), name), len(text)


def _cached(key: Hashable, read: Callable[[], tuple[_Read, int]]) -> _Read:
    """Returns the result of `read`, cached by `key` because every sync reads every world."""
    value: _Read | None = RAM_CACHE.get(("read", key))
    if value is None:
        value, size = read()
        RAM_CACHE.put(("read", key), value, min(size, RAM_CACHE.limit_bytes // 4))
    return value
