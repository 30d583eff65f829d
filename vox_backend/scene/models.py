"""Small voxel objects are kept whole, as octrees or DAGs, which rays cross faster than bricks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..description.scene import VoxelObject
from ..description.structure import Structure
from ..shading.library import ShaderLibrary
from ..structures.dag import build_dag
from ..structures.octree import build_octree
from ..structures.pieces import ReadyLeaves
from ..structures.tree import VoxelTree
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.leaves import Leaves
from ..voxels.pool import Block
from ..worlds.stored import all_leaves
from .brickmaps import WorldRequest

MOST_MODEL_VOXELS = 1 << 24
"""The limit for all models together, fixed so that no setting or device changes a picture."""


def choose_models(objects: Iterable[VoxelObject], structure: Structure) -> dict[bytes, Structure]:
    """Returns the structure of each world that is kept as a tree, by digest.

    An edited or revealed world has no voxel count, and stays bricks, which change only in part.
    Bricks keep the colours of palette art exact too, so a first edit changes none of them.
    Only bricks can hold blocks.
    """
    worlds = (item.world for item in objects if item.world.is_palette_art and not item.world.blocks)
    counts = sorted({(world.voxel_count, world.digest) for world in worlds if world.voxel_count})
    totals = accumulate(count for count, _ in counts)
    return {
        digest: structure
        for (_, digest), total in zip(counts, totals, strict=True)
        if total <= MOST_MODEL_VOXELS
    }


@dataclass(frozen=True)
class _Model:
    tree: VoxelTree
    materials: Block


class ModelTrees:
    """Builds the trees of models, and owns each until `keep_only` leaves it out."""

    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._pool = library, library.pool
        self._models: dict[tuple[bytes, Structure], _Model] = {}

    def trees(
        self, models: Mapping[bytes, Structure], worlds: Mapping[bytes, WorldRequest]
    ) -> dict[bytes, VoxelTree]:
        """Returns the models' trees. All keys are digests. The worlds' programs must be loaded."""
        for digest, structure in (key for key in models.items() if key not in self._models):
            self._models[digest, structure] = self._build(worlds[digest], structure)
        return {digest: self._models[digest, kind].tree for digest, kind in models.items()}

    def _build(self, item: WorldRequest, structure: Structure) -> _Model:
        pool, device = self._pool, self._pool.device
        stored = all_leaves(item.world, lambda _: True)
        assert stored
        materials = pool.material_arena.store(device.upload_records(item.rows(self._library)))
        try:
            keys, masks, attributes = map(
                device.upload, (stored.keys, stored.masks, stored.attributes)
            )
            attributes += np.uint64(materials.start << MATERIAL_SHIFT)
            leaves = Leaves(device, stored.grid, keys, masks, attributes)
            is_dag = structure == "dag"
            tree = build_dag(pool, ReadyLeaves.of(leaves)) if is_dag else build_octree(pool, leaves)
        except BaseException:
            materials.release()
            raise
        assert tree
        return _Model(tree, materials)

    def keep_only(self, models: Mapping[bytes, Structure]) -> None:
        for key in self._models.keys() - models.items():
            model = self._models.pop(key)
            model.tree.release()
            model.materials.release()
