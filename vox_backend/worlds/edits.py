"""Edits, kept as operations and not as their results: small and apart from the ground."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..base.errors import VoxlumeError
from ..base.fingerprint import fingerprint
from ..base.geometry import enclosing_box
from ..devices.base import new_records
from ..devices.cpu import host
from ..voxels.attributes import MATERIAL_SHIFT, NO_NORMAL
from ..voxels.grid import CELL_LIMIT
from .blocks import Blocks
from .nodes import (
    BURIED,
    COLOR,
    EMPTY,
    NEEDS_DETAIL,
    children_of,
    corners_of,
    keys_in_boxes,
    overlap,
    width_of,
    with_neighbours,
)
from .source import BrickSource

Mode = Literal["add", "erase", "paint"]
MODES: tuple[Mode, ...] = ("add", "erase", "paint")
"""In the order of their numbers in kernels/worlds/edits.h."""
RADIUS_LIMIT = 256
_SHORT_RUN = 4
_MARGIN = np.array([[-1], [1]], np.int64)  # An edit can hide or bare the voxels beside it.


@dataclass(frozen=True, eq=False)
class Dabs:
    """Spheres and boxes. Adding fills only the empty cells, and painting keeps the material."""

    records: np.ndarray
    """(n,) `Dab`, at least one."""

    @staticmethod
    def along(centres: np.ndarray, mode: Mode, is_box: bool, radius: int, color: int) -> "Dabs":
        """Makes dabs at (n, 3) cells. A radius of 0 is one voxel, and `color` is packed sRGB."""
        brush = np.array([radius, is_box, MODES.index(mode), color & int(COLOR)], np.int64)
        return Dabs.of_table(np.column_stack([centres, np.tile(brush, (len(centres), 1))]))

    @staticmethod
    def of_table(table: np.ndarray) -> "Dabs":
        """Makes dabs from (n, 7) numbers: centre, radius, 1 for a box, mode and colour."""
        centres, (radii, is_box, modes, colors) = table[:, :3], table[:, 3:].T
        if len(wrong := radii[(radii < 0) | (radii > RADIUS_LIMIT)]):
            raise VoxlumeError(f"A brush has a radius of 0 to {RADIUS_LIMIT}, not {wrong[0]:g}")
        if not len(table) or not (np.abs(centres.astype(float)).T + radii < CELL_LIMIT).all():
            raise VoxlumeError(f"A stroke must lie within {CELL_LIMIT:,} voxels of the origin")
        records = new_records("Dab", len(table))
        records["centre"], records["radius"], records["is_box"] = centres, radii, is_box != 0
        records["mode"], records["color"] = modes, colors.astype(np.int64) & int(COLOR)
        return Dabs(records)

    def table(self) -> np.ndarray:
        """What `of_table` takes, as little-endian int32."""
        columns = [self.records[name] for name in ("centre", "radius", "is_box", "mode", "color")]
        return np.column_stack(columns).astype("<i4")

    def __len__(self) -> int:
        return len(self.records)

    def step_hashes(self) -> np.ndarray:
        """A uint64 hash of each dab. World files store them, so docs/world-format.md fixes them."""
        hashes = np.zeros(len(self), np.uint64)
        for column in self.table().view("<u4").T:
            hashes = (hashes + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
        return hashes

    def latest_first(self, most: int) -> Iterator["Dabs"]:
        """Yields the last `most` dabs, in runs that are short enough to lie close together."""
        for stop in range(len(self), max(len(self) - most, 0), -_SHORT_RUN):
            yield Dabs(self.records[max(stop - _SHORT_RUN, 0) : stop])

    @property
    def most_bricks(self) -> int:
        """An upper bound on the number of bricks that the dabs change."""
        each = ((self.records["radius"].astype(np.int64) // 4 + 2) ** 3).sum()
        return int(min(each, (np.ptp(enclosing_box(self.boxes), axis=0) / 8 + 2).prod()))

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.records)

    @cached_property
    def boxes(self) -> np.ndarray:
        """The (n, 2, 3) bounds of the dabs, in cells."""
        centres, radii = self.records["centre"], self.records["radius"][:, None]
        return np.stack([centres - radii, centres + radii + 1], axis=1)

    @cached_property
    def added(self) -> np.ndarray | None:
        """The (2, 3) bounds of the voxels that the dabs may add."""
        boxes = self.boxes[self.records["mode"] == MODES.index("add")]
        return enclosing_box(boxes) if len(boxes) else None

    def changed_nodes(self, level: int) -> np.ndarray:
        return keys_in_boxes(level, self.boxes + _MARGIN)

    def apply(self, level: int, keys: np.ndarray, values: np.ndarray) -> None:
        """Applies the dabs to `values`: bricks' cells at level 0, and else coarse attributes."""
        corners = corners_of(level, keys)
        low, high = corners.min(axis=0), corners.max(axis=0) + width_of(level)
        near = self.records[((self.boxes[:, 0] <= high) & (self.boxes[:, 1] >= low)).all(axis=1)]
        if len(near):
            host().launch(
                "dab_coarse_attributes" if level else "dab_bricks",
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

    voxels: BrickSource
    mode: Mode
    has_finishes: bool = False
    """Whether the added voxels keep their materials. Otherwise they are matte."""
    rows: np.ndarray | None = None
    """The world's material record for each of the stamp's."""
    blocks: Blocks | None = None
    """The world's, if the stamp has names of blocks. `with_shared_materials` sets these two."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.voxels.digest, self.mode, self.has_finishes)

    @property
    def added(self) -> np.ndarray | None:
        return self.voxels.bounds if self.mode == "add" else None

    def __len__(self) -> int:
        return 1

    def step_hashes(self) -> np.ndarray:
        voxels_hash = int.from_bytes((self.voxels.identity or self.voxels.digest)[:8], "little")
        return np.array([voxels_hash ^ MODES.index(self.mode)], np.uint64)

    @property
    def most_bricks(self) -> int:
        assert self.voxels.brick_count is not None
        return 3 * self.voxels.brick_count

    def changed_nodes(self, level: int) -> np.ndarray:
        if level and self.mode == "erase" and self.voxels.bounds is not None:
            return keys_in_boxes(level, (self.voxels.bounds + _MARGIN)[None])  # As `apply` bares.
        batches = [with_neighbours(keys).ravel() >> 6 * level for keys, _ in self.voxels.scan(0)]
        return np.unique(np.concatenate([np.empty(0, np.int64), *batches]))

    def apply(self, level: int, keys: np.ndarray, values: np.ndarray) -> None:
        if self.voxels.bounds is None:
            return
        near = np.flatnonzero(overlap(level, keys, self.voxels.bounds + _MARGIN))
        if not len(near):
            return
        stamped = self.voxels.values(level, keys[near])
        old, covers = values[near], stamped != EMPTY
        if self.mode == "add":
            added = stamped & COLOR | np.uint64(0 if level else NO_NORMAL)
            if self.rows is not None:
                shift = np.uint64(MATERIAL_SHIFT)
                added |= (
                    stamped & NEEDS_DETAIL
                    | self.rows[np.where(covers, stamped >> shift, 0)] << shift
                )
            if self.blocks and not level:
                self.blocks.restore(added, stamped, self.voxels.notes.block_names)
            values[near] = np.where(covers & (old == EMPTY), added, old)
        elif self.mode == "paint":
            values[near] = np.where(covers & (old != EMPTY), old & ~COLOR | stamped & COLOR, old)
        elif level:
            is_beside = overlap(
                level - 1, children_of(keys[near]).ravel(), self.voxels.bounds + _MARGIN
            )
            bared = np.where(is_beside.reshape(-1, 64) & (old != EMPTY), old & ~BURIED, old)
            values[near] = np.where(covers & (stamped & BURIED != 0), EMPTY, bared)
        else:
            values[near] = np.where(covers, EMPTY, old)


Edit = Dabs | Stamp


def with_shared_materials(
    world: BrickSource, edits: Sequence[Edit]
) -> tuple[np.ndarray, tuple[Edit, ...]]:
    """Appends the stamps' materials to a world's. A later edit never renumbers an earlier one's."""
    materials, indices = world.materials, dict[bytes, int]()
    tables, count, numbered = [materials], len(materials), list(edits)
    for index, edit in enumerate(edits):
        if not isinstance(edit, Stamp) or not edit.has_finishes or edit.mode != "add":
            continue
        if len(stamp_materials := edit.voxels.materials) < 2:
            continue
        indices = indices or {
            record.tobytes(): at for at, record in list(enumerate(materials))[::-1]
        }
        for at, record in enumerate(stamp_materials):
            if indices.setdefault(record.tobytes(), count) == count:
                tables.append(stamp_materials[at : at + 1])
                count += 1
        numbered[index] = replace(
            edit,
            rows=np.array([indices[r.tobytes()] for r in stamp_materials], np.uint64),
            blocks=world.blocks if edit.voxels.notes.block_names else None,
        )
    return np.concatenate(tables) if tables[1:] else materials, tuple(numbered)


def joined(edits: Sequence[Edit]) -> list[Edit]:
    """The edits with each run of dabs joined into one edit, which one kernel applies."""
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


def differing(old: Sequence[Edit], new: Sequence[Edit]) -> tuple[list[Edit], list[Edit]]:
    """The rest of both histories after their common prefix, which is compared dab by dab."""
    same = 0
    while same < min(len(old), len(new)) and old[same].digest == new[same].digest:
        same += 1
    rests = joined(old[same:]), joined(new[same:])
    steps = 0
    for a, b in zip(*rests, strict=False):
        if isinstance(a, Dabs) and isinstance(b, Dabs):
            alike = common_length(*(d.records.view(np.uint32).reshape(len(d), -1) for d in (a, b)))
        else:
            alike = int(a.digest == b.digest)
        steps += alike
        if alike < max(len(a), len(b)):
            break
    return without_first(rests[0], steps), without_first(rests[1], steps)


def common_length(first: np.ndarray, second: np.ndarray) -> int:
    """The number of leading rows that two arrays have in common."""
    length = min(len(first), len(second))
    unequal = np.argwhere(first[:length] != second[:length])
    return int(unequal[0, 0]) if len(unequal) else length


def without_first(edits: Sequence[Edit], steps: int) -> list[Edit]:
    """The edits without their first `steps` steps. A step is a dab or a stamp."""
    rest: list[Edit] = []
    for edit in edits:
        if steps <= 0:
            rest.append(edit)
        elif isinstance(edit, Dabs) and steps < len(edit):
            rest.append(Dabs(edit.records[steps:]))
        steps -= len(edit)
    return rest


def step_hashes(edits: Sequence[Edit]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.uint64), *(edit.step_hashes() for edit in edits)])
