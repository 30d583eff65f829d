"""Blocks: voxels that point to a shared model, by a number in place of their normal.

Such a voxel has its model's mean colour, so all that knows nothing of blocks sees a cube of that
colour. Its clear bit says that it does not hide its neighbours. Numbers are given out as blocks are
met, so only names are ever stored.
"""

import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.errors import VoxlumeError
from ..base.progress import checkpoint
from ..devices.cpu import host
from ..kernels.source import constant
from ..voxels.attributes import NO_NORMAL, NORMAL_SHIFT, is_clear, material_indices
from .block_models import Model
from .nodes import BRICK_CELLS, COLOR, EMPTY, NEEDS_DETAIL

NUMBERS = 1 << 16
NO_MODEL = NUMBERS - 1
"""The number of a plain voxel. That of an empty cell is 0."""
_LOOKED_AT = constant("IS_LOOKED_AT")


def numbers_of(attributes: np.ndarray) -> np.ndarray:
    return (attributes >> np.uint64(NORMAL_SHIFT)).astype(np.uint16)


def as_cubes(attributes: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """Returns the attributes of blocks as those of plain voxels. EMPTY stays as it is."""
    clear_bits = np.hstack([is_clear(materials), True]) * NEEDS_DETAIL
    rows = np.minimum(material_indices(attributes), len(materials))
    return attributes & ~NEEDS_DETAIL | np.uint64(NO_NORMAL) | clear_bits[rows]


def covered_sides(
    cells: np.ndarray, around: np.ndarray, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The places of some bricks' voxels in the flattened `cells`, and their covered sides.

    With `groups`, only the blocks that have one are listed.
    """
    sides = np.empty((len(around), BRICK_CELLS), np.uint8)
    host().launch(
        "cover_blocks",
        len(around),
        cells=cells,
        around=around.astype(np.int32),
        groups=groups,
        sides=sides,
    )
    listed = np.flatnonzero(sides)
    places = around[listed // BRICK_CELLS, 0] * BRICK_CELLS + listed % BRICK_CELLS
    return places, sides.ravel()[listed] - np.uint8(_LOOKED_AT)


class Blocks(ABC):
    """The models that some worlds share. It only ever grows, and any thread may use it."""

    def __init__(self) -> None:
        self.token = secrets.token_bytes(16)
        """Part of each world's digest, since other `Blocks` give other numbers."""
        self.models, self.names = [Model.of(())], [""]
        self.attributes = np.full(NUMBERS, EMPTY)
        """By number."""
        self._numbers: dict[str, int] = {}
        self._group_numbers, self._groups = {"": 0}, np.zeros(NUMBERS, np.int32)
        self._variants = np.zeros((NUMBERS, _LOOKED_AT), np.uint16)
        """By number and covered sides: the number of what is left to see, once that is known."""
        self._lock = threading.RLock()

    @abstractmethod
    def _make(self, name: str) -> Model: ...

    @abstractmethod
    def turned(self, name: str, linear: np.ndarray) -> str:
        """Returns the block that a (3, 3) turn or mirror makes of one, or else that one."""

    def number_of(self, name: str) -> int:
        if name not in self._numbers:
            checkpoint()
            with self._lock:
                if name not in self._numbers:
                    self._numbers[name] = self._add(name, self._make(name))
        return self._numbers[name]

    def _add(self, name: str, model: Model) -> int:
        if (number := len(self.models)) == NO_MODEL:
            raise VoxlumeError(
                f"There are over {NO_MODEL - 1:,} different blocks, which is the limit"
            )
        self.attributes[number] = model.attribute | number << NORMAL_SHIFT
        self._groups[number] = self._group_numbers.setdefault(model.group, len(self._group_numbers))
        self.names.append(name)
        self.models.append(model)
        return number

    def _add_variant(self, number: int, covered: int) -> None:
        model = self.models[number]
        quads = model.shown_quads(covered)
        with self._lock:
            if self._variants[number, covered]:
                return
            variant = number if quads else NO_MODEL
            if 0 < len(quads) < len(model.quads):
                variant = self._add(self.names[number], replace(model, quads=quads))
            self._variants[number, covered] = variant

    def hide_covered(self, cells: np.ndarray, around: np.ndarray) -> None:
        """Takes from some bricks the faces between water and water, or glass and glass.

        The arguments are what `bricks_with_neighbours` gives. A block with no face left goes.
        """
        places, sides = covered_sides(cells, around, self._groups)
        attributes = cells.take(places)
        keys = numbers_of(attributes).astype(np.int32) * _LOOKED_AT + sides
        for key in np.unique(keys[self._variants.take(keys) == 0]).tolist():
            self._add_variant(*divmod(key, _LOOKED_AT))
        shown = self._variants.take(keys)
        attributes ^= (numbers_of(attributes) ^ shown).astype(np.uint64) << np.uint64(NORMAL_SHIFT)
        cells.put(places, np.where(shown == NO_MODEL, EMPTY, attributes))

    def named(self, attributes: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Returns each voxel's index among some names, or -1; whether it was painted; and those."""
        numbers = numbers_of(attributes)
        is_used = np.zeros(NUMBERS, bool)
        is_used[numbers], is_used[NO_MODEL] = True, False
        indices = np.where(is_used, np.cumsum(is_used, dtype=np.int32) - 1, -1)[numbers]
        is_painted = (attributes ^ self.attributes[numbers]) & COLOR != 0
        return indices, is_painted, [self.names[number] for number in np.flatnonzero(is_used)]

    def turn(self, attributes: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Returns the attributes with each block turned or mirrored by a (3, 3) map."""
        (stored, names), turned = self.to_store(attributes), attributes.copy()
        self.restore(turned, stored, [self.turned(name, linear) for name in names])
        return turned

    def to_store(self, attributes: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
        """Returns the attributes for a file, and the names that they point to, for its notes."""
        indices, is_painted, names = self.named(attributes)
        if 2 * len(names) >= NO_MODEL:
            raise VoxlumeError(f"An edit takes at most {NO_MODEL // 2:,} different blocks")
        codes = np.where(indices < 0, NO_MODEL, 2 * indices + is_painted).astype(np.uint64)
        stored = attributes & ~np.uint64(NO_NORMAL) | codes << np.uint64(NORMAL_SHIFT)
        return stored, tuple(names)

    def restore(self, attributes: np.ndarray, stored: np.ndarray, names: Sequence[str]) -> None:
        """Makes blocks of the `attributes` whose `stored` ones came from `to_store`."""
        indices, is_painted = np.divmod(numbers_of(stored), 2)
        is_block = (indices < len(names)) & (numbers_of(stored) != NO_MODEL)
        made = self.attributes[[self.number_of(name) for name in names]][indices[is_block]]
        painted = made & ~COLOR | stored[is_block] & COLOR
        attributes[is_block] = np.where(is_painted[is_block], painted, made)
