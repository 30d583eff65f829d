"""A huge ground under a small subject: fine voxels near it, and coarser rings round them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..geometry import enclosing_box
from ..voxels.grid import CELL_LIMIT, Grid

_FLATNESS = 0.1  # Thickness over length.
_TIMES_THE_SUBJECT = 8
_FINE_REACH = 512  # Cells from the subject's centre; at least the subject's own length.


def find_backdrops(boxes: np.ndarray) -> np.ndarray:
    """(n,) bool for (n, 2, 3) bounds: the flat bodies that dwarf all the others together."""
    sides = np.ptp(boxes, axis=1)
    lengths = sides.max(axis=1)
    order = np.argsort(-lengths, kind="stable")
    # For each place in that order, the bounds of all smaller bodies.
    smaller = boxes[order[:0:-1]]
    rest = (np.maximum.accumulate(smaller[:, 1]) - np.minimum.accumulate(smaller[:, 0]))[::-1]
    is_backdrop = np.zeros(len(boxes), bool)
    for index, others in zip(order[:-1], rest, strict=True):
        if sides[index].min() > _FLATNESS * lengths[index]:
            break
        is_backdrop[index] = True
        if lengths[index] > _TIMES_THE_SUBJECT * others.max() > 0:
            return is_backdrop
    return np.zeros(len(boxes), bool)


@dataclass(frozen=True, eq=False)
class Ring:
    grid: Grid
    clip: np.ndarray
    """(2, 3) cells."""
    hole: np.ndarray | None
    """(2, 3) cells that the finer rings cover. None for the first, which is on the world grid."""


def rings(bounds: np.ndarray, subject_boxes: np.ndarray, grid: Grid) -> Iterator[Ring]:
    """Each twice as wide and as coarse as the last, until the (2, 3) `bounds` are covered."""
    subject, size = enclosing_box(subject_boxes), grid.voxel_size
    reach = max(_FINE_REACH, 2 ** np.ceil(np.log2(np.ptp(subject, axis=0).max() / size + 1)))
    is_thin = np.arange(3, dtype=np.int64) == np.ptp(bounds, axis=0).argmin()
    # The coarse grids have a plane at the top of the fine voxels, so a level ground stays level.
    origin = tuple(np.where(is_thin, np.ceil(bounds[1] / size - 1 / 512) * size, 0).tolist())
    hole = None
    while True:
        # Big steps keep a ring, and so its voxels, unchanged while the subject moves a little.
        centre = np.round(subject.mean(axis=0) / size / (reach / 2)) * reach / 2
        clip = np.where(is_thin, [[-CELL_LIMIT], [CELL_LIMIT]], [centre - reach, centre + reach])
        clip = np.clip(clip, -CELL_LIMIT, CELL_LIMIT).astype(np.int64)
        yield Ring(grid if hole is None else Grid(size, origin), clip, hole)
        if (
            is_thin | ((centre - reach <= bounds[0] / size) & (bounds[1] / size <= centre + reach))
        ).all():
            return
        size, hole = 2 * size, np.where(is_thin, clip, clip // 2)
