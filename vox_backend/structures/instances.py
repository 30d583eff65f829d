"""The instance table: all places where accels are shown, for kernels/structures/instances.h."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..description.rays import ALL_RAYS
from ..devices.base import new_records
from ..devices.cpu import host
from ..kernels.source import dtype_of, enum
from ..voxels.runs import host_starts
from .accel import Accel

INSTANCE_LIMIT = 4_000_000
"""A walk keeps its instance and its ray's slot in one 32-bit word."""
_BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class InstancedAccel:
    """An acceleration structure, and the places where it is shown in one way."""

    accel: Accel
    poses: np.ndarray
    """(copies, keys, 4, 4), from the space of the accel's grid to the world.

    The keys are evenly spaced while the shutter is open. The middle one is invertible.
    """
    visibility: int = ALL_RAYS
    first_object: int | None = None
    """The object of the first copy. None if the voxels name their objects."""
    object_step: int = 1
    """1 if each copy is an object of its own, and 0 if all are one."""
    is_world_grid: bool = False
    hole: np.ndarray | None = None
    """In a world grid: (2, 3) cells without voxels, round the holes of all grids before it."""
    shape: int = 0
    half_side: float = 0.5
    ids: np.ndarray | int = 0
    """What names each copy from frame to frame."""
    colors: np.ndarray | int = 0


class InstanceTable:
    """The records of some accels' instances, after `unused` empty ones, and their prototypes."""

    def __init__(self, items: Sequence[InstancedAccel], unused: int = 0) -> None:
        counts = np.array([len(item.poses) for item in items], np.int64)
        self.starts = starts = unused + host_starts(counts)
        """The first instance of each item, and then the number of all."""
        first_prototype = (int(starts[-1]) + 1) // 2
        self.records = _aligned_records(2 * (first_prototype + len(items) + 1))
        instances = self.records[unused : starts[-1]]
        self.prototypes = prototypes_in(self.records, first_prototype + 1)
        frames = _describe(self.prototypes, items, starts[:-1])
        owners = np.arange(len(items), dtype=np.int32).repeat(counts)
        self.records["prototype"][:unused] = first_prototype
        instances["prototype"] = owners + np.int32(first_prototype + 1)
        for item, first, end in zip(items, starts.tolist(), starts[1:].tolist(), strict=False):
            self.records["id"][first:end], self.records["color"][first:end] = item.ids, item.colors

        self.boxes = _empty_boxes(len(instances))
        """(instances, 2, 3) float32 in world space, round all that each passes."""
        middles = [item.poses[:, item.poses.shape[1] // 2] for item in items]
        _place(middles, owners, frames, self.boxes, instances=instances)
        alone = np.flatnonzero(counts == 1)
        poses, boxes = new_records("Pose", len(alone)), _empty_boxes(len(alone))
        _place([middles[row] for row in alone], alone.astype(np.int32), frames, boxes, poses=poses)
        self.prototypes["to_world"][alone] = poses["to_world"]
        self.prototypes["is_shared"] = counts > 1

        trails = [item.poses for item in items if item.poses.shape[1] > 1]
        self.segments = trails[0].shape[1] - 1 if trails else 0
        moves = np.array([item.poses.shape[1] > 1 for item in items], bool)
        rows, keys = np.flatnonzero(moves[owners]), self.segments + 1
        self.poses = new_records("Pose", 1 + len(rows) * keys)
        """The first is unused, as 0 marks an instance that stands still."""
        instances["first_pose"][rows] = np.arange(1, len(self.poses), keys, dtype=np.int64)
        poses, boxes = new_records("Pose", len(rows)), self.boxes[rows]
        for key in range(keys):
            _place([trail[:, key] for trail in trails], owners[rows], frames, boxes, poses=poses)
            self.poses[1 + key :: keys] = poses
        self.boxes[rows] = boxes


def prototypes_in(records: np.ndarray, first: int) -> np.ndarray:
    """The prototypes at the end of an instance table, from that one on."""
    return records[2 * first :].view(dtype_of("Prototype"))


def _aligned_records(count: int) -> np.ndarray:
    """Instances that each lie in one cache line."""
    size = dtype_of("Instance").itemsize
    memory = np.zeros((count + 1) * size, np.uint8)
    return memory[-memory.ctypes.data % size :][: count * size].view(dtype_of("Instance"))


def _empty_boxes(count: int) -> np.ndarray:
    return np.tile(np.array([[np.inf] * 3, [-np.inf] * 3], np.float32), (count, 1, 1))


def _describe(
    prototypes: np.ndarray, items: Sequence[InstancedAccel], firsts: np.ndarray
) -> np.ndarray:
    """Fills in the prototypes, and returns the frames that `place_instances` takes."""

    def table(values: Any, *shape: int, dtype: Any = np.int64) -> np.ndarray:
        return np.array(values, dtype).reshape(-1, *shape)

    accels = [item.accel for item in items]
    root_cells = table([accel.root_cell for accel in accels], 3)
    bounds = table([accel.bounds for accel in accels], 2, 3, dtype=float) - root_cells[:, None]
    prototypes["low"], prototypes["high"] = bounds.swapaxes(0, 1)
    prototypes["root_cell"] = root_cells
    for name in ("root", "root_paint", "root_shift"):
        prototypes[name] = table([getattr(accel, name) for accel in accels])
    prototypes["kind"] = table([enum("AccelKind")[accel.kind] for accel in accels])
    for name in ("visibility", "shape", "half_side"):
        prototypes[name] = table([getattr(item, name) for item in items], dtype=float)
    objects = table([-1 if item.first_object is None else item.first_object for item in items])
    prototypes["object_step"] = steps = table([item.object_step for item in items]) * (objects >= 0)
    prototypes["object"] = objects - steps * firsts
    grids = table([(*accel.grid.origin, accel.grid.voxel_size) for accel in accels], 4, dtype=float)
    grids[:, :3] += root_cells * grids[:, 3:]
    return np.hstack([grids, bounds.reshape(-1, 6)])


def _place(
    matrices: Sequence[np.ndarray],
    owners: np.ndarray,
    frames: np.ndarray,
    boxes: np.ndarray,
    **records: np.ndarray,
) -> None:
    """Writes the `instances` or the `poses` for runs of (n, 4, 4) matrices."""
    first = 0
    for block in _in_blocks(matrices):
        rows, first = slice(first, first + len(block)), first + len(block)
        wanted = {name: host().upload_records(table[rows]) for name, table in records.items()}
        host().launch(
            "place_instances",
            len(block),
            matrices=block,
            owners=owners[rows],
            frames=frames,
            boxes=boxes[rows],
            **{"instances": None, "poses": None} | wanted,
        )


def _in_blocks(matrices: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yields (n, 3, 4) float64: short runs joined, and long ones in parts that fit the cache."""
    held, count = list[np.ndarray](), 0
    for part in (run[i : i + _BLOCK, :3] for run in matrices for i in range(0, len(run), _BLOCK)):
        held.append(part)
        if (count := count + len(part)) >= _BLOCK:
            yield np.ascontiguousarray(np.concatenate(held, dtype=float))
            held, count = [], 0
    if held:
        yield np.ascontiguousarray(np.concatenate(held, dtype=float))
