"""Indirect irradiance, cached on voxel faces. kernels/cache/records.h describes the table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Array, Device
from ..kernels.source import constant, dtype_of
from ..voxels.runs import prefix_sums

MOST_SLOTS = 1 << 21
"""At 136 bytes each, the table takes at most 272 MB."""
_FEWEST_SLOTS, _FULL = 1 << 12, 0.6
_COARSEST = 4
_BATCHES_AT_ONCE = 1 << 18
_COARSE_BATCH, _COARSE_SHARE = 32, 0.05
_TOLERANCES = (10, 6, 4, 3)
"""The tolerance of each pass of smoothing."""
Gather = Callable[[Array, int], Array]
"""Traces a number of rays for each `RecordStart`, and returns (n, parts, 4) sums."""
_STORED, _RECORDS, _COARSE_RECORDS = range(3)
"""The cache's counters: all entries of the table, and those in each of its two lists."""


def _zeros(device: Device, struct: str, count: int) -> Array:
    return device.xp.zeros((count, dtype_of(struct).itemsize // 4), np.uint32)


@dataclass(frozen=True)
class Effort:
    """The ray budget of one round of gathering."""

    goal: float
    """The rays that all listed records together should have."""
    limit: float
    """The most rays to add, apart from those for records that have none."""
    batch_size: int
    first_batches: int = 1


class IrradianceCache:
    """A table of cache records. Only the listed ones, which paths have noted, get rays."""

    def __init__(self, device: Device) -> None:
        self._device, self._clock, self._round, self._seed = device, 0, 0, 0
        self.coarseness = 1.0
        """The scale of the records. It rises when those of one view would not fit."""
        self._allocate(_FEWEST_SLOTS)

    def _allocate(self, size: int) -> None:
        device = self._device
        records = _zeros(device, "CacheRecord", size)
        records[:, 2:4] = np.uint32(0xFFFFFFFF)
        self._counters, self._counts = device.xp.zeros(3, np.uint64), [0, 0, 0]
        self.table: dict[str, Any] = {
            "records": records,
            "states": _zeros(device, "RecordState", size),
            "count": self._counters[_STORED:],
            "size": size,
        }
        self._slots = {
            kind: device.xp.empty(size, np.int32) for kind in (_RECORDS, _COARSE_RECORDS)
        }

    def _count(self, kind: int) -> int:
        """Returns a counter. All are downloaded together after a change, as each download waits."""
        self._counts = self._counts or self._device.download(self._counters).tolist()
        return self._counts[kind]

    def _listed(self, kind: int) -> Array:
        return self._slots[kind][: self._count(kind)]

    def _launch_with_lists(self, kernel: str, count: int, **arguments: Any) -> None:
        self._counts = []
        for name, kind in (("records", _RECORDS), ("coarse_records", _COARSE_RECORDS)):
            arguments[name] = {"slots": self._slots[kind], "count": self._counters[kind:]}
        self._device.launch(kernel, count, table=self.table, **arguments)

    @property
    def record_count(self) -> int:
        return self._count(_RECORDS)

    @property
    def is_empty(self) -> bool:
        return not self._count(_STORED)

    @property
    def is_full(self) -> bool:
        return bool(self._count(_STORED) > _FULL * self.table["size"])

    def clear(self, pixel_count: int, seed: int) -> None:
        """Empties the table, and sizes it for a usual picture of `pixel_count` pixels."""
        self._allocate(min(max(1 << (pixel_count // 4).bit_length(), _FEWEST_SLOTS), MOST_SLOTS))
        self._round = self._seed = seed << 12 & 0xFFFFFFFF

    def start_larger(self) -> bool:
        """Starts again with more room, as chance decides which records a full table holds.

        Returns whether there is any hope that the view now fits.
        """
        if self.table["size"] == MOST_SLOTS:
            self.coarseness *= 1.5
        self._allocate(min(2 * self.table["size"], MOST_SLOTS))
        return self.coarseness <= _COARSEST

    def make_room(self) -> None:
        if self.is_full:
            self.grow()

    def grow(self) -> None:
        """Doubles the table while it may, and then forgets what is not in view."""
        old, is_largest = self.table, self.table["size"] == MOST_SLOTS
        self._allocate(old["size"] if is_largest else 2 * old["size"])
        oldest = self._clock - 1 if is_largest else 0
        self._launch_with_lists("move_records", old["size"], old=old, oldest=oldest)

    def begin_view(self, *, keeps_coarse_records: bool = True) -> None:
        self._clock += 1
        for kind in (_RECORDS,) if keeps_coarse_records else (_RECORDS, _COARSE_RECORDS):
            slots = self._listed(kind)
            self._device.launch("unlist_records", len(slots), table=self.table, slots=slots)
            self._counters[kind] = self._counts[kind] = 0

    def tally(self, notes: Array) -> None:
        """Lists the records that paths have noted. Call it after each launch that takes notes."""
        items = -(-notes.size // constant("NOTES_PER_ITEM"))
        self._launch_with_lists(
            "tally_notes", items, notes=notes, note_count=notes.size, clock=self._clock
        )

    def age(self, boxes: np.ndarray, kept_share: float, near_rays: float) -> None:
        """Lowers the records' ray counts, to about `near_rays` within the (n, 2, 3) `boxes`."""
        self._device.launch(
            "age_records",
            self.table["size"],
            table=self.table,
            boxes=self._device.upload(boxes.clip(-1e30, 1e30), np.float32),
            box_count=len(boxes),
            kept_share=kept_share,
            near_rays=near_rays,
        )

    def refine_coarse_records(self, gather: Gather, effort: Effort, **grids: Any) -> None:
        """Gives coarse records a share of the effort. `grids` has `instances` and `cell_size`."""
        goal, limit = _COARSE_SHARE * effort.goal, _COARSE_SHARE * effort.limit
        coarse_effort = Effort(goal, limit, min(4 * effort.batch_size, _COARSE_BATCH))
        self._add_rays(slots := self._listed(_COARSE_RECORDS), gather, coarse_effort, grids)
        self._publish(slots, ())

    def refine_records(self, gather: Gather, effort: Effort, **grids: Any) -> None:
        self._add_rays(self._listed(_RECORDS), gather, effort, grids)
        self._publish(self._listed(_RECORDS), _TOLERANCES)

    def _add_rays(
        self, slots: Array, gather: Gather, effort: Effort, grids: dict[str, Any]
    ) -> None:
        device, xp, count = self._device, self._device.xp, len(slots)
        weights, rays, counts = (xp.empty(count, np.int32) for _ in range(3))
        self._round += 1
        listed, seed = {"table": self.table, "slots": slots}, self._round & 0xFFFFFFFF
        device.launch("weigh_records", count, **listed, weights=weights, rays=rays)
        # Whole numbers, since a sum of floats would depend on the order of the list.
        with device.in_use():
            per_weight = effort.goal / xp.maximum(weights.sum(dtype=np.int64), 1)
            target_rays = (weights.astype(np.float64) * per_weight).astype(np.int64)
            lack = xp.maximum(xp.maximum(target_rays - rays, 0).sum(dtype=np.int64), 1)
        device.launch(
            "plan_batches",
            count,
            **listed,
            weights=weights,
            rays_per_weight=per_weight.astype(np.float32).reshape(1),
            share=xp.minimum(effort.limit / lack, 1).astype(np.float32).reshape(1),
            batch_size=effort.batch_size,
            first_batches=effort.first_batches,
            seed=seed,
            counts=counts,
        )
        firsts, total = prefix_sums(device, counts)
        marks = device.upload(np.arange(_BATCHES_AT_ONCE, total, _BATCHES_AT_ONCE, dtype=np.int32))
        ends = device.download(xp.searchsorted(firsts, marks)).tolist() if len(marks) else []
        for start, stop in zip([0, *ends], [*ends, count], strict=True):
            batch_starts = firsts[start : stop + 1] - firsts[start]
            part = {"table": self.table, "slots": slots[start:stop], "firsts": batch_starts}
            starts = _zeros(device, "RecordStart", int(batch_starts[-1]) if ends else total)
            aim = {"seed": self._seed, "batch_size": effort.batch_size, "starts": starts}
            device.launch("aim_batches", stop - start, **part, **grids, **aim)
            if len(starts):
                sums = gather(starts, effort.batch_size)
                sizes = {"sums_per_batch": sums.shape[1], "batch_size": effort.batch_size}
                device.launch("take_in_batches", stop - start, **part, sums=sums, **sizes)

    def _publish(self, slots: Array, tolerances: tuple[float, ...]) -> None:
        device, count = self._device, len(slots)
        links = device.xp.full((count, 4), -1, np.int32)
        estimates, spare = (_zeros(device, "RecordEstimate", count) for _ in range(2))
        listed = {"table": self.table, "slots": slots, "links": links}
        device.launch("link_records", count, **listed, estimates=estimates)
        for tolerance in tolerances:
            buffers = {"estimates": estimates, "smoothed": spare}
            device.launch("smooth_records", count, links=links, tolerance=tolerance, **buffers)
            estimates, spare = spare, estimates
        device.launch("publish_records", count, **listed, estimates=estimates)
