"""A world of which only a share is shown."""

from dataclasses import replace

import numpy as np

from ..voxels.reveal import Reveal
from .census import sample_bricks
from .nodes import (
    BURIED,
    EMPTY,
    NEEDS_DETAIL,
    cells_where,
    children_of,
    corners_of,
    width_of,
)
from .ram_cache import RAM_CACHE
from .source import BrickSource, DerivedSource

_SAMPLED_BRICKS = 2048
"""A world with no more bricks than this is counted exactly."""


class Revealed(DerivedSource):
    def __init__(self, source: BrickSource, reveal: Reveal) -> None:
        super().__init__(source, repr(reveal))
        self.reveal, self.voxel_count = reveal, None
        self.bounds = source.bounds if reveal.share > 0 else None
        self._point = (np.array(reveal.point, float) - self.grid.origin) / self.grid.voxel_size
        self._threshold = reveal.threshold(self._sampled_ranks())

    def _sampled_ranks(self) -> np.ndarray:
        name = "ranks", self.source.digest, replace(self.reveal, share=0)
        ranks: np.ndarray | None = RAM_CACHE.get(name)
        if ranks is None:
            keys = sample_bricks(self.source)[0]
            if len(keys) > _SAMPLED_BRICKS:
                keys = np.sort(np.random.default_rng(0).choice(keys, _SAMPLED_BRICKS, False))
            cells = self.source.bricks(keys, np.zeros(len(keys), bool)) if len(keys) else None
            ranks = np.empty(0) if cells is None else self._ranks(keys, cells != EMPTY)
            RAM_CACHE.put(name, ranks, ranks.nbytes)
        return ranks

    def _ranks(self, keys: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
        return self.reveal.ranks(cells_where(keys, is_wanted)[1] + 0.5, self._point)

    def _ranges(self, level: int, keys: np.ndarray, margin: int) -> tuple[np.ndarray, np.ndarray]:
        centres = corners_of(level, keys) + width_of(level) / 2
        return self.reveal.rank_ranges(centres, width_of(level) + 2 * margin, self._point)

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        cells = self.source.bricks(keys, colored)
        is_cut = self._ranges(0, keys, 0)[1] >= self._threshold
        is_doubtful = (cells != EMPTY) & is_cut[:, None]
        is_hidden = self._ranks(keys, is_doubtful) >= self._threshold
        cells[is_doubtful] = np.where(is_hidden, EMPTY, cells[is_doubtful])
        return cells

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        values = self.source.coarse_attributes(level, keys)
        ranges = self._ranges(level - 1, children_of(keys).ravel(), margin=1)
        least, greatest = (ranks.reshape(-1, 64) for ranks in ranges)
        is_cut = (values != EMPTY) & (greatest >= self._threshold)
        values = np.where(is_cut, values & ~BURIED | NEEDS_DETAIL, values)
        return np.where(least >= self._threshold, EMPTY, values)
