"""The world grid as a stack of octrees, each built over the one below (Pan 2021).

Static bodies lie lowest, then bodies that have moved but now rest, then those that just moved. A
change rebuilds its own layer and those above, and only reads those below.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from ..structures.octree import Octree, build_octree
from ..structures.pool import Pool
from ..voxels.leaves import Leaves, merge
from .jobs import Job


class MotionHistory:
    """Sorts bodies into layers by what changed, whatever the cause of the change."""

    def __init__(self) -> None:
        self._signatures: dict[Hashable, bytes] = {}
        self._has_moved: set[Hashable] = set()

    def sort(self, jobs: Sequence[Job]) -> list[frozenset[bytes]]:
        """The signatures in the static, the resting and the moving layer."""
        signatures = {job.body.key: job.signature for job in jobs}
        changed = {key for key, value in signatures.items() if self._signatures.get(key) != value}
        if len(changed) == len(signatures):  # Another scene or voxel size: history says nothing.
            self._has_moved.clear()
        else:
            self._has_moved = (self._has_moved & signatures.keys()) | changed
        self._signatures = signatures

        layers: list[set[bytes]] = [set(), set(), set()]
        for job in jobs:
            body = job.body
            may_move = body.is_animated or body.key in self._has_moved
            is_dynamic = body.motion == "dynamic" or (body.motion == "auto" and may_move)
            layers[is_dynamic * (1 + (body.key in changed))].add(job.signature)
        return [frozenset(layer) for layer in layers]


@dataclass(frozen=True)
class _Layer:
    members: frozenset[bytes]
    tree: Octree | None
    """None if its bodies have no voxels."""


class LayerStack:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._layers: list[_Layer] = []

    @property
    def trees(self) -> list[Octree]:
        """Lowest first. The last holds everything."""
        return [layer.tree for layer in self._layers if layer.tree]

    @property
    def members(self) -> frozenset[bytes]:
        return frozenset().union(*(layer.members for layer in self._layers))

    def drop_outdated(self, wanted: Sequence[frozenset[bytes]]) -> list[frozenset[bytes]]:
        """Keeps the lowest layers that are as wanted, and returns the layers still to be built."""
        wanted = [members for members in wanted if members]
        has_same_base = [layer.members for layer in self._layers[:1]] == wanted[:1]
        if self.members == frozenset().union(*wanted) and (has_same_base or len(wanted) == 1):
            return []  # What has just stopped stays where it is until something else moves.
        kept = 0
        while kept < min(len(self._layers), len(wanted)):
            if self._layers[kept].members != wanted[kept]:
                break
            kept += 1
        for layer in reversed(self._layers[kept:]):
            if layer.tree:
                layer.tree.release()
        del self._layers[kept:]
        return wanted[kept:]

    def push(self, members: frozenset[bytes], leaves_of: Mapping[bytes, Leaves]) -> None:
        leaves = merge([leaves_of[member] for member in sorted(members)], self._pool.materials)
        below = self.trees[-1] if self.trees else None
        tree = build_octree(self._pool, leaves, below) if len(leaves.keys) else None
        self._layers.append(_Layer(members, tree))
