"""Shares a skinned body's voxels out among its bones, with the joints closed.

Each voxel goes to the strongest bone where the surface is nearest. A bone also takes the cut
between itself and its neighbours, one layer beyond that, and a ball round the point that it turns
about. The ball looks the same from every side, so it fills the wedge that a bend opens.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.progress import checkpoint
from ..description.rig import Weights
from ..structures.closest_points import ClosestPoints
from ..voxels.grid import cell_keys

_BATCH = 1 << 15
_BALL_SHELL = 1.8  # In cells: thick enough to have no holes.


class BoneFinder:
    """Finds the strongest bone at the nearest point of a skinned surface."""

    def __init__(self, corners: np.ndarray, bones: np.ndarray, shares: np.ndarray) -> None:
        """`corners` is (triangles, 3, 3), and the others are (triangles, 3, influences)."""
        self._corners, self._bones, self._shares = corners, bones, shares
        self._surface = ClosestPoints(corners)

    def bones_at(self, points: np.ndarray) -> np.ndarray:
        bones = np.empty(len(points), np.int64)
        for first in range(0, len(points), _BATCH):
            checkpoint()
            nearest, places = self._surface.find(points[first : first + _BATCH])
            options = self._bones[nearest].reshape(len(places), -1)
            shares = (self._shares[nearest] * (places[..., None] + 1e-30)).reshape(options.shape)
            totals = np.einsum("nij,nj->ni", options[:, :, None] == options[:, None], shares)
            strongest = np.take_along_axis(options, totals.argmax(axis=1)[:, None], axis=1)
            bones[first : first + _BATCH] = strongest[:, 0]
        return bones

    def distances(self, points: np.ndarray) -> np.ndarray:
        nearest, places = self._surface.find(points)
        found = np.einsum("ni,nij->nj", places, self._corners[nearest])
        return np.asarray(np.linalg.norm(found - points, axis=1))


@dataclass(frozen=True, eq=False)
class Joints:
    weights: Weights
    heads: np.ndarray
    """As a skin's."""

    @cached_property
    def bones(self) -> list[int]:
        """The bones that may be the strongest somewhere."""
        weights = self.weights
        is_strong = weights.shares >= weights.shares[:, :1] / 3
        bones: list[int] = np.unique(weights.bones[is_strong]).tolist()
        return bones

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.weights.digest, self.heads)

    def split(
        self,
        cells: np.ndarray,
        is_shown: np.ndarray,
        may_repeat: np.ndarray,
        finder: BoneFinder,
        heads: np.ndarray,
    ) -> dict[int, np.ndarray]:
        """The indices of each bone's voxels, among the (n, 3) cells of the filled body.

        The masks mark the voxels that show at rest, and those that two bones may both have.
        The finder and the heads are in cells.
        """
        centres, find = cells + 0.5, _Lookup(cells)
        bones = finder.bones_at(centres)
        steps = *np.eye(3, dtype=np.int64), *-np.eye(3, dtype=np.int64)
        around = np.array([find(cells + step) for step in steps])
        # An open mesh has no true inside, and what was taken for one must not show.
        may_repeat = may_repeat & (is_shown | (around >= 0).all(axis=0))
        is_cut = (around >= 0) & (bones[around] != bones)
        near, far = np.nonzero(is_cut)[1], around[is_cut]
        extras = [(bones[near], near), (bones[near], far)]
        is_inside = find(np.floor(np.nan_to_num(heads).clip(-1e6, 1e6)).astype(np.int64)) >= 0
        for bone in np.intersect1d(np.flatnonzero(is_inside), bones).tolist():
            depths = finder.distances(heads[[bone]]) - np.linalg.norm(centres - heads[bone], axis=1)
            ball = np.flatnonzero((depths > 0) & (depths < _BALL_SHELL) & ~is_shown)
            extras.append((np.full(len(ball), bone, np.int64), ball))
        pairs = [(bones[is_shown], np.flatnonzero(is_shown))]
        pairs += [
            (owners[may_repeat[voxels]], voxels[may_repeat[voxels]]) for owners, voxels in extras
        ]
        keys = np.unique(np.concatenate([owners * len(cells) + voxels for owners, voxels in pairs]))
        owners, voxels = np.divmod(keys, len(cells))
        used, starts = np.unique(owners, return_index=True)
        return dict(zip(used.tolist(), np.split(voxels, starts[1:]), strict=True))


class _Lookup:
    """Finds the indices of cells among some cells, or -1."""

    def __init__(self, cells: np.ndarray) -> None:
        keys = cell_keys(cells)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        keys = cell_keys(cells)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._order[places], -1)
