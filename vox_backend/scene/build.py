"""All that one finished update of a scene has left."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..description.scene import VoxelObject
from ..structures.tree import VoxelTree
from .brick_models import Wanted
from .layers import LayerStack
from .merged_chunks import MergedChunks
from .tasks import VoxelizeTask

WORLD_GRID = b""
"""Stands for the voxel key of all bodies on it together."""


@dataclass(frozen=True)
class Build:
    """Dictionaries are by voxel key."""

    tasks: dict[bytes, VoxelizeTask] = field(default_factory=dict)
    layers: LayerStack = field(default_factory=LayerStack)
    models: dict[bytes, VoxelTree | None] = field(default_factory=dict)
    merged: dict[bytes, MergedChunks] = field(default_factory=dict)
    """In place of those two, for a brickmap."""
    objects: tuple[VoxelObject, ...] = ()

    @property
    def trees(self) -> list[VoxelTree]:
        return [*self.layers.trees, *filter(None, self.models.values())]

    @cached_property
    def worlds(self) -> dict[bytes, Wanted]:
        """By digest."""
        sources = {key: merged.source for key, merged in self.merged.items() if merged.members}
        wanted = [Wanted(source, key, has_own_materials=False) for key, source in sources.items()]
        wanted += [Wanted(item.world, item.key) for item in self.objects]
        return {item.world.digest: item for item in wanted}

    @cached_property
    def object_groups(self) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        """By the digest of their world: the matrices and the index of all copies."""
        groups = defaultdict(list)
        for item in self.objects:
            matrices = item.shown_matrices
            groups[item.world.digest].append(
                (matrices, np.full(len(matrices), item.object_index, np.int64))
            )
        return {
            digest: (np.concatenate([m for m, _ in group]), np.concatenate([i for _, i in group]))
            for digest, group in groups.items()
        }

    def has_voxels(self, key: bytes) -> bool:
        return bool(self.merged[key].members if key in self.merged else self.models[key])

    def has_same_bodies(self, old: "Build") -> bool:
        return (
            self.layers is old.layers
            and list(self.tasks) == list(old.tasks)
            and all(
                np.array_equal(task.instances, np.asarray(other.instances))
                and np.array_equal(task.object_indices, other.object_indices)
                for task, other in zip(self.tasks.values(), old.tasks.values(), strict=True)
                if task.instances is not None
            )
        )

    def is_same(self, old: "Build") -> bool:
        digests = ([item.digest for item in build.objects] for build in (self, old))
        return self.has_same_bodies(old) and next(digests) == next(digests)
