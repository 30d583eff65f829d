"""The faces of voxels that can be seen, merged into rectangles of one colour and material."""

from dataclasses import replace

import numpy as np

from ..base.progress import report
from ..voxels.attributes import CLEAR_SHIFT, NO_NORMAL
from ..voxels.faces import Quads, ShortKeys, merge_faces
from .asset import VoxelAsset


def merged_faces(asset: VoxelAsset) -> Quads:
    """The visible faces, merged. Glass has faces only against air, and hides no other face."""
    cells, cube = asset.cells, ShortKeys.around(asset.cells)
    looks, parts = asset.attributes | np.uint64(NO_NORMAL), []
    are_clear = looks >> np.uint64(CLEAR_SHIFT) & np.uint64(1) != 0
    for axis in range(3):
        report("Merging faces", axis / 3)
        # In this order, neighbours along the axis follow one another.
        keys, order = cube.sort(cube.of(*(cells[:, (axis + turn) % 3] for turn in range(3))))
        is_apart, is_clear = keys[1:] != keys[:-1] + 1, are_clear.take(order)
        is_shown = np.ones((2, len(keys)), bool)
        is_shown[0, 1:] = is_apart | (is_clear[:-1] & ~is_clear[1:])
        is_shown[1, :-1] = is_apart | (is_clear[1:] & ~is_clear[:-1])
        for side in (0, 1):
            shown = order.take(np.flatnonzero(is_shown[side]))
            parts.append(merge_faces(cells.take(shown, axis=0), looks.take(shown), axis, side))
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
