"""The paths of world files, and who reads them.

Blender rebases, finds, packs and unpacks only the files of its own data-blocks. So each part that
reads a file also points to a hidden Sound with that path: the one kind that can be packed, is never
decoded unasked, and does not become an object when it is appended.
"""

import json
import os
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import bpy

from vox_backend.errors import VoxlumeError
from vox_backend.files import is_same_file

from ..settings.retag import unheard
from .parts import all_parts

_MOST_BLENDS = 32


def tracked_file(b_part: Any) -> Any | None:
    """The data-block, unless `filepath` has been changed since it was made."""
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
    """Relative to the .blend, if there is one and Blender prefers that."""
    if bpy.data.filepath and bpy.context.preferences.filepaths.use_relative_paths:
        try:
            return str(bpy.path.relpath(str(path)))
        except ValueError:  # It is on another drive.
            pass
    return str(path)


def track(b_part: Any, text: str) -> None:
    """Duplicates share a data-block, so another path takes a new one."""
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
    return [
        b_part
        for b_part in all_parts()
        if b_part.source == "FILE"
        and b_part.id_data.users
        and not packed_file(b_part)
        and is_same_file(world_path(b_part), path)
    ]


def user_names(b_data: Iterable[Any]) -> str:
    b_data = set(b_data)
    b_users = [b_object for b_object in bpy.data.objects if b_object.data in b_data]
    first, *others = sorted(f'"{b_id.name_full}"' for b_id in b_users or b_data)
    return f"{first} and {len(others)} more" if others else first


def check_unread(paths: Sequence[Path]) -> None:
    """For writers that cannot keep the readers of a file whole."""
    b_volumes = [b for b in bpy.data.volumes if b.users and b.filepath and not b.packed_file]
    for path in paths:
        b_data = [b_part.id_data for b_part in file_readers(path)] if path.suffix != ".vdb" else []
        b_data += [b for b in b_volumes if is_same_file(_absolute(b.filepath, b.library), path)]
        if b_data:
            raise VoxlumeError(
                f"{path} was not saved, because {user_names(b_data)} reads it. Choose another name"
            )


def note_blend(b_part: Any, blend: str) -> None:
    """Before it is saved into that .blend, which will then read its file."""
    known = {other: world for other, world in _blends(b_part).items() if other != blend}
    latest = [*known.items(), (blend, str(world_path(b_part)))][-_MOST_BLENDS:]
    if (text := json.dumps(dict(latest))) != b_part.blends:
        b_part.blends = text


def other_blends(b_part: Any) -> list[Path]:
    """Those that it was saved into with this very file. A copied project has one of its own."""
    own, path = Path(bpy.data.filepath), world_path(b_part)
    return [
        Path(blend)
        for blend, world in _blends(b_part).items()
        if os.path.isfile(blend)  # noqa: PTH113 (it raises nothing for another system's path)
        and is_same_file(Path(world), path)
        and not is_same_file(Path(blend), own)
    ]


def _blends(b_part: Any) -> dict[str, str]:
    try:
        return {blend: str(world) for blend, world in json.loads(b_part.blends).items()}
    except (ValueError, AttributeError):
        return {}


def unused_path(path: Path) -> Path:
    """Numbered as Blender numbers duplicates."""
    head, dot, number = path.stem.rpartition(".")
    stem = head if dot and len(number) == 3 and number.isdigit() else path.stem
    names = (path.with_name(f"{stem}.{index:03}{path.suffix}") for index in count(1))
    return next(name for name in names if not name.exists() and not file_readers(name))
