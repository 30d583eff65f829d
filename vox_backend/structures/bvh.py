"""A balanced tree of boxes. kernels/structures/bvh.h has the layout."""

from typing import Any

import numpy as np

from ..devices.base import Device, new_records

EMPTY_BVH: dict[str, Any] = {"nodes": None, "first_leaf": 0}
_SPREAD_BITS = np.array([int(f"{value:b}", 8) for value in range(1024)], np.int32)


def build_bvh(
    device: Device,
    boxes: np.ndarray,
    items: np.ndarray | None = None,
    powers: np.ndarray | None = None,
    *,
    is_rough: bool = False,
) -> tuple[dict[str, Any], np.ndarray]:
    """Returns the `Bvh` of (n, 2, 3) boxes, and the (n,) leaf that holds each box.

    `items` number the boxes, by default from 0. A rough tree is several times as quick to
    build, and slower to search.
    """
    count = len(boxes)
    if not count:
        return EMPTY_BVH, np.empty(0, np.int32)
    first_leaf = 1 << (count - 1).bit_length()
    nodes = new_records("BvhNode", 2 * first_leaf)

    order = _along_morton_curve(boxes) if is_rough else _split_at_medians(boxes, nodes)
    leaves = (first_leaf + np.argsort(order)[:count]).astype(np.int32)
    margin = 1e-6 * np.abs(boxes).max(axis=(1, 2))[:, None]  # For rounding to float32.
    low, high, power = nodes["low"], nodes["high"], nodes["power"]
    low[:], high[:] = 1e30, -1e30
    low[leaves], high[leaves] = boxes[:, 0] - margin, boxes[:, 1] + margin
    power[leaves] = 0 if powers is None else powers
    nodes["item"][leaves] = np.arange(count, dtype=np.int64) if items is None else items
    for width in (first_leaf >> level for level in range(1, first_leaf.bit_length())):
        parents = slice(width, 2 * width)
        left, right = slice(2 * width, 4 * width, 2), slice(2 * width + 1, 4 * width, 2)
        low[parents] = np.minimum(low[left], low[right])
        high[parents] = np.maximum(high[left], high[right])
        power[parents] = power[left] + power[right]
    return {"nodes": device.upload_records(nodes), "first_leaf": first_leaf}, leaves


def _split_at_medians(boxes: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Returns the boxes' indices in leaf order, and writes each inner node's axis to `nodes`."""
    count, first_leaf = len(boxes), len(nodes) // 2
    # Padding sorts last and gets inside-out boxes, which no ray meets.
    centres = np.full((3, first_leaf), np.nan, np.float32)
    centres[:, :count] = boxes.mean(axis=1).T
    order = np.arange(first_leaf, dtype=np.int64)
    for width in (1 << level for level in range(first_leaf.bit_length() - 1)):
        groups = centres[:, order].reshape(3, width, -1)
        spread = np.fmax.reduce(groups, axis=2) - np.fmin.reduce(groups, axis=2)
        axes = np.nan_to_num(spread).argmax(axis=0)
        nodes["item"][width : 2 * width] = axes
        halves = np.argpartition(
            groups[axes, np.arange(width, dtype=np.int64)], groups.shape[2] // 2, axis=1
        )
        order = np.take_along_axis(order.reshape(width, -1), halves, axis=1).ravel()
    return order


def _along_morton_curve(boxes: np.ndarray) -> np.ndarray:
    centres = np.ascontiguousarray((boxes[:, 0] + boxes[:, 1]).T)
    centres -= centres.min(axis=1, keepdims=True)
    x, y, z = _SPREAD_BITS[(centres * (1023 / (centres.max() or 1))).astype(np.int64)]
    return np.argsort(x | y << 1 | z << 2)
