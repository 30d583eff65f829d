"""Brings what meshes store up to date with what Blender, or time, has done to them.

No picture depends on this, as reading copes with every state. It sees to it that what is saved is
whole: after a Join, the other mesh is kept only until the file is closed.
"""

import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError

from .blender import lifetime
from .migrations import voxel_objects as migrations
from .settings.retag import unheard, world_listeners
from .settings.scene import ENGINE_ID
from .worlds import bursts, faces, history, minecraft, objects, paths, strokes
from .worlds.parts import (
    PartFinder,
    all_parts,
    is_editable,
    is_voxel_mesh,
    parts_of,
    set_parts,
    stored_parts,
    use_packed,
    values_of,
)
from .worlds.pieces import without_cutters
from .worlds.properties import WORLD_VERSION
from .worlds.reading import read_file, read_world, replaced_files


def attach() -> None:
    world_listeners.append(after_user_change)
    lifetime.on_disable(world_listeners.clear)
    lifetime.on_disable(before_loading)


def after_update(depsgraph: Any) -> None:
    if threading.current_thread() is not threading.main_thread():
        return
    bursts.after_update()
    if depsgraph.id_type_updated("MESH") or depsgraph.id_type_updated("SOUND"):
        strokes.forget_layout()
        b_ids = [update.id.original for update in depsgraph.updates]
        tend(b_id for b_id in b_ids if isinstance(b_id, bpy.types.Mesh))
        if any(isinstance(b_id, bpy.types.Sound) for b_id in b_ids):
            tend(bpy.data.meshes)
    strokes.fit_brush(depsgraph.view_layer.objects.active)


def tend_all() -> None:
    bursts.end()
    strokes.forget_layout()
    tend(bpy.data.meshes)


def before_rendering(b_scene: Any) -> None:
    """Rebuilds deferred stand-ins if another engine is about to render their faces."""
    if b_scene.render.engine != ENGINE_ID and threading.current_thread() is threading.main_thread():
        bursts.end()


def before_loading() -> None:
    bursts.forget()
    replaced_files.clear()


def after_loading() -> None:
    migrations.after_loading()
    tend_all()


def before_saving(blend: str) -> None:
    tend_all()
    for b_part in all_parts():
        if b_part.source == "FILE" and is_editable(b_part.id_data):
            paths.note_blend(b_part, Path(blend), paths.world_path(b_part))
            _keep_undone_file(b_part)
        elif b_part.source == "MINECRAFT" and is_editable(b_part.id_data):
            minecraft.tend(b_part, blend)


def after_user_change(b_part: Any) -> None:
    """Follows a change of a terrain's settings, or of a file's path."""
    b_mesh = b_part.id_data
    b_mesh.update_tag()
    if b_part.source not in ("TERRAIN", "FILE", "MINECRAFT") or not is_editable(b_mesh):
        return
    if b_part.source == "FILE" and not paths.tracked_file(b_part):
        paths.track(b_part, b_part.filepath)
        b_part.blends = ""
    elif b_part.source == "MINECRAFT":
        minecraft.tend(b_part)
    if not b_mesh.is_editmode:
        with suppress(VoxlumeError):  # The next render says what is wrong.
            if b_part.source == "FILE":
                _catch_up(b_part, may_be_undone=False)
            objects.redraw_all(b_mesh)


def tend(b_meshes: Iterable[Any]) -> None:
    for b_mesh in [b for b in b_meshes if is_voxel_mesh(b) or faces.is_marked(b)]:
        if b_mesh.library:
            migrations.note_linked(b_mesh)
        is_readable = all(b_part.version <= WORLD_VERSION for b_part in parts_of(b_mesh))
        if not is_readable or not is_editable(b_mesh) or b_mesh.is_editmode:
            continue
        with suppress(VoxlumeError):  # The next render says what is wrong.
            _gather_parts(b_mesh)
            migrations.migrate(b_mesh)
            for b_part in parts_of(b_mesh):
                _tend_path(b_part)
            b_files = [b_part for b_part in parts_of(b_mesh) if b_part.source == "FILE"]
            changes = [_catch_up(b_part) for b_part in b_files]
            if any(changes):
                objects.redraw_all(b_mesh)
        bursts.draw_waiting(b_mesh)


def _gather_parts(b_mesh: Any) -> None:
    """Takes in the parts of faces that were joined, and puts first a part that has faces."""
    if not faces.is_marked(b_mesh) or not len(b_mesh.polygons):
        return
    tokens = faces.read_tokens(b_mesh)
    kept = without_cutters(tokens, b_mesh, b_mesh)
    if (kept != tokens).any():
        faces.write_tokens(b_mesh, kept)
    shown = set(np.unique(kept).tolist())
    if 0 in shown and len(shown) > 1 and not b_mesh.voxlume.had_own_faces:
        b_mesh.voxlume.had_own_faces = True
    shown.discard(0)
    b_stored = [
        b_part for b_part in stored_parts(b_mesh) if b_part.token or b_part.source != "NONE"
    ]
    foreign = map(PartFinder(None), sorted(shown - {b.token for b in b_stored}))
    b_joined = [b_part for b_part in foreign if b_part is not None]

    def is_shown(b_part: Any) -> bool:
        return b_part.source != "NONE" and (b_part.token in shown or not b_part.face_count)

    b_parts = sorted([*b_stored, *b_joined], key=lambda b_part: not is_shown(b_part))
    if b_parts and is_shown(b_parts[0]):
        if b_joined or b_parts[0] != b_mesh.voxlume:
            set_parts(b_mesh, [values_of(b_part) for b_part in b_parts])
    elif is_voxel_mesh(b_mesh):  # Only ordinary faces are left. Undo may bring the others back.
        set_parts(b_mesh, [{}, *map(values_of, b_parts)])


def _tend_path(b_part: Any) -> None:
    if b_part.source == "FILE" and paths.tracked_file(b_part):
        paths.follow_tracked_file(b_part)
    elif b_part.source == "FILE":
        paths.track(b_part, b_part.filepath)
    elif b_part.source == "MINECRAFT":
        minecraft.tend(b_part)


def follow_file(b_mesh: Any, path: Path) -> None:
    """Updates a mesh after a file that it reads was replaced on purpose."""
    with suppress(VoxlumeError):
        for b_part in paths.file_readers(path):
            if b_part.id_data == b_mesh:
                _catch_up(b_part, may_be_undone=False)
        objects.redraw_all(b_mesh)


def _catch_up(b_part: Any, *, may_be_undone: bool = True) -> bool:
    """Moves a part on to its file as that is now. Returns whether the file had changed."""
    world = read_world(b_part, may_be_undone=may_be_undone)
    identity = world.source.digest.hex()
    if identity == b_part.identity:
        return False
    history.keep_last(b_part, sum(map(len, world.edits)))
    is_first, b_part.identity = not b_part.identity, identity
    with unheard():
        b_part.voxel_size, b_part.origin = world.grid.voxel_size, world.grid.origin
    return not is_first


def _keep_undone_file(b_part: Any) -> None:
    """Packs the file's old contents if Undo has gone back past a save: only memory has them."""
    with suppress(VoxlumeError):
        source = read_world(b_part).source
        data = replaced_files.get(b_part.identity)
        if data and read_file(paths.world_path(b_part)).digest != source.digest:
            use_packed(b_part, data, source.grid)
