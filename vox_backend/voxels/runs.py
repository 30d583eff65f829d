"""Prefix sums and grouping by key: the steps between kernels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.errors import MemoryLimitError
from ..devices.base import Array, Device
from ..kernels.source import constant

_INDEX_LIMIT = 2**31 - 2**16
_KEYS_PER_SPLIT = 256


def check_index_range(count: int) -> None:
    if count > _INDEX_LIMIT:
        raise MemoryLimitError(
            f"This needs {count:,} triangles or voxels at once, and the limit is "
            f"{_INDEX_LIMIT:,}. Use a larger voxel size."
        )


def prefix_sums(device: Device, counts: Array) -> tuple[Array, int]:
    """(n + 1,) int32 start of each count's run, and the total."""
    xp = device.xp
    starts = xp.zeros(len(counts) + 1, xp.int32)
    if not len(counts):
        return starts, 0
    with device.in_use():  # Even counting voxels comes here.
        xp.cumsum(counts, dtype=xp.int32, out=starts[1:])
        # A sum that wraps round sets the top bit first. CuPy adds up in 64 bits far more slowly.
        if (total := int(starts.view(np.uint32).max())) > _INDEX_LIMIT:
            check_index_range(int(counts.sum(dtype=xp.int64)))
    return starts, total


def host_starts(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """(n + 1,) int64 on the host: where each count's run starts, and then the total."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=starts[1:])
    return starts


def expand_runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item of runs of these lengths, on the host: its run, and its rank in that."""
    runs = np.arange(len(counts), dtype=np.int64).repeat(counts)
    return runs, np.arange(len(runs), dtype=np.int64) - host_starts(counts)[runs]


def split_runs(array: np.ndarray, counts: Sequence[int] | np.ndarray) -> list[np.ndarray]:
    """Splits a host array into views of these lengths."""
    return [array[start:stop] for start, stop in pairwise(host_starts(counts).tolist())]


def split_copies(array: Array, starts: Sequence[int]) -> list[Array]:
    """Splits `array` into runs. They are copies, so keeping one does not keep the whole array."""
    if len(starts) == 2:
        return [array]
    return [array[start:stop].copy() for start, stop in pairwise(starts)]


def joined(device: Device, arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else device.xp.concatenate(arrays)


def child_starts(device: Device, masks: Array) -> tuple[Array, int]:
    """Prefix sums of the masks' bit counts."""
    counts = device.xp.empty(len(masks), device.xp.int32)
    device.launch("count_voxels", len(masks), masks=masks, counts=counts)
    return prefix_sums(device, counts)


def copy_runs(device: Device, source: Array, firsts: Array, target: Array, starts: Array) -> None:
    """Fills the run of `target` between each two `starts` from `source`, beginning at `firsts`."""
    runs = {"source": source, "source_starts": firsts, "starts": starts, "target": target}
    device.launch("copy_runs", len(starts) - 1, **runs)


def find_runs(device: Device, sorted_keys: Array) -> tuple[Array, Array]:
    """The distinct keys, and (distinct + 1,) int32 where the run of each starts."""
    xp = device.xp
    is_start = xp.ones(len(sorted_keys) + 1, xp.bool_)
    is_start[1:-1] = sorted_keys[1:] != sorted_keys[:-1]
    starts = xp.flatnonzero(is_start)
    return sorted_keys[starts[:-1]], starts.astype(xp.int32)


def fragment_runs(runs: Array, masks: Array, order: Array | None = None) -> dict[str, Any]:
    """The `Runs` struct."""
    return {"order": order, "runs": runs, "masks": masks, "leaf_count": len(runs) - 1}


def tail_pieces(fragments: dict[str, Any]) -> int:
    """How many items a kernel for the tails of long runs has; see kernels/voxels/fragments.h."""
    count, size = len(fragments["masks"]), constant("PIECE_SIZE")
    return -(-count // size) if count - fragments["leaf_count"] >= size else 0


def empty_tail_table(device: Device, pieces: int) -> Array:
    return device.xp.full((pieces, 64), np.iinfo(np.uint64).max, np.uint64)


def group_fragments(device: Device, keys: Array, masks: Array) -> tuple[Array, dict[str, Any]]:
    """The distinct keys of partial leaves, and the `Runs` that lists the fragments of each."""
    xp, count, index_bits = device.xp, len(keys), len(keys).bit_length()
    lowest, highest = (int(keys.min()), int(keys.max())) if count else (0, 0)
    key_bits = (lowest ^ highest).bit_length()
    if not count or key_bits + index_bits > 64:
        order = device.argsort(keys).astype(np.int32)
        distinct, runs = find_runs(device, keys[order])
        return distinct, fragment_runs(runs, masks, order)

    numbered = xp.empty(count, np.uint64)
    device.launch("number_keys", count, keys=keys, index_bits=index_bits, numbered=numbered)
    shared_arguments = {
        "numbered": device.sort(numbered, range(index_bits, index_bits + key_bits)),
        "count": count,
        "index_bits": index_bits,
        "high_bits": lowest >> 64 - index_bits << 64 - index_bits,
    }
    del numbered
    counts = xp.empty(-(-count // _KEYS_PER_SPLIT), np.int32)
    device.launch(
        "split_keys",
        len(counts),
        **shared_arguments,
        firsts=counts,
        order=None,
        runs=None,
        keys=None,
    )
    firsts, total = prefix_sums(device, counts)
    order, runs = xp.empty(count, np.int32), xp.empty(total + 1, np.int32)
    distinct, runs[total:] = xp.empty(total, np.uint64), count
    device.launch(
        "split_keys",
        len(counts),
        **shared_arguments,
        firsts=firsts,
        order=order,
        runs=runs,
        keys=distinct,
    )
    return distinct, fragment_runs(runs, masks, order)


def unite_masks(device: Device, fragments: dict[str, Any]) -> Array:
    masks = device.xp.empty(fragments["leaf_count"], device.xp.uint64)
    device.launch("unite_masks", len(masks), fragments=fragments, masks=masks)
    if pieces := tail_pieces(fragments):
        device.launch("unite_tails", pieces, fragments=fragments, masks=masks)
    return masks
