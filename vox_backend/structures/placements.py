"""Trees placed in the world: the geometry that kernels trace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import new_records
from ..geometry import inverses, transformed_boxes
from .box_tree import build_box_tree
from .pool import Pool
from .tree import STRUCTURES, Structure, VoxelTree

PLACEMENT_LIMIT = 4_000_000
"""A walk keeps its placement and its ray's slot in one 32-bit word."""


@dataclass(frozen=True, eq=False)
class PlacedModel:
    tree: VoxelTree
    matrices: np.ndarray
    """(copies, 4, 4), invertible, from the space of the tree's grid to the world."""
    object_indices: np.ndarray | int = 0
    first_light: int | None = None
    """If the model emits, the light of its first copy; those of the others follow."""


class Geometry:
    """`world` is placement 0. The copies of `models` follow in order."""

    def __init__(
        self,
        pool: Pool,
        structure: Structure,
        world: VoxelTree | None,
        models: Sequence[PlacedModel] = (),
        *,
        has_clear_voxels: bool = False,
        has_glowing_voxels: bool = False,
    ) -> None:
        self.pool = pool
        self._traits = {
            "structure": STRUCTURES.index(structure),
            "has_clear_voxels": has_clear_voxels,
            "has_glowing_voxels": has_glowing_voxels,
        }
        # A zeroed placement takes every direction to zero, so no ray enters it.
        first = _place(PlacedModel(world, np.eye(4)[None]))[0] if world else None
        placed = [_place(model) for model in models]
        records = [new_records("Placement", 1) if first is None else first]
        records += [part for part, _ in placed]
        self._placements = pool.device.upload_records(np.concatenate(records))
        boxes = np.concatenate([np.empty((0, 2, 3)), *(part for _, part in placed)])
        self._tree, _ = build_box_tree(pool.device, boxes, first_item=1)
        self.nbytes = int(self._placements.nbytes) + 64 * self._tree["first_leaf"]

    @property
    def arguments(self) -> dict[str, Any]:
        """The `Geometry` struct."""
        arrays = ("nodes", "averages", "attributes", "words")
        models = {name: getattr(self.pool, name) for name in arrays} | self._traits
        return {"models": models | {"placements": self._placements}, "tree": self._tree}


def _place(model: PlacedModel) -> tuple[np.ndarray, np.ndarray]:
    """`Placement` records, and (copies, 2, 3) world bounds."""
    tree, count = model.tree, len(model.matrices)
    to_world = model.matrices @ tree.grid.to_world
    linear, root_cell = to_world[:, :3, :3], tree.root_cell
    records = new_records("Placement", count)
    records["to_world"] = linear.reshape(-1, 9)
    records["to_grid"] = inverses(linear).reshape(-1, 9)
    records["corner"] = linear @ root_cell + to_world[:, :3, 3]
    records["low"], records["high"] = tree.bounds - root_cell
    records["root"], records["root_shift"] = tree.root, 2 * tree.root_level
    records["root_paint"], records["object_index"] = tree.root_paint, model.object_indices
    if model.first_light is not None:
        records["light"] = model.first_light + np.arange(count)
    return records, transformed_boxes(tree.bounds, to_world)
