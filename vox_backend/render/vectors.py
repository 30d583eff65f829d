"""The Vector pass: where each pixel's point is in the frames before and after."""

from collections.abc import Sequence

import numpy as np

from ..base.geometry import transformed
from ..bodies.objects import Renderable
from ..description.camera import Camera
from ..description.scene import Body
from ..shot.shutter import Moment, deformation
from .film import Film

_CELL_BITS = 20
_MOST_VERTICES = 2_000_000  # Beyond them, copies are told apart by their centres.


def motion_vectors(film: Film, moments: Sequence[Moment], view: int) -> np.ndarray:
    """Returns (height, width, 4) motion vectors in pixels.

    As in Cycles, they point to the moment before, and from the one after.
    """
    labels, points = film.read("label")[..., 0].astype(np.int64), film.read("position")
    is_hit, vectors = labels >= 0, np.zeros((*labels.shape, 4), np.float32)
    points, numbers = points[is_hit].astype(float), film.labels.renderable_numbers(labels[is_hit])
    order = np.argsort(numbers, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []
    now = _on_screen(moments[1].cameras[view], points)
    for side, moment in enumerate(moments[::2]):
        moved, others = points.copy(), moment.counterparts(moments[1].scene)
        for group in groups:
            renderable = moments[1].find(film.labels.renderables[numbers[group[0]]])
            moved[group] = _reprojected(
                points[group], renderable, others.get(renderable, renderable)
            )
        change = _on_screen(moment.cameras[view], moved) - now
        vectors[is_hit, 2 * side : 2 * side + 2] = -change if side else change
    return np.nan_to_num(vectors, posinf=0, neginf=0)


def _on_screen(camera: Camera, points: np.ndarray) -> np.ndarray:
    seen = transformed(camera.shader_matrices[12:].reshape(3, 4), points)
    with np.errstate(all="ignore"):
        return np.asarray(seen[:, :2] / seen[:, 2:] * camera.size)


def _reprojected(points: np.ndarray, renderable: Renderable, other: Renderable) -> np.ndarray:
    """Moves points to where they are on `other`, each with its copy and its nearest vertex."""
    moves, starts = deformation(renderable, other), renderable.matrices
    if moves is None and np.array_equal(starts, other.matrices):
        return points
    sites = renderable.mesh.vertices if isinstance(renderable, Body) else np.zeros((1, 3))
    if len(starts) > 1 and len(starts) * len(sites) > _MOST_VERTICES:
        sites, moves = sites.mean(axis=0, keepdims=True), None
    nearest = np.zeros(len(points), np.int64)
    if len(starts) > 1 or moves is not None:
        placed = np.einsum("nij,mj->nmi", starts[:, :3, :3], sites) + starts[:, None, :3, 3]
        nearest = _near_sites(points, np.nan_to_num(placed.reshape(-1, 3)))
    copies, vertices = np.divmod(nearest, len(sites))
    used, copies = np.unique(copies, return_inverse=True)
    to_local, ends = np.linalg.pinv(np.nan_to_num(starts[used, :3, :3])), other.matrices[used, :3]
    local = np.einsum("nij,nj->ni", to_local[copies], points - starts[used, :3, 3][copies])
    local += 0 if moves is None else moves[vertices]
    return np.asarray(np.einsum("nij,nj->ni", ends[copies, :, :3], local) + ends[copies, :, 3])


def _near_sites(points: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """For each point, the nearest of the sites that share a cell of some grid with it."""
    low = np.minimum(points.min(axis=0), sites.min(axis=0))
    extent = max(float(np.maximum(points.max(axis=0), sites.max(axis=0)).max() - low.min()), 1e-9)
    best, distances = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    open_points = np.arange(len(points), dtype=np.int64)
    weights = 1 << _CELL_BITS * np.arange(3, dtype=np.int64)
    for size in extent / 2.0 ** np.arange(12, -2, -1, dtype=np.int64):
        # With the grid shifted too, a point is not cut off from the site beside it.
        for shift in (0, 1 / 3, 2 / 3):
            site_keys, point_keys = (
                ((p - low) / size + shift).astype(np.int64) @ weights
                for p in (sites, points[open_points])
            )
            order = np.argsort(site_keys)
            candidates = order[
                np.minimum(np.searchsorted(site_keys[order], point_keys), len(order) - 1)
            ]
            apart = np.linalg.norm(sites[candidates] - points[open_points], axis=1)
            is_nearer = apart < distances[open_points]
            best[open_points[is_nearer]] = candidates[is_nearer]
            distances[open_points[is_nearer]] = apart[is_nearer]
        if not len(open_points := open_points[distances[open_points] > size / 2]):
            break
    return best
