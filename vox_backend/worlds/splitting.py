"""Assigns a world's voxels to the faces of its stand-in, so that voxels part as the faces do."""

import numpy as np

from ..base.geometry import transformed
from ..voxels.faces import plane_axes
from ..voxels.grid import cell_keys
from ..voxels.leaves import Leaves
from ..voxels.runs import expand_runs
from .edits import Stamp
from .placing import Polygons
from .source import BrickSource
from .stand_in import stand_in
from .stored import MemorySource, all_leaves

_VOXEL_LIMIT = 20_000_000


def carving(
    source: BrickSource, face_count: int, kept: Polygons, covered: np.ndarray
) -> list[Stamp] | None:
    """The edits that leave only the voxels whose nearest face is kept. None if that is unclear.

    The stand-in was made with `face_count` faces.
    `covered` is (n, 3), in the space that the grid lies in: the centres of other copies' faces.
    Blender drops a face that coincides with one of those, and it counts as kept.
    """
    shape, grid = stand_in(source), source.grid
    to_cells, count = np.linalg.inv(grid.to_world), len(shape.quads.corners)
    if not shape.is_exact or count != face_count:
        return None
    if kept.numbers.min() < 0 or kept.numbers.max() >= count:
        return None
    vertices = np.rint(transformed(to_cells, shape.quads.vertices)).astype(np.int64)
    rings = vertices[shape.quads.corners]
    normals = np.cross(rings[:, 1] - rings[:, 0], rings[:, 3] - rings[:, 0])
    areas = np.bincount(kept.numbers, kept.rest_areas(), count) / grid.voxel_size**2
    is_kept = areas > 0
    if not np.allclose(areas[is_kept], np.abs(normals[is_kept]).sum(axis=1), rtol=0.01):
        return None
    others = set(map(tuple, np.rint(2 * transformed(to_cells, covered)).tolist()))
    doubled_centres = (rings[:, 0] + rings[:, 2])[~is_kept].tolist()
    is_kept[~is_kept] = [tuple(centre) in others for centre in doubled_centres]
    if is_kept.all():
        return []
    if (leaves := all_leaves(source, lambda total: total <= _VOXEL_LIMIT)) is None:
        return None
    is_lost = ~is_kept[_nearest_faces(leaves.coords(), rings, normals)]
    lost = leaves.filtered(is_lost)
    plain = Leaves(lost.device, grid, lost.keys, lost.masks)
    return [Stamp(MemorySource.of(plain), "erase")] if is_lost.any() else []


def _nearest_faces(cells: np.ndarray, rings: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """For each cell, the first face that it meets along the six ways out."""
    low = cells.min(axis=0).astype(np.int64)
    owners, distances = np.zeros(len(cells), np.int64), np.full(len(cells), np.inf)
    for axis in range(3):
        order = plane_axes(axis)[::-1]  # So that keys count along the axis.
        keys = cell_keys((cells - low)[:, order])
        for side in (0, 1):
            faces = np.flatnonzero(np.sign(normals[:, axis]) == 2 * side - 1)
            which, behind = _cells_behind(rings[faces], axis, side)
            face_keys = cell_keys((behind - low)[:, order])
            ascending = np.argsort(face_keys)
            face_keys, which = face_keys[ascending], which[ascending]
            met = np.searchsorted(face_keys, keys, "left" if side else "right") - (not side)
            distance = np.abs(face_keys[met] - keys)
            is_nearer = distance < distances
            owners[is_nearer] = faces[which[met[is_nearer]]]
            distances[is_nearer] = distance[is_nearer]
    return owners


def _cells_behind(rings: np.ndarray, axis: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Lists the cells behind rectangles: the index of each cell's rectangle, and the cell."""
    u, v, _ = plane_axes(axis)
    firsts, sides = rings.min(axis=1), np.ptp(rings, axis=1)
    which, ranks = expand_runs(sides[:, u] * sides[:, v])
    cells = firsts[which]
    rows, columns = np.divmod(ranks, sides[which, u])
    cells[:, u] += columns
    cells[:, v] += rows
    cells[:, axis] -= side
    return which, cells
