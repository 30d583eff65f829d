"""Lets a script dab thousands of times without rebuilding the stand-in for each dab.

After a run of dabs on a model with many faces, the rebuild waits until anything else happens:
another operator, another change, a save, a render, or in a window, the end of the script.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError

from ..blender.lifetime import start_timer
from . import objects
from .parts import parts_of

DRAWN_DABS = 100
DRAWN_FACES = 2000
"""The face count up to which rebuilding a stand-in takes about constant time."""


@dataclass
class _Burst:
    mesh_uid: int = 0
    dabs: int = 0
    awaits_update: bool = False
    """Whether the depsgraph has yet to report the last dab."""
    find_operators: Callable[[str], Any] | None = None
    """Blender's own `bpy.ops.__getattr__`, kept here while a rebuild is deferred."""


_burst = _Burst()


def is_deferring(b_mesh: Any) -> bool:
    """Whether the mesh's rebuild is deferred. If so, nothing has touched it since the last dab."""
    is_long = _burst.mesh_uid == b_mesh.session_uid and _burst.dabs >= DRAWN_DABS
    return is_long and len(b_mesh.polygons) > DRAWN_FACES


def count_dab(b_mesh: Any) -> None:
    if _burst.mesh_uid != b_mesh.session_uid:
        end()
    if is_deferring(b_mesh) and not _burst.find_operators:
        # Blender tells no one that an exporter is about to read the mesh.
        _burst.find_operators, bpy.ops.__getattr__ = bpy.ops.__getattr__, _find_operators
        if not bpy.app.background:
            start_timer(end)
    _burst.mesh_uid, _burst.dabs, _burst.awaits_update = b_mesh.session_uid, _burst.dabs + 1, True


def _find_operators(category: str) -> Any:
    if category != "voxlume" and not category.startswith("_"):
        end()
    return (_burst.find_operators or bpy.ops.__getattr__)(category)


def after_update() -> None:
    if _burst.awaits_update:
        _burst.awaits_update = False
    else:
        end()


def end() -> None:
    """Ends the burst, and rebuilds the stand-in if that was put off."""
    uid, was_deferring = _burst.mesh_uid, _burst.find_operators is not None
    forget()
    for b_mesh in bpy.data.meshes if was_deferring else ():
        if b_mesh.session_uid == uid and not b_mesh.is_editmode:
            draw_waiting(b_mesh)


def draw_waiting(b_mesh: Any) -> None:
    if not is_deferring(b_mesh) and any(b_part.is_ahead for b_part in parts_of(b_mesh)):
        with suppress(VoxlumeError):  # The next render says what is wrong.
            objects.redraw_all(b_mesh)


def forget() -> None:
    """Ends the burst without drawing what it has put off."""
    _burst.mesh_uid = _burst.dabs = 0
    if _burst.find_operators:
        bpy.ops.__getattr__, _burst.find_operators = _burst.find_operators, None
