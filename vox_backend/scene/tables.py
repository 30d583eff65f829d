"""Numbers the instances and the objects of a build, and makes the tables that kernels read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ..bodies.instances import Instances
from ..bodies.objects import Labels
from ..bodies.reveal import own_frames
from ..bodies.tasks import VoxelizeTask
from ..bodies.voxel_cache import VoxelCache
from ..description import rays
from ..description.structure import Structure
from ..devices.base import Device, new_records
from ..lights.emitters import EmissiveTriangles, Emitters
from ..lights.lighting import EmissiveInstances
from ..structures.accel import Accel, TriangleAccel
from ..structures.geometry import Geometry
from ..structures.instances import InstancedAccel
from ..structures.tree import VoxelTree
from ..voxels.attributes import is_clear
from ..voxels.pool import Pool
from .brickmaps import BrickmapSet
from .build import Build
from .emission_gains import Gains

_GLASS_GAP = 0.012  # A ray that leaves one shape of glass must not start in the next.
_MANY = 16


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
    shares_objects: bool = False
    """Whether each run of instances is one object. Otherwise each instance is."""

    @property
    def object_counts(self) -> np.ndarray:
        """How many objects each run has."""
        counts = self.instances.runs[:, 0]
        return np.ones_like(counts) if self.shares_objects else counts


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
            first_object = self._object_count if instances.renderables else None
            shares = self._may_share_objects(key)
            entry = Entry(
                key, instances, tasks, instance_count, first_object, is_world_grid, bone, shares
            )
            self.entries.append(entry)
            instance_count += len(instances)
            self._object_count += 0 if first_object is None else int(entry.object_counts.sum())
        self._tasks, first_mesh = build.plan.tasks, len(listed) - len(meshes)
        self._of_voxels, self._of_meshes = self.entries[:first_mesh], self.entries[first_mesh:]

    def _may_share_objects(self, key: bytes) -> bool:
        """Whether these are many free voxels, of which none has a light or values of its own."""
        if (instances := self._build.object_groups.get(key)) is None:
            return False
        world = self._build.worlds[key].world
        has_values = instances.properties is not None and instances.properties.size > 0
        is_plain = not (has_values or world.materials["emission"].any())
        return is_plain and world.voxel_count == 1 and len(instances) > _MANY * len(instances.runs)

    @property
    def first_mesh_instances(self) -> list[int]:
        return [entry.first_instance for entry in self._of_meshes]

    @property
    def numbering(self) -> tuple[int, list[int]]:
        """The objects' numbers. Builds of equal content have equal tables only if these match."""
        return self._object_count, [self._cache.object_ids[key] for key in self._tasks]

    def _half_side(self, entry: Entry) -> float:
        """That of the entry's shapes, in cells. A plain cube has 0.5."""
        if entry.tasks:
            has_glass = any(task.has_glass for task in entry.tasks)
        else:
            has_glass = bool(self._build.worlds[entry.key].world.materials["transmission"].any())
        gap = max(self._build.plan.settings.gap, _GLASS_GAP * has_glass)
        return (1 - gap) / 2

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
                    half_sides = np.where(entry.instances.shapes > 0, self._half_side(entry), 0.5)
                    looks = {"gain": gain, "half_sides": half_sides}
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
        sets = instances.by_instance(
            np.array([r.compositing.light_set for r in renderables], np.int64)
        )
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
            counts = entry.object_counts
            entry_records = records[first : first + counts.sum()]
            entry_records[:] = of_renderables[first_renderable:][: len(counts)].repeat(counts)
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

        def placed(entry: Entry) -> Iterator[InstancedAccel]:
            merged = self._build.merged.get(entry.key)
            accel: Accel = trees.get(entry.key) or (
                bricks.by_digest[merged.source.digest if merged else entry.key].brickmap
            )
            level, hole = entry.tasks[0].level if entry.tasks else 0, None
            if level and (cascades := self._build.plan.settings.cascades):
                hole = cascades.holes(level, overlap=1)[cascades.largest_seed]
            hidden = rays.CAMERA * (has_proxies and bool(entry.tasks))
            return _by_prototype(entry, accel, hidden, self._half_side(entry), hole)

        world = next((entry for entry in self.entries if entry.first_instance == 0), None)
        boxes = [
            self._cache.voxels[task.voxel_key].bounds for task in (world.tasks if world else ())
        ]
        tasks = self._build.plan.tasks.values()
        others = [item for entry in self._of_voxels if entry is not world for item in placed(entry)]
        for number, mesh in enumerate(self._build.plan.real_meshes):
            accel = TriangleAccel(number, mesh.placed.mesh.bounds)
            others += _by_prototype(self._of_meshes[number], accel)
        materials = {item.world.digest: item.world.materials for item in self._build.objects}
        return Geometry(
            pool,
            structure,
            next(placed(world)) if world else None,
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


def _by_prototype(
    entry: Entry,
    accel: Accel,
    hidden: int = 0,
    half_side: float = 0.5,
    hole: np.ndarray | None = None,
) -> Iterator[InstancedAccel]:
    """Yields the entry's instances, as many at a time as are alike. `hidden` rays miss them."""
    instances, step = entry.instances, int(not entry.shares_objects)
    first, first_object = 0, entry.first_object
    # Runs that are objects of their own cannot be joined.
    runs = enumerate(instances.runs.tolist())
    for (visibility, shape, _), alike in groupby(runs, lambda r: (*r[1][1:], step or r[0])):
        count = sum(run[0] for _, run in alike)
        rows, first = slice(first, first + count), first + count
        yield InstancedAccel(
            accel,
            instances.poses[rows],
            visibility & ~hidden,
            first_object,
            step,
            entry.is_world_grid,
            hole,
            shape,
            half_side if shape else 0.5,
            instances.ids[rows],
            instances.colors[rows] if isinstance(instances.colors, np.ndarray) else 0,
        )
        first_object = None if first_object is None else first_object + (count if step else 1)
