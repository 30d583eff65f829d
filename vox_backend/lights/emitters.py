"""The emissive voxels or triangles of a body, listed so that they can be sampled as a light."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base.errors import MemoryLimitError
from ..devices.base import Array, new_records
from ..kernels.source import dtype_of
from ..voxels.attributes import MATERIAL_SHIFT, material_indices
from ..voxels.grid import Grid, cell_keys, covered_faces
from ..voxels.leaves import Leaves
from ..voxels.runs import split_runs
from ..worlds.nodes import NEEDS_DETAIL, cells_where, overlap
from ..worlds.source import BATCH, BrickSource
from .clusters import Clusters, cluster_cells
from .lamps import MESH, SHADED, VOXELS

EMITTER_LIMIT = 1 << 24
_BLOCK_FINENESS = 5  # A block is seen from as near as a model of 32 voxels would be.


@dataclass(frozen=True, eq=False)
class Emitters:
    grid: Grid
    cells: np.ndarray
    """(n, 3) int32."""
    radiances: np.ndarray
    """(n, 3) float32."""
    priorities: np.ndarray
    """(n,) int32: the priority of each voxel's material."""
    is_opaque: np.ndarray
    attributes: np.ndarray | None = None
    """(n,) uint64, if a hit program or a block's model gives some voxels their true radiance."""
    is_shaded: bool = False
    """Whether a hit program does."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def to_world(self) -> np.ndarray:
        return self.grid.to_world

    @property
    def flags(self) -> int:
        return VOXELS | SHADED * self.is_shaded

    def subset(self, keep: np.ndarray) -> "Emitters":
        attributes = None if self.attributes is None else self.attributes[keep]
        columns = (
            self.cells[keep],
            self.radiances[keep],
            self.priorities[keep],
            self.is_opaque[keep],
        )
        return Emitters(self.grid, *columns, attributes, self.is_shaded)

    def clustered(self, most: int) -> Clusters:
        records = new_records("Emitter", len(self))
        records["cell"], records["radiance"] = self.cells, self.radiances
        is_hidden = covered_faces(self.cells, self.cells[self.is_opaque]).reshape(-1, 6)
        records["hidden_faces"] = np.packbits(is_hidden, axis=1, bitorder="little")[:, 0]
        if self.attributes is not None:
            words = self.attributes.view(np.int32).reshape(-1, 2)
            records["attribute_low"], records["attribute_high"] = words.T
        are_blocks = self.attributes is not None and not self.is_shaded
        return cluster_cells(records, self.cells, most, _BLOCK_FINENESS * are_blocks)


@dataclass(frozen=True, eq=False)
class EmissiveTriangles:
    numbers: np.ndarray
    """(n,) indices among the usable triangles of a mesh."""
    radiances: np.ndarray
    areas: np.ndarray
    bounds: np.ndarray
    """The bounds and the areas are in object space."""
    to_world: ClassVar[np.ndarray] = np.eye(4)
    flags: ClassVar[int] = MESH

    def __len__(self) -> int:
        return len(self.numbers)

    def clustered(self, _most: int) -> Clusters:
        """All triangles are one cluster."""
        records, first = new_records("Emitter", len(self)), np.zeros(1, np.int64)
        records["radiance"][:, 0], records["attribute_low"] = self.radiances, self.numbers
        return Clusters.of(records, self.radiances * self.areas, first, self.bounds[None])


def find_emitters(leaves: Leaves, materials: Array) -> Emitters | None:
    """Returns the emissive voxels, if any. `materials` is the leaves' table, on their device."""
    device, is_emissive = leaves.device, leaves.device.xp.empty(leaves.count, np.uint8)
    device.launch(
        "mark_emissive",
        leaves.count,
        attributes=leaves.attributes,
        materials=materials,
        emits=is_emissive,
    )
    emissive = leaves.filtered(is_emissive.view(np.bool_))
    if not len(emissive.keys):
        return None
    attributes = device.download(emissive.attributes)
    distinct, which = np.unique(material_indices(attributes), return_inverse=True)
    records = device.download(materials[device.upload(distinct)]).view(dtype_of("Material"))[:, 0]
    radiances = records["emission"] * records["alpha"][:, None]
    shaded = attributes if records["program"].any() else None
    return Emitters(
        leaves.grid,
        emissive.coords(),
        radiances[which],
        records["priority"][which],
        attributes & NEEDS_DETAIL == 0,
        shaded,
        shaded is not None,
    )


def find_world_emitters(world: BrickSource, box: np.ndarray | None = None) -> Emitters | None:
    """Returns the world's emissive voxels that opaque neighbours do not enclose, if any.

    `box`, (2, 3) cells on the corners of bricks, limits the search.
    """

    def may_emit(level: int, keys: np.ndarray, coarse_attributes: np.ndarray) -> np.ndarray:
        return (coarse_attributes & NEEDS_DETAIL != 0) & (box is None or overlap(level, keys, box))

    radiances = world.materials["emission"] * world.materials["alpha"][:, None]
    if not radiances.any():
        return None
    is_emissive, batches, count = np.hstack([radiances.any(axis=1), False]), [], 0
    for listed, _ in world.scan(0, may_emit):
        for keys in np.array_split(listed, -(-len(listed) // BATCH)):
            cells, around = world.bricks_with_neighbours(keys)
            attributes = cells[around[:, 0]]
            indices = np.minimum(attributes >> np.uint64(MATERIAL_SHIFT), len(radiances))
            is_listed = is_emissive[indices] & ~_enclosed(cells & NEEDS_DETAIL == 0, around)
            brick, places = cells_where(keys, is_listed)
            batches.append((places, attributes[is_listed]))
            if (count := count + len(brick)) > EMITTER_LIMIT:
                raise MemoryLimitError(f"A voxel object has over {EMITTER_LIMIT:,} glowing voxels")
    if not count:
        return None
    cells, attributes = (np.concatenate(column) for column in zip(*batches, strict=True))
    return Emitters(
        world.grid,
        cells.astype(np.int32),
        radiances[material_indices(attributes)],
        np.zeros(count, np.int32),
        attributes & NEEDS_DETAIL == 0,
        attributes if world.blocks else None,
    )


def _enclosed(is_opaque: np.ndarray, around: np.ndarray) -> np.ndarray:
    """(n, 512): the enclosed cells. `around` indexes each brick and its six neighbours."""
    is_opaque = is_opaque.reshape(-1, 8, 8, 8)
    is_enclosed = np.ones((len(around), 8, 8, 8), bool)
    for axis in range(3):
        bricks = [is_opaque[around[:, column]] for column in (1 + 2 * axis, 0, 2 + 2 * axis)]
        row = np.concatenate(bricks, axis=3 - axis)
        for first in (7, 9):
            is_enclosed &= row.take(np.arange(first, first + 8, dtype=np.int64), axis=3 - axis)
    return is_enclosed.reshape(len(around), -1)


def without_shared_cells(lists: list[Emitters]) -> list[Emitters]:
    """Drops hidden emitters: where bodies on one grid overlap, only the visible voxel emits."""
    if len(lists) < 2:
        return lists
    keys = cell_keys(np.concatenate([emitters.cells for emitters in lists]))
    order = np.lexsort((-np.concatenate([emitters.priorities for emitters in lists]), keys))
    keep = np.empty(len(keys), bool)
    keep[order] = np.hstack([True, np.diff(keys[order]) != 0])
    parts = split_runs(keep, list(map(len, lists)))
    return [emitters.subset(part) for emitters, part in zip(lists, parts, strict=True)]
