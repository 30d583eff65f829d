"""Moves arrays into and out of Blender's meshes."""

from typing import Any

import numpy as np

from vox_backend.base.geometry import transformed_boxes
from vox_backend.base.srgb import SRGB_TO_LINEAR

COLORS = "Color"
"""The colour attribute of the meshes that we make."""
FIELDS: dict[str, tuple[str, Any, int]] = {
    "BOOLEAN": ("value", bool, 1),
    "INT8": ("value", np.int32, 1),
    "INT": ("value", np.int32, 1),
    "INT32_2D": ("value", np.int32, 2),
    "FLOAT": ("value", np.float32, 1),
    "FLOAT2": ("vector", np.float32, 2),
    "FLOAT_VECTOR": ("vector", np.float32, 3),
    "FLOAT_COLOR": ("color", np.float32, 4),
    "BYTE_COLOR": ("color", np.float32, 4),
    "QUATERNION": ("value", np.float32, 4),
    "FLOAT4X4": ("value", np.float32, 16),
}
"""For each type of attribute: the name of its value, and that value's type and size."""


def read_array(
    b_items: Any, name: str, channels: int, dtype: Any = np.float32, count: int | None = None
) -> np.ndarray:
    """Returns one property of all items, as a (count, channels) array.

    Give the `count` of a depsgraph's instances, as Blender would list them all to find it.
    """
    values = np.empty((len(b_items) if count is None else count, channels), dtype)
    if len(values):
        b_items.foreach_get(name, values.ravel())
    return values


def read_positions(b_mesh: Any) -> np.ndarray:
    return read_array(b_mesh.attributes["position"].data, "vector", 3)


def read_corner_vertices(b_mesh: Any) -> np.ndarray:
    return read_array(b_mesh.attributes[".corner_vert"].data, "value", 1, np.int32)[:, 0]


def read_bounds(b_object: Any, matrix: Any) -> np.ndarray:
    """Returns the (2, 3) box round an object's bounding box, once `matrix` has placed that."""
    corners = np.array(b_object.bound_box)
    local = np.array([corners.min(axis=0), corners.max(axis=0)])
    return transformed_boxes(local, np.array(matrix)[None])[0]


def write_attribute(b_mesh: Any, name: str, kind: str, domain: str, values: np.ndarray) -> None:
    b_attribute = b_mesh.attributes.get(name) or b_mesh.attributes.new(name, kind, domain)
    field, dtype, _ = FIELDS[kind]
    flat = np.ascontiguousarray(values, dtype).ravel()
    b_attribute.data.foreach_set(field, flat)


def write_colors(b_mesh: Any, domain: str, srgb: np.ndarray, repeats: Any = 1) -> None:
    """Writes the colour attribute from (n, 3) sRGB bytes, each for `repeats` elements."""
    colors = np.ones((len(srgb), 4), np.float32)
    colors[:, :3] = SRGB_TO_LINEAR.take(srgb)
    write_attribute(b_mesh, COLORS, "FLOAT_COLOR", domain, np.repeat(colors, repeats, axis=0))
    b_mesh.attributes.active_color_name = b_mesh.attributes.default_color_name = COLORS


def set_faces(
    b_mesh: Any,
    vertices: np.ndarray,
    corners: np.ndarray,
    sizes: np.ndarray,
    srgb: np.ndarray | None,
    edges: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Replaces all geometry. `sizes` counts the corners of each face, and `srgb` is its colour.

    `edges` has the vertices of each edge and the edge of each corner. Blender is slow to find them.
    """
    b_mesh.clear_geometry()
    if len(sizes):
        b_mesh.vertices.add(len(vertices))
        b_mesh.loops.add(corners.size)
        b_mesh.polygons.add(len(sizes))
        write_attribute(b_mesh, "position", "FLOAT_VECTOR", "POINT", vertices)
        write_attribute(b_mesh, ".corner_vert", "INT", "CORNER", corners)
        if edges:
            b_mesh.edges.add(len(edges[0]))
            write_attribute(b_mesh, ".edge_verts", "INT32_2D", "EDGE", edges[0])
            write_attribute(b_mesh, ".corner_edge", "INT", "CORNER", edges[1])
        b_mesh.polygons.foreach_set(
            "loop_start", (np.cumsum(sizes, dtype=np.int32) - sizes).astype(np.int32)
        )
        write_attribute(b_mesh, "sharp_face", "BOOLEAN", "FACE", np.ones(len(sizes)))
        if srgb is not None:
            write_colors(b_mesh, "CORNER", srgb, sizes)
    b_mesh.update(calc_edges=not edges)


def color_attribute_name(b_data: Any) -> str:
    """Returns the name of the default colour attribute, or else of the first, or else ""."""
    names = [b_colors.name for b_colors in b_data.color_attributes]
    preferred = getattr(b_data.attributes, "default_color_name", "")  # Only a mesh has one.
    return str(preferred if preferred in names else next(iter(names), ""))
