"""Numbers the instances and the objects of a build, and makes the tables that kernels read."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from ..bodies.instances import Instances
from ..bodies.objects import Labels
from ..bodies.real_mesh import RealMesh
from ..bodies.reveal import own_frames
from ..bodies.tasks import VoxelizeTask
from ..bodies.voxel_cache import VoxelCache
from ..description import rays
from ..description.structure import Structure
from ..devices.base import Device, new_records
from ..lights.emitters import EmissiveTriangles, Emitters
from ..lights.lighting import EmissiveInstances
from ..structures.accel import Accel, TriangleAccel
from ..structures.instances import Geometry, InstancedAccel
from ..structures.tree import VoxelTree
from ..voxels.attributes import is_clear
from ..voxels.pool import Pool
from .brickmaps import BrickmapSet
from .build import Build
from .emission_gains import Gains

_GLASS_GAP = 0.012  # A ray that leaves one shape of glass must not start in the next.


@dataclass(frozen=True, eq=False)
class Entry:
    """One accel with its instances: a group of the plan, a voxel object's world, or a mesh."""

    key: bytes
    instances: Instances
    tasks: list[VoxelizeTask]
    first_instance: int
    first_object: int | None
    """The object of the first instance; None if the voxels name their objects."""
    is_world_grid: bool = False
    bone: int | None = None


class SceneTables:
    """The numbering of a build's instances and objects.

    Instance 0 is the first world grid, even if there is none. Each task has an object, by its id
    in the cache, and then each instance that is an object of its own.
    """

    def __init__(self, build: Build, cache: VoxelCache) -> None:
        self._build, self._cache = build, cache
        self.entries: list[Entry] = []
        self._object_count = max(cache.object_ids.values(), default=0) + 1
        listed = [
            (key, group.instances, group.tasks, group.is_world_grid, group.bone)
            for key, group in build.plan.groups.items()
            if key in build.trees or (key in build.merged and build.merged[key].members)
        ]
        listed += [
            (key, instances, [], False, None) for key, instances in build.object_groups.items()
        ]
        meshes = build.plan.real_meshes
        listed += [
            (b"%d" % number, mesh.instances, [], False, None) for number, mesh in enumerate(meshes)
        ]
        instance_count = 0 if listed and listed[0][3] else 1
        for key, instances, tasks, is_world_grid, bone in listed:
            first_object = None if instances.renderable_numbers is None else self._object_count
            self.entries.append(
                Entry(key, instances, tasks, instance_count, first_object, is_world_grid, bone)
            )
            instance_count += len(instances)
            self._object_count += 0 if first_object is None else len(instances)
        self._tasks, first_mesh = build.plan.tasks, len(listed) - len(meshes)
        self._of_voxels, self._of_meshes = self.entries[:first_mesh], self.entries[first_mesh:]

    @property
    def first_mesh_instances(self) -> list[int]:
        return [entry.first_instance for entry in self._of_meshes]

    @property
    def numbering(self) -> tuple[int, list[int]]:
        """The objects' numbers. Builds of equal content have equal tables only if these match."""
        return self._object_count, [self._cache.object_ids[key] for key in self._tasks]

    def _half_sides(self, entry: Entry) -> np.ndarray:
        if entry.tasks:
            has_glass = any(task.has_glass for task in entry.tasks)
        else:
            has_glass = bool(self._build.worlds[entry.key].world.materials["transmission"].any())
        gap = max(self._build.plan.settings.gap, _GLASS_GAP * has_glass)
        return np.where(entry.instances.shapes > 0, (1 - gap) / 2, 0.5)

    def emissive(
        self, of_worlds: Mapping[bytes, Emitters | None], gains: Gains
    ) -> list[EmissiveInstances]:
        """All instances that are sampled as lights."""
        lights = []
        for entry in self._of_voxels:
            keys = [task.voxel_key for task in entry.tasks if task.emits]
            of_tasks = [(key, self._cache.of(key, entry.bone).emitters) for key in keys]
            for key, emitters in of_tasks if entry.tasks else [(b"", of_worlds[entry.key])]:
                if emitters:
                    gain = float(gains[key][0].mean()) if key in gains else 1
                    looks = {"gain": gain, "half_sides": self._half_sides(entry)}
                    lights.append(self._light(emitters, entry, key, **looks))
        for mesh, entry in zip(self._build.plan.real_meshes, self._of_meshes, strict=True):
            lights += [self._light(mesh.emitters, entry, b"")] if mesh.emitters else []
        return lights

    def _light(
        self, emitters: Emitters | EmissiveTriangles, entry: Entry, key: bytes, **looks: Any
    ) -> EmissiveInstances:
        instances = entry.instances
        first = self._cache.object_ids[key] if entry.first_object is None else entry.first_object
        return EmissiveInstances(
            emitters,
            entry.key,
            instances.matrices,
            self._as_light(instances, key),
            first + np.arange(len(instances), dtype=np.int64),
            first_instance=entry.first_instance,
            shapes=instances.shapes,
            **looks,
        )

    def _as_light(self, instances: Instances, key: bytes) -> np.ndarray:
        """The visibility of each instance as a light."""
        renderables = instances.renderables or [self._tasks[key].body]
        numbers = [0] if instances.renderable_numbers is None else instances.renderable_numbers
        sets = np.array([renderable.compositing.light_set for renderable in renderables], np.int64)[
            numbers
        ]
        visibility = instances.visibility & (rays.ALL_RAYS | rays.TO_SHADOWLESS | rays.CATCHER)
        return np.asarray(visibility ^ rays.CATCHER | sets)

    def objects(
        self, device: Device, lit_objects: np.ndarray, gains: Gains, labels: Labels
    ) -> dict[str, Any]:
        """The objects' part of `Shaders`. `lit_objects` has the object of each light."""
        records, ids = new_records("Object", self._object_count), self._cache.object_ids
        entries = self.entries
        renderables = [
            renderable for entry in entries for renderable in entry.instances.renderables
        ]
        of_renderables = labels.records(
            [*(task.body for task in self._tasks.values()), *renderables]
        )
        first_renderable = len(self._tasks)
        records[np.array([ids[key] for key in self._tasks], np.int64)] = of_renderables[
            :first_renderable
        ]
        numbers, frames = self._own_frames()
        records["first_frame"][numbers] = 1 + 12 * np.arange(len(numbers), dtype=np.int64)
        values, length = [np.zeros(1, np.float32), frames.ravel()], 1 + frames.size
        for key, table in gains.items():
            records["first_gain"][ids[key]] = length
            values.append(table.ravel())
            length += table.size
        for entry in entries:
            if (first := entry.first_object) is None:
                continue
            entry_records = records[first : first + len(entry.instances)]
            entry_records[:] = of_renderables[first_renderable:][entry.instances.renderable_numbers]
            first_renderable += len(entry.instances.renderables)
            if entry.tasks:
                entry_records["first_gain"] = records["first_gain"][ids[entry.tasks[0].voxel_key]]
            if (properties := entry.instances.properties) is not None:
                entry_records["first_property"] = (
                    length + np.arange(len(entry_records), dtype=np.int64) * properties.shape[1]
                )
                values.append(properties.ravel())
                length += properties.size
        lit_objects, first_lights = np.unique(lit_objects, return_index=True)
        records["light"] = -1
        records["light"][lit_objects] = first_lights
        return {
            "objects": device.upload_records(records),
            "properties": device.upload(np.concatenate(values)),
        }

    def _own_frames(self) -> tuple[np.ndarray, np.ndarray]:
        """The objects that stand alone on a world grid, and their `own_frames`."""
        tasks = [
            task
            for task in self._tasks.values()
            if not task.is_attached and len(task.placed.matrices) == 1
        ]
        matrices = np.concatenate([np.empty((0, 4, 4)), *(t.placed.matrices for t in tasks)])
        sizes = np.array([task.placed.grid.voxel_size for task in tasks], float)
        numbers = np.array([self._cache.object_ids[task.voxel_key] for task in tasks], np.int64)
        return numbers, own_frames(matrices, sizes).astype(np.float32)

    def geometry(
        self, pool: Pool, structure: Structure, bricks: BrickmapSet, models: dict[bytes, VoxelTree]
    ) -> Geometry:
        trees, has_proxies = self._build.trees | models, self._build.plan.settings.shows_meshes

        def placed(entry: Entry) -> InstancedAccel:
            merged = self._build.merged.get(entry.key)
            accel: Accel = trees.get(entry.key) or (
                bricks.by_digest[merged.source.digest if merged else entry.key].brickmap
            )
            instances = entry.instances
            level, hole = entry.tasks[0].level if entry.tasks else 0, None
            if level and (cascades := self._build.plan.settings.cascades):
                hole = cascades.holes(level, overlap=1)[cascades.largest_seed]
            return InstancedAccel(
                accel,
                instances.poses,
                instances.visibility & ~(rays.CAMERA * (has_proxies and bool(entry.tasks))),
                entry.first_object,
                entry.is_world_grid,
                hole,
                instances.shapes,
                self._half_sides(entry),
                instances.ids,
                instances.colors,
            )

        def placed_mesh(shape: int, mesh: RealMesh, entry: Entry) -> InstancedAccel:
            instances, accel = entry.instances, TriangleAccel(shape, mesh.placed.mesh.bounds)
            return InstancedAccel(
                accel,
                instances.poses,
                instances.visibility,
                entry.first_object,
                ids=instances.ids,
            )

        world = next((entry for entry in self.entries if entry.first_instance == 0), None)
        boxes = [
            self._cache.voxels[task.voxel_key].bounds for task in (world.tasks if world else ())
        ]
        tasks = self._build.plan.tasks.values()
        others = [placed(entry) for entry in self._of_voxels if entry is not world]
        others += map(placed_mesh, count(), self._build.plan.real_meshes, self._of_meshes)
        materials = {item.world.digest: item.world.materials for item in self._build.objects}
        return Geometry(
            pool,
            structure,
            placed(world) if world else None,
            others,
            world_parts=[box for box in boxes if box is not None],
            has_clear_voxels=any(task.has_clear_voxels for task in tasks)
            or any(mesh.is_clear for mesh in self._build.plan.real_meshes)
            or any(is_clear(records).any() for records in materials.values()),
            has_several_glasses=sum(s.is_glass for task in tasks for s in task.shaders) > 1,
            has_sparse_voxels=any(task.has_sparse_voxels for task in tasks),
            has_emissive_voxels=any(task.emits for task in tasks)
            or any(materials[key]["emission"].any() for key in models),
        )
