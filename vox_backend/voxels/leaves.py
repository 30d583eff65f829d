"""Voxels as a Morton-sorted list of 4x4x4 leaves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.geometry import enclosing_boxes
from ..devices.base import Array, Device
from .attributes import DEFAULT_COLOR, unpack_colors
from .grid import Grid
from .runs import (
    child_starts,
    copy_runs,
    empty_tail_table,
    group_fragments,
    tail_pieces,
    unite_masks,
)

_LEAVES_PER_BOUND = 256


@dataclass(frozen=True, eq=False)
class Leaves:
    """An immutable set of voxels. kernels/voxels/voxels.h documents the bits."""

    device: Device
    grid: Grid
    keys: Array
    """(leaves,) uint64, ascending."""
    masks: Array
    """(leaves,) uint64, none zero."""
    attributes: Array | None = None
    """(voxels,) uint64; None for occupancy alone."""

    @cached_property
    def _ranks(self) -> tuple[Array, int]:
        return child_starts(self.device, self.masks)

    @property
    def starts(self) -> Array:
        """(leaves + 1,) int32: the rank of each leaf's first voxel."""
        return self._ranks[0]

    @property
    def count(self) -> int:
        return self._ranks[1]

    @property
    def nbytes(self) -> int:
        return 20 * len(self.keys) + (0 if self.attributes is None else 8 * self.count)

    def painted(self, attributes: Array | None) -> "Leaves":
        leaves = replace(self, attributes=attributes)
        leaves.__dict__["_ranks"] = self._ranks
        return leaves

    def painted_from(self, source: Array, firsts: Array) -> "Leaves":
        """The same leaves, with attributes copied from `source` at `firsts`, an int32 per leaf."""
        attributes = self.device.xp.empty(self.count, np.uint64)
        copy_runs(self.device, source, firsts, attributes, self.starts)
        return self.painted(attributes)

    def part(self, first: int, stop: int) -> "Leaves":
        """A run of the leaves, in the same memory."""
        if stop - first == len(self.keys):
            return self
        attributes = self.attributes
        if attributes is not None:
            attributes = attributes[int(self.starts[first]) : int(self.starts[stop])]
        keys, masks = self.keys[first:stop], self.masks[first:stop]
        return Leaves(self.device, self.grid, keys, masks, attributes)

    def even_out_normals(self, degrees: float) -> None:
        """Gives each leaf one normal where none turns by over `degrees`; 180 drops all normals.

        This writes in place, so it is only for leaves that are still being painted.
        """
        cosine = -2 if degrees >= 180 else math.cos(math.radians(degrees))
        self.device.launch(
            "even_normals",
            len(self.keys),
            starts=self.starts,
            cosine=cosine,
            attributes=self.attributes,
        )

    def cells(self) -> Array:
        """The (voxels, 3) int32 cell indices, on the device."""
        cells = self.device.xp.empty((self.count, 3), np.int32)
        self.device.launch(
            "decode_cells",
            len(self.keys),
            keys=self.keys,
            masks=self.masks,
            starts=self.starts,
            cells=cells,
        )
        return cells

    def coords(self) -> np.ndarray:
        return self.device.download(self.cells())

    def colors(self) -> np.ndarray:
        if self.attributes is None:
            return np.full((self.count, 3), DEFAULT_COLOR, np.uint8)
        return unpack_colors(self.device.download(self.attributes))

    def normals(self) -> np.ndarray:
        normals = self.device.xp.zeros((self.count, 3), np.float32)
        if self.attributes is not None:
            self.device.launch(
                "decode_normals", self.count, attributes=self.attributes, normals=normals
            )
        return self.device.download(normals)

    def bounds(self) -> np.ndarray:
        """(2, 3): the lowest cell and the cell past the highest. There must be a voxel."""
        return self.bounds_of_runs(np.array([0, len(self.keys)], np.int64))[0]

    def bounds_of_runs(self, starts: np.ndarray) -> np.ndarray:
        """The (runs, 2, 3) bounds of the leaves between each two `starts`; void if empty."""
        steps = np.arange(0, len(self.keys), _LEAVES_PER_BOUND, dtype=np.int64)
        blocks = np.hstack([np.union1d(starts, steps), len(self.keys)])
        bounds = self.device.xp.empty((len(blocks) - 1, 2, 3), np.int32)
        self.device.launch(
            "bound_leaves",
            len(bounds),
            keys=self.keys,
            masks=self.masks,
            runs=self.device.upload(blocks, np.int32),
            bounds=bounds,
        )
        return enclosing_boxes(self.device.download(bounds), np.searchsorted(blocks, starts[:-1]))

    def filtered(self, keep: Array) -> "Leaves":
        """Only the voxels where `keep`, (voxels,) bool, is set."""
        return self.filtered_with_marks(keep)[0]

    def filtered_with_marks(self, keep: Array) -> tuple["Leaves", Array]:
        """The result of `filtered`, and (leaves,) bool that marks the leaves that remain."""
        masks = self.device.xp.empty_like(self.masks)
        self.device.launch(
            "filter_masks",
            len(masks),
            masks=self.masks,
            starts=self.starts,
            keep=keep.view(np.uint8),
            kept_masks=masks,
        )
        used = masks != 0
        attributes = None if self.attributes is None else self.attributes[keep]
        return Leaves(self.device, self.grid, self.keys[used], masks[used], attributes), used


def merge(parts: Sequence[Leaves], materials: Array | None = None) -> Leaves:
    """The union of painted leaves on one grid. Material priority decides a shared cell."""
    filled = [part for part in parts if len(part.keys)] or parts[:1]
    if len(filled) == 1:
        return filled[0]
    device, grid = parts[0].device, parts[0].grid
    joined = (
        device.xp.concatenate([getattr(part, name) for part in filled])
        for name in ("keys", "masks", "attributes")
    )
    return sort_fragments(Leaves(device, grid, *joined), materials)


def sort_fragments(unsorted: Leaves, materials: Array | None = None) -> Leaves:
    """Sorts and merges leaves whose keys may be out of order or repeated."""
    device = unsorted.device
    keys, fragments = group_fragments(device, unsorted.keys, unsorted.masks)
    merged = Leaves(device, unsorted.grid, keys, unite_masks(device, fragments))
    if unsorted.attributes is None:
        return merged
    attributes, pieces = device.xp.empty(merged.count, np.uint64), tail_pieces(fragments)
    arguments = {
        "fragments": fragments,
        "fragment_starts": unsorted.starts,
        "fragment_attributes": unsorted.attributes,
        "materials": materials,
        "masks": merged.masks,
        "starts": merged.starts,
        "tail_attributes": empty_tail_table(device, pieces),
        "attributes": attributes,
    }
    device.launch("merge_tails", pieces, **arguments)
    device.launch("merge_attributes", len(keys), **arguments)
    return merged.painted(attributes)


def leaves_from_cells(device: Device, grid: Grid, cells: Array, attributes: Array | None) -> Leaves:
    """Builds leaves from (n, 3) int32 `cells` within CELL_LIMIT, in any order."""
    keys, masks = (device.xp.empty(len(cells), np.uint64) for _ in range(2))
    device.launch("encode_cells", len(cells), cells=cells, keys=keys, masks=masks)
    return sort_fragments(Leaves(device, grid, keys, masks, attributes))
