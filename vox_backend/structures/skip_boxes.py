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
    """`SkipBoxes`. `parts` are (2, 3) boxes of cells that hold all voxels of the tree."""
    corners, count = np.zeros((_MOST_BOXES, 2, 3)), 0
    if tree and len(parts) > 1:
        within = np.clip(parts, *tree.bounds) - tree.root_cell  # A walk must start in the root.
        boxes = enclose_in_few(within[(within[:, 0] < within[:, 1]).all(axis=1)])
        corners[: (count := len(boxes))] = boxes
    return {"corners": corners.ravel(), "count": count}


def enclose_in_few(boxes: np.ndarray) -> np.ndarray:
    """(1 to 4, 2, 3), from (n, 2, 3). The order of the boxes plays no part."""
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
    """The volume that it saves, and the halves. Boxes are sorted by each of their six sides."""
    if len(boxes) < 2:
        return 0, []
    orders = boxes[np.argsort(boxes.reshape(-1, 6).T, kind="stable")]
    before, after = _growing_volumes(orders), _growing_volumes(orders[:, ::-1])[:, ::-1]
    saved = after[:, :1] - before[:, :-1] - after[:, 1:]
    side, last = np.unravel_index(saved.argmax(), saved.shape)
    return float(saved.max()), np.split(orders[side], [last + 1])


def _growing_volumes(boxes: np.ndarray) -> np.ndarray:
    """(..., n): of the box round the first of (..., n, 2, 3), round the first two, and so on."""
    low = np.minimum.accumulate(boxes[..., 0, :], axis=-2)
    high = np.maximum.accumulate(boxes[..., 1, :], axis=-2)
    return np.asarray((high - low).prod(axis=-1, dtype=float))
