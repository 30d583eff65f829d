"""A world with other materials, which stay a setting and are never written into its voxels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fingerprint import fingerprint
from ..voxels.attributes import CLEAR_SHIFT, LOOK, MATERIAL_SHIFT, NO_NORMAL, is_clear
from .nodes import BURIED, COLOR, EMPTY, NEEDS_DETAIL, find
from .notes import Notes
from .source import BrickSource

OWN_COLOR = -1


@dataclass(frozen=True, eq=False)
class Style:
    """New materials, each for the voxels of one look, or one for all."""

    materials: np.ndarray
    """(n,) `Material` records."""
    colors: np.ndarray
    """(n,) int64 packed sRGB, or OWN_COLOR."""
    looks: np.ndarray | None
    """(n,) uint64, ascending; None if the only material is for all voxels."""
    origin: bytes = b""
    """It names the materials, if their rows are only estimates."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.materials, self.colors, self.looks, self.origin)


class Restyled(BrickSource):
    def __init__(self, source: BrickSource, style: Style) -> None:
        self.source, self._style = source, style
        self.grid, self.bounds, self.notes = source.grid, source.bounds, Notes()
        self.brick_count, self.voxel_count = source.brick_count, source.voxel_count
        self.is_palette_art = source.is_palette_art
        self.digest = fingerprint(source.digest, style.digest)
        self.materials = np.concatenate([source.materials, style.materials])
        rows = np.arange(len(source.materials), len(self.materials), dtype=np.uint64)
        clear = is_clear(style.materials).astype(np.uint64)
        self._has_glass, self._glows = bool(clear.any()), bool(style.materials["emission"].any())
        is_own = style.colors == OWN_COLOR
        self._kept_bits = np.where(is_own, COLOR, np.uint64(0)) | np.uint64(NO_NORMAL)
        self._new_bits = rows << np.uint64(MATERIAL_SHIFT) | clear << np.uint64(CLEAR_SHIFT)
        self._new_bits |= np.where(is_own, 0, style.colors).astype(np.uint64)

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        if self._style.looks is None:
            return self._all_restyled(self.source.bricks(keys, colored))
        cells = self.source.bricks(keys)
        is_found, which = find(self._style.looks, cells & LOOK)
        cells[is_found] = cells[is_found] & self._kept_bits[which] | self._new_bits[which]
        return cells

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        coarse_attributes = self.source.coarse_attributes(level, keys)
        if self._style.looks is None:
            coarse_attributes = self._all_restyled(coarse_attributes)
        exists = coarse_attributes != EMPTY
        if self._has_glass or self._glows or self._style.looks is not None:
            coarse_attributes[exists] |= NEEDS_DETAIL
        if self._has_glass:
            coarse_attributes[exists] &= ~BURIED
        return coarse_attributes

    def _all_restyled(self, values: np.ndarray) -> np.ndarray:
        return np.where(values == EMPTY, EMPTY, values & self._kept_bits[0] | self._new_bits[0])

    def changes_since(self, old: BrickSource) -> np.ndarray | None:
        if isinstance(old, Restyled) and old._style.digest == self._style.digest:
            return self.source.changes_since(old.source)
        return None
