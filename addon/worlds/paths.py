"""Keeps the paths of world files relative to the .blend, which Blender does only for its own."""

from pathlib import Path
from typing import Any

import bpy

from .reading import world_path

_remapped: list[tuple[Any, Path]] = []


def stored_path(path: Path, blend: str | None = None) -> str:
    """Relative to a .blend, by default the open one, if there is one and Blender prefers that."""
    blend = bpy.data.filepath if blend is None else blend
    if blend and bpy.context.preferences.filepaths.use_relative_paths:
        try:
            return str(bpy.path.relpath(str(path), start=str(Path(blend).absolute().parent)))
        except ValueError:  # It is on another drive.
            pass
    return str(path)


def before_saving(blend: str) -> None:
    _remapped[:] = [
        (b_mesh, world_path(b_mesh))
        for b_mesh in bpy.data.meshes
        if b_mesh.voxlume.source == "FILE"
        and not b_mesh.library
        and (b_mesh.voxlume.filepath.startswith("//") or not bpy.data.filepath)
    ]
    _point_from(blend)


def after_saving() -> None:
    """Saving a copy, or failing to save, leaves the open file where it was."""
    _point_from(bpy.data.filepath)
    _remapped.clear()


def _point_from(blend: str) -> None:
    for b_mesh, path in _remapped:
        if (text := stored_path(path, blend)) != b_mesh.voxlume.filepath:
            b_mesh.voxlume.filepath = text
