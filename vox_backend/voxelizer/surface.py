"""The cells that triangles pass through."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..devices.base import Array
from ..voxels.grid import GRID_BIAS
from ..voxels.leaves import Leaves
from ..voxels.runs import check_index_range, group_fragments, prefix_sums, unite_masks
from .estimate import guess_fragments
from .placed_mesh import PlacedMesh

_FEWEST_THREADS = 4096  # Before the CPU gives each several bands.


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


@dataclass(frozen=True)
class Region:
    """Some triangles of a mesh, within a box."""

    placed: PlacedMesh
    grid_mesh: dict[str, Any]
    leaves: np.ndarray
    """(2, 3): the lowest and the highest leaf, biased."""
    listed: Array | None = None
    """int32 items of the `GridMesh`; None for all."""

    @property
    def item_count(self) -> int:
        if self.listed is not None:
            return len(self.listed)
        return len(self.placed.matrices) * len(self.grid_mesh["selection"])

    @property
    def arguments(self) -> dict[str, Any]:
        clip = {"low": self.leaves[0], "high": self.leaves[1]}
        return {"mesh": self.grid_mesh, "clip": clip, "listed": self.listed}

    def without_absent_items(self) -> tuple["Region", float]:
        """And about how many cells the others fill in the box."""
        device = self.placed.mesh.device
        weights = device.xp.empty(self.item_count, np.float32)
        device.launch("weigh_items", len(weights), **self.arguments, weights=weights)
        present = device.xp.flatnonzero(weights).astype(np.int32)
        listed = present if self.listed is None else self.listed[present]
        return replace(self, listed=listed), float(weights.sum(dtype=np.float64))


def whole_region(placed: PlacedMesh, selection: Array) -> Region:
    grid_mesh = placed.select(selection)
    region = Region(placed, grid_mesh, (placed.loose_bounds() - [[0], [1]] + GRID_BIAS) // 4)
    check_index_range(region.item_count)
    return region


def rasterize(placed: PlacedMesh, selection: Array, *, thin: bool) -> Fragments:
    guess = guess_fragments(placed) * len(selection) / max(len(placed.mesh.usable), 1)
    return rasterize_region(whole_region(placed, selection), thin=thin, guess=guess)


def rasterize_region(region: Region, *, thin: bool, guess: float) -> Fragments:
    """`guess` is at the number of fragments."""
    placed, grid_mesh, scope = region.placed, region.grid_mesh, region.arguments
    device, xp, item_count = placed.mesh.device, placed.mesh.device.xp, region.item_count
    counts = xp.empty(item_count, np.int32)
    device.launch("count_bands", item_count, **scope, counts=counts)
    band_starts, band_count = prefix_sums(device, counts)
    together = min(band_count // _FEWEST_THREADS + 1, 16) if xp is np else 1

    # Counting first would cost as much as a second try, and the guess is nearly always enough.
    capacity = int(guess) + 64
    while True:
        check_index_range(capacity)
        keys, masks, items = (xp.empty(capacity, t) for t in (np.uint64, np.uint64, np.int32))
        total = xp.zeros(1, np.uint64)
        device.launch(
            "emit_fragments",
            -(-band_count // together),
            **scope,
            band_starts=band_starts,
            item_count=item_count,
            bands_per_thread=together,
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
