"""A scene's voxels on a device, brought up to date frame by frame."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from ..devices.base import Device
from ..errors import MemoryLimitError
from ..progress import report
from ..render.lighting import Lighting
from ..shading.expression import walk
from ..shading.textures import TextureCache
from ..structures.octree import Octree, build_octree
from ..structures.placements import PLACEMENT_LIMIT, Geometry, PlacedModel
from ..structures.pool import Pool
from ..voxelizer.estimate import Cost, check_memory
from ..voxelizer.uploaded_mesh import UploadedMesh
from .body_voxels import BodyVoxels, voxelize_body
from .description import Mesh, Scene, VoxelSettings
from .jobs import Job, plan_jobs
from .layers import LayerStack, MotionHistory


@dataclass(frozen=True)
class Statistics:
    device: str
    voxel_size: float
    voxel_count: int
    """As stored: a model counts once, however often it is placed."""
    level_counts: tuple[int, ...]
    """Nodes, leaves first."""
    memory_bytes: int
    voxelized: tuple[str, ...]
    """The bodies that this update had to voxelize."""
    seconds: dict[str, float]
    """By stage."""


class VoxelScene:
    """For one thread at a time. A failed or cancelled update keeps all work done so far."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.pool = Pool(device)
        self.layers = LayerStack(self.pool)
        self.textures = TextureCache(device)
        self.lighting = Lighting(self.pool, self.textures)
        self.geometry: Geometry | None = None
        """None until an update has finished."""
        self._history = MotionHistory()
        self._meshes: dict[bytes, UploadedMesh] = {}
        self._jobs: dict[bytes, Job] = {}
        self._costs: dict[bytes, Cost] = {}
        self._voxels: dict[bytes, BodyVoxels] = {}
        self._models: dict[bytes, Octree] = {}
        self._seconds: dict[str, float] = {}

    def update(self, scene: Scene, settings: VoxelSettings) -> Statistics:
        self._seconds = {}
        with self._timed("Voxelize"):
            jobs = plan_jobs(scene.bodies, settings, self._upload)
            self._check_limits(jobs, settings)
            previous, self.geometry = self.geometry, None
            wanted = self._history.sort([job for job in jobs if job.placements is None])
            missing_layers = self.layers.drop_outdated(wanted)
            is_unchanged = not missing_layers and self._has_same_jobs(jobs)
            self._forget_unused(jobs, scene)
            voxelized = self._voxelize_new(settings)
        with self._timed("Octree"):
            leaves = {key: voxels.leaves for key, voxels in self._voxels.items()}
            for index, members in enumerate(missing_layers):
                report("Building the octree", index / len(missing_layers))
                self.layers.push(members, leaves)
            for job in jobs:
                key = job.signature
                if job.placements is not None and key not in self._models and leaves[key].count:
                    self._models[key] = build_octree(self.pool, leaves[key])
        with self._timed("Lights"):
            bodies = [(job, self._voxels[job.signature]) for job in jobs]
            first_lights = self.lighting.update(scene, bodies)
            geometry = previous if is_unchanged and previous else self._place(jobs, first_lights)
        self.geometry = geometry
        return self._statistics(settings, voxelized, geometry)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.device.synchronize()
        self._seconds[stage] = time.perf_counter() - start

    def _upload(self, mesh: Mesh) -> UploadedMesh:
        if mesh.digest not in self._meshes:
            self._meshes[mesh.digest] = UploadedMesh(self.device, mesh)
        return self._meshes[mesh.digest]

    def _check_limits(self, jobs: list[Job], settings: VoxelSettings) -> None:
        try:
            counts = {job: len(job.placements) for job in jobs if job.placements is not None}
            if sum(counts.values()) > PLACEMENT_LIMIT:
                raise MemoryLimitError(
                    f"There are {sum(counts.values()):,} instances, most of them of "
                    f'"{max(counts, key=counts.__getitem__).body.name}", and the limit is '
                    f"{PLACEMENT_LIMIT:,}"
                )
            known = self._costs
            self._costs = {job.signature: known.get(job.signature) or job.cost() for job in jobs}
            check_memory(list(self._costs.values()), settings.voxel_size, settings.memory_limit_mb)
            for job in jobs:
                if job.signature not in self._jobs:
                    job.placed.check_range()
        finally:
            digests = {job.body.mesh.digest for job in jobs}
            self._meshes = {key: mesh for key, mesh in self._meshes.items() if key in digests}

    def _has_same_jobs(self, jobs: list[Job]) -> bool:
        return [job.signature for job in jobs] == list(self._jobs) and all(
            job.placements is None
            or (
                np.array_equal(job.placements, np.asarray(old.placements))
                and np.array_equal(job.object_indices, old.object_indices)
            )
            for job, old in zip(jobs, self._jobs.values(), strict=True)
        )

    def _forget_unused(self, jobs: list[Job], scene: Scene) -> None:
        self._jobs = {job.signature: job for job in jobs}
        for key in self._voxels.keys() - self._jobs.keys():
            self._voxels.pop(key).materials.release()
            if model := self._models.pop(key, None):
                model.release()
        materials = {material.digest: material for job in jobs for material in job.body.materials}
        parts = walk(scene.sky, *(e for m in materials.values() for e in m.expressions.values()))
        self.textures.keep_only({p.parameters[0].digest for p in parts if p.operation == "image"})

    def _voxelize_new(self, settings: VoxelSettings) -> tuple[str, ...]:
        new = [job for key, job in self._jobs.items() if key not in self._voxels]
        total, done = sum(self._costs[job.signature].at(1) for job in new), 0.0
        for job in new:
            report(f"Voxelizing {job.body.name}", done / (total or 1))
            self._voxels[job.signature] = voxelize_body(job, self.pool, self.textures, settings)
            done += self._costs[job.signature].at(1)
        return tuple(job.body.name for job in new)

    def _place(self, jobs: list[Job], first_lights: dict[bytes, int]) -> Geometry:
        models = [
            PlacedModel(
                self._models[job.signature],
                job.placements,
                job.object_indices,
                first_lights.get(job.signature),
            )
            for job in jobs
            if job.placements is not None and job.signature in self._models
        ]
        world = self.layers.trees[-1] if self.layers.trees else None
        has_clear_voxels = any(voxels.has_clear_voxels for voxels in self._voxels.values())
        return Geometry(self.pool, world, models, has_clear_voxels=has_clear_voxels)

    def _statistics(
        self, settings: VoxelSettings, voxelized: tuple[str, ...], geometry: Geometry
    ) -> Statistics:
        trees = [*self.layers.trees[-1:], *self._models.values()]
        by_level = zip_longest(*(tree.level_counts for tree in trees), fillvalue=0)
        cached = sum(voxels.leaves.nbytes for voxels in self._voxels.values())
        return Statistics(
            device=self.device.name,
            voxel_size=settings.voxel_size,
            voxel_count=sum(tree.voxel_count for tree in trees),
            level_counts=tuple(map(sum, by_level)),
            memory_bytes=self.pool.used_bytes + cached + geometry.nbytes,
            voxelized=voxelized,
            seconds=self._seconds,
        )
