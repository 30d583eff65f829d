"""Instances of acceleration structures: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.geometry import inverses, transformed_boxes
from ..description.rays import ALL_RAYS, BESIDE_MESHES, CAMERA, CATCHER
from ..description.settings import STRUCTURES, Structure
from ..devices.base import Array, Device, new_records
from ..kernels.source import dtype_of
from ..voxels.pool import Pool
from .brickmap import Brickmap
from .bvh import build_bvh
from .outer_grids import MOST_OUTER_GRIDS, outer_grid_arguments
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
    is_world_grid: bool = False
    hole: np.ndarray | None = None
    """In a world grid: (2, 3) cells without voxels, round the holes of all grids before it."""
    shapes: np.ndarray | int = 0
    half_sides: np.ndarray | float = 0.5
    name: int = 0
    """That of its first copy, for the light cache. It lasts while the scene changes."""

    @property
    def boxes(self) -> np.ndarray:
        """(copies, 2, 3) in world space."""
        return transformed_boxes(self.tree.bounds, self.matrices @ self.tree.grid.to_world)


class Geometry:
    """`world` is instance 0, and the copies of `others` follow in order, then those of `objects`.

    World grids come first among the others. Objects are brickmaps, whatever the structure is.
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
        has_sparse_voxels: bool = False,
        has_emissive_voxels: bool = False,
    ) -> None:
        self.pool, device = pool, pool.device
        self.is_all_bricks = structure == "brickmap"
        records = [instance_records(world) if world else new_records("Instance", 1)]
        records += [instance_records(item) for item in (*others, *objects)]
        instances = device.upload_records(table := np.concatenate(records))
        in_trees, in_bricks = ((), (*others, *objects)) if self.is_all_bricks else (others, objects)
        count = sum(len(item.matrices) for item in in_trees)
        outer = [(item.tree, item.hole) for item in others if item.is_world_grid][:MOST_OUTER_GRIDS]
        self._outer = outer_grid_arguments(device, outer)
        leads = int(not world and bool(others) and len(others[0].matrices) == 1 and not outer)
        self._lead = 0 if world else 1 if leads else -1
        skipped = (0, len(outer) + leads) if self.is_all_bricks else (len(outer) + leads, 0)
        trees = [
            _bvh_of(device, in_trees[skipped[0] :], 1 + skipped[0]),
            _bvh_of(device, in_bricks[skipped[1] :], 1 + count + skipped[1]),
        ]
        self._trees = dict(zip(("tree", "brickmap_tree"), trees, strict=True))
        covered = world.tree if world and isinstance(world.tree, VoxelTree) else None
        self._cover = skip_box_arguments(covered, world_parts)
        self._accel = {
            "instances": instances,
            "structure": STRUCTURES.index(structure),
            "first_brickmap": 0 if structure == "brickmap" else 1 + count,
            "has_clear_voxels": has_clear_voxels,
            "has_sparse_voxels": has_sparse_voxels,
            "has_emissive_voxels": has_emissive_voxels,
            "has_shapes": bool(table["shape"].any()),
        }
        self.nbytes = int(instances.nbytes) + 64 * sum(tree["first_leaf"] for tree in trees)

    @cached_property
    def catcher_instances(self) -> Array:
        """The table of instances, in which only camera rays see what is no shadow catcher."""
        device = self.pool.device
        records = device.download(self._accel["instances"]).view(dtype_of("Instance"))[:, 0].copy()
        records["visibility"][records["visibility"] & CATCHER == 0] &= CAMERA | BESIDE_MESHES
        return device.upload_records(records)

    def arguments(self, palette: Array | None = None, **streaming: Any) -> dict[str, Any]:
        """The `Geometry` struct. The fields of `Streaming` are zero unless given."""
        arrays = ("nodes", "averages", "attributes", "dag", "words", "materials")
        unset = {"eye": (0, 0, 0), "width": 0, "spread": 0, "prefers_loaded": False, "stamp": 0}
        accel = {name: getattr(self.pool, name) for name in arrays} | self._accel
        accel["streaming"], accel["palette"] = unset | streaming, palette
        return {
            "accel": accel,
            "skip_boxes": self._cover,
            "outer": self._outer,
            "lead": self._lead,
        } | self._trees


def _bvh_of(device: Device, items: Sequence[InstancedAccel], first: int) -> dict[str, Any]:
    """`first` is the number of the first instance."""
    boxes = [np.empty((0, 2, 3)), *(item.boxes for item in items)]
    return build_bvh(device, np.concatenate(boxes), first)[0]


def instance_records(item: InstancedAccel) -> np.ndarray:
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
    records["shape"], records["half_side"] = item.shapes, item.half_sides
    records["root_cell"] = root_cell
    records["name"] = (item.name + np.arange(count, dtype=np.int64)) & 0x7FFFFFFF
    records["object"] = -1
    if item.first_object is not None:
        records["object"] = item.first_object + np.arange(count, dtype=np.int64)
    return records
