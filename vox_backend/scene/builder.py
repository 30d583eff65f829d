"""Brings a scene's voxels on a device up to date, frame by frame."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ..base.garbage import collector_paused
from ..bodies.budget import check_images, check_instances
from ..bodies.objects import Labels
from ..bodies.palette import ScenePalette
from ..bodies.plan import Plan
from ..bodies.voxel_cache import VoxelCache
from ..description import rays
from ..description.camera import Camera
from ..description.expression import IS_BEHIND, walk
from ..description.scene import Scene, Volume
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..devices.cpu import hosted_on
from ..free.effects import Effects
from ..lights.lighting import Lighting
from ..shading.library import ShaderLibrary
from ..volumes.fog import fog_arguments
from ..volumes.placed import PlacedVolumes
from ..voxels.leaves import Leaves
from ..voxels.pool import Pool
from ..worlds.census import count_voxels
from .brickmaps import BrickmapSet
from .build import AccelBuilder, Build, shown_objects
from .clearance import Clearance
from .device_scene import DeviceScene
from .emission_gains import EmissionGains
from .features import features_of_scene
from .meshes import Meshes
from .models import ModelTrees
from .statistics import Statistics, statistics_of
from .surroundings import Obstacles
from .tables import SceneTables
from .world_lights import WorldLights

_LARGE_TABLE = 1 << 25  # In bytes.


class SceneBuilder:
    """Turns descriptions into a `DeviceScene`, reusing what it can. It is not thread-safe.

    A failed or cancelled update leaves the last build as it was, and keeps the bodies that it has
    voxelized. Only if both builds together would pass the memory limit does the last one go first.
    """

    def __init__(self, device: Device) -> None:
        self.device, self.pool = device, Pool(device)
        self.build = Build()
        self._scene: DeviceScene | None = None
        self._library = ShaderLibrary(self.pool)
        self._cache = VoxelCache(self._library)
        self._accels = AccelBuilder(self.pool, self._cache)
        self._bricks = BrickmapSet(self._library)
        self._models = ModelTrees(self._library)
        self._world_lights = WorldLights()
        self._volumes = PlacedVolumes(self.pool)
        self._palette = ScenePalette(self._library)
        self._lighting = Lighting(self._library.textures)
        self._gains = EmissionGains()
        self.effects = Effects(device)
        self._numbering: object = None
        self._mesh_bytes = 0
        self._seconds: dict[str, float] = {}

    @property
    def scene(self) -> DeviceScene:
        assert self._scene, "No update has finished"
        return self._scene

    @property
    def memory_bytes(self) -> int:
        """The memory that the scene takes. It grows as rays have bricks loaded."""
        merged = sum(chunks.source.nbytes for chunks in self.build.merged.values())
        instances = self._scene.geometry.nbytes if self._scene else 0
        return self.pool.used_bytes + self._cache.nbytes + merged + instances + self._mesh_bytes

    @collector_paused()
    def update(
        self, scene: Scene, settings: VoxelSettings, cameras: Sequence[Camera] = ()
    ) -> Statistics:
        """`cameras` choose which lights of a vast world are sampled. Without any, the last do."""
        budget = self.device.within_memory(settings.memory_limit_mb, self.memory_bytes)
        with self.device.in_use(), budget as limit:
            cache = settings.cache_mb
            cache = cache if limit == settings.memory_limit_mb else min(cache, limit / 2)
            scene = self.effects.applied(scene, settings)
            self._mesh_bytes = sum(mesh.working_bytes for mesh in {b.mesh for b in scene.bodies})
            limit = max(limit - self._mesh_bytes / 2**20, 1)
            settings = replace(settings, memory_limit_mb=limit, cache_mb=cache)
            if not settings.needs_normals and settings.structure != "octree":
                materials = {material for body in scene.bodies for material in body.materials}
                is_sided = any(IS_BEHIND in material.parts for material in materials)
                is_shiny = settings.has_mesh_gloss and any(m.is_shiny for m in materials)
                is_bumpy = any(material.normal for material in materials)
                settings = replace(settings, needs_normals=is_sided or is_shiny or is_bumpy)
            self._seconds, plan = {}, Plan()
            try:
                with self._timed("Voxelize"), hosted_on(self.device):
                    plan = self._plan(scene, settings)
                    voxelized = self._cache.voxelize(plan, settings)
                self._replace_scene(scene, plan, settings, cameras)
            finally:
                self._forget_unused(plan)
            self._forget_shaders(scene)
        return statistics_of(
            self.device.name, self.build, settings, self.memory_bytes, voxelized, self._seconds
        )

    def with_bricks(self, statistics: Statistics) -> Statistics:
        """Adds the loaded bricks, and voxel objects' voxels, which are slow to count."""
        worlds = {item.world.digest: item.world for item in self.build.objects}
        counts = [count_voxels(world) for world in worlds.values()]
        total = sum(count for count, _ in counts)
        return replace(
            statistics,
            voxel_count=statistics.voxel_count - statistics.object_voxel_count + total,
            object_voxel_count=total,
            is_count_exact=all(is_exact for _, is_exact in counts),
            memory_bytes=self.memory_bytes,
            bricks=self._bricks.cache.sizes() if self._bricks.cache else None,
        )

    def drop_large_tables(self) -> None:
        """Gives up the scene if it has very many instances, but keeps its voxels.

        They are quick to place again, and would double the memory while the next frame is read.
        """
        if self._scene and self._scene.geometry.nbytes > _LARGE_TABLE:
            self._show(replace(self.build, objects=()), None)

    def body_leaves(self) -> Iterator[tuple[bytes, Leaves]]:
        """The voxels of the last build's bodies by their keys, but for those that are streamed."""
        for key in self.build.plan.tasks:
            if packed := self._cache.voxels[key].packed:
                yield key, packed.unpacked()

    def _plan(self, scene: Scene, settings: VoxelSettings) -> Plan:
        plan = self._cache.plan(scene.bodies, settings, self.build.plan)
        groups = (group for group in plan.groups.values() if not group.is_world_grid)
        counts = [(len(group.instances), group.tasks[0].body.name) for group in groups]
        counts += [(len(volume.matrices), volume.name) for volume in scene.volumes]
        counts += [
            (len(mesh.instances), mesh.body.name) for mesh in plan.real_meshes if not mesh.is_proxy
        ]
        check_instances(counts + [(len(item.matrices), item.name) for item in scene.voxel_objects])
        if settings.structure == "dag":  # Measuring a DAG loads the images.
            check_images(scene, 0, settings.memory_limit_mb)
        self._cache.admit(plan, settings)
        voxel_bytes = self._cache.estimated_bytes(plan.tasks.keys())
        check_images(scene, voxel_bytes, settings.memory_limit_mb)
        both_builds_bytes = self._cache.estimated_bytes(
            plan.tasks.keys() | self.build.plan.tasks.keys()
        )
        if both_builds_bytes > settings.memory_limit_mb * 2**20:
            self._show(Build(), None)
            self._bricks.update({})
        self._forget_unused(plan)
        return plan

    def _replace_scene(
        self, scene: Scene, plan: Plan, settings: VoxelSettings, cameras: Sequence[Camera]
    ) -> None:
        """Builds and shows the new scene. All that can be cancelled comes first."""
        last, bricks = self._scene, self._bricks
        with ExitStack() as undo:
            with self._timed("Build"), hosted_on(self.device):
                objects = shown_objects(scene.voxel_objects, settings)
                build = self._accels.build(plan, objects, self.build, settings)
                tables = SceneTables(build, self._cache)
                emitters = self._world_lights.update(objects, cameras)
                numbering = tables.numbering, self._world_lights.key
                is_same = (build.content, numbering) == (self.build.content, self._numbering)
                same = last if is_same else None
                volumes = _shown_volumes(scene, plan)
                self._volumes.build(volumes, settings.memory_limit_mb)
                meshes = (
                    same.meshes
                    if same
                    else Meshes(self._library, plan, tables.first_mesh_instances)
                )
                if not same:
                    undo.callback(meshes.release)
                self._library.load(filter(None, (s.hit_program for s in build.shaders)))
                models = self._models.trees(build.models, build.worlds)
                self._palette.update(scene, settings)
            with self._timed("Lights"), hosted_on(self.device):
                obstacles = Obstacles(plan)
                gains = self._gains.update(obstacles)
                clearance = Clearance(obstacles, last.clearance if last else None)
                lamps = clearance.lamps(scene.lamps)
                lit_objects = self._lighting.update(scene, lamps, tables.emissive(emitters, gains))
            labels = same.labels if same else Labels.of(scene.surfaces)
            # Brickmaps change in place, so nothing from here to the new scene can be cancelled.
            with self._timed("Build"):
                undo.callback(self._show, Build(), None)
                bricks.cache.budget_bytes = settings.cache_mb * 2**20
                bricks.update(build.brick_worlds)
                self._volumes.place(volumes)
                if same:
                    geometry, object_table = same.geometry, same.objects
                else:
                    # With millions of instances, two tables at once would be most of the memory.
                    last = None
                    self._show(Build(), None)
                    geometry = tables.geometry(self.pool, settings.structure, bricks, models)
                    object_table = tables.objects(self.device, lit_objects, gains, labels)
                shown = DeviceScene(
                    device=self.device,
                    geometry=geometry,
                    objects=object_table,
                    lights={"local": self._lighting.local, "sky": self._lighting.sky},
                    cached_lights=dict(self._lighting.split),
                    volumes=self._volumes,
                    palette=self._palette.shown,
                    meshes=meshes,
                    brick_cache=bricks.cache,
                    features=features_of_scene(scene, build, geometry, self._lighting),
                    clearance=clearance,
                    labels=labels,
                    fog=fog_arguments(scene.fog),
                    has_catchers=any(item.visibility & rays.CATCHER for item in scene.surfaces),
                    has_linked_emission=any(item.compositing.light_set for item in scene.surfaces),
                    voxel_size=settings.voxel_size,
                )
                self._show(build, shown)
                self._numbering = numbering
                undo.pop_all()
                bricks.cache.preload()

    def _show(self, build: Build, scene: DeviceScene | None) -> None:
        if self._scene and not (scene and scene.meshes is self._scene.meshes):
            self._scene.meshes.release()
        self.build, self._scene = build, scene

    def _forget_unused(self, plan: Plan) -> None:
        self._accels.keep_only(self.build)
        self._models.keep_only(self.build.models)
        self._cache.keep_only(self.build.plan, plan)

    def _forget_shaders(self, scene: Scene) -> None:
        shaders = self.build.shaders
        programs = (p for s in shaders for p in (s.voxel_program, s.hit_program) if p)
        self._library.keep_only(programs, walk(scene.sky))

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.device.synchronize()
        self._seconds[stage] = self._seconds.get(stage, 0) + time.perf_counter() - start


def _shown_volumes(scene: Scene, plan: Plan) -> list[Volume]:
    """A volume's samples reach past its mesh, and would darken glass that it fills outside."""
    tasks = plan.tasks.values() if scene.volumes else ()
    glasses = {owner for task in tasks if task.is_filled_glass for owner in task.body.owners}
    glasses |= {owner for m in plan.real_meshes if not m.is_proxy for owner in m.body.owners}
    return [
        replace(volume, visibility=rays.IN_GLASS) if volume.owners & glasses else volume
        for volume in scene.volumes
        if len(volume.shown_matrices)
    ]
