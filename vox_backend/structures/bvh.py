"""A balanced tree of boxes. kernels/structures/bvh.h has the layout."""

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
    leaves[_split_at_medians(boxes, nodes)] = np.arange(
        first_leaf, first_leaf + count, dtype=np.int32
    )
    margin = 1e-6 * np.einsum("nij->n", np.abs(boxes))[:, None]  # For rounding to float32.
    low, high, power = nodes["low"], nodes["high"], nodes["power"]
    # Unused leaves get inside-out boxes, which no ray meets.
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
    centres, first_leaf = new_records("BoxCentre", len(boxes)), len(nodes) // 2
    centres["place"] = np.nan_to_num(boxes[:, 0] + boxes[:, 1], posinf=0, neginf=0)
    centres["box"] = np.arange(len(boxes), dtype=np.int64)
    for width in (1 << level for level in range(first_leaf.bit_length() - 1)):
        host().launch(
            "split_at_medians",
            -(-len(boxes) * width // first_leaf),
            centres=centres.view(np.uint32).reshape(len(centres), -1),
            count=len(boxes),
            size=first_leaf // width,
            first_node=width,
            nodes=nodes.view(np.uint32).reshape(len(nodes), -1),
        )
    return centres["box"]
