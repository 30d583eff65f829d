"""The voxels under the mouse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from bpy_extras.view3d_utils import region_2d_to_origin_3d, region_2d_to_vector_3d

from vox_backend.base.geometry import transformed
from vox_backend.devices.cpu import host
from vox_backend.structures.standalone import Picker

from .objects import PlacedWorld, inverted

_FLOOR_MARGIN, _LEAST_SLANT = 64, 0.1


@dataclass(frozen=True)
class Picked:
    """Describes the rays that hit, in order. Each array but the first is (n, 3)."""

    parts: np.ndarray
    """The index of the world that each ray hit."""
    cells: np.ndarray
    in_front: np.ndarray
    """The empty cell in front of each face that was hit."""
    colors: np.ndarray
    floor_axis: int | None = None
    """The floor's axis, if the last ray hit the floor."""


@lru_cache(maxsize=8)
def picker(_part: int) -> Picker:
    """Returns the cached picker of a part. Only Blender's main thread may use it."""
    return Picker(host())


def pick(
    context: Any,
    b_object: Any,
    worlds: Sequence[PlacedWorld],
    pixels: np.ndarray,
    *,
    adds: bool = False,
) -> Picked:
    """Casts rays through (n, 2) `pixels` of the 3D view. With `adds`, they may hit a floor too."""
    (origins, directions), count = _rays(context, pixels), len(pixels)
    nearest, parts = np.full(count, np.inf), np.zeros(count, np.int64)
    results = np.zeros((3, count, 3), np.int32)
    for part, placed in enumerate(worlds):
        matrix = inverted(np.array(b_object.matrix_world) @ placed.matrix, b_object.name)
        starts, ways = transformed(matrix, origins), directions @ matrix[:3, :3].T
        lengths = np.linalg.norm(ways, axis=1)
        ways /= lengths[:, None]
        hits, colors = picker(part).pick(placed.world, starts, ways)

        is_nearer, grid = hits.distance / lengths < nearest, placed.world.grid
        cells, ways = hits.cell[is_nearer], ways[is_nearer]
        points = starts[is_nearer] + ways * hits.distance[is_nearer, None]
        within = ((points - grid.origin) / grid.voxel_size - cells - 0.5) * -np.sign(ways)
        outward = np.eye(3)[within.argmax(axis=1)] * -np.sign(ways)
        nearest[is_nearer], parts[is_nearer] = (hits.distance / lengths)[is_nearer], part
        results[:, is_nearer] = cells, cells + outward, colors[is_nearer]
    is_met, floor_axis = nearest < np.inf, None
    if adds and worlds and (b_object.data.voxlume.has_floor or worlds[0].world.bounds is None):
        axis, cells, is_near = _on_floor(context, b_object, worlds[0], pixels)
        is_near &= ~is_met
        results[:2, is_near] = cells[is_near] - np.eye(3)[axis], cells[is_near]
        is_met, floor_axis = is_met | is_near, axis if is_near[-1] else None
    cells, in_front, colors = results[:, is_met]
    return Picked(parts[is_met], cells, in_front, colors, floor_axis)


def _rays(context: Any, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns ray origins and directions. Rays start at the near plane, or a perspective eye."""
    view = context.region, context.region_data
    origins = np.array([region_2d_to_origin_3d(*view, pixel) for pixel in pixels])
    directions = np.array([region_2d_to_vector_3d(*view, pixel) for pixel in pixels])
    if not view[1].is_perspective:  # Through a camera, Blender's origins are halfway to Clip End.
        to_clip = np.array(view[1].perspective_matrix, float)[2]
        depths = origins @ to_clip[:3] + to_clip[3]
        origins -= directions * ((depths + 1) / (directions @ to_clip[:3]))[:, None]
    return origins, directions


def _to_cells(b_object: Any, placed: PlacedWorld) -> np.ndarray:
    return inverted(np.array(b_object.matrix_world) @ placed.cells_to_mesh, b_object.name)


def on_plane(
    context: Any, b_object: Any, placed: PlacedWorld, pixels: np.ndarray, axis: int, level: float
) -> np.ndarray:
    """Returns (n, 3) points in cells where rays meet the plane `axis` = `level`, or else NaN."""
    matrix, (origins, directions) = _to_cells(b_object, placed), _rays(context, pixels)
    starts, ways = transformed(matrix, origins), directions @ matrix[:3, :3].T
    with np.errstate(all="ignore"):
        distances = (level - starts[:, axis]) / ways[:, axis]
    distances[~(np.isfinite(distances) & (distances > 0))] = np.nan
    return np.asarray(starts + ways * distances[:, None])


def _on_floor(
    context: Any, b_object: Any, placed: PlacedWorld, pixels: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray]:
    """Returns the floor's axis, the cells hit on it, and which of them are near the model.

    A floor that is seen edge on is replaced by a wall.
    """
    looking = np.abs(_to_cells(b_object, placed)[:3, :3] @ context.region_data.view_matrix[2][:3])
    axis = 2 if looking[2] > _LEAST_SLANT * looking.max() else int(looking.argmax())
    cells = np.floor(on_plane(context, b_object, placed, pixels, axis, 0))
    cells[:, axis] *= 0
    reach = _FLOOR_MARGIN + (
        0 if placed.world.bounds is None else np.abs(placed.world.bounds).max()
    )
    return axis, cells, (np.abs(cells) <= reach).all(axis=1)
