"""Which triangles fill which cells. It is kept, so a new material rasterizes nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Array, Device
from ..voxels.runs import (
    fragment_runs,
    group_fragments,
    host_starts,
    joined,
    prefix_sums,
    split_copies,
)
from .surface import Fragments


@dataclass(frozen=True, eq=False)
class Coverage:
    """The leaves of a batch, part after part, each with its fragments."""

    device: Device
    keys: Array
    counts: Array
    """(leaves,) int32: the number of fragments of each leaf."""
    masks: Array
    items: Array
    """(fragments,), as the masks are."""
    leaf_starts: Sequence[int]
    """(parts + 1,)."""
    fragment_starts: Sequence[int]

    @staticmethod
    def of(fragments: Fragments) -> "Coverage":
        batch, device, xp = fragments.batch, fragments.batch.device, fragments.batch.device.xp
        keys, runs = group_fragments(device, fragments.keys, fragments.masks)
        masks, items = xp.empty_like(fragments.masks), xp.empty_like(fragments.items)
        device.launch(
            "order_fragments",
            len(items),
            fragments=runs,
            items=fragments.items,
            ordered_masks=masks,
            ordered_items=items,
        )
        starts = [[0, len(keys)], [0, len(items)]]
        if len(batch.parts) > 1:
            bits = np.uint64(batch.key_range.bits)
            firsts = np.arange(len(batch.parts) + 1, dtype=np.uint64) << bits
            leaves = xp.searchsorted(keys, device.upload(firsts)).astype(np.int32)
            starts = device.download(xp.stack([leaves, runs["runs"][leaves]])).tolist()
            keys &= np.uint64((1 << batch.key_range.bits) - 1)
            keys |= np.uint64(batch.key_range.first)
        return Coverage(device, keys, runs["runs"][1:] - runs["runs"][:-1], masks, items, *starts)

    @staticmethod
    def join(parts: Sequence["Coverage"]) -> "Coverage":
        device, names = parts[0].device, ("keys", "counts", "masks", "items")
        keys, counts, masks, items = (joined(device, [getattr(p, n) for p in parts]) for n in names)
        leaf_starts = host_starts([len(part.keys) for part in parts]).tolist()
        fragment_starts = host_starts([len(part.items) for part in parts]).tolist()
        return Coverage(device, keys, counts, masks, items, leaf_starts, fragment_starts)

    def split(self) -> list["Coverage"]:
        """Returns one `Coverage` for each part."""
        columns = [split_copies(array, self.leaf_starts) for array in (self.keys, self.counts)]
        columns += [split_copies(array, self.fragment_starts) for array in (self.masks, self.items)]
        return [
            Coverage(self.device, keys, counts, masks, items, (0, len(keys)), (0, len(items)))
            for keys, counts, masks, items in zip(*columns, strict=True)
        ]

    def runs(self) -> dict[str, Any]:
        """The `Runs` struct."""
        return fragment_runs(prefix_sums(self.device, self.counts)[0], self.masks)

    @property
    def nbytes(self) -> int:
        return 12 * (len(self.keys) + len(self.items))
