"""Leaves that repeat the one before share its attributes, as nearly all of a plain floor do."""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from .leaves import Leaves
from .runs import copy_runs, prefix_sums

_MOST_KEPT = 0.75  # Of the attributes. Above it, packing is not worth its copy.


@dataclass(frozen=True, eq=False)
class PackedLeaves:
    occupancy: Leaves
    firsts: Array
    """(leaves or more,) int32: where each leaf's attributes begin."""
    attributes: Array

    @staticmethod
    def of(leaves: Leaves) -> "PackedLeaves":
        device, occupancy = leaves.device, leaves.painted(None)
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
            return PackedLeaves(occupancy, leaves.starts, leaves.attributes)
        starts, total = prefix_sums(device, counts)
        attributes = device.xp.empty(total, np.uint64)
        copy_runs(device, leaves.attributes, leaves.starts, attributes, starts)
        firsts = starts[1:] - (leaves.starts[1:] - leaves.starts[:-1])
        return PackedLeaves(occupancy, firsts, attributes)

    @property
    def nbytes(self) -> int:
        return self.occupancy.nbytes + int(self.firsts.nbytes + self.attributes.nbytes)

    def unpacked(self) -> Leaves:
        if self.firsts is self.occupancy.starts:
            return self.occupancy.painted(self.attributes)
        return self.occupancy.painted_from(self.attributes, self.firsts)
