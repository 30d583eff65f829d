"""The world grid as a stack of trees, each built over the one below (Pan 2021).

Static bodies lie lowest, then bodies that have moved but now rest, then those that just moved. A
change rebuilds its own layer and those above, and only reads those below.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from ..structures.tree import VoxelTree
from .tasks import VoxelizeTask


class MotionHistory:
    """Sorts bodies into layers by what changed, whatever the cause of the change."""

    def __init__(self) -> None:
        self._voxel_keys: dict[Hashable, bytes] = {}
        self._has_moved: set[Hashable] = set()

    def sort(self, tasks: Sequence[VoxelizeTask]) -> list[frozenset[bytes]]:
        """The voxel keys in the static, the resting and the moving layer."""
        voxel_keys: dict[Hashable, bytes] = {(t.body.key, t.level): t.voxel_key for t in tasks}
        changed = {key for key, value in voxel_keys.items() if self._voxel_keys.get(key) != value}
        if len(changed) == len(voxel_keys):  # Another scene or voxel size: history says nothing.
            self._has_moved.clear()
        else:
            self._has_moved = (self._has_moved & voxel_keys.keys()) | changed
        self._voxel_keys = voxel_keys

        layers: list[set[bytes]] = [set(), set(), set()]
        for task in tasks:
            body, key = task.body, (task.body.key, task.level)
            may_move = body.is_animated or key in self._has_moved
            is_dynamic = body.motion == "dynamic" or (body.motion == "auto" and may_move)
            layers[is_dynamic * (1 + (key in changed))].add(task.voxel_key)
        return [frozenset(layer) for layer in layers]


@dataclass(frozen=True, eq=False)
class _Layer:
    members: frozenset[bytes]
    tree: VoxelTree | None
    """None if the layer's bodies have no voxels."""


@dataclass(frozen=True)
class LayerStack:
    layers: tuple[_Layer, ...] = ()

    @property
    def trees(self) -> list[VoxelTree]:
        """The layers' trees, lowest first. The last holds everything."""
        return [layer.tree for layer in self.layers if layer.tree]

    def updated(
        self,
        target: Sequence[frozenset[bytes]],
        build: Callable[[frozenset[bytes], VoxelTree | None], VoxelTree | None],
    ) -> "LayerStack":
        """Returns a stack of the `target` layers, which shares the lowest unchanged ones.

        `build` gets a layer's members and the tree below.
        """
        target, present = [members for members in target if members], self.layers
        has_same_base = [layer.members for layer in present[:1]] == target[:1]
        has_same_members = frozenset().union(*target) == frozenset().union(
            *(layer.members for layer in present)
        )
        if has_same_members and (has_same_base or len(target) == 1):
            return self  # What has just stopped stays where it is until something else moves.
        kept = 0
        while kept < min(len(present), len(target)) and present[kept].members == target[kept]:
            kept += 1
        stack = LayerStack(present[:kept])
        for members in target[kept:]:
            below = stack.trees[-1] if stack.trees else None
            stack = LayerStack((*stack.layers, _Layer(members, build(members, below))))
        return stack
