"""The cells that triangles pass through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Array
from ..voxels.grid import GRID_BIAS
from ..voxels.leaves import Leaves
from ..voxels.runs import check_index_range, group_fragments, prefix_sums, unite_masks
from .estimate import guess_fragments
from .placed_mesh import PlacedMesh

_EVERYWHERE = {"low": (0, 0, 0), "high": (2**20 - 1,) * 3}


@dataclass(frozen=True)
class Fragments:
    """One entry for each leaf that a triangle overlaps."""

    placed: PlacedMesh
    grid_mesh: dict[str, Any]
    keys: Array
    masks: Array
    items: Array
    """int32; `GridMesh` maps an item to a copy and a triangle."""

    def unite(self) -> tuple[Leaves, dict[str, Any]]:
        """The leaves, and the `Runs` that lists the fragments of each."""
        device = self.placed.mesh.device
        keys, runs = group_fragments(device, self.keys, self.masks)
        return Leaves(device, self.placed.grid, keys, unite_masks(device, runs)), runs


def rasterize(placed: PlacedMesh, selection: Array, *, thin: bool) -> Fragments:
    device, xp = placed.mesh.device, placed.mesh.device.xp
    grid_mesh = placed.select(selection)
    clip: dict[str, Any] = _EVERYWHERE
    if placed.clip is not None:
        low, high = (placed.clip + GRID_BIAS) // 4
        clip = {"low": low, "high": high - 1}
    scope = {"mesh": grid_mesh, "clip": clip}

    item_count = len(placed.matrices) * len(selection)
    check_index_range(item_count)
    counts = xp.empty(item_count, np.int32)
    device.launch("count_bands", item_count, **scope, counts=counts)
    band_starts, band_count = prefix_sums(device, counts)

    # Counting first would cost as much as a second try, and the guess is nearly always enough.
    capacity = int(guess_fragments(placed) * len(selection) / max(len(placed.mesh.usable), 1)) + 64
    while True:
        check_index_range(capacity)
        keys, masks, items = (xp.empty(capacity, t) for t in (np.uint64, np.uint64, np.int32))
        total = xp.zeros(1, np.uint64)
        device.launch(
            "emit_fragments",
            band_count,
            **scope,
            band_starts=band_starts,
            item_count=item_count,
            thin=thin,
            capacity=capacity,
            total=total,
            keys=keys,
            masks=masks,
            items=items,
        )
        if (count := int(total[0])) <= capacity:
            return Fragments(placed, grid_mesh, keys[:count], masks[:count], items[:count])
        capacity = count
