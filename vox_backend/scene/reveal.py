"""Which voxels of a body are shown while it builds up or dissolves."""

from dataclasses import dataclass, replace

import numpy as np

from ..description.scene import Body
from ..geometry import cofactors, even_points, transformed
from ..lights.emitters import Emitters
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from ..voxels.reveal import Reveal

_SAMPLES = 1 << 15


def own_frames(matrices: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """(n, 4, 3): three rows and an origin, to cells that move and turn with each object."""
    axes = matrices[:, :3, :3].transpose(0, 2, 1)
    lengths = np.linalg.norm(axes, axis=2, keepdims=True)
    axes = np.where(lengths > 0, axes / np.maximum(lengths, 1e-300), np.eye(3))
    return np.concatenate([axes / voxel_sizes[:, None, None], matrices[:, None, :3, 3]], axis=1)


@dataclass(frozen=True, eq=False)
class RevealRule:
    reveal: Reveal
    frame: np.ndarray
    point: np.ndarray
    threshold: float | None = None
    """The pieces of a body share one. A whole body finds its own among its voxels."""

    @staticmethod
    def of(reveal: Reveal, matrices: np.ndarray, voxel_size: float) -> "RevealRule":
        """Several copies are revealed as one thing, along the axes of the world."""
        matrix = matrices[0] if len(matrices) == 1 else np.eye(4)
        frame = own_frames(matrix[None], np.array([voxel_size], float))[0]
        return RevealRule(reveal, frame, frame[:3] @ matrix[:3, :3] @ np.array(reveal.point, float))

    def for_pieces_of(self, body: Body) -> "RevealRule":
        return replace(self, threshold=self.reveal.threshold(self._ranks(_surface_points(body))))

    def _ranks(self, points: np.ndarray) -> np.ndarray:
        places = np.einsum("ij,nj->ni", self.frame[:3], points - self.frame[3])
        return self.reveal.ranks(places, self.point)

    def _cell_ranks(self, grid: Grid, cells: np.ndarray) -> np.ndarray:
        return self._ranks(transformed(grid.to_world, cells + 0.5))

    def shown(self, leaves: Leaves, emitters: Emitters | None) -> tuple[Leaves, Emitters | None]:
        ranks = self._cell_ranks(leaves.grid, leaves.coords())
        threshold = self.reveal.threshold(ranks) if self.threshold is None else self.threshold
        if emitters:
            emitters = emitters.subset(self._cell_ranks(leaves.grid, emitters.cells) < threshold)
        leaves = leaves.filtered(leaves.device.upload(ranks < threshold))
        return leaves, emitters or None


def _surface_points(body: Body) -> np.ndarray:
    """In world space, and spread evenly."""
    mesh, matrices = body.mesh, body.shown_matrices
    by_area, by_copy, u, v = even_points(_SAMPLES, 4).T

    def chosen(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.nan_to_num(weights, posinf=0), dtype=float)
        return np.searchsorted(running, shares * running[-1])

    triangles = chosen(np.linalg.norm(mesh.face_normals, axis=1), by_area)
    own = matrices[chosen(np.linalg.norm(cofactors(matrices[:, :3, :3]), axis=(1, 2)), by_copy)]
    weights = np.column_stack([1 - np.sqrt(u), np.sqrt(u) * (1 - v), np.sqrt(u) * v])
    points = np.einsum("ni,nij->nj", weights, mesh.vertices[mesh.triangles[triangles]])
    return np.asarray(np.einsum("nij,nj->ni", own[:, :3, :3], points) + own[:, :3, 3])
