"""The brickmaps that a scene shows, each with its materials."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from ..base.fingerprint import fingerprint
from ..shading.library import ShaderLibrary
from ..shading.surface_shader import SurfaceShader
from ..structures.brick_cache import BrickCache
from ..structures.brickmap import Brickmap
from ..voxels.pool import Block
from ..voxels.runs import host_starts
from ..worlds.source import BrickSource


@dataclass(frozen=True, eq=False)
class WorldRequest:
    world: BrickSource
    lineage: Hashable
    """A brickmap is changed into a new world of its lineage, and so keeps what they share."""
    keeps_buried: bool
    """Between shapes, rays reach voxels that have neighbours all round."""
    has_own_materials: bool = True
    """If false, the world's attributes point into the pool's table already."""
    shaders: tuple[SurfaceShader, ...] = ()
    """The shaders of the world's last material records. Their programs must be loaded."""

    def rows(self, library: ShaderLibrary) -> np.ndarray:
        """Returns the world's `Material` records, as kernels take them."""
        records, shaders = self.world.materials.copy(), self.shaders
        last = records[len(records) - len(shaders) :]
        last["program"] = np.array([library.address(s.hit_program) for s in shaders], np.int32)
        last["first_property"] = host_starts([len(s.properties) for s in shaders])[:-1]
        return records


@dataclass(eq=False)
class ShownBrickmap:
    brickmap: Brickmap
    lineage: Hashable
    materials: Block | None

    def serves(self, item: WorldRequest | None) -> bool:
        return item is not None and item.keeps_buried == self.brickmap.keeps_buried


class BrickmapSet:
    """Owns a scene's brickmaps, their material records and the cache of their bricks."""

    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._pool, self.cache = library, library.pool, BrickCache(library.pool)
        self.by_digest: dict[bytes, ShownBrickmap] = {}

    def update(self, requests: Mapping[bytes, WorldRequest]) -> None:
        """Shows exactly the requested worlds, which are keyed by digest. None may be empty."""
        spare: dict[Hashable, ShownBrickmap] = {}
        try:
            for digest in [
                d for d, shown in self.by_digest.items() if not shown.serves(requests.get(d))
            ]:
                shown = self.by_digest.pop(digest)
                if spare.setdefault(shown.lineage, shown) is not shown:
                    self._remove(shown)
            for digest in (digest for digest in requests if digest not in self.by_digest):
                self.by_digest[digest] = self._show(requests[digest], spare)
            for shown in self.by_digest.values():  # Lights may be blocks that no ray has met.
                shown.brickmap.upload_models()
        finally:
            for shown in spare.values():
                self._remove(shown)

    def _show(self, request: WorldRequest, spare: dict[Hashable, ShownBrickmap]) -> ShownBrickmap:
        table = request.rows(self._library)
        lineage = request.lineage, request.keeps_buried, fingerprint(table)
        shown = spare.pop(lineage, None)
        block = shown.materials if shown else None
        if not shown and request.has_own_materials:
            block = self._store(table)
        try:
            if shown:
                self.cache.show(shown.brickmap, request.world)
                return shown
            first_record = 0 if block is None else block.start
            brickmap = self.cache.add(
                request.world, first_record, keeps_buried=request.keeps_buried
            )
            return ShownBrickmap(brickmap, lineage, block)
        except BaseException:
            if block is not None:
                block.release()
            raise

    def _store(self, records: np.ndarray) -> Block:
        return self._pool.material_arena.store(self._pool.device.upload_records(records))

    def _remove(self, shown: ShownBrickmap) -> None:
        self.cache.remove(shown.brickmap)
        if shown.materials is not None:
            shown.materials.release()
