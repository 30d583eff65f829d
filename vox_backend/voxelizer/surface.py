"""The cells that triangles pass through."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Array
from ..voxels.grid import GRID_BIAS
from ..voxels.leaves import Leaves
from ..voxels.runs import group_fragments, prefix_sums, unite_masks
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
    counts = xp.empty(item_count, np.int32)
    device.launch("count_rows", item_count, **scope, counts=counts)
    row_starts, row_count = prefix_sums(device, counts)

    row_items, counts = (xp.empty(row_count, np.int32) for _ in range(2))
    rows = {"row_starts": row_starts, "row_items": row_items}
    device.launch(
        "count_fragments", row_count, **scope, **rows, item_count=item_count, counts=counts
    )
    fragment_starts, count = prefix_sums(device, counts)

    keys, masks, items = (xp.empty(count, dtype) for dtype in (np.uint64, np.uint64, np.int32))
    device.launch(
        "emit_fragments",
        row_count,
        **scope,
        **rows,
        fragment_starts=fragment_starts,
        thin=thin,
        keys=keys,
        masks=masks,
        items=items,
    )
    used = xp.flatnonzero(masks != 0)
    return Fragments(placed, grid_mesh, keys[used], masks[used], items[used])
