"""A scene's voxels on a device, brought up to date frame by frame."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ..devices.base import Device
from ..devices.cpu import hosted_on
from ..progress import report
from ..render.emitters import Emitters
from ..render.lighting import Glow, Lighting
from ..render.mesh_view import MeshView
from ..shading.expression import walk
from ..shading.textures import TextureCache
from ..structures.dag import build_dag
from ..structures.octree import build_octree
from ..structures.placements import Geometry, Model, PlacedModel
from ..structures.pool import Pool
from ..structures.tree import Level, VoxelTree
from ..volumes.placed import PlacedVolumes
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.leaves import merge
from ..voxels.packed import PackedLeaves
from ..worlds.census import count_voxels
from .body_voxels import BodyVoxels, voxelize_body
from .brick_models import BrickModels
from .budget import Budget, check_instances, plan_budgets
from .build import WORLD_GRID, Build
from .description import Body, Mesh, Scene, VoxelSettings
from .fit import finest_voxel_size
from .jobs import Job, plan_jobs
from .layers import LayerStack, MotionHistory
from .merged_chunks import MergedChunks
from .palette import ScenePalette
from .statistics import Statistics
from .streamed_body import StreamedBody

Voxelized = BodyVoxels | StreamedBody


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
        self._bricks = BrickModels(self.pool)
        self.brick_cache = self._bricks.cache
        self.palette = ScenePalette(self.textures)
        self.volumes = PlacedVolumes(self.pool)
        self._build = Build()
        self._history = MotionHistory()
        self._bodies: dict[bytes, Body] = {}
        self._meshes: dict[bytes, UploadedMesh] = {}
        self._budgets: dict[bytes, Budget] = {}
        self._voxels: dict[bytes, Voxelized] = {}
        self._trees: set[VoxelTree] = set()
        self._seconds: dict[str, float] = {}

    @property
    def layers(self) -> LayerStack:
        return self._build.layers

    def update(self, scene: Scene, settings: VoxelSettings) -> Statistics:
        with self.device.in_use(), self.device.within_memory(settings.memory_limit_mb) as limit:
            cache = settings.cache_mb
            cache = cache if limit == settings.memory_limit_mb else min(cache, limit / 2)
            return self._update(scene, replace(settings, memory_limit_mb=limit, cache_mb=cache))

    def _update(self, scene: Scene, settings: VoxelSettings) -> Statistics:
        self._seconds = {}
        jobs: dict[bytes, Job] = {}
        try:
            with self._timed("Voxelize"):
                jobs = self._plan(scene, settings)
                voxelized = self._voxelize_new(jobs, settings)
            with self._timed("Build"), hosted_on(self.device):
                objects = tuple(o for o in scene.voxel_objects if len(o.shown_matrices))
                build = replace(self._build_models(jobs, settings), objects=objects)
                emitters = self._bricks.find_emitters(build.worlds)
                volumes = [volume for volume in scene.volumes if len(volume.shown_matrices)]
                self.volumes.build(volumes, settings.memory_limit_mb)
                mesh_view = self._view_meshes(build) if settings.shows_meshes else None
                self.palette.update(scene, list(jobs.values()), settings)
            with self._timed("Lights"):
                first_lights = self.lighting.update(scene, self._glowing(build, emitters))
            # Brickmaps change in place, so nothing from here to the new geometry can be cancelled.
            with self._timed("Build"):
                previous, self.geometry = self.geometry, None
                self.brick_cache.budget_bytes = settings.cache_mb * 2**20
                self._bricks.update(build.worlds, emitters)
                is_same = previous and build.is_same(self._build)
                self.geometry = previous if is_same else self._place(build, settings, first_lights)
                self._build, self.mesh_view = build, mesh_view
                self.volumes.place(volumes)
                self._forget_textures(scene)
                self.brick_cache.preload()
        finally:
            self._forget_unused(jobs)
        return self._statistics(settings, voxelized)

    @property
    def memory_bytes(self) -> int:
        """It grows while rays have bricks loaded."""
        cached = sum(body.packed.nbytes for body in self._voxels.values() if body.packed)
        cached += sum(merged.ground.nbytes for merged in self._build.merged.values())
        return self.pool.used_bytes + cached + (self.geometry.nbytes if self.geometry else 0)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.device.synchronize()
        self._seconds[stage] = self._seconds.get(stage, 0) + time.perf_counter() - start

    def _upload(self, mesh: Mesh) -> UploadedMesh:
        if mesh.digest not in self._meshes:
            self._meshes[mesh.digest] = UploadedMesh(self.device, mesh)
        return self._meshes[mesh.digest]

    def _plan(self, scene: Scene, settings: VoxelSettings) -> dict[bytes, Job]:
        # An equal body from the last update has its bounds already.
        bodies = [self._bodies.get(body.digest, body) for body in scene.bodies]
        self._bodies = {body.digest: body for body in bodies}
        listed = plan_jobs(bodies, settings, self._upload)
        counts = [
            (len(job.placements), job.body.name) for job in listed if job.placements is not None
        ]
        counts += [(len(volume.matrices), volume.name) for volume in scene.volumes]
        check_instances(counts + [(len(item.matrices), item.name) for item in scene.voxel_objects])
        self._budgets |= plan_budgets(listed, settings, self._budgets)
        jobs = {job.signature: job for job in listed}
        both = sum(self._budgets[key].cost.at(1) for key in jobs.keys() | self._build.jobs.keys())
        if both > settings.memory_limit_mb * 2**20:
            self._build, self.geometry, self.mesh_view = Build(), None, None
            self._bricks.update({}, {})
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

    def _build_models(self, jobs: dict[bytes, Job], settings: VoxelSettings) -> Build:
        if settings.structure != "brickmap":
            return self._build_trees(jobs, settings)
        groups: dict[bytes, dict[bytes, PackedLeaves]] = defaultdict(dict)
        for key, job in jobs.items():
            if packed := self._voxels[key].packed:
                groups[WORLD_GRID if job.placements is None else key][key] = packed
        materials, known = self.device.download(self.pool.materials), self._build.merged
        merged = {
            key: (known.get(key) or MergedChunks()).updated(bodies, materials)
            for key, bodies in groups.items()
        }
        return Build(jobs, self.layers.updated([], lambda *_: None), merged=merged)

    def _build_trees(self, jobs: dict[bytes, Job], settings: VoxelSettings) -> Build:
        def build(members: Iterable[bytes], below: VoxelTree | None) -> VoxelTree | None:
            bodies = [self._voxels[member] for member in sorted(members)]
            if settings.structure == "dag":
                sources = [source for body in bodies for source in body.sources()]
                tree = build_dag(self.pool, sources, below, settings.memory_limit_mb)
            else:
                report("Building the octree", 0)
                parts = [body.packed.unpacked() for body in bodies if body.packed]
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
        return Build(jobs, layers, models)

    def _glowing(self, build: Build, new: dict[bytes, Emitters | None]) -> list[Glow]:
        glowing = [
            Glow(key, emitters, job.placements, self._voxels[key].materials)
            for key, job in build.jobs.items()
            if (emitters := self._voxels[key].emitters)
        ]
        for digest, (matrices, _) in build.object_groups.items():
            emitters = new[digest] if digest in new else self._bricks.by_digest[digest].emitters
            glowing += [Glow(digest, emitters, matrices)] if emitters else []
        return glowing

    def _view_meshes(self, build: Build) -> MeshView:
        if self.mesh_view and build.has_same_bodies(self._build):
            return self.mesh_view
        first_placement, bodies = 1, []
        for key, job in build.jobs.items():
            is_model = job.placements is not None
            if job.hole is None and (not is_model or build.has_voxels(key)):
                bodies.append((job, self._voxels[key].materials.start, first_placement * is_model))
            if job.placements is not None and build.has_voxels(key):
                first_placement += len(job.placements)
        return MeshView(self.pool, self.textures, bodies)

    def _place(self, build: Build, settings: VoxelSettings, lights: dict[bytes, int]) -> Geometry:
        bricks = self._bricks.by_digest
        trees: dict[bytes, Model | None] = {WORLD_GRID: next(reversed(build.layers.trees), None)}
        trees |= build.models
        for key, merged in build.merged.items():
            trees[key] = bricks[merged.ground.digest].brickmap if merged.members else None
        models = [
            PlacedModel(tree, job.placements, job.object_indices, lights.get(key))
            for key, job in build.jobs.items()
            if job.placements is not None and (tree := trees[key])
        ]
        objects = [
            PlacedModel(bricks[digest].brickmap, *copies, lights.get(digest))
            for digest, copies in build.object_groups.items()
        ]
        world, bodies = trees[WORLD_GRID], [self._voxels[key] for key in build.jobs]
        return Geometry(
            self.pool,
            settings.structure,
            PlacedModel(world, np.eye(4)[None]) if world else None,
            models,
            objects,
            world_parts=[
                box
                for key, job in build.jobs.items()
                if job.placements is None and (box := self._voxels[key].bounds) is not None
            ],
            has_clear_voxels=any(b.has_clear_voxels for b in bodies)
            or any(model.has_clear_voxels for model in bricks.values()),
            has_glowing_voxels=any(body.emitters for body in bodies),
        )

    def with_bricks(self, statistics: Statistics) -> Statistics:
        """With the bricks that are loaded now, and voxel objects' voxels. Counting takes time."""
        worlds = {item.world.digest: item.world for item in self._build.objects}
        counts = [count_voxels(world) for world in worlds.values()]
        total = sum(count for count, _ in counts)
        bricks = self.brick_cache.sizes() if self.brick_cache else None
        return replace(
            statistics,
            voxel_count=statistics.voxel_count - statistics.object_voxel_count + total,
            object_voxel_count=total,
            is_count_exact=all(is_exact for _, is_exact in counts),
            memory_bytes=self.memory_bytes,
            bricks=bricks,
        )

    def _statistics(self, settings: VoxelSettings, voxelized: tuple[str, ...]) -> Statistics:
        trees = [*self.layers.trees[-1:], *filter(None, self._build.models.values())]
        by_level = zip_longest(*(tree.levels for tree in trees), fillvalue=Level())
        grounds = [merged.ground for merged in self._build.merged.values()]
        objects = self._build.objects
        return Statistics(
            device=self.device.name,
            structure=settings.structure,
            voxel_size=(not self._build.jobs and finest_voxel_size(objects)) or settings.voxel_size,
            voxel_count=sum(t.voxel_count for t in trees) + sum(g.voxel_count for g in grounds),
            levels=tuple(sum(levels, Level()) for levels in by_level),
            attribute_bytes=sum(tree.attribute_bytes for tree in trees),
            memory_bytes=self.memory_bytes,
            voxelized=voxelized,
            seconds=self._seconds,
            is_count_exact=not objects,
        )
