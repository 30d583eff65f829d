"""A world with other materials, which stay a setting and are never written into its voxels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint
from ..voxels.attributes import (
    CLEAR_SHIFT,
    LOOK,
    MATERIAL_SHIFT,
    NO_NORMAL,
    is_clear,
    unpack_colors,
)
from .blocks import as_cubes
from .nodes import BURIED, COLOR, EMPTY, NEEDS_DETAIL, find
from .notes import Notes
from .source import BrickSource, DerivedSource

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
    """Identifies the materials, if their records are only estimates."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.materials, self.colors, self.looks, self.origin)


class Restyled(DerivedSource):
    def __init__(self, source: BrickSource, style: Style) -> None:
        super().__init__(source, style.digest)
        self._style, self.notes = style, Notes()
        self.materials = np.concatenate([source.materials, style.materials])
        indices = np.arange(len(source.materials), len(self.materials), dtype=np.uint64)
        clear = is_clear(style.materials).astype(np.uint64)
        self._has_glass, self._emits = bool(clear.any()), bool(style.materials["emission"].any())
        keeps_color = style.colors == OWN_COLOR
        self._kept_bits = np.where(keeps_color, COLOR, np.uint64(0)) | np.uint64(NO_NORMAL)
        if source.blocks:  # A fence hides no neighbour, whatever it is made of.
            self._kept_bits |= NEEDS_DETAIL
        self._new_bits = indices << np.uint64(MATERIAL_SHIFT) | clear << np.uint64(CLEAR_SHIFT)
        self._new_bits |= np.where(keeps_color, 0, style.colors).astype(np.uint64)

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        return self.restyled(
            self.source.bricks(keys, colored if self._style.looks is None else None)
        )

    def restyled(self, cells: np.ndarray) -> np.ndarray:
        """Returns `cells` with the style applied, and may write into `cells`."""
        if self._style.looks is None:
            return self._all_restyled(cells)
        is_found, which = find(self._style.looks, cells & LOOK)
        cells[is_found] = cells[is_found] & self._kept_bits[which] | self._new_bits[which]
        return cells

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        coarse_attributes = self.source.coarse_attributes(level, keys)
        if self._style.looks is None:
            coarse_attributes = self._all_restyled(coarse_attributes)
        exists = coarse_attributes != EMPTY
        if self._has_glass or self._emits or self._style.looks is not None:
            coarse_attributes[exists] |= NEEDS_DETAIL
        if self._has_glass:
            coarse_attributes[exists] &= ~BURIED
        return coarse_attributes

    def notes_to_save(self) -> Notes:
        """The notes with restyled palettes, so that a changed colour keeps its .vox index."""
        notes = self.source.notes_to_save()
        is_used = notes.palettes & np.uint64(NO_NORMAL) != 0
        palettes = np.where(is_used, self.restyled(notes.palettes.copy()), notes.palettes)
        return Notes(palettes, notes.saves)

    def _all_restyled(self, values: np.ndarray) -> np.ndarray:
        return np.where(values == EMPTY, EMPTY, values & self._kept_bits[0] | self._new_bits[0])

    def changes_since(self, old: BrickSource) -> np.ndarray | None:
        if isinstance(old, Restyled) and old._style.digest == self._style.digest:
            return self.source.changes_since(old.source)
        return None


def looked_up(attributes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Maps colours through a cubic table, indexed by each channel's top bits, red lowest."""
    bits = (len(table).bit_length() - 1) // 3
    channels = unpack_colors(attributes.ravel()).astype(np.int64) >> 8 - bits
    colors = table[(channels << bits * np.arange(3, dtype=np.int64)).sum(axis=1)]
    return np.asarray(attributes & ~COLOR | colors.reshape(attributes.shape))


class Recolored(DerivedSource):
    """A world whose colours have passed through a palette's lookup table."""

    def __init__(self, source: BrickSource, table: np.ndarray) -> None:
        super().__init__(source, table)
        self._table, self.notes = table, Notes()

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        return self._recolored(self.source.bricks(keys, colored))

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        return self._recolored(self.source.coarse_attributes(level, keys))

    def _recolored(self, values: np.ndarray) -> np.ndarray:
        return np.where(values == EMPTY, EMPTY, looked_up(values, self._table))


class Cubes(DerivedSource):
    """A world of blocks, with a plain voxel in place of each."""

    def __init__(self, source: BrickSource) -> None:
        super().__init__(source, "cubes")
        self.blocks = None

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        return as_cubes(self.source.bricks(keys, colored), self.materials)

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        return self.source.coarse_attributes(level, keys)

    def changes_since(self, old: BrickSource) -> np.ndarray | None:
        return self.source.changes_since(old.source) if isinstance(old, Cubes) else None


def without_blocks(source: BrickSource) -> BrickSource:
    return Cubes(source) if source.blocks else source
