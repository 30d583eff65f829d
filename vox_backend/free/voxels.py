"""Free voxels as instances: copies of a world of one voxel, each in a colour of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..bodies.objects import Renderable
from ..description.scene import Body, VoxelObject
from ..formats.asset import VoxelAsset, attributes_of
from ..voxels.attributes import DEFAULT_COLOR, material_indices
from ..voxels.grid import Grid
from ..worlds.materials import plain_materials
from ..worlds.nodes import COLOR
from ..worlds.source import BrickSource

_UNIT_CUBE = Grid(1.0, (-0.5, -0.5, -0.5))


def one_voxel(record: np.ndarray | None = None) -> BrickSource:
    """A world of one cube of edge 1 round the origin. `record` is its (1,) material."""
    materials = np.concatenate([plain_materials(), *([] if record is None else [record])])
    color, index = np.array([DEFAULT_COLOR], np.uint8), np.array([len(materials) - 1], np.int64)
    look, cell = attributes_of(color, index, materials), np.zeros((1, 3), np.int32)
    return VoxelAsset.of_cells(_UNIT_CUBE, cell, look, materials).source()


@dataclass(frozen=True, eq=False)
class Model:
    """The voxels of a body or a voxel object."""

    asset: VoxelAsset
    placements: np.ndarray
    """(copies, 4, 4), from the space that its grid lies in to the world."""

    def __len__(self) -> int:
        return self.asset.leaves.count * len(self.placements)

    def cubes(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The (n, 4, 4) matrices of unit cubes in its voxels' places, counted copy after copy."""
        rows = np.arange(len(self), dtype=np.int64) if rows is None else rows
        copies, voxels = np.divmod(rows, max(self.asset.leaves.count, 1))
        cubes = (self.placements @ self.asset.leaves.grid.to_world)[copies]
        cubes[:, :3, 3] += np.einsum("nij,nj->ni", cubes[:, :3, :3], self.asset.cells[voxels] + 0.5)
        return np.asarray(cubes)

    def freed(self, item: Renderable, cubes: np.ndarray, rows: np.ndarray) -> Iterator[VoxelObject]:
        """Yields an object for each material. `rows` say which of its cubes `cubes` are."""
        looks = self.asset.attributes[rows % max(self.asset.leaves.count, 1)]
        order = np.argsort(indices := material_indices(looks), kind="stable")
        used, starts = np.unique(indices[order], return_index=True)
        for index, chosen in zip(used.tolist(), np.split(order, starts[1:]), strict=False):
            world = one_voxel(self.asset.materials[index : index + 1])
            colors = (looks[chosen] & COLOR).astype(np.uint32)
            yield standing_for(item, index, world, cubes[chosen], colors=colors, ids=rows[chosen])


def standing_for(
    item: Renderable, part: int, world: BrickSource, matrices: np.ndarray, **copies: np.ndarray
) -> VoxelObject:
    """A voxel object that rays and passes take for `item`."""
    return VoxelObject(
        (item.key, part),
        item.name,
        world,
        matrices,
        item.object_index,
        item.owners,
        item.visibility,
        compositing=item.compositing,
        shape=item.style.shape if isinstance(item, Body) else item.shape,
        blur=item.blur,
        colors=copies.get("colors"),
        ids=copies.get("ids"),
    )
