"""Copies of meshes on grids, in batches that kernels and estimates take at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.geometry import (
    cofactors,
    determinants,
    enclosing_box,
    enclosing_boxes,
    transformed_boxes,
)
from ..devices.base import Array
from ..kernels.source import enum
from ..voxels.grid import CELL_LIMIT, GRID_BIAS, Grid, KeyRange
from ..voxels.runs import check_index_range, host_starts
from .uploaded_mesh import UploadedMesh, part_records

LONGEST_SIDE = CELL_LIMIT // 4
"""The longest side, in cells, of a triangle that a zone cuts.

Corners that lie so far past the cell limit are still exact.
"""
THIN, SHEET = (enum("FillRule")[name] for name in ("THIN", "SHEET"))
_NO_CLIP = np.array([[-np.inf] * 3, [np.inf] * 3])


@dataclass(frozen=True, eq=False)
class Zone:
    """The cells that may be filled. Both arrays are (n, 2, 3) boxes, which may overlap."""

    kept: np.ndarray
    holes: np.ndarray = field(default_factory=lambda: np.empty((0, 2, 3), np.int64))
    share: float = 1
    """About how much of the whole mesh's surface lies in it."""


@dataclass(frozen=True, eq=False)
class PlacedMesh:
    mesh: UploadedMesh
    matrices: np.ndarray
    """(copies, 4, 4) float64, from object space to the space that the grid lies in. Not empty."""
    grid: Grid
    zone: Zone | None = None
    selection: np.ndarray | None = None
    """int32: some of the usable triangles; None for all of them."""
    densities: np.ndarray | None = None
    """float32 for each of those triangles, if they fill their cells only in part."""
    insets: np.ndarray | None = None
    """(vertices, 3) float32 offsets that move the vertices first: less than half a cell."""
    rules: np.ndarray | None = None
    """uint8: the `FillRule` of each of the mesh's triangles. None leaves it to the rasterizer."""

    @property
    def whole(self) -> "PlacedMesh":
        """The same placement with all triangles, for shading points on them."""
        return replace(self, selection=None) if self.zone else self

    def with_girths(self, insets: np.ndarray | None, rules: np.ndarray | None) -> "PlacedMesh":
        """Returns a copy with these insets and rules. `replace` would take three times as long."""
        place = self.mesh, self.matrices, self.grid, self.zone
        return PlacedMesh(*place, self.selection, self.densities, insets, rules)

    @property
    def triangles(self) -> np.ndarray:
        return self.mesh.usable_triangles if self.selection is None else self.selection

    @property
    def triangle_count(self) -> int:
        return self.mesh.usable_count if self.selection is None else len(self.selection)


class MeshBatch:
    """Placed meshes that are processed together. Arrays are by part, or by copy in part order."""

    def __init__(self, parts: Sequence[PlacedMesh]) -> None:
        self.parts, self.device = parts, parts[0].mesh.device
        self.copy_counts = np.array([len(part.matrices) for part in parts], np.int64)
        self.copy_starts = host_starts(self.copy_counts)
        self.triangle_counts = np.array([part.triangle_count for part in parts], np.int64)
        self.item_starts = host_starts(self.copy_counts * self.triangle_counts)
        self.measures = np.array([part.mesh.measures for part in parts])
        self.matrices = np.concatenate([part.matrices for part in parts])
        self._held: list[Array] = []

    @cached_property
    def vertex_counts(self) -> np.ndarray:
        return np.array([len(part.mesh.mesh.vertices) for part in self.parts], np.int64)

    @cached_property
    def slot_starts(self) -> np.ndarray:
        return host_starts([part.mesh.mesh.slot_count for part in self.parts])

    def by_copy(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.copy_counts, axis=0)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum over the copies of each part."""
        return np.add.reduceat(values, self.copy_starts[:-1])

    @cached_property
    def to_grid(self) -> np.ndarray:
        """(copies, 3, 4) matrices from object space to cells."""
        runs = [(grid, len([*run])) for grid, run in groupby([part.grid for part in self.parts])]
        grids = np.array([(*grid.origin, grid.voxel_size) for grid, _ in runs], float)
        places = self.by_copy(grids.repeat([length for _, length in runs], axis=0))
        shifted = self.matrices[:, :3].copy()
        shifted[:, :, 3] -= places[:, :3]
        return shifted / places[:, 3, None, None]

    @cached_property
    def facings(self) -> np.ndarray:
        """(copies,) int32: -1 where mirrored, otherwise 1."""
        return np.where(determinants(self.matrices[:, :3, :3]) < 0, np.int32(-1), np.int32(1))

    @cached_property
    def normal_matrices(self) -> np.ndarray:
        """(copies, 3, 3). Unlike the inverse, cofactors exist for a flattened object too."""
        matrices = cofactors(self.matrices[:, :3, :3]) * self.facings[:, None, None]
        return matrices / np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)

    @cached_property
    def copy_boxes(self) -> np.ndarray:
        """(copies, 2, 3) bounds, in cells."""
        return transformed_boxes(self.by_copy(self.measures[:, 5:].reshape(-1, 2, 3)), self.to_grid)

    @cached_property
    def clips(self) -> np.ndarray:
        """(parts, 2, 3) bounds of the zones; infinite for a part without one."""
        clips = np.tile(_NO_CLIP, (len(self.parts), 1, 1))
        for index, part in enumerate(self.parts):
            if part.zone:
                clips[index] = enclosing_box(part.zone.kept)
        return clips

    @cached_property
    def loose_bounds(self) -> np.ndarray:
        """(parts, 2, 3): no voxel is below the first cell, and all are below the second."""
        self.check_range()
        bounds = np.floor(enclosing_boxes(self.copy_boxes, self.copy_starts[:-1]))
        low = np.maximum(bounds[:, 0] - 1, self.clips[:, 0])
        high = np.minimum(bounds[:, 1] + 2, self.clips[:, 1])
        return np.stack([low, high], axis=1).astype(np.int64)

    @cached_property
    def leaf_boxes(self) -> np.ndarray:
        """(parts, 2, 3): the lowest and the highest leaf, biased."""
        return (self.loose_bounds - np.array([[0], [1]], np.int64) + GRID_BIAS) // 4

    @cached_property
    def key_range(self) -> KeyRange:
        return KeyRange.around_leaves(enclosing_box(self.leaf_boxes))

    @property
    def fits_keys(self) -> bool:
        """Whether a key has room for the number of its part."""
        return self.key_range.bits + len(self.parts).bit_length() <= 63

    def check_range(self) -> None:
        if max(-self.copy_boxes.min(), self.copy_boxes.max()) <= CELL_LIMIT:
            return
        clips = self.by_copy(self.clips)
        reaches = np.abs(np.clip(self.copy_boxes, clips[:, :1], clips[:, 1:])).max(axis=(1, 2))
        if not (reach := float(reaches.max())) <= CELL_LIMIT:
            part = self.parts[np.searchsorted(self.copy_starts, reaches.argmax(), "right") - 1]
            raise VoxlumeError(
                f'"{part.mesh.mesh.name}" reaches {reach:,.0f} voxels from the origin, and the '
                f"limit is {CELL_LIMIT:,}. Move it closer, or use a voxel size of "
                f"{1.02 * part.grid.voxel_size * reach / CELL_LIMIT:.3g} or more."
            )

    @cached_property
    def _rules(self) -> np.ndarray:
        return np.concatenate(
            [np.empty(0, np.uint8), *(p.rules for p in self.parts if p.rules is not None)]
        )

    @property
    def has_crossings(self) -> bool:
        """Whether some triangles fill cells by the lattice edges that they cross."""
        return bool(self._rules.max(initial=0) > THIN)

    def _address(self, values: np.ndarray, dtype: Any) -> int:
        self._held.append(self.device.upload(values, dtype))
        return self.device.address_of(self._held[-1])

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The `GridMesh` struct. It points into the batch and its meshes."""
        device, vertex_starts = self.device, host_starts(self.copy_counts * self.vertex_counts)
        check_index_range(max(int(vertex_starts[-1]), int(self.item_starts[-1])))
        records = part_records([part.mesh for part in self.parts])
        if len(self._rules):
            counts = np.array(
                [0 if p.rules is None else len(p.rules) for p in self.parts], np.int64
            )
            addresses = self._address(self._rules, np.uint8) + host_starts(counts)[:-1]
            records["rules"] = addresses * (counts > 0)
        for index, part in enumerate(self.parts):
            selection = part.mesh.usable if part.selection is None else part.selection
            if selection is not None:
                records["selection"][index] = self._address(selection, np.int32)
            if part.densities is not None:
                records["densities"][index] = self._address(part.densities, np.float32)
            if part.insets is not None:
                records["insets"][index] = self._address(part.insets, np.float32)
            if zone := part.zone:
                boxes = np.concatenate([zone.kept, zone.holes]).clip(-GRID_BIAS, 2 * GRID_BIAS)
                records["zone"][index] = self._address(boxes + GRID_BIAS, np.int32)
                records["kept_count"][index], records["hole_count"][index] = (
                    len(zone.kept),
                    len(zone.holes),
                )
        records["selection_count"], records["first_vertex"] = (
            self.triangle_counts,
            vertex_starts[:-1],
        )
        records["first_copy"], records["first_slot"] = self.copy_starts[:-1], self.slot_starts[:-1]
        records["clip"]["low"], records["clip"]["high"] = self.leaf_boxes.transpose(1, 0, 2)
        shared = {
            "parts": device.upload_records(records),
            "part_count": len(records),
            "corners": device.xp.empty((int(vertex_starts[-1]), 3), np.int32),
        }
        device.launch(
            "snap_vertices",
            int(vertex_starts[-1]),
            **shared,
            vertex_starts=device.upload(vertex_starts, np.int32),
            to_grid=device.upload(self.to_grid),
        )
        return shared | {
            "item_starts": device.upload(self.item_starts, np.int32),
            "facings": device.upload(self.facings, np.int32),
        }
