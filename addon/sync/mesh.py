"""Copies an evaluated mesh into arrays."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from vox_backend.description.mesh import Mesh, MeshAttribute

from ..blender.arrays import read_array
from .derived import island_randoms, pointiness

# For each type of attribute: the property to read, and its channels.
_LAYOUTS = {
    "FLOAT": ("value", 1),
    "INT": ("value", 1),
    "INT8": ("value", 1),
    "BOOLEAN": ("value", 1),
    "FLOAT2": ("vector", 2),
    "FLOAT_VECTOR": ("vector", 3),
    "FLOAT_COLOR": ("color", 4),
    "BYTE_COLOR": ("color", 4),
}


def read_mesh(
    b_object: Any, name: str, attribute_names: Iterable[str], is_kept: np.ndarray | None = None
) -> Mesh:
    """Copies the faces that `is_kept` chooses, with those of the named attributes that exist.

    An attribute is named "generated", "uv:NAME", "color:NAME", "named:NAME", or is derived.
    An empty NAME means the attribute that is active for rendering.
    """
    b_data, is_text = b_object.data, b_object.original.type == "FONT"
    if not b_data.is_editmode and not b_object.modifiers:  # Otherwise it may be only a wrapper.
        return _MeshReader(b_data, b_data, is_kept).read(name, attribute_names, is_text)
    b_mesh = b_object.to_mesh()
    try:
        return _MeshReader(b_mesh, b_object.data, is_kept).read(name, attribute_names, is_text)
    finally:
        b_object.to_mesh_clear()


def read_stored_mesh(b_mesh: Any) -> Mesh:
    """Copies an original, unevaluated mesh, without attributes."""
    return _MeshReader(b_mesh, b_mesh, None).read(b_mesh.name, ())


def attribute_values(b_attribute: Any, size: int = 4) -> np.ndarray | None:
    """Returns (n, size) float32 values, as a shader sees them. None for an unreadable type."""
    if b_attribute.data_type not in _LAYOUTS:
        return None
    stored = read_array(b_attribute.data, *_LAYOUTS[b_attribute.data_type])
    values = np.zeros((len(stored), size), np.float32)
    values[:, 3:] = 1
    channels = min(size, 3) if stored.shape[1] == 1 else min(stored.shape[1], size)
    values[:, :channels] = stored[:, :channels]
    return values


class _MeshReader:
    def __init__(self, b_mesh: Any, b_evaluated: Any, is_kept: np.ndarray | None) -> None:
        self.b_mesh, self.b_evaluated = b_mesh, b_evaluated
        # Blender takes time to triangulate even a mesh that has only triangles.
        self._is_triangulated = (count := len(b_mesh.loops)) == 3 * len(b_mesh.polygons)
        if self._is_triangulated:
            self.corners = np.arange(count, dtype=np.int32).reshape(-1, 3)
        else:
            self.corners = read_array(b_mesh.loop_triangles, "loops", 3, np.int32)
        if is_kept is not None:
            is_kept = is_kept[self.faces]
            self.corners, self.faces = self.corners[is_kept], self.faces[is_kept]

    def _built_in(self, name: str, *layout: Any) -> np.ndarray:
        return read_array(self.b_mesh.attributes[name].data, *layout)

    @cached_property
    def faces(self) -> np.ndarray:
        if self._is_triangulated:
            return np.arange(len(self.b_mesh.polygons), dtype=np.int32)
        return read_array(self.b_mesh.loop_triangle_polygons, "value", 1, np.int32)[:, 0]

    def read(self, name: str, attribute_names: Iterable[str], is_text: bool = False) -> Mesh:
        b_mesh = self.b_mesh
        if not len(self.corners):
            return Mesh(name, np.empty((0, 3), np.float32), self.corners)
        normals = slots = None
        self.triangles = self._built_in(".corner_vert", "value", 1, np.int32).take(self.corners)
        if b_mesh.normals_domain != "FACE":
            normals = np.take(read_array(b_mesh.corner_normals, "vector", 3), self.corners, axis=0)
        if "material_index" in b_mesh.attributes:
            by_face = self._built_in("material_index", "value", 1, np.int32)
            slots = np.clip(np.take(by_face, self.faces), 0, max(len(b_mesh.materials) - 1, 0))
        attributes = {
            key: attribute for key in attribute_names if (attribute := self._attribute(key))
        }
        vertices = self._built_in("position", "vector", 3)
        return Mesh(name, vertices, self.triangles, normals, slots, attributes, is_text=is_text)

    def _attribute(self, key: str) -> MeshAttribute | None:
        b_mesh = self.b_mesh
        kind, _, name = key.partition(":")
        if kind == "generated":
            return self._generated()
        if kind in ("face_normal", "parametric", "pointiness", "island"):
            return self._derived(kind)
        if kind == "uv" and not name:
            name = next((b_uv.name for b_uv in b_mesh.uv_layers if b_uv.active_render), "")
        elif kind == "color" and not name:
            name = b_mesh.attributes.default_color_name
        b_attribute = b_mesh.attributes.get(name)
        if not b_attribute or b_attribute.domain == "EDGE":
            return None
        if (values := attribute_values(b_attribute, 3 if kind == "uv" else 4)) is None:
            return None
        if b_attribute.domain == "FACE":
            return MeshAttribute(values, np.repeat(self.faces, 3).reshape(-1, 3))
        return MeshAttribute(
            values, self.triangles if b_attribute.domain == "POINT" else self.corners
        )

    def _derived(self, kind: str) -> MeshAttribute:
        b_mesh, vertices = self.b_mesh, self._built_in("position", "vector", 3)
        if kind == "parametric":
            weights = np.array([(1, 0, 0), (0, 1, 0), (0, 0, 0)], np.float32)
            return MeshAttribute(
                weights, np.tile(np.arange(3, dtype=np.int32), (len(self.corners), 1))
            )
        if kind == "face_normal":
            return Mesh("", vertices, self.triangles).normals
        edges = read_array(b_mesh.edges, "vertices", 2, np.int32)
        if kind == "island":
            return MeshAttribute(island_randoms(len(vertices), edges), self.triangles)
        normals = read_array(b_mesh.vertex_normals, "vector", 3)
        return MeshAttribute(pointiness(vertices, normals, edges), self.triangles)

    def _generated(self) -> MeshAttribute:
        """Returns Generated coordinates. They ignore deformation, so a pattern stays on a skin."""
        b_mesh = self.b_evaluated
        if len(b_mesh.vertices) != len(self.b_mesh.vertices):  # In Edit Mode it is only a wrapper.
            b_mesh = self.b_mesh
        centred = read_array(b_mesh.vertices, "undeformed_co", 3) - b_mesh.texspace_location[:]
        size = np.where(np.array(b_mesh.texspace_size) == 0, 1, b_mesh.texspace_size)
        return MeshAttribute((centred / (2 * size) + 0.5).astype(np.float32), self.triangles)
