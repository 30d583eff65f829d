"""Edits, kept as what was done and not as what it gave: small, and apart from the ground."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..devices.base import new_records
from ..devices.cpu import host
from ..errors import VoxlumeError
from ..fingerprint import fingerprint
from ..geometry import enclosing_box
from ..voxels.attributes import NO_NORMAL
from ..voxels.grid import CELL_LIMIT
from .ground import Ground
from .nodes import (
    BURIED,
    COLOR,
    EMPTY,
    children_of,
    corners_of,
    keys_in_boxes,
    overlap,
    width_of,
    with_neighbours,
)

Mode = Literal["add", "erase", "paint"]
MODES: tuple[Mode, ...] = ("add", "erase", "paint")
"""In the order of their numbers in kernels/worlds/edits.h."""
RADIUS_LIMIT = 256
_MARGIN = np.array([[-1], [1]])  # An edit can hide or bare the voxels beside it.


@dataclass(frozen=True, eq=False)
class Dabs:
    """Spheres and boxes. Adding fills only the empty cells, and painting keeps the material."""

    records: np.ndarray
    """(n,) `Dab`, at least one."""

    @staticmethod
    def along(centres: np.ndarray, mode: Mode, is_box: bool, radius: int, color: int) -> "Dabs":
        """`centres` is (n, 3) cells. A radius of 0 is one voxel. `color` is packed sRGB."""
        if not 0 <= radius <= RADIUS_LIMIT:
            raise VoxlumeError(f"A brush has a radius of 0 to {RADIUS_LIMIT}, not {radius}")
        if not len(centres) or not (np.abs(centres.astype(float)) + radius < CELL_LIMIT).all():
            raise VoxlumeError(f"A stroke must lie within {CELL_LIMIT:,} voxels of the origin")
        records = new_records("Dab", len(centres))
        records["centre"], records["radius"], records["is_box"] = centres, radius, is_box
        records["mode"], records["color"] = MODES.index(mode), color & int(COLOR)
        return Dabs(records)

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.records)

    @cached_property
    def boxes(self) -> np.ndarray:
        """(n, 2, 3) cells."""
        centres, radii = self.records["centre"], self.records["radius"][:, None]
        return np.stack([centres - radii, centres + radii + 1], axis=1)

    @cached_property
    def added(self) -> np.ndarray | None:
        """(2, 3): bounds of what it may add."""
        boxes = self.boxes[self.records["mode"] == MODES.index("add")]
        return enclosing_box(boxes) if len(boxes) else None

    def changed_nodes(self) -> np.ndarray:
        return keys_in_boxes(1, self.boxes + _MARGIN)

    def apply(self, level: int, keys: np.ndarray, values: np.ndarray) -> None:
        """To the cells of bricks at level 0, and otherwise to outlines."""
        corners = corners_of(level, keys)
        low, high = corners.min(axis=0), corners.max(axis=0) + width_of(level)
        near = self.records[((self.boxes[:, 0] <= high) & (self.boxes[:, 1] >= low)).all(axis=1)]
        if len(near):
            host().launch(
                "dab_outlines" if level else "dab_bricks",
                len(keys),
                dabs=host().upload_records(near),
                dab_count=len(near),
                corners=corners,
                child_size=width_of(level) // 4,
                values=values,
            )


@dataclass(frozen=True, eq=False)
class Stamp:
    """Voxels on the world's own grid, as the shape and the colour of a brush."""

    voxels: Ground
    mode: Mode

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.voxels.digest, self.mode)

    @property
    def added(self) -> np.ndarray | None:
        return self.voxels.bounds if self.mode == "add" else None

    def changed_nodes(self) -> np.ndarray:
        batches = [with_neighbours(keys).ravel() >> 6 for keys, _ in self.voxels.scan(0)]
        return np.unique(np.concatenate([np.empty(0, np.int64), *batches]))

    def apply(self, level: int, keys: np.ndarray, values: np.ndarray) -> None:
        if self.voxels.bounds is None:
            return
        near = np.flatnonzero(overlap(level, keys, self.voxels.bounds + _MARGIN))
        if not len(near):
            return
        own = self.voxels.outlines(level, keys[near]) if level else self.voxels.bricks(keys[near])
        old, covers = values[near], own != EMPTY
        if self.mode == "add":
            plain = own & COLOR | np.uint64(0 if level else NO_NORMAL)
            values[near] = np.where(covers & (old == EMPTY), plain, old)
        elif self.mode == "paint":
            values[near] = np.where(covers & (old != EMPTY), old & ~COLOR | own & COLOR, old)
        elif level:
            is_beside = overlap(
                level - 1, children_of(keys[near]).ravel(), self.voxels.bounds + _MARGIN
            )
            bared = np.where(is_beside.reshape(-1, 64) & (old != EMPTY), old & ~BURIED, old)
            values[near] = np.where(covers & (own & BURIED != 0), EMPTY, bared)
        else:
            values[near] = np.where(covers, EMPTY, old)


Edit = Dabs | Stamp


def joined(edits: Sequence[Edit]) -> list[Edit]:
    """With each run of dabs as one edit, which one kernel applies."""
    runs: list[list[np.ndarray] | Stamp] = []
    for edit in edits:
        if isinstance(edit, Stamp):
            runs.append(edit)
        elif runs and isinstance(last := runs[-1], list):
            last.append(edit.records.view(np.uint8))
        else:
            runs.append([edit.records.view(np.uint8)])
    layout = new_records("Dab", 0).dtype
    return [
        Dabs(np.concatenate(run).view(layout)) if isinstance(run, list) else run for run in runs
    ]


def differing(old: Sequence[Edit], new: Sequence[Edit]) -> list[Edit]:
    """All of both, but for what they begin with alike, down to the dab."""
    same = 0
    while same < min(len(old), len(new)) and old[same].digest == new[same].digest:
        same += 1
    rest = [*old[same:], *new[same:]]
    if same < min(len(old), len(new)):
        a, b = old[same], new[same]
        if isinstance(a, Dabs) and isinstance(b, Dabs):
            short, long = sorted((a.records, b.records), key=len)
            if short.tobytes() == long[: len(short)].tobytes():
                return [Dabs(long[len(short) :]), *old[same + 1 :], *new[same + 1 :]]
    return rest
