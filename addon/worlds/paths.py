"""The paths of world files, and who reads them.

Blender rebases, finds, packs and unpacks only the files of its own data-blocks. So each part that
reads a file also points to a hidden Sound with that path: the one kind that can be packed, is never
decoded unasked, and does not become an object when it is appended.
"""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import file_identity, is_same_file

from ..blender.data_blocks import used_by
from ..settings.retag import unheard
from .parts import all_parts

_MOST_BLENDS = 32
_NUMBER = re.compile(r"(\d+|<UDIM>)(?=\D*$)")


def tracked_file(b_part: Any) -> Any | None:
    """Returns the part's hidden Sound, or None if `filepath` has changed since that was made."""
    is_current = b_part.is_property_set("file") and b_part.filepath == b_part.tracked_path
    return b_part.file if is_current else None


def packed_file(b_part: Any) -> Any | None:
    b_file = tracked_file(b_part)
    return b_file.packed_file if b_file else None


def world_path(b_part: Any) -> Path:
    b_file = tracked_file(b_part)
    return _absolute((b_file or b_part).filepath, (b_file or b_part.id_data).library)


def _absolute(text: str, b_library: Any | None) -> Path:
    return Path(os.path.normpath(bpy.path.abspath(text, library=b_library)))


def stored_path(path: Path) -> str:
    """Returns the path to store: relative to the .blend, if there is one and Blender prefers it."""
    if bpy.data.filepath and bpy.context.preferences.filepaths.use_relative_paths:
        try:
            return str(bpy.path.relpath(str(path)))
        except ValueError:  # It is on another drive.
            pass
    return str(path)


def track(b_part: Any, text: str) -> None:
    """Points a part at a path, with a new data-block because duplicates share the old one."""
    b_file = bpy.data.sounds.load(text or "//")
    b_file.name, b_file.use_fake_user = f".{bpy.path.basename(text)}", False
    b_old = b_part.file if b_part.is_property_set("file") else None
    with unheard():
        b_part.file, b_part.filepath, b_part.tracked_path = b_file, text, text
    if b_old and not b_old.users:
        bpy.data.sounds.remove(b_old)


def follow_tracked_file(b_part: Any) -> None:
    """Shows in `filepath` what Blender has done to the path."""
    b_file = tracked_file(b_part)
    if b_file is None:
        return
    text = stored_path(world_path(b_part)) if b_file.library else b_file.filepath
    if text != b_part.filepath:
        with unheard():
            b_part.filepath = b_part.tracked_path = text


def file_readers(path: Path) -> list[Any]:
    """The parts that read a file, in all meshes that would be saved."""
    return [b for b in all_parts() if _reads_file(b) and is_same_file(world_path(b), path)]


def _reads_file(b_part: Any) -> bool:
    return bool(
        b_part.source in ("FILE", "MINECRAFT") and b_part.id_data.users and not packed_file(b_part)
    )


def user_names(b_data: Iterable[Any]) -> str:
    b_data = set(b_data)
    b_users = [b_object for b_object in bpy.data.objects if b_object.data in b_data]
    first, *others = sorted(f'"{b_id.name_full}"' for b_id in b_users or b_data)
    return f"{first} and {len(others)} more" if others else first


def check_unread(paths: Sequence[Path]) -> None:
    """Refuses to replace a file that a voxel object, a volume or an image of the scene reads."""
    b_used = used_by(bpy.context.scene) if paths and bpy.data.images else set()
    b_sources = [b for b in bpy.data.volumes if b.users and b.filepath]
    b_sources += [b for b in bpy.data.images if b in b_used and b.filepath]
    readers = defaultdict(list)
    for b_source in b_sources:
        is_many = getattr(b_source, "source", "") in ("SEQUENCE", "TILED")
        is_many |= getattr(b_source, "is_sequence", False)
        path = _absolute(b_source.filepath, b_source.library)
        readers[_identity(path, is_many)].append(b_source)
    for b_part in all_parts():
        if _reads_file(b_part):
            readers[_identity(world_path(b_part), False)].append(b_part.id_data)
    for path in paths:
        if b_data := readers[_identity(path, False)] + readers[_identity(path, True)]:
            raise VoxlumeError(
                f"{path} was not saved, because {user_names(b_data)} reads it. Choose another name"
            )


def _identity(path: Path, is_many: bool) -> Hashable:
    """Returns a key shared by all names of a file, or by all files of a sequence or tile set."""
    if is_many:
        return _identity(path.parent, False), _NUMBER.sub("#", path.stem), path.suffix
    return file_identity(path)


def note_blend(b_part: Any, blend: Path, world: Path) -> None:
    """Notes that a .blend reads a world's file, by hashes that give neither path away."""
    known = {other: read for other, read in _blends(b_part).items() if other != _hash(blend)}
    latest = [*known.items(), (_hash(blend), _hash(world))][-_MOST_BLENDS:]
    if (text := " ".join(map(":".join, latest))) != b_part.blends:
        b_part.blends = text


def other_blends(b_part: Any) -> list[str]:
    """Returns the other .blend files known to read the part's file, by name if they lie near."""
    this_blend, path = Path(bpy.data.filepath), world_path(b_part)
    others = {blend for blend, read in _blends(b_part).items() if read == _hash(path)}
    if not (others := others - {_hash(this_blend)}):
        return []
    near = {
        _hash(p): p.name
        for folder in {this_blend.parent, path.parent}
        for p in folder.glob("*.blend")
    }
    return sorted({near.get(blend, "Another .blend") for blend in others})


def _hash(path: Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.normcase(os.path.realpath(path)))).hexdigest()[:8]


def _blends(b_part: Any) -> dict[str, str]:
    return dict(pair.partition(":")[::2] for pair in b_part.blends.split())


def unused_path(path: Path) -> Path:
    """Returns a free variant of the path, numbered as Blender numbers duplicates."""
    head, dot, number = path.stem.rpartition(".")
    stem = head if dot and len(number) == 3 and number.isdigit() else path.stem
    names = (path.with_name(f"{stem}.{index:03}{path.suffix}") for index in count(1))
    return next(name for name in names if not name.exists() and not file_readers(name))
