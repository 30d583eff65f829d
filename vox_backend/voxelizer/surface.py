"""The cells that triangles fill."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.geometry import enclosing_box
from ..devices.base import Array
from ..voxels.runs import check_index_range, group_fragments, prefix_sums
from .estimate import guess_fragments
from .placed_mesh import MeshBatch

_FEWEST_THREADS = 4096  # Beyond so many, the CPU gives each thread several bands.


@dataclass(frozen=True)
class Fragments:
    """One entry for each leaf that a triangle overlaps, in no order."""

    batch: MeshBatch
    keys: Array
    """With several parts, the bits above those of the batch's key range hold the part."""
    masks: Array
    items: Array
    """int32, within their parts."""


@dataclass(frozen=True)
class Region:
    """Some triangles of a batch, within a box."""

    batch: MeshBatch
    leaves: np.ndarray
    """(2, 3): the lowest and the highest leaf, biased."""
    listed: Array | None = None
    """int32 items of the batch; None for all."""

    @staticmethod
    def whole(batch: MeshBatch) -> "Region":
        return Region(batch, enclosing_box(batch.leaf_boxes))

    @property
    def item_count(self) -> int:
        return int(self.batch.item_starts[-1]) if self.listed is None else len(self.listed)

    @property
    def arguments(self) -> dict[str, Any]:
        clip = {"low": self.leaves[0], "high": self.leaves[1]}
        return {"mesh": self.batch.arguments, "clip": clip, "listed": self.listed}

    def without_absent_items(self) -> tuple["Region", float]:
        """Returns the region with only the items in its box, and about how many cells they fill."""
        device, region = self.batch.device, self.arguments
        weights = device.xp.empty(self.item_count, np.float32)
        device.launch("weigh_items", len(weights), region=region, weights=weights)
        present = device.xp.flatnonzero(weights).astype(np.int32)
        listed = present if self.listed is None else self.listed[present]
        return replace(self, listed=listed), float(weights.sum(dtype=np.float64))


def rasterize(batch: MeshBatch, *, thin: bool) -> Fragments:
    return rasterize_region(Region.whole(batch), thin=thin, guess=guess_fragments(batch))


def rasterize_region(region: Region, *, thin: bool, guess: float) -> Fragments:
    """Returns a region's fragments. `guess` estimates their number."""
    batch, scope = region.batch, {"region": region.arguments}
    device, xp, item_count = batch.device, batch.device.xp, region.item_count
    counts = xp.empty(item_count, np.int32)
    device.launch("count_bands", item_count, **scope, counts=counts)
    band_starts, band_count = prefix_sums(device, counts)
    together = min(band_count // _FEWEST_THREADS + 1, 16) if xp is np else 1

    # Counting first would cost as much as a second try, and the guess is nearly always enough.
    capacity = int(guess * (1.5 if batch.has_crossings else 1)) + 64
    key_bits = batch.key_range.bits if len(batch.parts) > 1 else 63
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
            key_bits=key_bits,
            capacity=capacity,
            total=total,
            keys=keys,
            masks=masks,
            items=items,
        )
        if (count := int(total[0])) <= capacity:
            fragments = Fragments(batch, keys[:count], masks[:count], items[:count])
            return _with_inner_ends(fragments, key_bits) if batch.has_crossings else fragments
        capacity = count


def _with_inner_ends(fragments: Fragments, key_bits: int) -> Fragments:
    """Keeps the cells of the true surface, as kernels/voxelizer/crossings.h describes."""
    batch, device, masks = fragments.batch, fragments.batch.device, fragments.masks
    keys, runs = group_fragments(device, fragments.keys, masks)
    device.launch(
        "choose_inner_ends",
        len(keys),
        mesh=batch.arguments,
        fragments=runs,
        keys=keys,
        items=fragments.items,
        key_bits=key_bits,
        high_bits=batch.key_range.first if len(batch.parts) > 1 else 0,
        masks=masks,
    )
    kept = device.xp.flatnonzero(masks)
    return Fragments(batch, fragments.keys[kept], masks[kept], fragments.items[kept])
