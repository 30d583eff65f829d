"""Gives each voxel its place on the mesh, and with it a normal and a material slot."""

from dataclasses import dataclass

import numpy as np

from ..devices.base import Array
from ..voxels.leaves import Leaves
from ..voxels.runs import empty_tail_table, tail_pieces, unite_masks
from .coverage import Coverage
from .placed_mesh import MeshBatch


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    """The points of a batch that some voxels, or pixels, stand for."""

    items: Array
    """(n,) int32; negative where there is none."""
    weights: Array
    """(n, 2) float32: the barycentric weights of each triangle's second and third corner."""
    footprint: float = 1.0
    """The width that each point stands for, in cells."""


def paint(
    batch: MeshBatch,
    coverage: Coverage,
    slot_attributes: np.ndarray,
    *,
    keep_points: bool = False,
    vertex_colors: np.ndarray | None = None,
) -> tuple[Leaves, SurfacePoints | None]:
    """Leaves in which each voxel has its normal, and the rest of its material slot's attribute.

    They are in the order of `coverage`, and so ascend only within a part. `vertex_colors` are
    (vertices, 3) and linear, for a single part, and need slots that are black.
    """
    device, xp, runs = batch.device, batch.device.xp, coverage.runs()
    leaves = Leaves(device, batch.parts[0].grid, coverage.keys, unite_masks(device, runs))
    attributes = xp.empty(leaves.count, np.uint64)
    items = xp.empty(leaves.count, np.int32) if keep_points else None
    weights = xp.empty((leaves.count, 2), np.float32) if keep_points else None
    colors = None if vertex_colors is None else device.upload(vertex_colors, np.float32)
    pieces = tail_pieces(runs)
    arguments = {
        "mesh": batch.arguments,
        "fragments": runs,
        "fragment_items": coverage.items,
        "leaf_starts": device.upload(coverage.leaf_starts, np.int32),
        "keys": leaves.keys,
        "masks": leaves.masks,
        "starts": leaves.starts,
        "normal_matrices": device.upload(batch.normal_matrices, np.float32),
        "slot_attributes": device.upload(slot_attributes, np.uint64),
        "vertex_colors": colors,
        "tail_claims": empty_tail_table(device, pieces),
        "attributes": attributes,
        "items": items,
        "weights": weights,
    }
    device.launch("claim_for_tails", pieces, **arguments)
    device.launch("paint_leaves", len(leaves.keys), **arguments)
    return leaves.painted(attributes), SurfacePoints(items, weights) if keep_points else None
