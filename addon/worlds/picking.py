"""The voxels under the mouse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from bpy_extras.view3d_utils import region_2d_to_origin_3d, region_2d_to_vector_3d

from vox_backend.worlds.world import World

from ..render import caches
from .objects import to_local


@dataclass(frozen=True)
class Picked:
    """Of the rays that hit, in order. Each array is (n, 3)."""

    cells: np.ndarray
    in_front: np.ndarray
    """The empty cell before each one's face."""
    colors: np.ndarray


def pick(context: Any, b_object: Any, world: World, pixels: np.ndarray) -> Picked:
    """`pixels` is (n, 2), in the context's 3D view."""
    view, matrix = (context.region, context.region_data), to_local(b_object)
    origins = np.array([region_2d_to_origin_3d(*view, pixel) for pixel in pixels])
    directions = np.array([region_2d_to_vector_3d(*view, pixel) for pixel in pixels])
    origins, directions = origins @ matrix[:3, :3].T + matrix[:3, 3], directions @ matrix[:3, :3].T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hits, colors = caches.picker().pick(world, origins, directions)

    is_hit, grid = np.isfinite(hits.distance), world.grid
    cells, directions = hits.cell[is_hit], directions[is_hit]
    points = origins[is_hit] + directions * hits.distance[is_hit, None]
    within = ((points - grid.origin) / grid.voxel_size - cells - 0.5) * -np.sign(directions)
    outward = np.eye(3)[within.argmax(axis=1)] * -np.sign(directions)
    return Picked(cells, cells + outward.astype(np.int32), colors[is_hit])
