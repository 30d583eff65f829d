"""A few boxes round all bodies of the world grid. Rays skip the space between them.

Most rays that leave a floor meet none of them, and so need no walk.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.geometry import enclosing_box
from .tree import VoxelTree

_MOST_BOXES = 4  # As in kernels/trace/skip_boxes.h.
_LEAST_GAIN = 0.3  # Every ray tests every box, so one more must save this share of the volume.


def skip_box_arguments(tree: VoxelTree | None, parts: Sequence[np.ndarray]) -> dict[str, Any]:
    """The `SkipBoxes` struct. `parts` are (2, 3) boxes of cells that hold all the tree's voxels."""
    corners, count = np.zeros((_MOST_BOXES, 2, 3)), 0
    if tree and len(parts) > 1:
        within = np.clip(parts, *tree.bounds) - tree.root_cell  # A walk must start in the root.
        boxes = enclose_in_few(within[(within[:, 0] < within[:, 1]).all(axis=1)])
        corners[: (count := len(boxes))] = boxes
    return {"corners": corners.ravel(), "count": count}


def enclose_in_few(boxes: np.ndarray) -> np.ndarray:
    """Returns 1 to 4 boxes that enclose the (n, 2, 3) `boxes`, whatever their order."""
    groups = [np.unique(boxes, axis=0)]
    while len(groups) < _MOST_BOXES:
        splits = [_best_split(group) for group in groups]
        best = max(range(len(groups)), key=lambda index: splits[index][0])
        saved, halves = splits[best]
        if saved < _LEAST_GAIN * sum(_growing_volumes(group)[-1] for group in groups):
            break
        groups[best : best + 1] = halves
    return np.array([enclosing_box(group) for group in groups])


def _best_split(boxes: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """The volume that the best split saves, and its halves. It tries sorting by all six sides."""
    if len(boxes) < 2:
        return 0, []
    orders = boxes[np.argsort(boxes.reshape(-1, 6).T, kind="stable")]
    before, after = _growing_volumes(orders), _growing_volumes(orders[:, ::-1])[:, ::-1]
    saved = after[:, :1] - before[:, :-1] - after[:, 1:]
    side, last = np.unravel_index(saved.argmax(), saved.shape)
    return float(saved.max()), np.split(orders[side], [last + 1])


def _growing_volumes(boxes: np.ndarray) -> np.ndarray:
    """The (..., n) volumes round the first of (..., n, 2, 3) boxes, the first two, and so on."""
    low = np.minimum.accumulate(boxes[..., 0, :], axis=-2)
    high = np.maximum.accumulate(boxes[..., 1, :], axis=-2)
    return np.asarray((high - low).prod(axis=-1, dtype=float))
