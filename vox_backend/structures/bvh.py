"""Balanced trees of boxes. kernels/structures/bvh.h and wide_bvh.h have the layouts."""

from typing import Any

import numpy as np

from ..devices.base import Device, new_records
from ..devices.cpu import host

EMPTY_BVH: dict[str, Any] = {"nodes": None, "first_leaf": 0}


def build_bvh(
    device: Device,
    boxes: np.ndarray,
    items: np.ndarray | None = None,
    powers: np.ndarray | None = None,
) -> tuple[dict[str, Any], np.ndarray]:
    """Returns the `Bvh` of (n, 2, 3) boxes, and the (n,) leaf that holds each box.

    `items` number the boxes, by default from 0.
    """
    count = len(boxes)
    if not count:
        return EMPTY_BVH, np.empty(0, np.int32)
    first_leaf = 1 << (count - 1).bit_length()
    nodes = new_records("BvhNode", 2 * first_leaf)

    leaves = np.empty(count, np.int32)
    order, nodes["item"][:first_leaf] = _split_at_medians(boxes, first_leaf)
    leaves[order] = np.arange(first_leaf, first_leaf + count, dtype=np.int32)
    low, high, power = nodes["low"], nodes["high"], nodes["power"]
    # Unused leaves get inside-out boxes, which no ray meets.
    low[:], high[:] = 1e30, -1e30
    low[leaves], high[leaves] = _rounded(boxes).swapaxes(0, 1)
    power[leaves] = 0 if powers is None else powers
    nodes["item"][leaves] = np.arange(count, dtype=np.int64) if items is None else items
    for width in (first_leaf >> level for level in range(1, first_leaf.bit_length())):
        parents = slice(width, 2 * width)
        left, right = slice(2 * width, 4 * width, 2), slice(2 * width + 1, 4 * width, 2)
        low[parents] = np.minimum(low[left], low[right])
        high[parents] = np.maximum(high[left], high[right])
        power[parents] = power[left] + power[right]
    return {"nodes": device.upload_records(nodes), "first_leaf": first_leaf}, leaves


def build_wide_bvh(
    device: Device, boxes: np.ndarray, items: np.ndarray | None = None
) -> dict[str, Any]:
    """Returns the `WideBvh` of (n, 2, 3) boxes. Those of float32 are taken to be rounded outward.

    `items` number the boxes, by default from 0.
    """
    if not (count := len(boxes)):
        return {"nodes": None, "items": None, "first_leaf": 0, "count": 0} | dict.fromkeys(
            ("low", "high"), (0, 0, 0)
        )
    first_leaf = 8 ** max(-(-(count - 1).bit_length() // 3), 1)
    boxes = np.ascontiguousarray(boxes if boxes.dtype == np.float32 else _rounded(boxes))
    order, axes = _split_at_medians(boxes, first_leaf)
    first = first_leaf // 8
    nodes = new_records("WideNode", first // 7 + -(-count // 8))
    while first:
        bounds = np.empty((-(-len(boxes) // 8), 2, 3), np.float32)
        host().launch(
            "bound_wide_nodes",
            len(bounds),
            boxes=boxes,
            rows=order if 8 * first == first_leaf else None,
            child_count=len(boxes),
            axes=axes,
            first_node=first,
            nodes=host().upload_records(nodes[first // 7 :]),
            bounds=bounds,
        )
        boxes, first = bounds, first // 8
    return {
        "nodes": device.upload_records(nodes),
        "items": device.upload(order if items is None else items[order], np.int32),
        "first_leaf": first_leaf,
        "count": count,
        "low": boxes[0, 0],
        "high": boxes[0, 1],
    }


def _rounded(boxes: np.ndarray) -> np.ndarray:
    """Returns float32 boxes, with a margin for that rounding."""
    margins = 1e-6 * np.einsum("nij->n", np.abs(boxes))[:, None, None]
    with np.errstate(over="ignore"):
        return np.asarray(boxes + margins * np.array([[-1], [1]], float), np.float32)


def _split_at_medians(boxes: np.ndarray, first_leaf: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the boxes' indices in leaf order, and the axis of each binary inner node."""
    centres, axes = new_records("BoxCentre", len(boxes)), np.zeros(first_leaf, np.uint8)
    centres["place"] = np.nan_to_num(boxes[:, 0] + boxes[:, 1], copy=False, posinf=0, neginf=0)
    centres["box"] = np.arange(len(boxes), dtype=np.int32)
    # The nodes above have all boxes in their first child.
    first_level = first_leaf.bit_length() - 1 - (len(boxes) - 1).bit_length()
    for width in (1 << level for level in range(first_level, first_leaf.bit_length() - 1)):
        host().launch(
            "split_at_medians",
            -(-len(boxes) * width // first_leaf),
            centres=host().upload_records(centres),
            count=len(boxes),
            size=first_leaf // width,
            first_node=width,
            axes=axes,
        )
    return centres["box"].copy(), axes
