"""The voxels under the mouse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from bpy_extras.view3d_utils import region_2d_to_origin_3d, region_2d_to_vector_3d

from vox_backend.devices.cpu import host
from vox_backend.geometry import transformed
from vox_backend.structures.standalone import Picker

from .objects import PlacedWorld, inverted


@dataclass(frozen=True)
class Picked:
    """Describes the rays that hit, in order. Each array but the first is (n, 3)."""

    parts: np.ndarray
    """Which of the worlds."""
    cells: np.ndarray
    in_front: np.ndarray
    """The empty cell before each one's face."""
    colors: np.ndarray


@lru_cache(maxsize=8)
def picker(_part: int) -> Picker:
    """For Blender's main thread."""
    return Picker(host())


def pick(context: Any, b_object: Any, worlds: Sequence[PlacedWorld], pixels: np.ndarray) -> Picked:
    """`pixels` is (n, 2), in the context's 3D view."""
    view, count = (context.region, context.region_data), len(pixels)
    origins = np.array([region_2d_to_origin_3d(*view, pixel) for pixel in pixels])
    directions = np.array([region_2d_to_vector_3d(*view, pixel) for pixel in pixels])
    nearest, parts = np.full(count, np.inf), np.zeros(count, np.int64)
    found = np.zeros((3, count, 3), np.int32)
    for part, placed in enumerate(worlds):
        matrix = inverted(np.array(b_object.matrix_world) @ placed.matrix, b_object.name)
        starts, ways = transformed(matrix, origins), directions @ matrix[:3, :3].T
        lengths = np.linalg.norm(ways, axis=1)
        ways /= lengths[:, None]
        hits, colors = picker(part).pick(placed.world, starts, ways)

        own, grid = hits.distance / lengths < nearest, placed.world.grid
        cells, ways = hits.cell[own], ways[own]
        points = starts[own] + ways * hits.distance[own, None]
        within = ((points - grid.origin) / grid.voxel_size - cells - 0.5) * -np.sign(ways)
        outward = np.eye(3)[within.argmax(axis=1)] * -np.sign(ways)
        nearest[own], parts[own] = (hits.distance / lengths)[own], part
        found[:, own] = cells, cells + outward, colors[own]
    return Picked(parts[nearest < np.inf], *found[:, nearest < np.inf])
