"""The acceleration structures of one update, and the builder that carries them to the next."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from ..base.progress import report
from ..bodies.instances import Instances, visibility_of
from ..bodies.layers import LayerStack, MotionHistory
from ..bodies.merged_chunks import MergedChunks
from ..bodies.objects import renderable_key
from ..bodies.plan import Plan
from ..bodies.streamed_body import StreamedBody
from ..bodies.voxel_cache import VoxelCache
from ..description.scene import VoxelObject
from ..description.settings import VoxelSettings
from ..description.structure import Structure
from ..kernels.source import constant
from ..shading.surface_shader import SurfaceShader, compile_material
from ..structures.dag import build_dag
from ..structures.octree import build_octree
from ..structures.pieces import ReadyLeaves
from ..structures.tree import VoxelTree
from ..voxels.packed import merge_packed
from ..voxels.pool import Pool
from ..worlds.restyled import Cubes
from .brickmaps import WorldRequest
from .models import choose_models

_BLOCK = constant("SHAPE_BLOCK")


@dataclass(frozen=True, eq=False)
class Build:
    """The structures of one update: for each group, a stack of trees or merged brickmap chunks."""

    plan: Plan = field(default_factory=Plan)
    stacks: dict[bytes, LayerStack] = field(default_factory=dict)
    merged: dict[bytes, MergedChunks] = field(default_factory=dict)
    objects: Sequence[VoxelObject] = ()
    models: dict[bytes, Structure] = field(default_factory=dict)
    """The worlds that are trees, by digest."""

    @cached_property
    def trees(self) -> dict[bytes, VoxelTree]:
        """The top tree of each group that has voxels."""
        return {key: stack.trees[-1] for key, stack in self.stacks.items() if stack.trees}

    @cached_property
    def worlds(self) -> dict[bytes, WorldRequest]:
        """The requests for the worlds of merged chunks and voxel objects, by digest."""
        sources = {key: merged.source for key, merged in self.merged.items() if merged.members}
        requests = [
            WorldRequest(
                source, key, self.plan.groups[key].instances.has_shapes, has_own_materials=False
            )
            for key, source in sources.items()
        ]
        for item in self.objects:
            has_shapes = self.object_groups[item.world.digest].has_shapes and not item.world.blocks
            requests.append(
                WorldRequest(item.world, item.key, has_shapes, shaders=_shaders_of(item))
            )
        return {item.world.digest: item for item in requests}

    @property
    def brick_worlds(self) -> dict[bytes, WorldRequest]:
        return {key: request for key, request in self.worlds.items() if key not in self.models}

    @cached_property
    def shaders(self) -> set[SurfaceShader]:
        of_worlds = (shader for request in self.worlds.values() for shader in request.shaders)
        of_meshes = (shader for mesh in self.plan.real_meshes for shader in mesh.shaders)
        of_tasks = (shader for task in self.plan.tasks.values() for shader in task.shaders)
        return {*of_worlds, *of_meshes, *of_tasks}

    @cached_property
    def object_groups(self) -> dict[bytes, Instances]:
        """The instances of the voxel objects, by the digest of their world. Models come first."""
        groups = defaultdict(list)
        for item in sorted(self.objects, key=lambda item: item.world.digest not in self.models):
            groups[item.world.digest].append(item)
        return {key: _instances_of(items, self.plan.settings) for key, items in groups.items()}

    @cached_property
    def content(self) -> tuple[object, ...]:
        """A key that is equal for builds that rays and shaders cannot tell apart."""
        instances = [group.instances for group in self.plan.groups.values()]
        return (
            [(key, renderable_key(task.body)) for key, task in self.plan.tasks.items()],
            [item.digest for item in (*instances, *self.object_groups.values())],
            self.trees,
            list(self.worlds),
            self.models,
            [(mesh.body.digest, mesh.placed.grid, mesh.is_proxy) for mesh in self.plan.real_meshes],
            (self.plan.settings.gap, self.plan.settings.shows_meshes),
        )


def _shaders_of(item: VoxelObject) -> tuple[SurfaceShader, ...]:
    return tuple(compile_material(material, is_instanced=True) for material in item.materials)


def shown_objects(objects: Iterable[VoxelObject], settings: VoxelSettings) -> list[VoxelObject]:
    """The objects that have a copy to show. A shape takes the place of a block's model."""
    return [
        replace(item, world=Cubes(item.world))
        if item.world.blocks and settings.shape_number(item.shape)
        else item
        for item in objects
        if len(item.shown_matrices)
    ]


def _instances_of(items: Sequence[VoxelObject], settings: VoxelSettings) -> Instances:
    emits = bool(items[0].world.materials["emission"].any())
    masks = [visibility_of(item.visibility, emits) for item in items]
    poses = [item.shown_poses for item in items]
    shapes = [_BLOCK if item.world.blocks else settings.shape_number(item.shape) for item in items]
    return Instances.of(items, poses, _shaders_of(items[0]), masks, shapes)


class AccelBuilder:
    """Builds the trees of a plan, and owns each until `keep_only` leaves it out."""

    def __init__(self, pool: Pool, voxels: VoxelCache) -> None:
        self._pool, self._voxels = pool, voxels
        self._history = MotionHistory()
        self._trees: set[VoxelTree] = set()

    def build(
        self, plan: Plan, objects: Sequence[VoxelObject], last: Build, settings: VoxelSettings
    ) -> Build:
        """Returns the build of a plan, which shares with `last` all that has not changed."""
        members = {key: {task.voxel_key for task in g.tasks} for key, g in plan.groups.items()}
        if settings.structure == "brickmap":
            materials, merged = self._pool.device.download(self._pool.materials), {}
            for key, voxel_keys in members.items():
                bone = plan.groups[key].bone
                voxels = {b"%b%r" % (k, bone): self._voxels.of(k, bone) for k in voxel_keys}
                bodies = {name: body.packed for name, body in voxels.items() if body.packed}
                merged[key] = (last.merged.get(key) or MergedChunks()).updated(bodies, materials)
            return Build(plan, merged=merged, objects=objects)

        on_grids = [task for g in plan.groups.values() if g.is_world_grid for task in g.tasks]
        layers, stacks = self._history.sort(on_grids), {}
        for key, group in plan.groups.items():
            voxel_keys = members[key]
            group_layers = (
                [layer & voxel_keys for layer in layers]
                if group.is_world_grid
                else [frozenset(voxel_keys)]
            )
            stacks[key] = (last.stacks.get(key) or LayerStack()).updated(
                group_layers, partial(self._build_tree, settings, group.bone)
            )
        models = choose_models(objects, settings.structure)
        return Build(plan, stacks, objects=objects, models=models)

    def _build_tree(
        self,
        settings: VoxelSettings,
        bone: int | None,
        keys: Iterable[bytes],
        below: VoxelTree | None,
    ) -> VoxelTree | None:
        report("Building the octree" if settings.structure == "octree" else "Building the DAG", 0)
        bodies, pool = [self._voxels.of(key, bone) for key in sorted(keys)], self._pool
        packed = [body.packed for body in bodies if body.packed]
        whole = [merge_packed(packed, pool.materials)] if packed else []
        if settings.structure == "dag":
            sources = [source for leaves in whole for source in ReadyLeaves.of(leaves)]
            sources += [
                s for body in bodies if isinstance(body, StreamedBody) for s in body.sources()
            ]
            tree = build_dag(pool, sources, below, settings.memory_limit_mb)
        else:
            tree = build_octree(pool, whole[0], below) if whole else None
        self._trees.update([tree] if tree else [])
        return tree

    def keep_only(self, build: Build) -> None:
        kept = {tree for stack in build.stacks.values() for tree in stack.trees}
        for tree in self._trees - kept:
            tree.release()
        self._trees = kept
