"""Leaves that repeat the one before share its attributes, as nearly all of a plain floor do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..devices.base import Array, Device
from .grid import Grid
from .leaves import Leaves, sort_fragments
from .runs import copy_runs, joined, prefix_sums, split_copies

_MOST_KEPT = 0.75  # Packing that keeps a larger share of the attributes is not worth its copy.


@dataclass(frozen=True, eq=False)
class PackedLeaves:
    device: Device
    grid: Grid
    keys: Array
    masks: Array
    counts: Array
    """(leaves,) int32: how many attributes each leaf has of its own."""
    attributes: Array

    @staticmethod
    def of(leaves: Leaves) -> "PackedLeaves":
        return PackedLeaves.of_runs(leaves, [0, len(leaves.keys)], [leaves.grid])[0]

    @staticmethod
    def of_runs(
        leaves: Leaves, starts: Sequence[int], grids: Sequence[Grid]
    ) -> list["PackedLeaves"]:
        """Packs each run between two `starts`. No run may begin by repeating the leaf before."""
        device, (counts, kept_starts, attributes) = leaves.device, _pack(leaves)
        firsts = [0, len(attributes)]
        if len(starts) > 2:
            firsts = device.download(kept_starts[device.upload(starts, np.int64)]).tolist()
        columns = [split_copies(array, starts) for array in (leaves.keys, leaves.masks, counts)]
        rows = zip(grids, *columns, split_copies(attributes, firsts), strict=True)
        return [PackedLeaves(device, *row) for row in rows]

    @property
    def nbytes(self) -> int:
        return 20 * len(self.keys) + 8 * len(self.attributes)

    def unpacked(self) -> Leaves:
        leaves = Leaves(self.device, self.grid, self.keys, self.masks)
        if len(self.attributes) == leaves.count:
            return leaves.painted(self.attributes)
        firsts = _firsts(leaves, prefix_sums(self.device, self.counts)[0])
        return leaves.painted_from(self.attributes, firsts)


def merge_packed(parts: Sequence[PackedLeaves], materials: Array) -> Leaves:
    """Merges like `leaves.merge`, in the same few launches for any number of parts."""
    device, names = parts[0].device, ("keys", "masks", "counts", "attributes")
    columns = (joined(device, [getattr(part, name) for part in parts]) for name in names)
    leaves = PackedLeaves(device, parts[0].grid, *columns).unpacked()
    return sort_fragments(leaves, materials) if len(parts) > 1 else leaves


def shared_attributes(leaves: Leaves) -> tuple[Array, Array]:
    """The attributes to keep, and (leaves or more,) int32 offsets of each leaf's among them."""
    _, starts, attributes = _pack(leaves)
    return attributes, starts if starts is leaves.starts else _firsts(leaves, starts)


def _pack(leaves: Leaves) -> tuple[Array, Array, Array]:
    """The number of attributes kept per leaf, their prefix sums, and the kept attributes."""
    device = leaves.device
    counts = device.xp.empty(len(leaves.keys), np.int32)
    device.launch(
        "count_unrepeated",
        len(counts),
        masks=leaves.masks,
        starts=leaves.starts,
        attributes=leaves.attributes,
        counts=counts,
    )
    if int(counts.sum(dtype=np.int64)) >= _MOST_KEPT * leaves.count:
        return leaves.starts[1:] - leaves.starts[:-1], leaves.starts, leaves.attributes
    starts, total = prefix_sums(device, counts)
    attributes = device.xp.empty(total, np.uint64)
    copy_runs(device, leaves.attributes, leaves.starts, attributes, starts)
    return counts, starts, attributes


def _firsts(leaves: Leaves, kept_starts: Array) -> Array:
    return kept_starts[1:] - (leaves.starts[1:] - leaves.starts[:-1])
