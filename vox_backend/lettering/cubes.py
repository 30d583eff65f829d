"""Replaces a mesh of small lettering by the cubes that a voxel artist would draw for it."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..base.geometry import scales_of
from ..description.mesh import Mesh, MeshAttribute
from ..structures.closest_points import ClosestPoints
from ..voxels.faces import plane_axes
from ..voxels.grid import covered_faces
from .outlines import box_of, lines_of, outlines_of
from .setting import LEAST_HEIGHT, set_lines

_LEAST_TRIANGLES, _MOST_TRIANGLES, _MOST_CUBES = 40, 200_000, 500_000
_FRONT_SHARE, _LEAST_FRONT = 1 / 16, 24  # A finely bevelled word has few vertices on its front.
_FRAMES = {2: [0, 1, 2], 1: [0, 2, 1]}  # By the axis of depth: along the line, up, and that one.
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 0), (1, 1), (0, 1)], np.int64)
_ALIGNED = 1e-4  # In radians: no line is so long that this would take it off its row of cells.
_KEPT_SCALES = 8
_drawings: WeakKeyDictionary[Mesh, dict[tuple[float, ...], Mesh | None]] = WeakKeyDictionary()


def may_be_lettering(mesh: Mesh) -> bool:
    """A quick look, which turns most meshes away."""
    return _axis_of_depth(mesh) is not None


def as_cubes(mesh: Mesh, to_cells: np.ndarray) -> Mesh:
    """Returns lettering as cubes, and any other mesh itself.

    `to_cells` is (copies, 4, 4). The cubes lie along the object's axes, and are as large as cells.
    """
    if (axis := _axis_of_depth(mesh)) is None:
        return mesh
    scales = scales_of(to_cells)
    if not scales.all() or (np.ptp(scales, axis=0) > 1e-4 * scales[0]).any():
        return mesh
    # A turn disturbs the last digits of a scale, and must draw nothing anew.
    rounded = tuple(float(f"{scale:.6g}") for scale in scales[0])
    if rounded not in (known := _drawings.get(mesh, {})):
        known = dict([*known.items()][1 - _KEPT_SCALES :])
        _drawings[mesh] = known = known | {rounded: _drawn(mesh, axis, rounded)}
    return known[rounded] or mesh


def is_aligned(matrices: np.ndarray) -> bool:
    """Whether (n, 4, 4) matrices take each axis onto an axis."""
    parts = np.sort(np.abs(matrices[:, :3, :3]), axis=1)
    return bool((parts[:, 1] <= _ALIGNED * parts[:, 2]).all())


def _axis_of_depth(mesh: Mesh) -> int | None:
    """The axis along which the mesh has a flat front, as text has when typed or stood upright."""
    if not (1 if mesh.is_text else _LEAST_TRIANGLES) <= len(mesh.triangles) <= _MOST_TRIANGLES:
        return None
    if mesh.is_text:
        return 2
    with np.errstate(invalid="ignore"):
        # A turn that was applied leaves the front a little uneven.
        is_front = mesh.vertices >= (high := mesh.vertices.max(axis=0)) - 1e-5 * abs(high[0])
    _, along_y, along_z = is_front.sum(axis=0, dtype=np.int64).tolist()
    if max(along_y, along_z) < max(_FRONT_SHARE * len(is_front), _LEAST_FRONT):
        return None
    return 2 if along_z >= along_y else 1


def _drawn(mesh: Mesh, axis: int, scales: tuple[float, ...]) -> Mesh | None:
    frame = _FRAMES[axis]
    points = (mesh.vertices * np.array(scales))[:, frame]
    if not np.abs(points).max() < 1e5 or np.ptp(points[:, 1]) < LEAST_HEIGHT:
        return None
    outlines = outlines_of(corners := points[mesh.triangles])
    if not outlines or not (mesh.is_text or _are_letters(outlines)):
        return None
    if (drawing := set_lines(lines_of(outlines))) is None:
        return None
    cells, sources = drawing
    back, front = corners[..., 2].min(), corners[..., 2].max()
    layers = int(front - back + 0.5)
    if not 0 < len(cells) * max(layers, 1) <= _MOST_CUBES:
        return None
    points, cubes = _faces(cells, layers)
    used, cubes = np.unique(cubes, return_inverse=True)
    layer, cell = np.divmod(used, len(cells))
    # The outer layers look like the front and the back, and those between like the sides.
    depths = np.linspace(front, back, max(layers, 1))[::-1][layer]
    triangles, weights = ClosestPoints(corners).find(np.column_stack([sources[cell], depths]))
    vertices = np.empty(points.shape)
    vertices[..., frame] = points + np.array(
        [0, 0, (back + front - layers) / 2 if layers else front]
    )
    vertices = (vertices if axis == 2 else vertices[:, ::-1]) / np.array(scales)
    return _with_looks_of(mesh, vertices, cubes, triangles, weights)


def _are_letters(outlines: list[np.ndarray]) -> bool:
    """Whether the islands of a mesh are unlike and curved, as a row of bars or rings is not."""
    sides = np.array([np.ptp(box_of(outline), axis=0) for outline in outlines])
    counts = np.array([len(outline) for outline in outlines], np.int64)
    is_varied = len(np.unique(counts)) > 2 and np.ptp(sides[:, 0]) > 0
    return bool(is_varied and counts.max() > 16 and sides[:, 1].max() < 3 * np.median(sides[:, 1]))


def _faces(cells: np.ndarray, layers: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns (n, 3, 3) triangles round layers of (m, 2) cells, and the number of each one's cube.

    Without a layer, they are a sheet.
    """
    heights = np.arange(max(layers, 1), dtype=np.int64).repeat(len(cells))
    cubes = np.column_stack([np.tile(cells, (max(layers, 1), 1)), heights])
    is_covered, triangles, owners = covered_faces(cubes, cubes), [], []
    for axis, side in np.ndindex(3, 2) if layers else [(2, 1)]:
        step = np.eye(3, dtype=np.int64)[axis]
        rows = np.flatnonzero(~is_covered[:, axis, side])
        square = np.tile(step * side * bool(layers), (len(_SQUARE), 1))
        square[:, plane_axes(axis)[:2]] = _SQUARE[:: 1 if side else -1]
        triangles.append((cubes[rows, None] + square).reshape(-1, 3, 3))
        owners.append(rows.repeat(2))
    return np.concatenate(triangles), np.concatenate(owners)


def _with_looks_of(
    mesh: Mesh, corners: np.ndarray, cubes: np.ndarray, triangles: np.ndarray, weights: np.ndarray
) -> Mesh:
    """Makes a mesh of `corners`, in which each cube looks like one point of `mesh`."""
    rows = cubes.astype(np.int32).repeat(3).reshape(-1, 3)

    def sampled(attribute: MeshAttribute) -> MeshAttribute:
        values = attribute.at_corners(triangles)
        return MeshAttribute(np.einsum("ni,nij->nj", weights, values).astype(np.float32), rows)

    normals = sampled(mesh.normals).values
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
    return Mesh(
        mesh.name,
        corners.reshape(-1, 3),
        np.arange(rows.size, dtype=np.int32).reshape(-1, 3),
        normals[rows],
        None if mesh.slots is None else mesh.slots[triangles][cubes],
        {name: sampled(attribute) for name, attribute in mesh.attributes.items()},
        original=replace(mesh),  # The mesh itself would keep its drawings alive for ever.
    )
