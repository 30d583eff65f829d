"""Reads bare points, which only a conversion turns into voxels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vox_backend.base.geometry import transformed
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.description.scene import PointCloud

from ..blender.arrays import color_attribute_name, read_array


def is_bare_points(b_object: Any) -> bool:
    b_data = b_object.data
    if b_object.type == "MESH":
        return bool(len(b_data.vertices) and not len(b_data.edges) and not len(b_data.polygons))
    return bool(b_object.type == "POINTCLOUD" and len(b_data.points))


def point_maker(
    b_object: Any, plain: tuple[float, ...] | None, owners: frozenset[int]
) -> Callable[[np.ndarray], list[PointCloud]]:
    """Returns a function that places the points. `plain` is their default linear colour."""
    b_attributes, name = b_object.data.attributes, b_object.original.name_full
    points = read_array(b_attributes["position"].data, "vector", 3)
    b_colors = b_attributes.get(color_attribute_name(b_object.data))
    colors = (
        None if plain is None else np.tile(to_srgb_bytes(np.resize(plain, 3)), (len(points), 1))
    )
    if b_colors and b_colors.domain == "POINT":
        colors = to_srgb_bytes(read_array(b_colors.data, "color", 4)[:, :3])

    def make(matrices: np.ndarray) -> list[PointCloud]:
        placed = np.concatenate([transformed(matrix, points) for matrix in matrices])
        is_finite = np.isfinite(placed).all(axis=1)
        placed_colors = None if colors is None else np.tile(colors, (len(matrices), 1))[is_finite]
        return [PointCloud(name, placed[is_finite], placed_colors, owners)]

    return make
