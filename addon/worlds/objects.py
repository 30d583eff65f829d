"""Makes voxel objects, and changes what they store."""

import base64
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.errors import VoxlumeError
from vox_backend.fingerprint import fingerprint
from vox_backend.geometry import inverses
from vox_backend.voxels.attributes import SRGB_TO_LINEAR, pack_colors, to_srgb_bytes
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.edits import Dabs
from vox_backend.worlds.stand_in import StandIn, stand_in

from .paths import stored_path
from .properties import WORLD_VERSION
from .reading import read_world

COLORS = "Color"


def add_object(context: Any, b_mesh: Any, location: Any) -> Any:
    b_object = bpy.data.objects.new(b_mesh.name, b_mesh)
    b_object.location = location
    context.collection.objects.link(b_object)
    select_only(context, b_object)
    return b_object


def select_only(context: Any, *b_objects: Any) -> None:
    for b_other in context.selected_objects:
        b_other.select_set(False)
    for b_object in b_objects:
        if b_object.visible_get():
            b_object.select_set(True)
            context.view_layer.objects.active = b_object


def use_file(b_mesh: Any, path: Path, grid: Grid) -> None:
    stored = b_mesh.voxlume
    stored.source, stored.filepath, stored.packed = "FILE", stored_path(path), ""
    stored.version, stored.voxel_size, stored.origin = WORLD_VERSION, grid.voxel_size, grid.origin


def use_packed(b_mesh: Any, data: bytes, grid: Grid) -> None:
    stored = b_mesh.voxlume
    stored.source, stored.packed = "PACKED", base64.b64encode(data).decode()
    stored.packed_hash = fingerprint(np.frombuffer(data, np.uint8)).hex()
    stored.version, stored.voxel_size, stored.origin = WORLD_VERSION, grid.voxel_size, grid.origin


def refresh_stand_in(b_mesh: Any) -> None:
    set_stand_in(b_mesh, stand_in(read_world(b_mesh)))


def set_stand_in(b_mesh: Any, shape: StandIn) -> None:
    if not b_mesh.is_editmode:
        set_quads(b_mesh, shape.vertices, shape.quads, shape.colors)


def set_quads(b_mesh: Any, vertices: np.ndarray, quads: np.ndarray, srgb: np.ndarray) -> None:
    """With (quads, 3) bytes as its colour attribute."""
    b_mesh.clear_geometry()
    b_mesh.vertices.add(len(vertices))
    b_mesh.vertices.foreach_set("co", vertices.ravel())
    b_mesh.loops.add(quads.size)
    b_mesh.loops.foreach_set("vertex_index", quads.ravel())
    b_mesh.polygons.add(len(quads))
    b_mesh.polygons.foreach_set("loop_start", np.arange(0, quads.size, 4, dtype=np.int32))
    b_mesh.update(calc_edges=True)
    b_mesh.shade_flat()
    if len(quads):
        colors = np.ones((len(quads), 4, 4), np.float32)
        colors[..., :3] = srgb[:, None] / 255
        b_colors = b_mesh.color_attributes.new(COLORS, "BYTE_COLOR", "CORNER")
        b_colors.data.foreach_set("color_srgb", colors.ravel())
        b_mesh.attributes.active_color_name = b_mesh.attributes.default_color_name = COLORS


def to_local(b_object: Any) -> np.ndarray:
    """(4, 4), from world space."""
    matrix, inverse = np.array(b_object.matrix_world), np.eye(4)
    if not (np.isfinite(matrix).all() and abs(np.linalg.det(matrix)) > 1e-24):
        raise VoxlumeError(f'"{b_object.name}" has a scale of zero')
    inverse[:3, :3] = inverses(matrix[None, :3, :3])[0]
    inverse[:3, 3] = -inverse[:3, :3] @ matrix[:3, 3]
    return inverse


def linear_color(srgb: np.ndarray) -> list[float]:
    return [float(value) for value in SRGB_TO_LINEAR[srgb]]


def write_stroke(b_object: Any, index: int, centres: np.ndarray, mode: str, brush: Any) -> None:
    """Sets or appends edit number `index`. `brush` has a shape, a radius and a colour."""
    color = int(pack_colors(to_srgb_bytes(np.array(brush.color))))
    Dabs.along(centres, "add", False, brush.radius, color)  # Refuses what could not be read.
    data = centres.astype("<i4").tobytes()
    write_edit(
        b_object, index, data, mode=mode, shape=brush.shape, radius=brush.radius, color=color
    )


def write_edit(b_object: Any, index: int, data: bytes, **values: Any) -> None:
    b_edits = b_object.data.voxlume.edits
    b_edit = b_edits[index] if index < len(b_edits) else b_edits.add()
    b_edit.data = base64.b64encode(data).decode()
    b_edit.name = fingerprint(np.frombuffer(data, np.uint8), sorted(values.items())).hex()
    for name, value in values.items():
        setattr(b_edit, name, value)
    tag_edited(b_object)


def tag_edited(b_object: Any) -> None:
    """Not the mesh, which Blender would then copy and draw anew, whatever the size of the edit."""
    b_object.update_tag(refresh={"OBJECT"})
