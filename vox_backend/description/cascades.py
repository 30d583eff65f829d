"""Where a scene's voxels have their own size, and where they double by steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.geometry import enclosing_box
from ..voxels.grid import Grid

LAST_LEVEL = 40
LEAST_SPREAD = 192
"""The fewest cells between two changes of voxel size, wherever one looks."""


@dataclass(frozen=True)
class Cascades:
    """Nested levels of detail.

    Level k has voxels 2^k times as large as level 0, in its boxes but outside those of k - 1.
    Each seed gives every level one box: its base, widened by 2^k times its spread. Two levels meet
    on planes of both grids, and each covers all of a surface on its side, so no ray slips between.
    """

    voxel_size: float
    seeds: tuple[tuple[float, ...], ...]
    """The low and high corner of a base, and then of a spread, which holds the origin."""
    anchor: tuple[float, ...] = (0.0, 0.0, 0.0)
    """A corner of every level's cells. A level ground through it stays level."""

    @cached_property
    def bases(self) -> np.ndarray:
        """The seeds' base boxes: (seeds, 2, 3), as the spreads are."""
        return np.array(self.seeds, float)[:, :6].reshape(-1, 2, 3)

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.array(self.seeds, float)[:, 6:].reshape(-1, 2, 3)

    def grid(self, level: int) -> Grid:
        return Grid(self.voxel_size * 2**level, self.anchor) if level else Grid(self.voxel_size)

    def boxes(self, level: int) -> np.ndarray:
        """Returns a level's (seeds, 2, 3) world-space boxes, aligned to the next level's cells."""
        step = self.voxel_size * 2 ** (level + 1)
        cells = (self.bases + 2**level * self.spreads - self.anchor) / step
        return np.stack([np.floor(cells[:, 0]), np.ceil(cells[:, 1])], axis=1) * step + self.anchor

    def cells(self, level: int) -> np.ndarray:
        """Returns a level's boxes as int64 cells of its grid."""
        return _in_cells(self.boxes(level), self.grid(level))

    def holes(self, level: int, overlap: int) -> np.ndarray:
        """Returns the finer level's boxes in this level's cells, less up to one layer all round."""
        boxes = self.boxes(level - 1) if level else np.empty((0, 2, 3))
        return _in_cells(boxes, self.grid(level)) + overlap * np.array([[1], [-1]], np.int64)

    @property
    def largest_seed(self) -> int:
        return int(np.ptp(self.bases + self.spreads, axis=1).sum(axis=1).argmax())

    def levels(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, 2, 3) boxes: the finest and the coarsest level that each may reach into."""
        touching, holding = np.full((2, len(boxes)), np.inf)
        low, high = np.ascontiguousarray(boxes.transpose(1, 2, 0))
        for base, spread in zip(self.bases[..., None], self.spreads[..., None], strict=True):
            for least, sides in ((touching, (high, low)), (holding, (low, high))):
                below, above = ((sides[end] - base[end]) / spread[end] for end in (0, 1))
                np.fmin(least, np.maximum(below, above).max(axis=0), out=least)
        # Rounding widens a box by up to two cells, and an overlap narrows a hole by as much.
        slack = 1 + 3 * self.voxel_size / np.abs(self.spreads).min()
        finest, coarsest = (
            np.ceil(np.log2(np.clip(scale, 1, 2.0**LAST_LEVEL))).astype(np.int64)
            for scale in (touching / slack, holding * slack)
        )
        return finest, coarsest

    def shares(self, boxes: np.ndarray, level: int) -> np.ndarray:
        """(n,): about how much of the surface in each of the boxes this level holds."""
        within = self._shares_within(boxes, level)
        finer = self._shares_within(boxes, level - 1) if level else 0
        return np.asarray(np.maximum(within - finer, within / 4))

    def _shares_within(self, boxes: np.ndarray, level: int) -> np.ndarray:
        level_boxes, sides = self.boxes(level), np.ptp(boxes, axis=1)
        # A surface is taken to spread along the two longest sides of its box.
        is_across = np.arange(3, dtype=np.int64) == sides.argmin(axis=1)[:, None]

        def share(box: np.ndarray) -> np.ndarray:
            common = np.minimum(boxes[:, 1], box[1]) - np.maximum(boxes[:, 0], box[0])
            parts = np.where(is_across | (sides == 0), 1, common / np.maximum(sides, 1e-300))
            return np.where((common >= 0).all(axis=1), parts.clip(0, 1).prod(axis=1), 0)

        return np.asarray(
            np.minimum(sum(map(share, level_boxes)), share(enclosing_box(level_boxes)))
        )


def _in_cells(boxes: np.ndarray, grid: Grid) -> np.ndarray:
    cells = np.rint((boxes - grid.origin) / grid.voxel_size)
    return np.asarray(cells.clip(-(2**30), 2**30).astype(np.int64))
