"""All that one finished update of a scene has left."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..structures.tree import VoxelTree
from .brick_models import Wanted
from .description import VoxelObject
from .jobs import Job
from .layers import LayerStack
from .merged_chunks import MergedChunks

WORLD_GRID = b""
"""Stands for the signature of all bodies on it together."""


@dataclass(frozen=True)
class Build:
    """Dictionaries are by signature."""

    jobs: dict[bytes, Job] = field(default_factory=dict)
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
        grounds = {key: merged.ground for key, merged in self.merged.items() if merged.members}
        wanted = [Wanted(ground, key, has_own_materials=False) for key, ground in grounds.items()]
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
            and list(self.jobs) == list(old.jobs)
            and all(
                np.array_equal(job.placements, np.asarray(other.placements))
                and np.array_equal(job.object_indices, other.object_indices)
                for job, other in zip(self.jobs.values(), old.jobs.values(), strict=True)
                if job.placements is not None
            )
        )

    def is_same(self, old: "Build") -> bool:
        digests = ([item.digest for item in build.objects] for build in (self, old))
        return self.has_same_bodies(old) and next(digests) == next(digests)
