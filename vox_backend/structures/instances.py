"""The instance table and the BVHs over it: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.geometry import inverses, transformed_boxes
from ..description.rays import ALL_RAYS, CAMERA, CATCHER
from ..description.structure import Structure
from ..devices.base import Array, Device, new_records
from ..kernels.source import dtype_of, enum
from ..voxels.pool import Pool
from ..voxels.runs import host_starts
from .accel import Accel
from .bvh import build_bvh
from .outer_grids import MOST_OUTER_GRIDS, outer_grid_arguments
from .skip_boxes import skip_box_arguments
from .tree import VoxelTree

INSTANCE_LIMIT = 4_000_000
"""A walk keeps its instance and its ray's slot in one 32-bit word."""
_BLOCK = 4096
_KINDS_OF_TREE = {
    "brickmap_tree": ["BRICKMAP"],
    "mesh_tree": ["TRIANGLES"],
    "tree": ["OCTREE", "DAG"],
}


@dataclass(frozen=True, eq=False)
class InstancedAccel:
    """An acceleration structure, and all places where it is shown."""

    accel: Accel
    poses: np.ndarray
    """(copies, keys, 4, 4), from the space of the accel's grid to the world.

    The keys are evenly spaced while the shutter is open. The middle one is invertible.
    """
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
    colors: np.ndarray | int = 0


class InstanceTable:
    """The records of some accels' instances, after `unused` empty ones.

    All accels are worked on together, in blocks of instances whose arrays stay in the CPU's cache.
    """

    def __init__(self, items: Sequence[InstancedAccel], unused: int = 0) -> None:
        self.counts = counts = np.array([len(item.poses) for item in items], np.int64)
        accels, owners = [item.accel for item in items], np.arange(len(items), dtype=np.int64)
        owners = owners.repeat(counts)

        def of_accels(values: Any, *shape: int, dtype: Any = np.int64) -> np.ndarray:
            return np.array(values, dtype).reshape(-1, *shape)

        def of_copies(name: str) -> np.ndarray:
            values = (getattr(item, name) for item in items)
            parts = [v if np.ndim(v) else [v] * n for v, n in zip(values, counts, strict=True)]
            return np.concatenate([np.empty(0, np.int64), *parts])

        root_cells = of_accels([accel.root_cell for accel in accels], 3)
        bounds = of_accels([accel.bounds for accel in accels], 2, 3, dtype=float)
        bounds -= root_cells[:, None]
        grids = of_accels([(*a.grid.origin, a.grid.voxel_size) for a in accels], 4, dtype=float)
        corners, sizes = grids[:, :3] + root_cells * grids[:, 3:], grids[:, 3, None, None]
        shared = new_records("Instance", len(accels))
        shared["low"], shared["high"], shared["root_cell"] = *bounds.swapaxes(0, 1), root_cells
        for name in ("root", "root_paint"):
            shared[name] = of_accels([getattr(accel, name) for accel in accels])
        shared["form"] = of_accels([a.root_shift | enum("AccelKind")[a.kind] << 8 for a in accels])
        self.records = np.insert(shared, 0, new_records("Instance", 1)).repeat([unused, *counts])
        records = self.records[unused:]

        def from_root(matrices: np.ndarray, rows: Any) -> np.ndarray:
            linear, chosen = matrices[:, :3, :3], owners[rows]
            origins = np.einsum("nij,nj->ni", linear, corners[chosen]) + matrices[:, :3, 3]
            return np.concatenate([linear * sizes[chosen], origins[..., None]], axis=2)

        middles = np.concatenate(
            [np.empty((0, 3, 4)), *(i.poses[:, i.poses.shape[1] // 2, :3] for i in items)]
        )
        self.boxes = np.empty((len(records), 2, 3))
        """(instances, 2, 3) in world space, round all that each passes."""
        for block in (slice(first, first + _BLOCK) for first in range(0, len(records), _BLOCK)):
            to_world, placed = from_root(middles[block], block), records[block]
            self.boxes[block] = transformed_boxes(bounds[owners[block]], to_world)
            placed["to_world"], placed["corner"] = (
                to_world[..., :3].reshape(-1, 9),
                to_world[..., 3],
            )
            placed["to_grid"] = inverses(to_world[..., :3]).reshape(-1, 9)
        records["visibility"], records["color"] = of_copies("visibility"), of_copies("colors")
        records["form"] |= of_copies("shapes").astype(np.int32) << 16
        records["half_side"] = of_copies("half_sides")
        records["id"] = of_copies("ids") & 0x7FFFFFFF
        firsts = of_accels([-1 if i.first_object is None else i.first_object for i in items])
        places = np.arange(len(records), dtype=np.int64) - host_starts(counts)[owners]
        records["object"] = np.where(firsts[owners] < 0, -1, firsts[owners] + places)

        rows = np.flatnonzero(of_accels([item.poses.shape[1] for item in items])[owners] > 1)
        trails = [item.poses for item in items if item.poses.shape[1] > 1]
        self.segments = keys = trails[0].shape[1] - 1 if trails else 0
        self.poses = new_records("Pose", 1 + len(rows) * (keys + 1))
        """The first is unused, as 0 marks an instance that stands still."""
        records["first_pose"][rows] = np.arange(1, len(self.poses), keys + 1, dtype=np.int64)
        for key, matrices in enumerate(np.concatenate(trails).swapaxes(0, 1) if trails else ()):
            moved, poses = from_root(matrices, rows), self.poses[1 + key :: keys + 1]
            poses["to_world"], poses["origin"] = moved[:, :, :3].reshape(-1, 9), moved[..., 3]
            low, high = transformed_boxes(bounds[owners[rows]], moved).swapaxes(0, 1)
            self.boxes[rows, 0] = np.minimum(self.boxes[rows, 0], low)
            self.boxes[rows, 1] = np.maximum(self.boxes[rows, 1], high)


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
        listed = InstanceTable([world, *others] if world else others, unused=0 if world else 1)
        table = listed.records
        poses = device.upload_records(listed.poses) if listed.segments else None
        self.motion = {"poses": poses, "segments": listed.segments}
        """The `Motion` struct."""
        kinds, shapes = table["form"] >> 8 & 255, table["form"] >> 16
        self.instances, self.has_shapes = device.upload_records(table), bool(shapes.any())
        outer = [(grid.accel, grid.hole) for grid in others if grid.is_world_grid][
            :MOST_OUTER_GRIDS
        ]
        first_leads = (
            not world and not outer and bool(others) and others[0].poses.shape[:2] == (1, 1)
        )
        first_leads = first_leads and others[0].accel.kind == structure.upper()
        boxes = listed.boxes[1 if world else 0 :]
        trees = _trees_by_kind(device, kinds[1:], boxes, len(outer) + first_leads)
        is_mesh = kinds == enum("AccelKind")["TRIANGLES"]
        covered = world.accel if world and isinstance(world.accel, VoxelTree) else None
        self._searches = trees | {
            "mesh_visibility": np.bitwise_or.reduce(table["visibility"][is_mesh]),
            "skip_boxes": skip_box_arguments(covered, world_parts),
            "outer": outer_grid_arguments(device, outer),
            "lead": 0 if world else 1 if first_leads else -1,
        }
        self._accel = {
            "instances": self.instances,
            "motion": self.motion,
            "structure": enum("AccelKind")[structure.upper()],
            "has_brickmaps": bool((kinds == enum("AccelKind")["BRICKMAP"]).any()),
            "has_clear_voxels": has_clear_voxels,
            "has_several_glasses": has_several_glasses,
            "has_sparse_voxels": has_sparse_voxels,
            "has_emissive_voxels": has_emissive_voxels,
            "has_shapes": self.has_shapes,
        }
        self.nbytes = int(table.nbytes + listed.poses.nbytes) + 64 * sum(
            tree["first_leaf"] for tree in trees.values()
        )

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

    def trace(self, origins: Array, directions: Array, stamp: int = 0, **more: Any) -> Array:
        """Returns the distances of rays to the voxels. `more` are optional `TraceRays` fields."""
        device, unset = self.pool.device, ("max_distances", "cells", "attributes", "requests")
        distances = device.xp.empty(len(origins), np.float32)
        device.launch(
            "trace_rays",
            len(origins),
            geometry=self.arguments(stamp=stamp),
            origins=origins,
            directions=directions,
            distances=distances,
            **dict.fromkeys(unset) | {"root_cell": (0, 0, 0)} | more,
        )
        return distances


def _trees_by_kind(
    device: Device, kinds: np.ndarray, boxes: np.ndarray, unsearched: int
) -> dict[str, dict[str, Any]]:
    """A BVH for each kind of walk, over the instances from 1 on, less the first `unsearched`."""
    trees = {}
    for name, walked in _KINDS_OF_TREE.items():
        rows = np.flatnonzero(np.isin(kinds, [enum("AccelKind")[kind] for kind in walked]))
        rows = rows[rows >= unsearched]
        trees[name] = build_bvh(device, boxes[rows], rows + 1)[0]
    return trees
