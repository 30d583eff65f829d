"""Trees placed in the world: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..description.settings import STRUCTURES, Structure
from ..devices.base import Array, new_records
from ..geometry import inverses, transformed_boxes
from .brickmap import Brickmap
from .bvh import EMPTY_BVH, build_bvh
from .pool import Pool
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
    object_indices: np.ndarray | int = 0
    first_light: int | None = None
    """If the model emits, the light of its first copy; those of the others follow."""


class Geometry:
    """`world` is instance 0, and the copies of `models` follow in order, then those of `objects`.

    Objects are brickmaps, whatever the structure of the others, and have no mesh to show.
    `world_parts`, if given, are (2, 3) boxes of cells that hold all voxels of `world`.
    """

    def __init__(
        self,
        pool: Pool,
        structure: Structure,
        world: InstancedAccel | None,
        models: Sequence[InstancedAccel] = (),
        objects: Sequence[InstancedAccel] = (),
        *,
        world_parts: Sequence[np.ndarray] = (),
        has_clear_voxels: bool = False,
        has_glowing_voxels: bool = False,
    ) -> None:
        self.pool, self._has_world, device = pool, world is not None, pool.device
        self.is_all_bricks = structure == "brickmap"
        placed = [instance_records(model) for model in (*models, *objects)]
        records = [instance_records(world)[0] if world else new_records("Instance", 1)]
        instances = device.upload_records(np.concatenate(records + [part for part, _ in placed]))
        boxes = np.concatenate([np.empty((0, 2, 3)), *(part for _, part in placed)])
        count = sum(len(model.matrices) for model in models)
        self._objects = build_bvh(device, boxes[count:], first_item=1 + count)[0]
        if structure == "brickmap":
            trees = EMPTY_BVH, build_bvh(device, boxes, first_item=1)[0]
        else:
            trees = build_bvh(device, boxes[:count], first_item=1)[0], self._objects
        self._trees = dict(zip(("tree", "brickmap_tree"), trees, strict=True))
        covered = world.tree if world and isinstance(world.tree, VoxelTree) else None
        self._cover = skip_box_arguments(covered, world_parts)
        self._models = {
            "instances": instances,
            "structure": STRUCTURES.index(structure),
            "first_brickmap": 0 if structure == "brickmap" else 1 + count,
            "has_clear_voxels": has_clear_voxels,
            "has_glowing_voxels": has_glowing_voxels,
        }
        self.nbytes = int(instances.nbytes) + 64 * sum(tree["first_leaf"] for tree in trees)

    def arguments(self, palette: Array | None = None, **streaming: Any) -> dict[str, Any]:
        """The `Geometry` struct. The fields of `Streaming` are zero unless given."""
        arrays = ("nodes", "averages", "attributes", "words")
        unset = {"eye": (0, 0, 0), "width": 0, "spread": 0, "prefers_loaded": False, "stamp": 0}
        models = {name: getattr(self.pool, name) for name in arrays} | self._models
        models["streaming"], models["palette"] = unset | streaming, palette
        return {
            "accel": models,
            "skip_boxes": self._cover,
            "has_world": self._has_world,
        } | self._trees

    def objects_alone(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The same struct, with nothing else to hit."""
        return arguments | {
            "has_world": False,
            "tree": EMPTY_BVH,
            "brickmap_tree": self._objects,
        }


def instance_records(model: InstancedAccel) -> tuple[np.ndarray, np.ndarray]:
    """`Instance` records, and (copies, 2, 3) world bounds."""
    tree, count = model.tree, len(model.matrices)
    to_world = model.matrices @ tree.grid.to_world
    linear, root_cell = to_world[:, :3, :3], tree.root_cell
    records = new_records("Instance", count)
    records["to_world"] = linear.reshape(-1, 9)
    records["to_grid"] = inverses(linear).reshape(-1, 9)
    records["corner"] = linear @ root_cell + to_world[:, :3, 3]
    records["low"], records["high"] = tree.bounds - root_cell
    records["root"], records["root_shift"] = tree.root, tree.root_shift
    records["root_paint"], records["object_index"] = tree.root_paint, model.object_indices
    if model.first_light is not None:
        records["light"] = model.first_light + np.arange(count, dtype=np.int64)
    return records, transformed_boxes(tree.bounds, to_world)
