"""Gives each voxel its place on the mesh, and with it a normal and a colour."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..description.mesh import MeshAttribute
from ..devices.base import Array, Device
from ..voxels.leaves import Leaves
from .placed_mesh import PlacedMesh
from .surface import Fragments

_POINTS_PER_CHUNK = 1 << 16  # Keeps a material's intermediate values in the cache.
_POINTS_PER_CHUNK_ON_GPU = 1 << 20


@dataclass(frozen=True, eq=False)
class SurfacePoints:
    """The points of a mesh that some voxels, or pixels, stand for."""

    placed: PlacedMesh
    grid_mesh: dict[str, Any]
    voxels: Array
    """(n,) int64: the index of each one's attribute."""
    items: Array
    """(n,) int32 items of the `GridMesh`."""
    weights: Array
    """(n, 2) float32 weights of each triangle's second and third corner."""
    footprint: float = 1.0
    """The width that each stands for, in cells."""

    @property
    def device(self) -> Device:
        return self.placed.mesh.device

    def __len__(self) -> int:
        return len(self.voxels)

    def subset(self, which: Array | slice) -> "SurfacePoints":
        return replace(
            self, voxels=self.voxels[which], items=self.items[which], weights=self.weights[which]
        )

    def chunks(self) -> Iterator["SurfacePoints"]:
        size = _POINTS_PER_CHUNK if self.device.xp is np else _POINTS_PER_CHUNK_ON_GPU
        for first in range(0, len(self), size):
            yield self.subset(slice(first, first + size))

    @property
    def copies(self) -> Array:
        return self.items // self.grid_mesh["selection_count"]

    @property
    def triangles(self) -> Array:
        selection = self.grid_mesh["selection"]
        return selection[self.items % len(selection)]

    @cached_property
    def neighbours(self) -> tuple["SurfacePoints", "SurfacePoints"]:
        """The points one footprint away, in two directions along the surface."""
        across, along = (self.device.xp.empty_like(self.weights) for _ in range(2))
        self.device.launch(
            "step_weights",
            len(self),
            mesh=self.grid_mesh,
            items=self.items,
            weights=self.weights,
            step=self.footprint,
            across=across,
            along=along,
        )
        return replace(self, weights=across), replace(self, weights=along)

    def interpolate(self, attribute: MeshAttribute) -> Array:
        """(channels, n) float32."""
        mesh, channels = self.placed.mesh, attribute.values.shape[1]
        results = self.device.xp.empty((channels, len(self)), np.float32)
        self.device.launch(
            "interpolate",
            len(self),
            mesh=self.grid_mesh,
            items=self.items,
            weights=self.weights,
            values=mesh.on_device(attribute.values),
            rows=mesh.on_device(attribute.rows, np.int32),
            channels=channels,
            count=len(self),
            results=results,
        )
        return results

    def store(self, attributes: Array, colors: Array | None, normals: Array | None = None) -> None:
        """Writes (3, n) linear colours and normals into the points' attributes."""
        xp = self.device.xp
        colors, normals = (
            None if rows is None else xp.ascontiguousarray(rows, dtype=np.float32)
            for rows in (colors, normals)
        )
        self.device.launch(
            "store_shading",
            len(self),
            voxels=self.voxels,
            colors=colors,
            normals=normals,
            srgb=self.device.srgb,
            count=len(self),
            attributes=attributes,
        )


def paint(
    fragments: Fragments,
    slot_attributes: np.ndarray,
    *,
    keep_points: bool = False,
    vertex_colors: np.ndarray | None = None,
) -> tuple[Leaves, SurfacePoints | None]:
    """Leaves in which each voxel has its normal, and the rest of its material slot's attribute.

    `vertex_colors` are (vertices, 3) and linear, and need slots that are black.
    """
    mesh = fragments.placed.mesh
    device, xp = mesh.device, mesh.device.xp
    leaves, runs = fragments.unite()
    attributes = xp.empty(leaves.count, np.uint64)
    items = xp.empty(leaves.count, np.int32) if keep_points else None
    weights = xp.empty((leaves.count, 2), np.float32) if keep_points else None
    device.launch(
        "paint_leaves",
        len(leaves.keys),
        mesh=fragments.grid_mesh,
        fragments=runs,
        fragment_items=fragments.items,
        keys=leaves.keys,
        masks=leaves.masks,
        starts=leaves.starts,
        vertices=mesh.vertices,
        corner_normals=mesh.on_device(mesh.mesh.corner_normals),
        normal_matrices=device.upload(fragments.placed.normal_matrices, np.float32),
        slots=mesh.on_device(mesh.mesh.slots, np.int32),
        slot_attributes=device.upload(slot_attributes, np.uint64),
        vertex_colors=mesh.on_device(vertex_colors),
        attributes=attributes,
        items=items,
        weights=weights,
    )
    if not keep_points:
        return leaves.painted(attributes), None
    voxels = xp.arange(leaves.count, dtype=np.int64)
    points = SurfacePoints(fragments.placed, fragments.grid_mesh, voxels, items, weights)
    return leaves.painted(attributes), points
