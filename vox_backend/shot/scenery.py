"""Estimates how many voxels, and how much memory, a scene would have in some cascades."""

from collections.abc import Sequence

import numpy as np

from ..base.geometry import cofactors, determinants, transformed_boxes
from ..bodies.levels import WHOLE_FILLED_CELLS, share_of_level
from ..description.cascades import Cascades
from ..description.expression import is_all
from ..description.scene import Body
from ..motion.attach import MOST_AREA
from ..voxelizer.estimate import PER_EMISSIVE_VOXEL, PER_INNER_VOXEL, PER_SURFACE_VOXEL
from ..voxelizer.uploaded_mesh import UploadedMesh

_OVERHEAD = 1.5  # For the fragments along edges, and the overlap of levels.


class Scenery:
    def __init__(
        self, bodies: Sequence[Body], meshes: Sequence[UploadedMesh], is_attached: Sequence[bool]
    ) -> None:
        counts = np.array([len(body.shown_matrices) for body in bodies], np.int64)
        self._meshes, self._owners = meshes, np.arange(len(bodies), dtype=np.int64).repeat(counts)
        measures = np.array([mesh.measures for mesh in meshes]).repeat(counts, axis=0)
        self._matrices = matrices = np.concatenate([body.shown_matrices for body in bodies])
        self._boxes = transformed_boxes(measures[:, 5:].reshape(-1, 2, 3), matrices)
        self._is_attached = np.repeat(is_attached, counts)
        sharers = np.where(is_attached, counts, 1).repeat(counts)
        stretch = np.abs(cofactors(matrices[:, :3, :3])).sum(axis=1)
        self._areas = (stretch * measures[:, :3]).sum(axis=1) / sharers
        emits = [not all(is_all(m.emission, 0) for m in body.materials) for body in bodies]
        self._voxel_bytes = PER_SURFACE_VOXEL + PER_EMISSIVE_VOXEL * np.array(emits, float).repeat(
            counts
        )
        volumes = [
            mesh.volume if body.solid or any(m.has_glass for m in body.materials) else 0
            for body, mesh in zip(bodies, meshes, strict=True)
        ]
        self._volumes = (
            np.repeat(volumes, counts) * np.abs(determinants(matrices[:, :3, :3])) / sharers
        )

    @property
    def area(self) -> float:
        return float(self._areas.sum())

    def measure(self, cascades: Cascades) -> tuple[float, float]:
        """The count of surface voxels, and the bytes that building all voxels takes."""
        finest, coarsest = cascades.levels(self._boxes)
        sizes = cascades.voxel_size * 2.0**finest
        counts, inside = self._areas / sizes**2, self._volumes / sizes**3
        is_whole = self._is_attached & (counts < MOST_AREA)
        for copy in np.flatnonzero((coarsest > finest + 1) & ~is_whole).tolist():
            levels = range(int(finest[copy]), int(coarsest[copy]) + 1)
            mesh, matrix = self._meshes[self._owners[copy]], self._matrices[copy, None]
            counts[copy] *= sum(
                share_of_level(mesh, matrix, cascades, level) / 4.0 ** (level - levels.start)
                for level in levels
            )
        inside *= (coarsest == finest) | is_whole | (inside <= WHOLE_FILLED_CELLS)
        size = _OVERHEAD * (counts * self._voxel_bytes).sum() + PER_INNER_VOXEL * inside.sum()
        return float(counts.sum()), float(size)
