"""Finds the islands of a changing mesh that move rigidly, as a clock's hands or shards do."""

import numpy as np

from ..base.geometry import component_roots, determinants, point_keys
from ..description.mesh import Mesh

_MOST_ISLANDS, _MOST_PIECES = 1 << 15, 1024
_SLACK = 1e-3  # Of an island's size: so much it may bend, and still count as rigid.


def rigid_fits(
    rest: np.ndarray, points: np.ndarray, groups: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (count, 4, 4) rigid motions that best take each group of `rest` to `points` (Kabsch).

    Also returns the (n, 3) points, taken back by their group's motion.
    """

    def sums(columns: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(groups, column, count) for column in columns.T])

    rest, points = (
        np.nan_to_num(part.astype(float), posinf=0, neginf=0) for part in (rest, points)
    )
    sizes = np.maximum(np.bincount(groups, minlength=count), 1)[:, None]
    before, after = sums(rest) / sizes, sums(points) / sizes
    offsets = points - after[groups]
    spread = sums((offsets[:, :, None] * (rest - before[groups])[:, None]).reshape(-1, 9))
    left, _, right = np.linalg.svd(spread.reshape(-1, 3, 3))
    left[:, :, 2] *= np.sign(determinants(left) * determinants(right))[:, None]
    motions = np.tile(np.eye(4), (count, 1, 1))
    motions[:, :3, :3] = turns = left @ right
    motions[:, :3, 3] = after - np.einsum("nij,nj->ni", turns, before)
    return motions, np.einsum("nji,nj->ni", turns[groups], offsets) + before[groups]


class PieceFinder:
    """Compares a mesh's poses with its first. Islands that always move alike make one piece."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._is_possible = mesh, True
        self._islands: np.ndarray | None = None

    def _find_islands(self) -> np.ndarray:
        vertices, triangles = self._mesh.vertices, self._mesh.triangles.astype(np.int64)
        # Files often give each face its own vertices.
        places = point_keys(vertices)
        _, firsts, welded = np.unique(places, return_index=True, return_inverse=True)
        corners = welded[triangles]
        roots = component_roots(len(firsts), corners[:, :2].ravel(), corners[:, 1:].ravel())
        islands = np.unique(roots[welded], return_inverse=True)[1]
        count = int(islands.max()) + 1
        low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
        np.fmin.at(low, islands, vertices)
        np.fmax.at(high, islands, vertices)
        self._slack = _SLACK * (high - low).max(axis=1) + 1e-6 * np.nanmax(np.abs(vertices))
        self._is_rigid, self._has_moved = np.isfinite(self._slack), np.zeros(count, bool)
        self._classes = np.zeros(count, np.int64)
        return np.asarray(islands)

    def add(self, mesh: Mesh) -> None:
        rest = self._mesh.vertices
        self._is_possible &= mesh.has_topology_of(self._mesh) and len(mesh.triangles) > 0
        if not self._is_possible:
            return
        islands = self._islands = self._find_islands() if self._islands is None else self._islands
        if (count := len(self._slack)) > _MOST_ISLANDS:
            self._is_possible = False
            return
        motions, back = rigid_fits(rest, mesh.vertices, islands, count)
        self._is_rigid[islands[~(np.abs(back - rest).max(axis=1) <= self._slack[islands])]] = False
        self._has_moved[
            islands[np.abs(mesh.vertices - rest).max(axis=1) > self._slack[islands]]
        ] = True
        steps = np.array([1, 1, 1, np.nanmax(np.abs(rest)) or 1]) * _SLACK
        rounded = np.floor(motions[:, :3] / steps + 0.37).reshape(count, -1)
        rows = np.column_stack([self._classes, rounded])
        self._classes = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        self._is_possible = bool(self._is_rigid.any())

    def pieces(self) -> np.ndarray | None:
        """(vertices,): each one's piece, or -1 for what stands still or bends. None without any."""
        if not self._is_possible or self._islands is None:
            return None
        is_piece, pieces = self._is_rigid & self._has_moved, np.full(len(self._slack), -1, np.int64)
        is_used = np.zeros(len(pieces), bool)
        is_used[self._islands[self._mesh.triangles[:, 0]]] = True
        is_piece &= is_used
        classes, pieces[is_piece] = np.unique(self._classes[is_piece], return_inverse=True)
        return pieces[self._islands] if 0 < len(classes) <= _MOST_PIECES else None
