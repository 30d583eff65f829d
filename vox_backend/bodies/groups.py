"""Groups tasks by the structure that will hold their voxels."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..base.geometry import determinants
from ..description import rays
from ..motion.attach import Attached
from .instances import Instances, visibility_of
from .tasks import VoxelizeTask

_BONES_PER_PIECE = 1 << 16


@dataclass(frozen=True, eq=False)
class Group:
    """Tasks whose voxels are merged into one structure, and where that is shown."""

    tasks: list[VoxelizeTask]
    instances: Instances
    is_world_grid: bool = False
    bone: int | None = None
    """The structure holds only this bone's share of each task's voxels."""


class _Merging(NamedTuple):
    """Bodies on one grid share a structure only if all these fields are equal.

    A body that some rays do not see would otherwise take cells from its neighbours.
    """

    level: int
    own_size: float
    hidden_from: int
    visibility: int
    shape: int
    is_shaped_glass: bool

    @staticmethod
    def of(task: VoxelizeTask) -> "_Merging":
        mask, size = visibility_of(task.body.visibility, task.emits), task.body.style.voxel_size
        hidden_from = (~mask & rays.ALL_RAYS).bit_count()
        is_glass = task.has_glass and task.shape > 0
        return _Merging(task.level, size, hidden_from, mask, task.shape, is_glass)


def world_grids(tasks: Iterable[VoxelizeTask]) -> dict[bytes, Group]:
    """The world grids, with the finest one that most rays see first."""
    merged: dict[_Merging, list[VoxelizeTask]] = defaultdict(list)
    for task in tasks:
        merged[_Merging.of(task)].append(task)
    return {
        repr(key).encode(): Group(
            merged[key], Instances.one(repr(key), key.visibility, key.shape), True
        )
        for key in sorted(merged)
    }


def own_grids(items: Sequence[Attached], tasks: Sequence[VoxelizeTask]) -> dict[bytes, Group]:
    """The structures of attached bodies, each of which has its task."""
    shared: dict[bytes, list[tuple[Attached, VoxelizeTask]]] = defaultdict(list)
    merged: dict[Hashable, list[tuple[Attached, VoxelizeTask]]] = defaultdict(list)
    for item, task in zip(items, tasks, strict=True):
        if task.is_instanced:
            shared[task.voxel_key].append((item, task))
        else:
            key = item.assembly or item, item.voxel_size, _Merging.of(task), bool(item.joints)
            merged[key].append((item, task))
    groups = [group for pairs in shared.values() for group in _shared(pairs)]
    groups += [group for pairs in merged.values() for group in _merged(pairs)]
    return {
        b"%b%r" % (min(task.voxel_key for task in group.tasks), group.bone): group
        for group in groups
    }


def _bones_of(item: Attached) -> Sequence[int | None]:
    return item.joints.bones if item.joints else [None]


def _shared(pairs: Sequence[tuple[Attached, VoxelizeTask]]) -> Iterator[Group]:
    """Yields the structures of one task, whose instances are the copies of several bodies."""
    items, task = [item for item, _ in pairs], pairs[0][1]
    bodies, shapes = [item.body for item in items], [task.shape] * len(items)
    masks = [visibility_of(body.visibility, task.emits) for body in bodies]
    for bone in _bones_of(items[0]):
        poses = [item.poses(bone) for item in items]
        shown = [_is_shown(each) for each in poses]
        if any(each.any() for each in shown):
            parts = [item.piece * _BONES_PER_PIECE + (bone or 0) for item in items]
            kept = [body.with_copies(mask) for body, mask in zip(bodies, shown, strict=True)]
            poses = [each[mask] for each, mask in zip(poses, shown, strict=True)]
            yield Group(
                [task], Instances.of(kept, poses, task.shaders, masks, shapes, parts), bone=bone
            )


def _merged(pairs: Sequence[tuple[Attached, VoxelizeTask]]) -> Iterator[Group]:
    """Yields the structures of bodies with one carrier. One that has left it gets its own."""
    by_bone: dict[int | None, list[tuple[np.ndarray, list[VoxelizeTask]]]] = defaultdict(list)
    for item, task in pairs:
        for bone in _bones_of(item):
            poses, known = item.poses(bone), by_bone[bone]
            alike = (tasks for other, tasks in known if _agree(poses, other, item.voxel_size))
            if (tasks := next(alike, None)) is None:
                known.append((poses, tasks := []))
            tasks.append(task)
    key = _Merging.of(pairs[0][1])
    for bone, listed in by_bone.items():
        for poses, tasks in listed:
            name = f"{min(task.body.name for task in tasks)} {pairs[0][0].piece} {bone}"
            if _is_shown(poses).all():
                yield Group(tasks, Instances.one(name, key.visibility, key.shape, poses), bone=bone)


def _agree(poses: np.ndarray, others: np.ndarray, voxel_size: float) -> bool:
    if poses.shape != others.shape:
        return False
    apart, places = np.abs(poses - others), np.abs(poses[..., 3]).max()
    return bool(
        apart[..., :3].max() < 1e-3 and apart[..., 3].max() < voxel_size / 8 + 1e-6 * places
    )


def _is_shown(poses: np.ndarray) -> np.ndarray:
    """(copies,) bool. A bone of scale 0 hides its voxels."""
    return np.asarray(np.abs(determinants(poses[:, poses.shape[1] // 2, :3, :3])) > 1e-24)
