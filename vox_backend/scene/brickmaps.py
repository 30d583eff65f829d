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
    """Otherwise its attributes point into the pool's table already."""
    shaders: tuple[SurfaceShader, ...] = ()
    """They belong to the world's last rows. Their programs must be loaded."""

    def rows(self, library: ShaderLibrary) -> np.ndarray:
        """Its `Material` records, as kernels take them."""
        rows, shaders = self.world.materials.copy(), self.shaders
        last = rows[len(rows) - len(shaders) :]
        last["program"] = np.array([library.address(s.hit_program) for s in shaders], np.int32)
        last["first_property"] = host_starts([len(s.properties) for s in shaders])[:-1]
        return rows


@dataclass(eq=False)
class ShownBrickmap:
    brickmap: Brickmap
    lineage: Hashable
    materials: Block | None

    def serves(self, item: WorldRequest | None) -> bool:
        return item is not None and item.keeps_buried == self.brickmap.keeps_buried


class BrickmapSet:
    def __init__(self, library: ShaderLibrary) -> None:
        self._library, self._pool, self.cache = library, library.pool, BrickCache(library.pool)
        self.by_digest: dict[bytes, ShownBrickmap] = {}

    def update(self, wanted: Mapping[bytes, WorldRequest]) -> None:
        """By digest. No world may be empty."""
        spare: dict[Hashable, ShownBrickmap] = {}
        try:
            for digest in [
                d for d, shown in self.by_digest.items() if not shown.serves(wanted.get(d))
            ]:
                shown = self.by_digest.pop(digest)
                if spare.setdefault(shown.lineage, shown) is not shown:
                    self._remove(shown)
            for digest in (digest for digest in wanted if digest not in self.by_digest):
                self.by_digest[digest] = self._show(wanted[digest], spare)
        finally:
            for shown in spare.values():
                self._remove(shown)

    def _show(self, item: WorldRequest, spare: dict[Hashable, ShownBrickmap]) -> ShownBrickmap:
        table = item.rows(self._library)
        lineage = item.lineage, item.keeps_buried, fingerprint(table)
        shown = spare.pop(lineage, None)
        rows = shown.materials if shown else None
        if not shown and item.has_own_materials:
            rows = self._store(table)
        try:
            if shown:
                self.cache.show(shown.brickmap, item.world)
                return shown
            first_row = 0 if rows is None else rows.start
            brickmap = self.cache.add(item.world, first_row, keeps_buried=item.keeps_buried)
            return ShownBrickmap(brickmap, lineage, rows)
        except BaseException:
            if rows is not None:
                rows.release()
            raise

    def _store(self, rows: np.ndarray) -> Block:
        return self._pool.material_arena.store(self._pool.device.upload_records(rows))

    def _remove(self, shown: ShownBrickmap) -> None:
        self.cache.remove(shown.brickmap)
        if shown.materials is not None:
            shown.materials.release()
