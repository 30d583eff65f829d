"""Narrow things fill their cells only in part: with a bar along them, or else with a small cube."""

import numpy as np

from ..devices.base import Array
from ..voxels.leaves import Leaves
from ..voxels.runs import tail_pieces
from .coverage import Coverage
from .placed_mesh import MeshBatch

_SOLID_FILL = 0.65  # What covers most of a cell is what the cell looks like.
_STEPS_PER_OCTAVE = 6
# The share of a cell that is hidden from one side. It is rounded, so that voxels share records.
_FILLS = _SOLID_FILL * 2 ** -(
    (np.arange(8 * _STEPS_PER_OCTAVE, dtype=float) + 0.5) / _STEPS_PER_OCTAVE
)
SHAPE_COUNT = 4 * len(_FILLS)


def core_sides(shapes: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """Returns the (n, 3) sides of the bars or cubes, in cells."""
    steps, axes = np.divmod(shapes[:, None], 4)
    fills = np.maximum(_FILLS[steps] * alphas[:, None], _FILLS[-1])
    bars = np.where(axes == np.arange(3, dtype=np.int64), 1, fills)
    return np.where(axes < 3, bars, np.sqrt(fills))


def find_sparse(batch: MeshBatch, coverage: Coverage, leaves: Leaves) -> tuple[Array, np.ndarray]:
    """Returns the ranks and shapes of the sparse voxels in leaves painted from `coverage`."""
    device, xp, runs = batch.device, batch.device.xp, coverage.runs()
    pieces = tail_pieces(runs)
    arguments = {
        "mesh": batch.arguments,
        "fragments": runs,
        "fragment_items": coverage.items,
        "leaf_starts": device.upload(coverage.leaf_starts, np.int32),
        "fragment_starts": device.upload(coverage.fragment_starts, np.int32),
        "masks": leaves.masks,
        "starts": leaves.starts,
        "to_grid": device.upload(batch.to_grid),
        "cell_counts": xp.zeros(int(batch.item_starts[-1]), np.uint64),
        "tail_sums": xp.zeros((pieces, 64, 4), np.uint64),
        "fills": xp.ones(leaves.count, np.float32),
        "axes": xp.empty(leaves.count, np.uint8),
    }
    device.launch("count_item_cells", len(coverage.items), **arguments)
    device.launch("measure_tail_fill", pieces, **arguments)
    device.launch("measure_fill", len(leaves.keys), **arguments)
    voxels = xp.flatnonzero(arguments["fills"] < _SOLID_FILL)
    fills, axes = (device.download(arguments[name][voxels]) for name in ("fills", "axes"))
    steps = _STEPS_PER_OCTAVE * np.log2(_SOLID_FILL / np.maximum(fills, _FILLS[-1]))
    return voxels, 4 * steps.astype(np.int64) + axes
