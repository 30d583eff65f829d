"""One set of voxels, ready for ray queries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..devices.base import Array
from ..validation import as_array
from ..voxels.attributes import DAG_NORMAL_ERROR
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from .dag import build_dag
from .octree import build_octree
from .pieces import ReadyLeaves
from .placements import Geometry
from .pool import Pool
from .tree import Structure


@dataclass(frozen=True)
class Hits:
    distance: np.ndarray
    """(n,) float32, in world units; inf on a miss."""
    cell: np.ndarray
    """(n, 3) int32; zero on a miss."""


class Tree:
    """What `vox_backend.build` returns. A ray that starts in a voxel hits it at distance 0."""

    def __init__(self, leaves: Leaves, structure: Structure = "octree") -> None:
        self._pool = Pool(leaves.device)
        # Rays are moved to the grid's origin in float64, so a far origin costs no precision.
        self._origin = np.array(leaves.grid.origin)
        if structure == "dag":
            if leaves.attributes is not None:
                leaves = leaves.painted(leaves.attributes.copy())
                leaves.even_out_normals(DAG_NORMAL_ERROR)
            self._tree = build_dag(self._pool, ReadyLeaves.of(leaves))
        else:
            self._tree = build_octree(self._pool, leaves)
        self._root_cell = self._tree.root_cell if self._tree else (0, 0, 0)
        centred = replace(self._tree, grid=Grid(leaves.grid.voxel_size)) if self._tree else None
        self._geometry = Geometry(self._pool, structure, centred)

    @property
    def geometry_bytes(self) -> int:
        return sum(level.stored_bytes for level in self._tree.levels) if self._tree else 0

    @property
    def attribute_bytes(self) -> int:
        """Of the voxels and of the inner levels' averages."""
        return self._tree.attribute_bytes if self._tree else 0

    def trace(self, origins: Any, directions: Any) -> Hits:
        """The closest hit of each ray. Both are (n, 3) in world space; directions are unit."""
        device = self._pool.device
        distances, cells = self._launch(origins, directions, None)
        return Hits(device.download(distances), device.download(cells))

    def occluded(self, origins: Any, directions: Any, max_distance: Any) -> np.ndarray:
        """(n,) bool: whether a voxel is nearer than `max_distance`, a number or (n,)."""
        distances, _ = self._launch(origins, directions, max_distance)
        return self._pool.device.download(distances < np.inf)

    def _launch(self, origins: Any, directions: Any, limits: Any) -> tuple[Array, Array | None]:
        device = self._pool.device
        if self._origin.any():
            origins = as_array("origins", origins, (None, 3), np.float64) - self._origin
        origins = as_array("origins", origins, (None, 3), np.float32)
        count = len(origins)
        directions = as_array("directions", directions, (count, 3), np.float32)
        if limits is not None:
            limits = np.full(count, limits) if np.ndim(limits) == 0 else limits
            limits = device.upload(as_array("max_distance", limits, (count,), np.float32))
        distances = device.xp.empty(count, np.float32)
        cells = device.xp.zeros((count, 3), np.int32) if limits is None else None
        device.launch(
            "trace_rays",
            count,
            geometry=self._geometry.arguments,
            origins=device.upload(origins),
            directions=device.upload(directions),
            max_distances=limits,
            root_cell=self._root_cell,
            distances=distances,
            cells=cells,
        )
        return distances, cells
