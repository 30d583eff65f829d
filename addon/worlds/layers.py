"""Carries what the user has put on a stand-in over to its new faces: weights, UVs, attributes.

Each new vertex, edge, corner and face takes the values of the closest point of the old surface.
"""

from functools import cached_property
from itertools import chain
from typing import Any

import bpy
import numpy as np

from vox_backend.structures.closest_points import ClosestPoints

from ..blender.arrays import (
    COLORS,
    FIELDS,
    read_array,
    read_corner_vertices,
    read_positions,
    write_attribute,
)

_GENERATED = "position", "material_index", "sharp_face", COLORS
_INWARD = 1e-3  # A corner is looked up this share of the way to its face's middle.
_ON_AN_EDGE = 1e-4


def _layers(b_mesh: Any) -> list[Any]:
    """Returns the user's attributes.

    Names with a dot are hidden, and are ours or Blender's. Older versions hide the seams too.
    """
    b_shown = (b for b in b_mesh.attributes if not b.name.startswith(".") or b.name == ".uv_seam")
    return [b for b in b_shown if b.name not in _GENERATED and b.data_type in FIELDS]


def has_layers(b_mesh: Any) -> bool:
    return bool(_layers(b_mesh)) or has_groups(b_mesh)


def has_groups(b_mesh: Any) -> bool:
    """Whether the mesh has vertex groups. It holds their names, but only an object shows them."""
    if not b_mesh.users:
        return False
    b_active = bpy.context.view_layer.objects.active
    b_users = (b for b in chain([b_active], bpy.data.objects) if b and b.data == b_mesh)
    return bool((b_user := next(b_users, None)) and b_user.vertex_groups)


class Transfer:
    """Interpolates the attributes and weights of old faces onto a new mesh."""

    def __init__(self, b_old: Any, is_source: np.ndarray, b_new: Any) -> None:
        """`is_source` chooses at least one face of `b_old`. `b_new` has only quads."""
        self._b_old, self._b_new = b_old, b_new
        faces = read_array(b_old.loop_triangle_polygons, "value", 1, np.int32)[:, 0]
        self._faces = faces[is_source[faces]]
        self._loops = read_array(b_old.loop_triangles, "loops", 3, np.int32)[is_source[faces]]
        self._vertices = read_corner_vertices(b_old)[self._loops]
        self._corners = read_positions(b_old)[self._vertices].astype(float)
        self._surface = ClosestPoints(np.nan_to_num(self._corners))
        self._points = read_positions(b_new).astype(float)
        self._rings = self._points[read_corner_vertices(b_new).reshape(-1, 4)]

    def copy_attributes(self) -> None:
        for b_layer in _layers(self._b_old):
            field, dtype, channels = FIELDS[b_layer.data_type]
            old = read_array(b_layer.data, field, channels, dtype)
            sources, weights = getattr(self, f"_of_{b_layer.domain.lower()}s")
            if dtype is np.float32:
                values = np.einsum("nk,nkc->nc", weights, old[sources])
            else:
                strongest = np.take_along_axis(sources, weights.argmax(axis=1)[:, None], axis=1)
                values = old[strongest[:, 0]] * weights.any(axis=1)[:, None]
            write_attribute(self._b_new, b_layer.name, b_layer.data_type, b_layer.domain, values)

    def vertex_weights(self) -> list[dict[int, float]]:
        """Returns each new vertex's weights by group. Blender has no bulk access to weights."""
        b_vertices, new_weights = self._b_old.vertices, []
        old = [[(b.group, b.weight) for b in b_vertex.groups] for b_vertex in b_vertices]
        for sources, shares in zip(*(part.tolist() for part in self._of_points), strict=True):
            new_weights.append(by_group := dict[int, float]())
            for source, share in zip(sources, shares, strict=True):
                for group, weight in old[source] if share > _ON_AN_EDGE else ():
                    by_group[group] = by_group.get(group, 0) + share * weight
        return new_weights

    @cached_property
    def _of_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The old vertices that each new one is mixed from, and their weights."""
        triangles, weights = self._surface.find(self._points)
        return self._vertices[triangles], weights

    @cached_property
    def _of_faces(self) -> tuple[np.ndarray, np.ndarray]:
        triangles = self._surface.find(self._rings.mean(axis=1))[0]
        return self._faces[triangles, None], np.ones((len(triangles), 1))

    @cached_property
    def _of_corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The old corners that each new one is mixed from, and their weights.

        Two samples are extrapolated to the corner, so a corner that has not moved keeps its value.
        """
        inward = _INWARD * (self._rings.mean(axis=1, keepdims=True) - self._rings)
        (triangles, near), (others, far) = (
            self._surface.find((self._rings + steps * inward).reshape(-1, 3)) for steps in (1, 2)
        )
        return self._loops[triangles], np.where(
            (triangles == others)[:, None], 2 * near - far, near
        )

    @cached_property
    def _of_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The old edge that each new one runs along, with a weight of 0 if there is none."""
        ends = self._points[read_array(self._b_new.edges, "vertices", 2, np.int32)]
        triangles, weights = self._surface.find(ends.mean(axis=1))
        strongest = np.argsort(-weights, axis=1)[:, :2]
        pairs = np.sort(np.take_along_axis(self._vertices[triangles], strongest, axis=1))
        old = np.sort(read_array(self._b_old.edges, "vertices", 2, np.int32))
        keys, new_keys = (edges.astype(np.int64) @ (1 << 32, 1) for edges in (old, pairs))
        order = np.argsort(keys)
        matches = order[np.searchsorted(keys[order], new_keys).clip(max=len(keys) - 1)]
        first, last = read_positions(self._b_old)[old[matches]].astype(float).transpose(1, 0, 2)
        strays = np.abs(np.cross(ends - first[:, None], (last - first)[:, None])).max(axis=(1, 2))
        is_along = strays <= _ON_AN_EDGE * ((last - first) ** 2).sum(axis=1)
        return matches[:, None], ((keys[matches] == new_keys) & is_along)[:, None].astype(float)
