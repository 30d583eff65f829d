"""Fits a grid to a model, as a voxel artist would lay it out.

The grid follows the model's main faces, those lie between cells, and a symmetric model stays so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.geometry import transformed
from ..description.mesh import Mesh

_MOST_TRIANGLES = 1 << 14  # Of each mesh: its largest stand for it.
_ALIGNED = 0.99995  # The cosine within which a face follows an axis.
# Of all area: so much more must lie flat for the grid to leave the object's axes.
_LEAST_GAIN = 0.15
_OUTLINE_WEIGHT = 0.02  # Of all area: what the sides of the bounds count for among the faces.
_LEAST_CUBE_PLANES, _MOST_CUBE_PLANES, _LEAST_CUBE_TRIANGLES = 6, 4096, 40


@dataclass(frozen=True, eq=False)
class Lattice:
    to_lattice: np.ndarray
    """(4, 4), into the space in which cells have the voxel size and one has a corner at 0."""
    sides: np.ndarray
    """(3,) of the model's bounds, in cells."""
    area: float
    """In cells."""


def fit_lattice(
    parts: Sequence[tuple[Mesh, np.ndarray]], voxel_size: float, up: np.ndarray
) -> Lattice:
    """Fits meshes, each under a (4, 4) matrix. The grid's z is the axis that is nearest to `up`."""
    samples = [_largest_triangles(*part) for part in parts]
    corners = np.concatenate([corners for corners, _ in samples]) / voxel_size
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    areas = np.linalg.norm(normals, axis=1)
    corners, areas, normals = corners[areas > 0], areas[areas > 0], normals[areas > 0]
    to_lattice = np.eye(4)
    if not len(areas):
        return Lattice(to_lattice, np.zeros(3), 0)
    normals /= areas[:, None]
    to_lattice[:3, :3] = axes = _upright(_main_axes(normals, areas, corners), up)
    points = [transformed(to_lattice @ matrix, mesh.used_points.T) for mesh, matrix in parts]
    cells = np.concatenate(points) / voxel_size
    bounds = np.array([cells.min(axis=0), cells.max(axis=0)])
    planes = np.einsum("ij,nj->ni", axes, corners.mean(axis=1))
    is_flat = np.abs(np.einsum("ij,nj->ni", axes, normals)) > _ALIGNED
    to_lattice[:3, 3] = -voxel_size * _borders(
        planes, is_flat * areas[:, None] / areas.sum(), bounds
    )
    return Lattice(
        to_lattice, bounds[1] - bounds[0], sum(area for _, area in samples) / voxel_size**2
    )


def _largest_triangles(mesh: Mesh, matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The corners of a mesh's largest triangles, and about the area of all."""
    stride = len(mesh.triangles) // (8 * _MOST_TRIANGLES) + 1
    with np.errstate(all="ignore"):
        corners = transformed(matrix, mesh.vertices[mesh.triangles[::stride].ravel()])
        a, b, c = corners.reshape(-1, 3, 3).swapaxes(0, 1)
        areas = np.nan_to_num(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2, posinf=0)
    order = np.argsort(-areas, kind="stable")[:_MOST_TRIANGLES]
    return corners.reshape(-1, 3, 3)[order[areas[order] > 0]], float(stride * areas.sum())


def _main_axes(normals: np.ndarray, areas: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The rows of a turn: none, unless it lays clearly more of the faces and edges flat."""

    def share(axes: np.ndarray) -> float:
        is_flat = np.abs(np.einsum("ij,nj->ni", axes, normals)).max(axis=1) > _ALIGNED
        return float(areas[is_flat].sum() / areas.sum())

    first = _commonest(normals, areas)
    if share(first[None]) >= 0.9:  # A plate has hardly any other faces, so its outline decides.
        return _plate_axes(first, corners)
    is_across = np.abs(np.einsum("nj,j->n", normals, first)) < 0.05
    if not is_across.any():
        return np.eye(3)
    axes = _frame(first, _commonest(normals[is_across], areas[is_across]))
    return axes if share(axes) > share(np.eye(3)) + _LEAST_GAIN else np.eye(3)


def _plate_axes(normal: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The axes of a flat model: the object's, unless others bound it clearly more tightly."""
    plain = _frame(normal, np.eye(3)[np.abs(normal).argmin()])
    edges = (corners - np.roll(corners, 1, axis=1)).reshape(-1, 3)
    edges -= np.outer(np.einsum("nj,j->n", edges, normal), normal)
    longest = np.argsort(-np.linalg.norm(edges, axis=1), kind="stable")[:12]
    options = np.array([plain, *(_frame(normal, edge) for edge in edges[longest] if edge.any())])
    points = corners[:1024].reshape(-1, 3)
    boxes = np.ptp(np.einsum("kij,nj->kin", options[:, 1:], points), axis=2).prod(axis=1)
    boxes[0] *= 1 - _LEAST_GAIN
    return np.asarray(options[boxes.argmin()])


def _commonest(directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The unit direction that has the most weight, whichever way it points."""
    directions = directions * np.sign(np.einsum("nj,j->n", directions, [0.3, 0.5, 0.81]))[:, None]
    bins = np.einsum("nj,j->n", np.floor(directions * 50 + 0.37), [1, 128, 128**2])
    which = np.unique(bins, return_inverse=True)[1]
    is_in = which == np.bincount(which, weights).argmax()
    mean = np.einsum("n,nj->j", weights[is_in], directions[is_in])
    return np.asarray(mean / (np.linalg.norm(mean) or 1))


def _frame(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    second = second - first * (first @ second)
    second = second / np.linalg.norm(second)
    return np.array([first, second, np.cross(first, second)])


def _upright(axes: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Renames the axes, so that z is the nearest to `up`, and x to the object's own."""
    options = np.concatenate([axes, -axes])
    z = options[(options @ up).argmax()]
    x = options[(options @ np.array([1, 0.01, 0.02]) - 9 * np.abs(options @ z)).argmax()]
    return np.array([x, np.cross(z, x), z])


def _borders(planes: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(3,): where a border between cells goes on each axis, so that most faces lie near one.

    That is the circular mean of the faces' places, which for a symmetric model is its middle, or
    half a cell beside it.
    """
    middle, sides = bounds.mean(axis=0), bounds[1] - bounds[0]
    planes = np.concatenate([planes, bounds]) - middle
    weights = np.concatenate([weights, np.full((2, 3), _OUTLINE_WEIGHT)])
    angles = 2 * np.pi * planes
    mean = (weights * (np.cos(angles) + 1j * np.sin(angles))).sum(axis=0)
    # Where the faces cancel, rounding must not choose the place.
    shifts = np.angle(mean + 1e-3) / (2 * np.pi)
    return np.asarray(
        (middle + np.where((sides > 1e-2) & (sides < 1), 0.5, shifts) + 0.5) % 1 - 0.5
    )


def cube_edge(mesh: Mesh) -> float:
    """The edge of the cubes that a mesh is built of, as a voxel editor exports it; or 0."""
    if len(mesh.triangles) < _LEAST_CUBE_TRIANGLES:
        return 0
    for triangles in (mesh.triangles[:: len(mesh.triangles) // 8], mesh.triangles):
        with np.errstate(invalid="ignore"):
            sides = np.ptp(mesh.vertices[triangles], axis=1)
        if not (sides.min(axis=1) <= 1e-3 * sides.max(axis=1)).all():
            return 0
    longest = float(np.ptp(mesh.used_points, axis=1).max())
    gaps = [np.diff(np.unique(places).astype(float)) for places in mesh.used_points]
    gaps = [gap[gap > longest / (8 * _MOST_CUBE_PLANES)] for gap in gaps]
    every = np.concatenate(gaps)
    if not len(every):
        return 0
    steps = np.rint(every / every.min())
    edge = float(every.sum() / steps.sum())
    # Stairs and shelves are regular too, but not in most of their steps along two axes.
    is_fine = [len(gap) >= _LEAST_CUBE_PLANES and np.median(gap) < 1.5 * edge for gap in gaps]
    is_regular = np.abs(every / edge - steps).max() < 0.02 and longest < _MOST_CUBE_PLANES * edge
    return edge if is_regular and sum(is_fine) >= 2 else 0
