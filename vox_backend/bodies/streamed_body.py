"""A body that is voxelized a piece at a time, each time that a DAG is built from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..description.settings import VoxelSettings
from ..shading.library import ShaderLibrary
from ..structures.pieces import Keep, Source
from ..voxelizer.coverage import Coverage
from ..voxelizer.placed_mesh import MeshBatch
from ..voxelizer.surface import Region, rasterize_region
from ..voxels.grid import KeyRange
from ..voxels.leaves import Leaves, sort_fragments
from .body_voxels import shader_for
from .tasks import VoxelizeTask


class StreamedBody:
    """A body voxelized piece by piece.

    It cannot be emissive, filled or revealed, since those need all voxels at once.
    """

    packed = emitters = None

    def __init__(
        self,
        task: VoxelizeTask,
        library: ShaderLibrary,
        settings: VoxelSettings,
        object_ids: Mapping[bytes, int],
    ) -> None:
        self._pool, self._settings = library.pool, settings
        self._batch = MeshBatch([part for part, _ in task.parts])
        self.bounds: np.ndarray = self._batch.loose_bounds[0]
        self._shader = shader_for([task], self._batch, library, object_ids)
        self.blocks = [block for blocks in self._shader.take_blocks() for block in blocks]

    def sources(self) -> list[Source]:
        piece = _Piece.of(self, Region.whole(self._batch))
        return [piece] if piece else []

    def voxelize(self, region: Region, weight: float, keep: Keep) -> Leaves:
        fragments = rasterize_region(region, thin=self._settings.thin, guess=weight / 8)
        try:
            leaves, _ = self._shader.paint(Coverage.of(fragments), self._settings.normal_error)
        finally:
            for block in (block for blocks in self._shader.take_blocks() for block in blocks):
                keep(block)
        if len(self._batch.parts) > 1:
            leaves = sort_fragments(leaves, self._pool.materials)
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
