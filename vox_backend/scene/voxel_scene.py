"""A scene's voxels on a device, brought up to date frame by frame."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from ..devices.base import Device
from ..progress import report
from ..render.lighting import Lighting
from ..render.mesh_view import MeshView
from ..shading.expression import walk
from ..shading.textures import TextureCache
from ..structures.dag import build_dag
from ..structures.octree import build_octree
from ..structures.placements import Geometry, PlacedModel
from ..structures.pool import Pool
from ..structures.tree import Level, VoxelTree
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.leaves import merge
from .body_voxels import BodyVoxels, voxelize_body
from .budget import Budget, plan_budgets
from .description import Mesh, Scene, VoxelSettings
from .jobs import Job, plan_jobs
from .layers import LayerStack, MotionHistory
from .statistics import Statistics
from .streamed_body import StreamedBody

Voxelized = BodyVoxels | StreamedBody


@dataclass(frozen=True)
class _Build:
    """All that one finished update left. Dictionaries are by signature."""

    jobs: dict[bytes, Job] = field(default_factory=dict)
    layers: LayerStack = field(default_factory=LayerStack)
    models: dict[bytes, VoxelTree | None] = field(default_factory=dict)

    @property
    def trees(self) -> list[VoxelTree]:
        return [*self.layers.trees, *filter(None, self.models.values())]


class VoxelScene:
    """For one thread at a time.

    A failed or cancelled update leaves the last build as it was, and keeps the bodies that it has
    voxelized. Only if both builds together would pass the memory limit does the last one go first.
    """

    def __init__(self, device: Device) -> None:
        self.device = device
        self.pool = Pool(device)
        self.textures = TextureCache(device)
        self.lighting = Lighting(self.pool, self.textures)
        self.geometry: Geometry | None = None
        """None until an update has finished."""
        self.mesh_view: MeshView | None = None
        """What the camera sees, if not the voxels."""
        self._build = _Build()
        self._history = MotionHistory()
        self._meshes: dict[bytes, UploadedMesh] = {}
        self._budgets: dict[bytes, Budget] = {}
        self._voxels: dict[bytes, Voxelized] = {}
        self._trees: set[VoxelTree] = set()
        self._seconds: dict[str, float] = {}

    @property
    def layers(self) -> LayerStack:
        return self._build.layers

    def update(self, scene: Scene, settings: VoxelSettings) -> Statistics:
        self._seconds = {}
        jobs: dict[bytes, Job] = {}
        try:
            with self._timed("Voxelize"):
                jobs = self._plan(scene, settings)
                voxelized = self._voxelize_new(jobs, settings)
            with self._timed("Build"):
                build = self._build_trees(jobs, settings)
                mesh_view = self._view_meshes(build) if settings.shows_meshes else None
            with self._timed("Lights"):
                bodies = [(job, self._voxels[key]) for key, job in jobs.items()]
                first_lights = self.lighting.update(scene, bodies)
                if not (self.geometry and self._is_as_built(build)):
                    self.geometry = self._place(build, settings, first_lights)
            self._build, self.mesh_view = build, mesh_view
            self._forget_textures(scene)
        finally:
            self._forget_unused(jobs)
        return self._statistics(settings, voxelized)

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

    def _plan(self, scene: Scene, settings: VoxelSettings) -> dict[bytes, Job]:
        listed = plan_jobs(scene.bodies, settings, self._upload)
        self._budgets |= plan_budgets(listed, settings, self._budgets)
        jobs = {job.signature: job for job in listed}
        both = sum(self._budgets[key].cost.at(1) for key in jobs.keys() | self._build.jobs.keys())
        if both > settings.memory_limit_mb * 2**20:
            self._build, self.geometry, self.mesh_view = _Build(), None, None
        self._forget_unused(jobs)
        return jobs

    def _forget_unused(self, planned: dict[bytes, Job]) -> None:
        jobs = self._build.jobs | planned
        for tree in self._trees.difference(self._build.trees):
            tree.release()
        self._trees = set(self._build.trees)
        for key in self._voxels.keys() - jobs.keys():
            self._voxels.pop(key).materials.release()
        self._budgets = {key: self._budgets[key] for key in jobs}
        digests = {job.body.mesh.digest for job in jobs.values()}
        self._meshes = {key: mesh for key, mesh in self._meshes.items() if key in digests}

    def _forget_textures(self, scene: Scene) -> None:
        materials = {m.digest: m for body in scene.bodies for m in body.materials}
        parts = walk(scene.sky, *(e for m in materials.values() for e in m.expressions.values()))
        self.textures.keep_only({p.parameters[0].digest for p in parts if p.operation == "image"})

    def _voxelize_new(self, jobs: dict[bytes, Job], settings: VoxelSettings) -> tuple[str, ...]:
        new = {key: self._budgets[key] for key in jobs if key not in self._voxels}
        total, done = sum(budget.cost.at(1) for budget in new.values()), 0.0
        for key, budget in new.items():
            report(f"Voxelizing {jobs[key].body.name}", done / (total or 1))
            voxelize = StreamedBody if budget.is_streamed else voxelize_body
            self._voxels[key] = voxelize(jobs[key], self.pool, self.textures, settings)
            done += budget.cost.at(1)
        return tuple(jobs[key].body.name for key in new)

    def _build_trees(self, jobs: dict[bytes, Job], settings: VoxelSettings) -> _Build:
        def build(members: Iterable[bytes], below: VoxelTree | None) -> VoxelTree | None:
            bodies = [self._voxels[member] for member in sorted(members)]
            if settings.structure == "dag":
                sources = [source for body in bodies for source in body.sources()]
                tree = build_dag(self.pool, sources, below, settings.memory_limit_mb)
            else:
                report("Building the octree", 0)
                parts = [body.leaves for body in bodies if body.leaves]
                tree = build_octree(self.pool, merge(parts, self.pool.materials), below)
            self._trees.update([tree] if tree else [])
            return tree

        wanted = self._history.sort([job for job in jobs.values() if job.placements is None])
        layers, known = self.layers.updated(wanted, build), self._build.models
        models = {
            key: known[key] if key in known else build([key], None)
            for key, job in jobs.items()
            if job.placements is not None
        }
        return _Build(jobs, layers, models)

    def _is_as_built(self, build: _Build) -> bool:
        jobs, old_jobs = build.jobs, self._build.jobs
        return (
            build.layers is self.layers
            and list(jobs) == list(old_jobs)
            and all(
                np.array_equal(np.asarray(job.placements), np.asarray(old.placements))
                and np.array_equal(job.object_indices, old.object_indices)
                for job, old in zip(jobs.values(), old_jobs.values(), strict=True)
                if job.placements is not None
            )
        )

    def _view_meshes(self, build: _Build) -> MeshView:
        if self.mesh_view and self._is_as_built(build):
            return self.mesh_view
        first_placement, bodies = 1, []
        for key, job in build.jobs.items():
            is_model = job.placements is not None
            if job.hole is None and (not is_model or build.models[key]):
                bodies.append((job, self._voxels[key].materials.start, first_placement * is_model))
            if job.placements is not None and build.models[key]:
                first_placement += len(job.placements)
        return MeshView(self.pool, self.textures, bodies)

    def _place(self, build: _Build, settings: VoxelSettings, lights: dict[bytes, int]) -> Geometry:
        models = [
            PlacedModel(tree, job.placements, job.object_indices, lights.get(key))
            for key, job in build.jobs.items()
            if job.placements is not None and (tree := build.models[key])
        ]
        bodies = [self._voxels[key] for key in build.jobs]
        return Geometry(
            self.pool,
            settings.structure,
            build.layers.trees[-1] if build.layers.trees else None,
            models,
            has_clear_voxels=any(body.has_clear_voxels for body in bodies),
            has_glowing_voxels=any(body.emitters for body in bodies),
        )

    def _statistics(self, settings: VoxelSettings, voxelized: tuple[str, ...]) -> Statistics:
        assert self.geometry
        trees = [*self.layers.trees[-1:], *filter(None, self._build.models.values())]
        by_level = zip_longest(*(tree.levels for tree in trees), fillvalue=Level())
        cached = sum(body.leaves.nbytes for body in self._voxels.values() if body.leaves)
        return Statistics(
            device=self.device.name,
            structure=settings.structure,
            voxel_size=settings.voxel_size,
            voxel_count=sum(tree.voxel_count for tree in trees),
            levels=tuple(sum(levels, Level()) for levels in by_level),
            attribute_bytes=sum(tree.attribute_bytes for tree in trees),
            memory_bytes=self.pool.used_bytes + cached + self.geometry.nbytes,
            voxelized=voxelized,
            seconds=self._seconds,
        )
