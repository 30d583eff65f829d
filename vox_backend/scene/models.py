"""Small voxel objects are kept whole, as octrees or DAGs, which rays cross faster than bricks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..description.scene import VoxelObject
from ..description.settings import Structure, VoxelSettings
from ..shading.library import ShaderLibrary
from ..structures.dag import build_dag
from ..structures.octree import build_octree
from ..structures.pieces import ReadyLeaves
from ..structures.tree import VoxelTree
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.leaves import Leaves
from ..voxels.pool import Block
from ..worlds.stored import all_leaves
from .brickmaps import Wanted

MOST_MODEL_VOXELS = 1 << 24
"""It is what one model of a .vox file can hold."""
_BYTES_PER_VOXEL, _CACHE_SHARE = 10, 0.5


def choose_models(
    objects: Iterable[VoxelObject], settings: VoxelSettings
) -> dict[bytes, Structure]:
    """By digest. What is edited or revealed has no count, and as bricks changes only in part."""
    counts = {item.world.digest: item.world.voxel_count for item in objects}
    room = _CACHE_SHARE * settings.cache_mb * 2**20 / _BYTES_PER_VOXEL
    models: dict[bytes, Structure] = {}
    for count, digest in sorted((count, digest) for digest, count in counts.items() if count):
        room -= count
        if room >= 0 and count <= MOST_MODEL_VOXELS and settings.structure != "brickmap":
            models[digest] = settings.structure
    return models


@dataclass(frozen=True)
class _Model:
    tree: VoxelTree
    materials: Block


class ModelTrees:
    """It owns every tree that it has built, until `keep_only` leaves that out."""

    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._pool = library, library.pool
        self._models: dict[tuple[bytes, Structure], _Model] = {}

    def trees(
        self, models: Mapping[bytes, Structure], worlds: Mapping[bytes, Wanted]
    ) -> dict[bytes, VoxelTree]:
        """All by digest. The worlds' programs must be loaded."""
        for digest, structure in (key for key in models.items() if key not in self._models):
            self._models[digest, structure] = self._build(worlds[digest], structure)
        return {digest: self._models[digest, kind].tree for digest, kind in models.items()}

    def _build(self, item: Wanted, structure: Structure) -> _Model:
        pool, device = self._pool, self._pool.device
        found = all_leaves(item.world, lambda _: True)
        assert found
        rows = pool.material_arena.store(device.upload_records(item.rows(self._library)))
        try:
            keys, masks, attributes = map(
                device.upload, (found.keys, found.masks, found.attributes)
            )
            attributes += np.uint64(rows.start << MATERIAL_SHIFT)
            leaves = Leaves(device, found.grid, keys, masks, attributes)
            is_dag = structure == "dag"
            tree = build_dag(pool, ReadyLeaves.of(leaves)) if is_dag else build_octree(pool, leaves)
        except BaseException:
            rows.release()
            raise
        assert tree
        return _Model(tree, rows)

    def keep_only(self, models: Mapping[bytes, Structure]) -> None:
        for key in self._models.keys() - models.items():
            model = self._models.pop(key)
            model.tree.release()
            model.materials.release()
