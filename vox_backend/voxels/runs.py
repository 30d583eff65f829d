"""Prefix sums and grouping by key: the steps between kernels."""

from typing import Any

from ..devices.base import Array, Device
from ..errors import MemoryLimitError

_INDEX_LIMIT = 2**31 - 2**16


def prefix_sums(device: Device, counts: Array) -> tuple[Array, int]:
    """(n + 1,) int32 start of each count's run, and the total."""
    xp = device.xp
    starts = xp.zeros(len(counts) + 1, xp.int32)
    total = int(counts.sum(dtype=xp.int64))
    if total > _INDEX_LIMIT:
        raise MemoryLimitError(
            f"This needs {total:,} voxels or leaves, and one octree holds at most "
            f"{_INDEX_LIMIT:,}. Use a larger voxel size."
        )
    if total:
        starts[1:] = xp.cumsum(counts, dtype=xp.int32)
    return starts, total


def child_starts(device: Device, masks: Array) -> tuple[Array, int]:
    """Prefix sums of the masks' bit counts."""
    counts = device.xp.empty(len(masks), device.xp.int32)
    device.launch("count_voxels", len(masks), masks=masks, counts=counts)
    return prefix_sums(device, counts)


def find_runs(device: Device, sorted_keys: Array) -> tuple[Array, Array]:
    """The distinct keys, and (distinct + 1,) int32 where the run of each starts."""
    xp = device.xp
    is_start = xp.ones(len(sorted_keys) + 1, xp.bool_)
    is_start[1:-1] = sorted_keys[1:] != sorted_keys[:-1]
    starts = xp.flatnonzero(is_start)
    return sorted_keys[starts[:-1]], starts.astype(xp.int32)


def group_fragments(
    device: Device, keys: Array, masks: Array, *, presorted_parts: bool = False
) -> tuple[Array, dict[str, Any]]:
    """The distinct keys of partial leaves, and the `Runs` that lists the fragments of each."""
    # NumPy's stable sort merges ready runs in linear time; its default is faster on the rest.
    order = device.xp.argsort(keys, kind="stable" if presorted_parts else None)
    distinct, runs = find_runs(device, keys[order])
    return distinct, {"order": order, "runs": runs, "masks": masks}


def unite_masks(device: Device, fragments: dict[str, Any]) -> Array:
    masks = device.xp.empty(len(fragments["runs"]) - 1, device.xp.uint64)
    device.launch("unite_masks", len(masks), fragments=fragments, masks=masks)
    return masks
