"""Instances of acceleration structures: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..description.rays import ALL_RAYS
from ..description.settings import STRUCTURES, Structure
from ..devices.base import Array, new_records
from ..geometry import inverses, transformed_boxes
from ..voxels.pool import Pool
from .brickmap import Brickmap
from .bvh import build_bvh
from .skip_boxes import skip_box_arguments
from .tree import VoxelTree

INSTANCE_LIMIT = 4_000_000
"""A walk keeps its instance and its ray's slot in one 32-bit word."""
Accel = VoxelTree | Brickmap


@dataclass(frozen=True, eq=False)
class InstancedAccel:
    tree: Accel
    matrices: np.ndarray
    """(copies, 4, 4), invertible, from the space of the tree's grid to the world."""
    visibility: np.ndarray | int = ALL_RAYS
    first_object: int | None = None
    """That of its first copy, which the others' follow. None if its voxels name their own."""


class Geometry:
    """`world` is instance 0, and the copies of `others` follow in order, then those of `objects`.

    Objects are brickmaps, whatever the structure of the others.
    `world_parts`, if given, are (2, 3) boxes of cells that hold all voxels of `world`.
    """

    def __init__(
        self,
        pool: Pool,
        structure: Structure,
        world: InstancedAccel | None,
        others: Sequence[InstancedAccel] = (),
        objects: Sequence[InstancedAccel] = (),
        *,
        world_parts: Sequence[np.ndarray] = (),
        has_clear_voxels: bool = False,
        has_glowing_voxels: bool = False,
    ) -> None:
        self.pool, self._has_world, device = pool, world is not None, pool.device
        self.is_all_bricks = structure == "brickmap"
        placed = [instance_records(item) for item in (*others, *objects)]
        records = [instance_records(world)[0] if world else new_records("Instance", 1)]
        instances = device.upload_records(np.concatenate(records + [part for part, _ in placed]))
        boxes = np.concatenate([np.empty((0, 2, 3)), *(part for _, part in placed)])
        count = sum(len(item.matrices) for item in others)
        count *= not self.is_all_bricks
        trees = [
            build_bvh(device, boxes[:count], 1)[0],
            build_bvh(device, boxes[count:], 1 + count)[0],
        ]
        self._trees = dict(zip(("tree", "brickmap_tree"), trees, strict=True))
        covered = world.tree if world and isinstance(world.tree, VoxelTree) else None
        self._cover = skip_box_arguments(covered, world_parts)
        self._accel = {
            "instances": instances,
            "structure": STRUCTURES.index(structure),
            "first_brickmap": 0 if structure == "brickmap" else 1 + count,
            "has_clear_voxels": has_clear_voxels,
            "has_glowing_voxels": has_glowing_voxels,
        }
        self.nbytes = int(instances.nbytes) + 64 * sum(tree["first_leaf"] for tree in trees)

    def arguments(self, palette: Array | None = None, **streaming: Any) -> dict[str, Any]:
        """The `Geometry` struct. The fields of `Streaming` are zero unless given."""
        arrays = ("nodes", "averages", "attributes", "words")
        unset = {"eye": (0, 0, 0), "width": 0, "spread": 0, "prefers_loaded": False, "stamp": 0}
        accel = {name: getattr(self.pool, name) for name in arrays} | self._accel
        accel["streaming"], accel["palette"] = unset | streaming, palette
        return {
            "accel": accel,
            "skip_boxes": self._cover,
            "has_world": self._has_world,
        } | self._trees


def instance_records(item: InstancedAccel) -> tuple[np.ndarray, np.ndarray]:
    """`Instance` records, and (copies, 2, 3) world bounds."""
    tree, count = item.tree, len(item.matrices)
    to_world = item.matrices @ tree.grid.to_world
    linear, root_cell = to_world[:, :3, :3], tree.root_cell
    records = new_records("Instance", count)
    records["to_world"] = linear.reshape(-1, 9)
    records["to_grid"] = inverses(linear).reshape(-1, 9)
    records["corner"] = linear @ root_cell + to_world[:, :3, 3]
    records["low"], records["high"] = tree.bounds - root_cell
    records["root"], records["root_shift"] = tree.root, tree.root_shift
    records["root_paint"], records["visibility"] = tree.root_paint, item.visibility
    records["object"] = -1
    if item.first_object is not None:
        records["object"] = item.first_object + np.arange(count, dtype=np.int64)
    return records, transformed_boxes(tree.bounds, to_world)
