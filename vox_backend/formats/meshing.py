"""The faces of voxels that can be seen, merged into rectangles of one colour and material."""

import numpy as np

from ..progress import report
from ..voxels.attributes import CLEAR_SHIFT, NO_NORMAL
from ..voxels.faces import Quads, merge_faces, pack_cells, plane_axes
from ..worlds.nodes import find
from .asset import VoxelAsset


def merged_faces(asset: VoxelAsset) -> Quads:
    """Glass keeps its faces against air alone, and hides none of what it touches."""
    cells = (asset.cells - (asset.cells.min(axis=0, initial=0) - 1)).astype(np.int64)
    looks, parts = asset.attributes | np.uint64(NO_NORMAL), []
    for axis in range(3):
        report("Merging faces", axis / 3)
        keys = pack_cells(cells[:, plane_axes(axis)])
        order = np.argsort(keys)
        keys, is_clear = keys[order], looks[order] >> np.uint64(CLEAR_SHIFT) & np.uint64(1) != 0
        for side in (0, 1):
            step = pack_cells(np.array([(0, 0, 1)], np.int64)) * (2 * side - 1)
            is_hidden, beside = find(keys, keys + step)
            is_hidden[is_hidden] = is_clear[is_hidden] | ~is_clear[beside]
            shown = order[~is_hidden]
            parts.append(merge_faces(asset.cells[shown], looks[shown], axis, side))
    return Quads.of(parts, asset.leaves.grid)
