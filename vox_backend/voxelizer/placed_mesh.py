"""Copies of a mesh on a grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..devices.base import Array
from ..errors import VoxlumeError
from ..geometry import cofactors, enclosing_box, transformed_boxes
from ..voxels.grid import CELL_LIMIT, Grid
from ..voxels.runs import check_index_range
from .uploaded_mesh import UploadedMesh


@dataclass(frozen=True, eq=False)
class PlacedMesh:
    mesh: UploadedMesh
    matrices: np.ndarray
    """(copies, 4, 4) float64, from object space to the space that the grid lies in."""
    grid: Grid
    clip: np.ndarray | None = None
    """(2, 3) cells, multiples of 4: only cells from the first to before the second are filled."""

    @cached_property
    def to_grid(self) -> np.ndarray:
        """(copies, 3, 4), to cells."""
        shifted = self.matrices[:, :3].copy()
        shifted[:, :, 3] -= self.grid.origin
        return shifted / self.grid.voxel_size

    @cached_property
    def facings(self) -> np.ndarray:
        """(copies,) int32: -1 where mirrored, otherwise 1."""
        return np.where(np.linalg.det(self.matrices[:, :3, :3]) < 0, -1.0, 1.0).astype(np.int32)

    @cached_property
    def normal_matrices(self) -> np.ndarray:
        """(copies, 3, 3). Unlike the inverse, cofactors exist for a flattened object too."""
        matrices = cofactors(self.matrices[:, :3, :3]) * self.facings[:, None, None]
        return matrices / np.maximum(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1e-300)

    def loose_bounds(self) -> np.ndarray:
        """(2, 3): no voxel is below the first cell, and all are below the second."""
        bounds = enclosing_box(transformed_boxes(self.mesh.bounds, self.to_grid))
        low, high = np.floor(bounds).astype(np.int64) + np.array([[-1], [2]], np.int64)
        if self.clip is not None:
            low, high = np.maximum(low, self.clip[0]), np.minimum(high, self.clip[1])
        return np.array([low, high])

    def check_range(self) -> None:
        reach = float(np.abs(transformed_boxes(self.mesh.bounds, self.to_grid)).max(initial=0))
        if not reach <= CELL_LIMIT:
            size = self.grid.voxel_size
            raise VoxlumeError(
                f'"{self.mesh.mesh.name}" reaches {reach:,.0f} voxels from the origin, and the '
                f"limit is {CELL_LIMIT:,}. Move it closer, or use a voxel size of "
                f"{1.02 * size * reach / CELL_LIMIT:.3g} or more."
            )

    def select(self, selection: Array) -> dict[str, Any]:
        """The `GridMesh` of some usable triangles, given as int32."""
        self.check_range()
        device, vertices = self.mesh.device, self.mesh.vertices
        check_index_range(len(self.matrices) * len(vertices))
        corners = device.xp.empty((len(self.matrices) * len(vertices), 3), np.int32)
        device.launch(
            "snap_vertices",
            len(corners),
            vertices=vertices,
            to_grid=device.upload(self.to_grid),
            vertex_count=len(vertices),
            corners=corners,
        )
        return {
            "corners": corners,
            "triangles": self.mesh.triangles,
            "selection": selection,
            "facings": device.upload(self.facings),
            "vertex_count": len(self.mesh.vertices),
            "selection_count": len(selection),
        }
