"""The faces of voxels that can be seen, merged into rectangles of one colour and material."""

from dataclasses import replace

import numpy as np

from ..base.progress import report
from ..voxels.attributes import CLEAR_SHIFT, NO_NORMAL
from ..voxels.faces import Quads, merge_faces, plane_axes
from ..voxels.grid import cell_keys
from ..worlds.nodes import find
from .asset import VoxelAsset


def merged_faces(asset: VoxelAsset) -> Quads:
    """The visible faces, merged. Glass has faces only against air, and hides no other face."""
    cells = (asset.cells - (asset.cells.min(axis=0, initial=0) - 1)).astype(np.int64)
    looks, parts = asset.attributes | np.uint64(NO_NORMAL), []
    for axis in range(3):
        report("Merging faces", axis / 3)
        keys = cell_keys(cells[:, plane_axes(axis)])
        order = np.argsort(keys)
        keys, is_clear = keys[order], looks[order] >> np.uint64(CLEAR_SHIFT) & np.uint64(1) != 0
        for side in (0, 1):
            step = cell_keys(np.array([(0, 0, 1)], np.int64)) * (2 * side - 1)
            is_hidden, beside = find(keys, keys + step)
            is_hidden[is_hidden] = is_clear[is_hidden] | ~is_clear[beside]
            shown = order[~is_hidden]
            parts.append(merge_faces(asset.cells[shown], looks[shown], axis, side))
    return Quads.of(parts, asset.leaves.grid)


def merged_faces_of_groups(asset: VoxelAsset, groups: np.ndarray) -> tuple[Quads, np.ndarray]:
    """The faces of each group, closed separately so that it can move, and each vertex's group."""
    names = np.unique(groups)
    parts = [merged_faces(replace(asset, leaves=asset.leaves.filtered(groups == n))) for n in names]
    counts = np.array([len(part.vertices) for part in parts], np.int32)
    firsts = np.cumsum(counts, dtype=np.int32) - counts
    quads = Quads(
        np.concatenate([part.vertices for part in parts]),
        np.concatenate([part.corners + first for part, first in zip(parts, firsts, strict=True)]),
        np.concatenate([part.attributes for part in parts]),
    )
    return quads, names.repeat(counts)
