"""The instance table and the BVHs over it: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.geometry import inverses, transformed_boxes
from ..description.rays import ALL_RAYS, CAMERA, CATCHER
from ..description.settings import Structure
from ..devices.base import Array, Device, new_records
from ..kernels.source import dtype_of, enum
from ..voxels.pool import Pool
from .accel import Accel
from .bvh import build_bvh
from .outer_grids import MOST_OUTER_GRIDS, outer_grid_arguments
from .skip_boxes import skip_box_arguments
from .tree import VoxelTree

INSTANCE_LIMIT = 4_000_000
"""A walk keeps its instance and its ray's slot in one 32-bit word."""
_TREE_OF_KIND = {
    "BRICKMAP": "brickmap_tree",
    "TRIANGLES": "mesh_tree",
    "OCTREE": "tree",
    "DAG": "tree",
}


@dataclass(frozen=True, eq=False)
class InstancedAccel:
    """An acceleration structure, and all places where it is shown."""

    accel: Accel
    matrices: np.ndarray
    """(copies, 4, 4), invertible, from the space of the accel's grid to the world."""
    visibility: np.ndarray | int = ALL_RAYS
    first_object: int | None = None
    """The object of the first copy, which the others follow. None if voxels name their objects."""
    is_world_grid: bool = False
    hole: np.ndarray | None = None
    """In a world grid: (2, 3) cells without voxels, round the holes of all grids before it."""
    shapes: np.ndarray | int = 0
    half_sides: np.ndarray | float = 0.5
    ids: np.ndarray | int = 0
    """What names each copy from frame to frame."""

    @property
    def boxes(self) -> np.ndarray:
        """(copies, 2, 3) in world space."""
        return transformed_boxes(self.accel.bounds, self.matrices @ self.accel.grid.to_world)


class Geometry:
    """A scene's instances on the device. `world` is instance 0, and the copies of `others` follow.

    World grids come first among the others. `world_parts`, if given, are (2, 3) boxes of cells
    that hold all voxels of `world`.
    """

    def __init__(
        self,
        pool: Pool,
        structure: Structure,
        world: InstancedAccel | None,
        others: Sequence[InstancedAccel] = (),
        *,
        world_parts: Sequence[np.ndarray] = (),
        has_clear_voxels: bool = False,
        has_several_glasses: bool = False,
        has_sparse_voxels: bool = False,
        has_emissive_voxels: bool = False,
    ) -> None:
        self.pool, device = pool, pool.device
        self.is_all_bricks = structure == "brickmap"
        records = [instance_records(world) if world else new_records("Instance", 1)]
        table = np.concatenate(records + [instance_records(item) for item in others])
        self.instances, self.has_shapes = device.upload_records(table), bool(table["shape"].any())
        outer = [(grid.accel, grid.hole) for grid in others if grid.is_world_grid][
            :MOST_OUTER_GRIDS
        ]
        first_leads = not world and not outer and bool(others) and len(others[0].matrices) == 1
        first_leads = first_leads and others[0].accel.kind == structure.upper()
        trees = _trees_by_kind(device, others, unsearched=len(outer) + first_leads)
        is_mesh = table["kind"] == enum("AccelKind")["TRIANGLES"]
        covered = world.accel if world and isinstance(world.accel, VoxelTree) else None
        self._searches = trees | {
            "mesh_visibility": np.bitwise_or.reduce(table["visibility"][is_mesh]),
            "skip_boxes": skip_box_arguments(covered, world_parts),
            "outer": outer_grid_arguments(device, outer),
            "lead": 0 if world else 1 if first_leads else -1,
        }
        self._accel = {
            "instances": self.instances,
            "structure": enum("AccelKind")[structure.upper()],
            "has_brickmaps": bool((table["kind"] == enum("AccelKind")["BRICKMAP"]).any()),
            "has_clear_voxels": has_clear_voxels,
            "has_several_glasses": has_several_glasses,
            "has_sparse_voxels": has_sparse_voxels,
            "has_emissive_voxels": has_emissive_voxels,
            "has_shapes": self.has_shapes,
        }
        self.nbytes = int(table.nbytes) + 64 * sum(tree["first_leaf"] for tree in trees.values())

    @cached_property
    def catcher_instances(self) -> Array:
        """The table of instances, in which only camera rays see what is no shadow catcher."""
        device = self.pool.device
        records = device.download(self.instances).view(dtype_of("Instance"))[:, 0].copy()
        records["visibility"][records["visibility"] & CATCHER == 0] &= CAMERA
        return device.upload_records(records)

    def arguments(self, **streaming: Any) -> dict[str, Any]:
        """The `Geometry` struct. The fields of `Streaming` are zero unless given."""
        arrays = ("nodes", "averages", "attributes", "dag", "words", "materials")
        unset = {"eye": (0, 0, 0), "width": 0, "spread": 0, "prefers_loaded": False, "stamp": 0}
        accel = {name: getattr(self.pool, name) for name in arrays} | self._accel
        accel["streaming"] = unset | streaming
        return self._searches | {"accel": accel}


def _trees_by_kind(
    device: Device, items: Sequence[InstancedAccel], unsearched: int
) -> dict[str, dict[str, Any]]:
    """A BVH for each kind of walk. Rays enter the first `unsearched` items without a search."""
    boxes = {name: [np.empty((0, 2, 3))] for name in _TREE_OF_KIND.values()}
    numbers = {name: [np.empty(0, np.int64)] for name in boxes}
    first = 1 + unsearched
    for item in items[unsearched:]:
        name = _TREE_OF_KIND[item.accel.kind]
        boxes[name].append(item.boxes)
        numbers[name].append(np.arange(first, first := first + len(item.matrices), dtype=np.int64))
    return {
        name: build_bvh(device, np.concatenate(boxes[name]), np.concatenate(numbers[name]))[0]
        for name in boxes
    }


def instance_records(item: InstancedAccel) -> np.ndarray:
    accel, count = item.accel, len(item.matrices)
    to_world = item.matrices @ accel.grid.to_world
    linear, root_cell = to_world[:, :3, :3], accel.root_cell
    records = new_records("Instance", count)
    records["to_world"] = linear.reshape(-1, 9)
    records["to_grid"] = inverses(linear).reshape(-1, 9)
    records["corner"] = linear @ root_cell + to_world[:, :3, 3]
    records["low"], records["high"] = accel.bounds - root_cell
    records["root"], records["root_shift"] = accel.root, accel.root_shift
    records["root_paint"], records["visibility"] = accel.root_paint, item.visibility
    records["shape"], records["half_side"] = item.shapes, item.half_sides
    records["root_cell"] = root_cell
    records["kind"], records["id"] = enum("AccelKind")[accel.kind], item.ids & 0x7FFFFFFF
    records["object"] = -1
    if item.first_object is not None:
        records["object"] = item.first_object + np.arange(count, dtype=np.int64)
    return records
