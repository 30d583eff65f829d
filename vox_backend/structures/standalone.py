"""One set of voxels, ready for ray queries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.validation import as_array
from ..description.structure import Structure
from ..devices.base import Array, Device
from ..voxels.attributes import DAG_NORMAL_ERROR, unpack_colors
from ..voxels.grid import Grid
from ..voxels.leaves import Leaves
from ..voxels.pool import Pool
from ..worlds.source import BrickSource
from ..worlds.stored import MemorySource
from .accel import Accel
from .brick_cache import BrickCache
from .brickmap import Brickmap
from .dag import build_dag
from .geometry import Geometry
from .instances import InstancedAccel
from .octree import build_octree
from .pieces import ReadyLeaves
from .retries import StreamingRetries

_PICKING_BYTES = 32 << 20


@dataclass(frozen=True)
class Hits:
    distance: np.ndarray
    """(n,) float32, in world units; inf on a miss."""
    cell: np.ndarray
    """(n, 3) int32; zero on a miss."""


class _Queries:
    def __init__(self, device: Device, grid: Grid) -> None:
        self._device, self._pool = device, Pool(device)
        # Rays are moved to the grid's origin in float64, so a far origin costs no precision.
        self._origin, self._voxel_size = np.array(grid.origin, float), grid.voxel_size

    def _place(self, accel: Accel | None, structure: Structure) -> None:
        centring = np.eye(4)
        centring[:3, 3] = -self._origin
        self._root_cell = accel.root_cell if accel else (0, 0, 0)
        self._geometry = Geometry(
            self._pool, structure, InstancedAccel(accel, centring[None, None]) if accel else None
        )

    def _rays(self, origins: Any, directions: Any) -> tuple[Array, Array]:
        if self._origin.any():
            origins = as_array("origins", origins, (None, 3), np.float64) - self._origin
        origins = as_array("origins", origins, (None, 3), np.float32)
        directions = as_array("directions", directions, (len(origins), 3), np.float32)
        return self._device.upload(origins), self._device.upload(directions)

    def trace_on_device(
        self, origins: Array, directions: Array, stamp: int = 0, **more: Array
    ) -> Array:
        """Returns hit distances of rays in grid space. `more` are optional `TraceRays` arrays."""
        return self._geometry.trace(origins, directions, stamp, root_cell=self._root_cell, **more)


class Tree(_Queries):
    """What `vox_backend.build` returns. A ray that starts in a voxel hits it at distance 0."""

    def __init__(self, leaves: Leaves, structure: Structure = "octree") -> None:
        super().__init__(leaves.device, leaves.grid)
        self._sizes = 0, 0
        self._all_voxels: Leaves | None = None
        if not len(leaves.keys):
            self._place(None, structure)
        elif structure == "brickmap":
            self._build_brickmap(leaves)
        else:
            self._build_tree(leaves, structure)

    def _build_tree(self, leaves: Leaves, structure: Structure) -> None:
        if structure == "dag":
            if leaves.attributes is not None:
                leaves = leaves.painted(leaves.attributes.copy())
                leaves.even_out_normals(DAG_NORMAL_ERROR)
            tree = build_dag(self._pool, ReadyLeaves.of(leaves))
        else:
            self._pool.voxel_arena.may_borrow = True  # Neither `Voxels` nor this tree changes.
            tree = build_octree(self._pool, leaves)
        assert tree
        self._sizes = sum(level.stored_bytes for level in tree.levels), tree.attribute_bytes
        self._place(tree, structure)

    def _build_brickmap(self, leaves: Leaves) -> None:
        cache = BrickCache(self._pool)
        self._place(cache.add(MemorySource.of(leaves)), "brickmap")
        cache.preload()
        self._sizes, self._all_voxels = cache.sizes()[1:], replace(leaves, attributes=None)

    @property
    def geometry_bytes(self) -> int:
        return self._sizes[0]

    @property
    def attribute_bytes(self) -> int:
        """The bytes of the voxels' attributes and the inner levels' averages."""
        return self._sizes[1]

    def trace(self, origins: Any, directions: Any) -> Hits:
        """The closest hit of each ray. Origins and unit directions are (n, 3), in world space."""
        rays = self._rays(origins, directions)
        cells = self._device.xp.empty((len(rays[0]), 3), np.int32)
        distances = self.trace_on_device(*rays, cells=cells)
        self._hit_hidden_voxels(*rays, distances, cells)
        return Hits(self._device.download(distances), self._device.download(cells))

    def occluded(self, origins: Any, directions: Any, max_distance: Any) -> np.ndarray:
        """(n,) bool: whether a voxel is nearer than `max_distance`, a number or (n,)."""
        rays = self._rays(origins, directions)
        count = len(rays[0])
        limits = np.full(count, max_distance) if np.ndim(max_distance) == 0 else max_distance
        limits = self._device.upload(as_array("max_distance", limits, (count,), np.float32))
        distances = self.trace_on_device(*rays, max_distances=limits)
        self._hit_hidden_voxels(*rays, distances, None)
        return self._device.download(distances < limits)

    def _hit_hidden_voxels(
        self, origins: Array, directions: Array, distances: Array, cells: Array | None
    ) -> None:
        """Makes a ray that starts in a hidden voxel hit it, although a brickmap drops those."""
        if leaves := self._all_voxels:
            self._device.launch(
                "start_in_leaves",
                len(origins),
                keys=leaves.keys,
                masks=leaves.masks,
                leaf_count=len(leaves.keys),
                cells_per_unit=1 / self._voxel_size,
                origins=origins,
                directions=directions,
                distances=distances,
                cells=cells,
            )


class Picker(_Queries):
    """Finds voxels under a cursor, and loads only what those rays meet."""

    def __init__(self, device: Device) -> None:
        super().__init__(device, Grid(1))
        self._cache = BrickCache(self._pool, _PICKING_BYTES)
        self._accel: Brickmap | None = None

    def pick(self, world: BrickSource, origins: Any, directions: Any) -> tuple[Hits, np.ndarray]:
        """Returns the hits, as `Tree.trace` does, and the (n, 3) sRGB colours shown there."""
        self._show(world)
        xp, (origins, directions) = self._device.xp, self._rays(origins, directions)
        count = len(origins)
        retries = StreamingRetries(self._device, self._cache, count)
        outputs = {
            "cells": xp.zeros((count, 3), np.int32),
            "attributes": xp.zeros(count, np.uint64),
        }
        distances = xp.empty(count, np.float32)

        def trace(rays: Array | None) -> None:
            chosen = slice(None) if rays is None else rays
            traced = {name: xp.zeros_like(array[chosen]) for name, array in outputs.items()}
            requests = xp.zeros_like(traced["attributes"])
            distances[chosen] = self.trace_on_device(
                origins[chosen], directions[chosen], self._cache.stamp, **traced, requests=requests
            )
            retries.requests[chosen] = requests
            for name, array in outputs.items():
                array[chosen] = traced[name]

        for _ in retries.run(trace):
            pass
        hits = Hits(self._device.download(distances), self._device.download(outputs["cells"]))
        return hits, unpack_colors(self._device.download(outputs["attributes"]))

    def _show(self, world: BrickSource) -> None:
        accel, self._accel = self._accel, None
        if accel and world.bounds is None:
            self._cache.remove(accel)
        elif accel and accel.world.digest != world.digest:
            self._cache.show(accel, world)
        if world.bounds is not None:
            self._accel = accel or self._cache.add(world)
        self._origin = np.array(world.grid.origin)
        self._place(self._accel, "brickmap")
