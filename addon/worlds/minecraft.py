"""What a part stores of Minecraft's files: where they are, and which area and packs it shows.

A save often stays in the game's folder while the project moves, and often moves with it. No single
path survives both, so each file is also known by its paths from the .blend and from home.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError
from vox_backend.formats.minecraft.opening import cached_world, has_regions
from vox_backend.formats.minecraft.packs import PackFile
from vox_backend.formats.minecraft.saves import Area, is_save
from vox_backend.formats.minecraft.world import BlockWorld

from ..settings.retag import unheard
from . import paths
from .parts import use_source


def found_path(b_reference: Any) -> Path:
    """The file of a part or a pack, where it is now."""
    b_library = b_reference.id_data.library
    others = (
        bpy.path.abspath(text, library=b_library) for text in b_reference.other_paths.splitlines()
    )
    places = [paths.world_path(b_reference)]
    if paths.tracked_file(b_reference):  # A path that the user has typed has no others.
        places += [Path(os.path.normpath(os.path.expanduser(text))) for text in others]  # noqa: PTH111
    return next(filter(os.path.isfile, places), places[0])


def point_at(b_reference: Any, path: Path) -> None:
    paths.track(b_reference, paths.stored_path(path))
    b_reference.other_paths = ""
    _note_paths(b_reference, path, bpy.data.filepath)


def _note_paths(b_reference: Any, path: Path, blend: str) -> None:
    is_at_home = path.is_relative_to(home := os.path.expanduser("~"))  # noqa: PTH111
    lines = [("~" / path.relative_to(home) if is_at_home else path).as_posix()]
    with suppress(ValueError):  # It is on another drive, or the .blend has no path yet.
        lines.insert(0, "//" + Path(os.path.relpath(path, blend and Path(blend).parent)).as_posix())
    if b_reference.other_paths != (text := "\n".join(lines)):
        b_reference.other_paths = text


def tend(b_part: Any, blend: str | None = None) -> None:
    """Follows what Blender, the user or a move has done to the paths. `blend` is being saved."""
    for b_reference in (b_part, *b_part.packs):
        paths.follow_tracked_file(b_reference)
        if paths.packed_file(b_reference) and not is_save(found_path(b_reference)):
            continue
        path = found_path(b_reference)
        if not paths.tracked_file(b_reference) or path != paths.world_path(b_reference):
            point_at(b_reference, path)
        if blend and path.is_file():
            _note_paths(b_reference, path, blend)


def use_blocks(
    b_part: Any, path: Path, area: Area, packs: Sequence[PackFile], world: BlockWorld
) -> None:
    use_source(b_part, "MINECRAFT", world.grid)
    point_at(b_part, path)
    if has_regions(path):
        with unheard():
            b_part.centre, b_part.radius = area.centre, area.radius
            b_part.dimension = area.dimension
    else:  # A schematic is small, and is often only a download.
        b_part.file.pack()
    for pack in packs:
        point_at(b_part.packs.add(), pack.path)


def _pack_file(b_pack: Any) -> PackFile:
    path, b_packed = found_path(b_pack), paths.packed_file(b_pack)
    if b_packed is None or path.suffix == ".mcmeta":
        return PackFile.at(path)
    return PackFile(path, (b_pack.file.session_uid, b_packed.size), b_packed.data)


def read_blocks(b_part: Any) -> BlockWorld:
    path, b_packed = found_path(b_part), paths.packed_file(b_part)
    data = b_packed.data if b_packed and not is_save(path) else None
    if data is None and not os.path.isfile(path):  # noqa: PTH113
        raise VoxlumeError(f"There is no file {path}. Choose it again in the object's Voxels panel")
    area = Area(tuple(b_part.centre), b_part.radius, b_part.dimension)
    return cached_world(path, area, b_part.voxel_size, tuple(map(_pack_file, b_part.packs)), data)
