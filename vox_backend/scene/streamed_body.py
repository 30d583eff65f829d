"""A body that is voxelized a piece at a time, each time that a DAG is built from it."""

from dataclasses import dataclass, replace

import numpy as np

from ..description.expression import ONE
from ..description.settings import VoxelSettings
from ..devices.base import Array
from ..shading.textures import TextureCache
from ..structures.pieces import Keep, Source
from ..structures.pool import Block, Pool
from ..voxelizer.surface import Region, rasterize_region, whole_region
from ..voxelizer.voxel_shader import VoxelShader
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.grid import KeyRange
from ..voxels.leaves import Leaves
from .body_voxels import store_rows, without_hole
from .tasks import VoxelizeTask


class StreamedBody:
    """For bodies that neither glow nor are filled: those need all their voxels at once."""

    packed = emitters = None

    def __init__(
        self, task: VoxelizeTask, pool: Pool, textures: TextureCache, settings: VoxelSettings
    ):
        self.task, self.pool, self.textures, self.settings = task, pool, textures, settings
        self.has_clear_voxels = any(m.alpha.value != ONE.value for m in task.body.materials)
        self.materials: Block = store_rows(task, pool, self._painter().rows)

    @property
    def bounds(self) -> np.ndarray | None:
        return self.task.placed.loose_bounds() if len(self.task.placed.mesh.usable) else None

    def _painter(self) -> VoxelShader:
        return VoxelShader(self.task.placed, self.task.body.materials, self.textures)

    def sources(self) -> list[Source]:
        pieces = (
            _Piece.of(self, whole_region(self.task.placed, selection))
            for selection, _ in self._painter().parts()
        )
        return [piece for piece in pieces if piece]

    def voxelize(self, region: Region, weight: float, keep: Keep) -> Leaves:
        painter = self._painter()
        fragments = rasterize_region(region, thin=self.settings.thin, guess=weight / 8)
        leaves = without_hole(painter.paint(fragments, self.settings.normal_error), self.task)
        first_row = self.materials.start
        if len(painter.rows) > len(self.materials):
            first_row = keep(store_rows(self.task, self.pool, painter.rows))
        if first_row:
            attributes: Array = leaves.attributes
            attributes += np.uint64(first_row << MATERIAL_SHIFT)
        return leaves


@dataclass(frozen=True)
class _Piece:
    body: StreamedBody
    region: Region
    weight: float

    @staticmethod
    def of(body: StreamedBody, region: Region) -> "_Piece | None":
        region, weight = region.without_absent_items()
        return _Piece(body, region, weight) if weight else None

    @property
    def keys(self) -> KeyRange:
        return KeyRange.around_leaves(self.region.leaves)

    def within(self, keys: KeyRange) -> "_Piece | None":
        low = np.maximum(self.region.leaves[0], keys.leaves[0])
        high = np.minimum(self.region.leaves[1], keys.leaves[1])
        if (low > high).any():
            return None
        return _Piece.of(self.body, replace(self.region, leaves=np.array([low, high])))

    def make(self, keep: Keep) -> Leaves:
        return self.body.voxelize(self.region, self.weight, keep)
