"""Which voxels of a body are shown while it builds up or dissolves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.geometry import cofactors, even_points, transformed
from ..description.scene import Body, VoxelObject
from ..lights.emitters import Emitters
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from ..voxels.reveal import Reveal
from ..worlds.revealed import Revealed

_SAMPLES, _FAMILY_SAMPLES = 1 << 15, 1 << 10


def own_frames(matrices: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """(n, 4, 3) maps, as three rows and an origin, to cells that move and turn with each object."""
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
    """The rank threshold that a body's pieces share. A whole body finds one among its voxels."""

    @staticmethod
    def of(reveal: Reveal, matrices: np.ndarray, voxel_size: float) -> "RevealRule":
        """Returns a body's rule. Several copies are revealed as one, along the world's axes."""
        matrix = matrices[0] if len(matrices) == 1 else np.eye(4)
        frame = own_frames(matrix[None], np.array([voxel_size], float))[0]
        return RevealRule(reveal, frame, frame[:3] @ matrix[:3, :3] @ np.array(reveal.point, float))

    @staticmethod
    def upright(reveal: Reveal, to_lattice: np.ndarray, voxel_size: float) -> "RevealRule":
        """Returns the rule on a body's own grid, where Z is up, however its object is turned."""
        rule = RevealRule.of(reveal, to_lattice[None], voxel_size)
        if reveal.order != "z" or reveal.axis:
            return rule
        return replace(
            rule, reveal=replace(reveal, axis=tuple((rule.frame[:3, 2] * voxel_size).tolist()))
        )

    def for_pieces_of(self, body: Body) -> "RevealRule":
        return replace(self, threshold=self.reveal.threshold(self._ranks(_surface_points(body))))

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Returns the points' ranks without their noise."""
        return self.reveal.rank_ranges(self._places(points), 0, self.point)[0]

    def _places(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("ij,nj->ni", self.frame[:3], points - self.frame[3]))

    def _ranks(self, points: np.ndarray) -> np.ndarray:
        return self.reveal.ranks(self._places(points), self.point)

    def cell_ranks(self, grid: Grid, cells: np.ndarray) -> np.ndarray:
        return self._ranks(transformed(grid.to_world, cells + 0.5))

    def shows(self, grid: Grid, cells: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        """(n,) bool for (n, 3) cells. The share that is shown is of the counted ones."""
        ranks = self.cell_ranks(grid, cells)
        return np.asarray(ranks < self.reveal.threshold(ranks[is_counted]))

    def shown(self, leaves: Leaves, emitters: Emitters | None) -> tuple[Leaves, Emitters | None]:
        ranks = self.cell_ranks(leaves.grid, leaves.coords())
        threshold = self.reveal.threshold(ranks) if self.threshold is None else self.threshold
        if emitters:
            emitters = emitters.subset(self.cell_ranks(leaves.grid, emitters.cells) < threshold)
        leaves = leaves.filtered(leaves.device.upload(ranks < threshold))
        return leaves, emitters or None


def revealed_together(items: Sequence[Any], reveal: Reveal, to_world: np.ndarray) -> list[Any]:
    """Gives bodies and voxel objects such reveals that one front sweeps through them all.

    `reveal` is in the space that `to_world` places. Other items stay as they are.
    """
    items = [_whole(item) for item in items]
    members = [item for item in items if _can_reveal(item)]
    if not members:
        return list(items)
    whole = RevealRule.of(reveal, to_world[None], 1)
    depths = np.array([whole.depths(_sample_points(item)) for item in members])
    areas = [(np.ptp(item.bounds, axis=0) ** 2).sum() for item in members]
    order = np.argsort(depths, axis=None)
    passed = np.cumsum(np.repeat(areas, _FAMILY_SAMPLES)[order])
    is_shown = np.zeros(depths.size, bool)
    is_shown[order] = (passed <= reveal.share * passed[-1]) & (reveal.share > 0)
    shares = is_shown.reshape(depths.shape).mean(axis=1).tolist()
    point = transformed(to_world, np.array([reveal.point], float))
    revealed = {}
    for item, share in zip(members, shares, strict=True):
        is_one = len(item.shown_matrices) == 1 or isinstance(item, VoxelObject)
        matrix = item.shown_matrices[0] if is_one else np.eye(4)
        part = replace(reveal, point=tuple(transformed(np.linalg.pinv(matrix), point)[0].tolist()))
        if reveal.order in "xyz":
            axis = (
                own_frames(matrix[None], np.ones(1))[0, :3] @ whole.frame["xyz".index(reveal.order)]
            )
            part = replace(part, axis=tuple(axis.round(6).tolist()))
        part = reveal if reveal.order == "random" else replace(part, share=share)
        if isinstance(item, Body):
            revealed[id(item)] = replace(item, style=replace(item.style, reveal=part))
        else:
            revealed[id(item)] = replace(item, world=Revealed(item.world, part))
    return [revealed.get(id(item), item) for item in items]


def _whole(item: Any) -> Any:
    is_cut = isinstance(item, VoxelObject) and isinstance(item.world, Revealed)
    return replace(item, world=item.world.source) if is_cut else item


def _can_reveal(item: Any) -> bool:
    if isinstance(item, Body):
        return not item.style.stays_mesh and item.bounds is not None
    return isinstance(item, VoxelObject) and item.bounds is not None


def _sample_points(item: Any) -> np.ndarray:
    if isinstance(item, Body):
        return _surface_points(item, _FAMILY_SAMPLES)
    low, high = item.bounds
    return np.asarray(low + even_points(_FAMILY_SAMPLES, 3) * (high - low))


def _surface_points(body: Body, count: int = _SAMPLES) -> np.ndarray:
    """Returns points that are spread evenly over the body's surface, in world space."""
    mesh, matrices = body.mesh, body.shown_matrices
    by_area, by_copy, u, v = even_points(count, 4).T

    def chosen(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.nan_to_num(weights, posinf=0), dtype=float)
        return np.searchsorted(running, shares * running[-1])

    triangles = chosen(np.linalg.norm(mesh.face_normals, axis=1), by_area)
    to_world = matrices[
        chosen(np.linalg.norm(cofactors(matrices[:, :3, :3]), axis=(1, 2)), by_copy)
    ]
    weights = np.column_stack([1 - np.sqrt(u), np.sqrt(u) * (1 - v), np.sqrt(u) * v])
    points = np.einsum("ni,nij->nj", weights, mesh.vertices[mesh.triangles[triangles]])
    return np.asarray(np.einsum("nij,nj->ni", to_world[:, :3, :3], points) + to_world[:, :3, 3])
