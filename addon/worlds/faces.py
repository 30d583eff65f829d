"""The hidden attributes by which a stand-in's faces say what they stand for.

Blender carries attributes through everything that it does to a mesh, with or without the add-on.
So the faces alone tell where the voxels belong, and nothing can happen behind our back.
"""

from dataclasses import dataclass
from typing import Any

import bmesh
import bpy
import numpy as np

from vox_backend.base.srgb import SRGB_TO_LINEAR
from vox_backend.voxels.attributes import unpack_colors
from vox_backend.worlds.placing import Polygons

from ..blender.arrays import (
    COLORS,
    read_array,
    read_corner_vertices,
    read_positions,
    set_faces,
    write_attribute,
)
from . import layers

_REST = ".voxlume_rest"
_TOKEN, _NUMBER = ".voxlume_token", ".voxlume_number"
_LOOKS = ".voxlume_color", ".voxlume_finish", ".voxlume_material", "material_index"
"""The attributes that hold the fields of `Looks`, in their order."""


@dataclass(frozen=True, eq=False)
class Looks:
    """The colour, surface parameters and material of each face, as (faces,) int32 arrays."""

    colors: np.ndarray
    """The voxels' colours, as packed sRGB."""
    finishes: np.ndarray
    """The key of the voxels' surface parameters."""
    materials: np.ndarray
    """The same key for the material that we gave the face; 0 if we gave none."""
    slots: np.ndarray

    @property
    def ids(self) -> np.ndarray:
        return self.finishes.astype(np.int64) << 24 | self.colors

    def chosen(self, which: np.ndarray) -> "Looks":
        return Looks(*(column[which] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Drawing:
    """New faces for one part."""

    token: int
    rest: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray
    looks: Looks


def is_marked(b_mesh: Any) -> bool:
    return _TOKEN in b_mesh.attributes


def _integers(b_mesh: Any, name: str) -> np.ndarray:
    b_attribute = b_mesh.attributes.get(name)
    if b_attribute and (b_attribute.data_type, b_attribute.domain) == ("INT", "FACE"):
        return read_array(b_attribute.data, "value", 1, np.int32)[:, 0]
    return np.zeros(len(b_mesh.polygons), np.int32)


def read_tokens(b_mesh: Any) -> np.ndarray:
    """Returns the part token of each face, or 0 for an ordinary face."""
    return _integers(b_mesh, _TOKEN)


def write_tokens(b_mesh: Any, tokens: np.ndarray) -> None:
    write_attribute(b_mesh, _TOKEN, "INT", "FACE", tokens)


def read_slots(b_mesh: Any) -> np.ndarray:
    return np.maximum(_integers(b_mesh, "material_index"), 0)


def read_looks(b_mesh: Any) -> Looks:
    return Looks(*(_integers(b_mesh, name) for name in _LOOKS))


def write_looks(b_mesh: Any, looks: Looks) -> None:
    for name, values in zip(_LOOKS, vars(looks).values(), strict=True):
        write_attribute(b_mesh, name, "INT", "FACE", values)


def read_polygons(b_mesh: Any) -> Polygons:
    """Returns the mesh's polygons. Without stored rest positions, the current ones are used."""
    if not len(b_mesh.polygons):
        none, nowhere = np.empty(0, np.int32), np.empty((0, 3), np.float32)
        return Polygons(none, none, nowhere, nowhere, none)
    corners = read_corner_vertices(b_mesh)
    rest = points = np.take(read_positions(b_mesh), corners, axis=0)
    b_rest = b_mesh.attributes.get(_REST)
    if b_rest and (b_rest.data_type, b_rest.domain) == ("FLOAT_VECTOR", "CORNER"):
        rest = read_array(b_rest.data, "vector", 3)
    starts = read_array(b_mesh.polygons, "loop_start", 1, np.int32)[:, 0]
    sizes = np.diff(starts, append=np.int32(len(corners)))
    return Polygons(sizes, _integers(b_mesh, _NUMBER), rest, points, corners)


def repainted_faces(b_mesh: Any, polygons: Polygons, looks: Looks) -> np.ndarray:
    """Returns (faces,) bool: whether the colour attribute differs from the voxels' colour."""
    b_colors = b_mesh.color_attributes.get(COLORS)
    if not b_colors or b_colors.domain != "CORNER" or not len(polygons.sizes):
        return np.zeros(len(polygons.sizes), bool)
    voxel_colors = SRGB_TO_LINEAR.astype(np.float32)[unpack_colors(looks.colors.astype(np.uint64))]
    errors = read_array(b_colors.data, "color", 4)[:, :3] - np.repeat(
        voxel_colors, polygons.sizes, axis=0
    )
    is_repainted = np.zeros(len(polygons.sizes), bool)
    corners = np.flatnonzero(np.abs(errors) > 0.01) // 3
    is_repainted[np.searchsorted(polygons.starts, corners, "right") - 1] = True
    return is_repainted & (looks.materials != 0)


def mark_as_they_are(b_mesh: Any, token: int) -> Polygons:
    """Makes all faces the stand-in of one part."""
    polygons, count = read_polygons(b_mesh), len(b_mesh.polygons)
    write_attribute(b_mesh, _REST, "FLOAT_VECTOR", "CORNER", polygons.points)
    write_attribute(b_mesh, _NUMBER, "INT", "FACE", np.arange(count, dtype=np.int32))
    write_tokens(b_mesh, np.full(count, token, np.int32))
    return read_polygons(b_mesh)


def replace_faces(b_mesh: Any, is_replaced: np.ndarray, drawing: Drawing) -> None:
    """Replaces the chosen faces with a drawing, which takes over the user's layers on them."""
    has_layers = layers.has_layers(b_mesh)
    if is_replaced.all() and not has_layers:
        _write(b_mesh, drawing)
        return
    b_new, b_combined = bpy.data.meshes.new("Stand-in"), bmesh.new()
    uv_roles = [(b_uv.name, b_uv.active, b_uv.active_render) for b_uv in b_mesh.uv_layers]
    try:
        _write(b_new, drawing)
        weights = []
        if has_layers and is_replaced.any() and len(drawing.corners):
            (transfer := layers.Transfer(b_mesh, is_replaced, b_new)).copy_attributes()
            weights = transfer.vertex_weights() if layers.has_groups(b_mesh) else []
        b_combined.from_mesh(b_mesh)
        b_combined.faces.ensure_lookup_table()
        b_old = [b_combined.faces[index] for index in np.flatnonzero(is_replaced).tolist()]
        bmesh.ops.delete(b_combined, geom=b_old, context="FACES")
        b_combined.to_mesh(b_mesh)
        # A new BMesh has no gaps for the new faces to fall into, so they stay in their order.
        b_combined.free()
        b_combined = bmesh.new()
        for b_source in (b_mesh, b_new):
            b_combined.from_mesh(b_source)
        if any(weights):
            b_groups = b_combined.verts.layers.deform.verify()
            for b_vertex, vertex_weights in zip(
                list(b_combined.verts)[-len(weights) :], weights, strict=True
            ):
                for group, weight in vertex_weights.items():
                    b_vertex[b_groups][group] = weight
        b_combined.to_mesh(b_mesh)
        for name, is_active, is_rendered in uv_roles:  # Blender 5 forgets these in a BMesh.
            if is_active:
                b_mesh.uv_layers[name].active = True
            if is_rendered:
                b_mesh.uv_layers[name].active_render = True
        b_mesh.update()
    finally:
        b_combined.free()
        bpy.data.meshes.remove(b_new)


def _write(b_mesh: Any, drawing: Drawing) -> None:
    looks, count = drawing.looks, len(drawing.corners)
    colors = unpack_colors(looks.colors.astype(np.uint64))
    set_faces(b_mesh, drawing.vertices, drawing.corners, np.full(count, 4, np.int64), colors)
    rest = np.take(drawing.rest, drawing.corners.ravel(), axis=0)
    write_attribute(b_mesh, _REST, "FLOAT_VECTOR", "CORNER", rest)
    write_tokens(b_mesh, np.full(count, drawing.token, np.int32))
    write_attribute(b_mesh, _NUMBER, "INT", "FACE", np.arange(count, dtype=np.int32))
    write_looks(b_mesh, looks)
