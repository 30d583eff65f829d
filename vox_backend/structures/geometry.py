"""The geometry that kernels trace: the instance table, and the BVHs over it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..description.rays import CAMERA, CATCHER
from ..description.structure import Structure
from ..devices.base import Array, Device
from ..kernels.source import dtype_of, enum
from ..voxels.pool import Pool
from .bvh import build_bvh, build_wide_bvh
from .instances import InstancedAccel, InstanceTable, prototypes_in
from .outer_grids import MOST_OUTER_GRIDS, outer_grid_arguments
from .skip_boxes import skip_box_arguments
from .tree import VoxelTree

_BVH_BYTES = 36  # For each instance.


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
        table, prototypes = listed.records, listed.prototypes
        self._first_prototype = len(table) // 2 - len(prototypes)
        poses = device.upload_records(listed.poses) if listed.segments else None
        self.motion = {"poses": poses, "segments": listed.segments}
        """The `Motion` struct."""
        kinds, shapes = prototypes["kind"], prototypes["shape"]
        self.instances, self.has_shapes = device.upload_records(table), bool(shapes.any())
        outer = [(grid.accel, grid.hole) for grid in others if grid.is_world_grid]
        del outer[MOST_OUTER_GRIDS:]
        # Without a world grid, a lone instance that stands still is walked first in its place.
        first = others[0] if others and not world and not outer else None
        first_leads = bool(
            first and first.poses.shape[:2] == (1, 1) and first.accel.kind == structure.upper()
        )
        trees = _trees_by_kind(device, listed, 1 + len(outer) + first_leads)
        is_mesh = kinds == enum("AccelKind")["TRIANGLES"]
        covered = world.accel if world and isinstance(world.accel, VoxelTree) else None
        self._searches = trees | {
            "mesh_visibility": np.bitwise_or.reduce(prototypes["visibility"][is_mesh]),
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
        self.nbytes = int(table.nbytes + listed.poses.nbytes) + _BVH_BYTES * len(listed.boxes)

    @cached_property
    def catcher_instances(self) -> Array:
        """The table of instances, in which only camera rays see what is no shadow catcher."""
        device = self.pool.device
        records = device.download(self.instances).view(dtype_of("Instance"))[:, 0].copy()
        visibility = prototypes_in(records, self._first_prototype)["visibility"]
        visibility[visibility & CATCHER == 0] &= CAMERA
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


def _trees_by_kind(device: Device, table: InstanceTable, first: int) -> dict[str, dict[str, Any]]:
    """A BVH for each kind of walk, over the instances from `first` on."""

    def members(*kinds: str) -> tuple[np.ndarray, np.ndarray]:
        is_walked = np.isin(table.prototypes["kind"], [enum("AccelKind")[kind] for kind in kinds])
        numbers = np.arange(table.starts[0], table.starts[-1], dtype=np.int32)
        is_member = is_walked.repeat(np.diff(table.starts)) & (numbers >= first)
        if is_member.all():
            return table.boxes, numbers
        return table.boxes[is_member], numbers[is_member]

    return {
        "tree": build_wide_bvh(device, *members("OCTREE", "DAG")),
        "brickmap_tree": build_wide_bvh(device, *members("BRICKMAP")),
        "mesh_tree": build_bvh(device, *members("TRIANGLES"))[0],
    }
