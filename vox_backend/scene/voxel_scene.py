"""A scene's voxels on a device, brought up to date frame by frame."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ..description.expression import walk
from ..description.mesh import Mesh
from ..description.scene import Body, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..devices.cpu import hosted_on
from ..lights.emitters import Emitters
from ..lights.lighting import Glow, Lighting
from ..progress import report
from ..shading.textures import TextureCache
from ..structures.dag import build_dag
from ..structures.instances import Accel, Geometry, InstancedAccel
from ..structures.octree import build_octree
from ..structures.pool import Pool
from ..structures.tree import Level, VoxelTree
from ..volumes.placed import PlacedVolumes
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.leaves import merge
from ..voxels.packed import PackedLeaves
from ..worlds.census import count_voxels
from .body_voxels import BodyVoxels, voxelize_body
from .brick_models import BrickmapSet
from .budget import Budget, check_instances, plan_budgets
from .build import WORLD_GRID, Build
from .fit import finest_voxel_size
from .layers import LayerStack, MotionHistory
from .merged_chunks import MergedChunks
from .mesh_view import MeshView
from .palette import ScenePalette
from .statistics import Statistics
from .streamed_body import StreamedBody
from .tasks import VoxelizeTask, plan_tasks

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
        self._bricks = BrickmapSet(self.pool)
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
        tasks: dict[bytes, VoxelizeTask] = {}
        try:
            with self._timed("Voxelize"):
                tasks = self._plan(scene, settings)
                voxelized = self._voxelize_new(tasks, settings)
            with self._timed("Build"), hosted_on(self.device):
                objects = tuple(o for o in scene.voxel_objects if len(o.shown_matrices))
                build = replace(self._build_models(tasks, settings), objects=objects)
                emitters = self._bricks.find_emitters(build.worlds)
                volumes = [volume for volume in scene.volumes if len(volume.shown_matrices)]
                self.volumes.build(volumes, settings.memory_limit_mb)
                mesh_view = self._view_meshes(build) if settings.shows_meshes else None
                self.palette.update(scene, list(tasks.values()), settings)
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
            self._forget_unused(tasks)
        return self._statistics(settings, voxelized)

    @property
    def memory_bytes(self) -> int:
        """It grows while rays have bricks loaded."""
        cached = sum(body.packed.nbytes for body in self._voxels.values() if body.packed)
        cached += sum(merged.source.nbytes for merged in self._build.merged.values())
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

    def _plan(self, scene: Scene, settings: VoxelSettings) -> dict[bytes, VoxelizeTask]:
        # An equal body from the last update has its bounds already.
        bodies = [self._bodies.get(body.digest, body) for body in scene.bodies]
        self._bodies = {body.digest: body for body in bodies}
        listed = plan_tasks(bodies, settings, self._upload)
        counts = [
            (len(task.instances), task.body.name) for task in listed if task.instances is not None
        ]
        counts += [(len(volume.matrices), volume.name) for volume in scene.volumes]
        check_instances(counts + [(len(item.matrices), item.name) for item in scene.voxel_objects])
        self._budgets |= plan_budgets(listed, settings, self._budgets)
        tasks = {task.voxel_key: task for task in listed}
        both = sum(self._budgets[key].cost.at(1) for key in tasks.keys() | self._build.tasks.keys())
        if both > settings.memory_limit_mb * 2**20:
            self._build, self.geometry, self.mesh_view = Build(), None, None
            self._bricks.update({}, {})
        self._forget_unused(tasks)
        return tasks

    def _forget_unused(self, planned: dict[bytes, VoxelizeTask]) -> None:
        tasks = self._build.tasks | planned
        for tree in self._trees.difference(self._build.trees):
            tree.release()
        self._trees = set(self._build.trees)
        for key in self._voxels.keys() - tasks.keys():
            self._voxels.pop(key).materials.release()
        self._budgets = {key: self._budgets[key] for key in tasks}
        digests = {task.body.mesh.digest for task in tasks.values()}
        self._meshes = {key: mesh for key, mesh in self._meshes.items() if key in digests}

    def _forget_textures(self, scene: Scene) -> None:
        materials = {m.digest: m for body in scene.bodies for m in body.materials}
        parts = walk(scene.sky, *(e for m in materials.values() for e in m.expressions.values()))
        self.textures.keep_only({p.parameters[0].digest for p in parts if p.operation == "image"})

    def _voxelize_new(
        self, tasks: dict[bytes, VoxelizeTask], settings: VoxelSettings
    ) -> tuple[str, ...]:
        new = {key: self._budgets[key] for key in tasks if key not in self._voxels}
        total, done = sum(budget.cost.at(1) for budget in new.values()), 0.0
        for key, budget in new.items():
            report(f"Voxelizing {tasks[key].body.name}", done / (total or 1))
            voxelize = StreamedBody if budget.is_streamed else voxelize_body
            self._voxels[key] = voxelize(tasks[key], self.pool, self.textures, settings)
            done += budget.cost.at(1)
        return tuple(tasks[key].body.name for key in new)

    def _build_models(self, tasks: dict[bytes, VoxelizeTask], settings: VoxelSettings) -> Build:
        if settings.structure != "brickmap":
            return self._build_trees(tasks, settings)
        groups: dict[bytes, dict[bytes, PackedLeaves]] = defaultdict(dict)
        for key, task in tasks.items():
            if packed := self._voxels[key].packed:
                groups[WORLD_GRID if task.instances is None else key][key] = packed
        materials, known = self.device.download(self.pool.materials), self._build.merged
        merged = {
            key: (known.get(key) or MergedChunks()).updated(bodies, materials)
            for key, bodies in groups.items()
        }
        return Build(tasks, self.layers.updated([], lambda *_: None), merged=merged)

    def _build_trees(self, tasks: dict[bytes, VoxelizeTask], settings: VoxelSettings) -> Build:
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

        wanted = self._history.sort([task for task in tasks.values() if task.instances is None])
        layers, known = self.layers.updated(wanted, build), self._build.models
        models = {
            key: known[key] if key in known else build([key], None)
            for key, task in tasks.items()
            if task.instances is not None
        }
        return Build(tasks, layers, models)

    def _glowing(self, build: Build, new: dict[bytes, Emitters | None]) -> list[Glow]:
        glowing = [
            Glow(key, emitters, task.instances, self._voxels[key].materials)
            for key, task in build.tasks.items()
            if (emitters := self._voxels[key].emitters)
        ]
        for digest, (matrices, _) in build.object_groups.items():
            emitters = new[digest] if digest in new else self._bricks.by_digest[digest].emitters
            glowing += [Glow(digest, emitters, matrices)] if emitters else []
        return glowing

    def _view_meshes(self, build: Build) -> MeshView:
        if self.mesh_view and build.has_same_bodies(self._build):
            return self.mesh_view
        first_instance, bodies = 1, []
        for key, task in build.tasks.items():
            is_model = task.instances is not None
            if task.hole is None and (not is_model or build.has_voxels(key)):
                bodies.append((task, self._voxels[key].materials.start, first_instance * is_model))
            if task.instances is not None and build.has_voxels(key):
                first_instance += len(task.instances)
        return MeshView(self.pool, self.textures, bodies)

    def _place(self, build: Build, settings: VoxelSettings, lights: dict[bytes, int]) -> Geometry:
        bricks = self._bricks.by_digest
        trees: dict[bytes, Accel | None] = {WORLD_GRID: next(reversed(build.layers.trees), None)}
        trees |= build.models
        for key, merged in build.merged.items():
            trees[key] = bricks[merged.source.digest].brickmap if merged.members else None
        models = [
            InstancedAccel(tree, task.instances, task.object_indices, lights.get(key))
            for key, task in build.tasks.items()
            if task.instances is not None and (tree := trees[key])
        ]
        objects = [
            InstancedAccel(bricks[digest].brickmap, *copies, lights.get(digest))
            for digest, copies in build.object_groups.items()
        ]
        world, bodies = trees[WORLD_GRID], [self._voxels[key] for key in build.tasks]
        return Geometry(
            self.pool,
            settings.structure,
            InstancedAccel(world, np.eye(4)[None]) if world else None,
            models,
            objects,
            world_parts=[
                box
                for key, task in build.tasks.items()
                if task.instances is None and (box := self._voxels[key].bounds) is not None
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
        sources = [merged.source for merged in self._build.merged.values()]
        objects = self._build.objects
        return Statistics(
            device=self.device.name,
            structure=settings.structure,
            voxel_size=(not self._build.tasks and finest_voxel_size(objects))
            or settings.voxel_size,
            voxel_count=sum(t.voxel_count for t in trees) + sum(g.voxel_count for g in sources),
            levels=tuple(sum(levels, Level()) for levels in by_level),
            attribute_bytes=sum(tree.attribute_bytes for tree in trees),
            memory_bytes=self.memory_bytes,
            voxelized=voxelized,
            seconds=self._seconds,
            is_count_exact=not objects,
        )
