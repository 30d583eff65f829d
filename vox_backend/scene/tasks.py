"""Decides what a scene's bodies need voxelized, and names each piece of that work by content."""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..description import rays
from ..description.scene import Body, measure_together
from ..description.settings import VoxelSettings
from ..fingerprint import fingerprint
from ..geometry import cofactors, determinants
from ..progress import checkpoint, warn
from ..shading.surface_shader import SurfaceShader, compile_material
from ..voxelizer.placed_mesh import MeshBatch, PlacedMesh
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.grid import Grid
from .backdrop import Ring, find_backdrops, rings
from .instances import Instances, property_columns

_OPAQUE, _CUT_OUT, _GLASS, _INVISIBLE = range(4)


class VoxelizeTask:
    def __init__(
        self,
        body: Body,
        placed: PlacedMesh,
        rules: bytes,
        *,
        is_instanced: bool = False,
        hole: np.ndarray | None = None,
    ) -> None:
        """`rules` names all else that decides which cells are filled, the grid included.

        `hole` is (2, 3) cells to leave empty.
        """
        self.body, self.placed, self.is_instanced, self.hole = body, placed, is_instanced, hole
        self.rules = rules
        materials = body.materials[: body.mesh.slot_count]
        materials += materials[-1:] * (body.mesh.slot_count - len(materials))
        self.shaders = [compile_material(m, is_instanced=is_instanced) for m in materials]
        """One for each slot of the mesh."""
        self.properties = {} if is_instanced else body.shown_properties
        self._kinds = [_kind_of(shader) for shader in self.shaders]
        self.glows = any(shader.glows for shader in self.shaders)
        # Rays cross glass voxel by voxel, so it is filled. A piece of a backdrop has no inside.
        self.is_filled = (body.solid or _GLASS in self._kinds) and placed.clip is None

        shape = b"%b%b%b%d" % (body.mesh.digest, rules, bytes(self._kinds), body.solid)
        self.coverage_key = fingerprint(shape.hex(), placed.matrices)
        """Equal for tasks that rasterize alike."""
        own = () if is_instanced else (body.name, *self.properties, *self.properties.values())
        self.voxel_key = fingerprint((self.coverage_key + body.content_key).hex(), *own)
        """Equal for tasks that give equal voxels."""

    @property
    def has_clear_voxels(self) -> bool:
        return _CUT_OUT in self._kinds or _GLASS in self._kinds

    @cached_property
    def parts(self) -> list[tuple[PlacedMesh, bool]]:
        """Triangles that are voxelized together, and whether they are glass.

        A cut-out is a part of its own, or its holes would take cells from what lies beside it.
        """
        kinds, slots = sorted(set(self._kinds) - {_INVISIBLE}), self.body.mesh.slots
        if slots is None or len(set(self._kinds)) == 1:
            return [(self.placed, kind == _GLASS) for kind in kinds]
        usable = self.placed.mesh.usable_triangles
        own = np.array(self._kinds, np.int8)[slots[usable]]
        parts = [(replace(self.placed, selection=usable[own == k]), k == _GLASS) for k in kinds]
        return [part for part in parts if part[0].triangle_count]


def _kind_of(shader: SurfaceShader) -> int:
    if shader.is_invisible:
        return _INVISIBLE
    return _GLASS if shader.is_glass else _CUT_OUT if shader.has_holes else _OPAQUE


def priorities(batch: MeshBatch, names: Sequence[str]) -> list[int]:
    """29 bits a part. The smaller body keeps a shared cell, so that a rug shows on a floor."""
    stretch = np.linalg.norm(cofactors(batch.to_grid[batch.copy_starts[:-1], :, :3]), axis=1)
    # The odd offset keeps round sizes away from a step, where rounding could flicker.
    sizes = np.minimum(np.log2((stretch * batch.measures[:, :3]).sum(axis=1) + 1) + 0.37, 63)
    return [
        (63 - int(size)) << 23 | zlib.crc32(name.encode(errors="replace")) >> 9
        for size, name in zip(sizes.tolist(), names, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Group:
    """Tasks whose voxels are merged into one structure, and where that is shown."""

    tasks: list[VoxelizeTask]
    instances: Instances
    is_world_grid: bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    groups: dict[bytes, Group] = field(default_factory=dict)
    """The world grids come first, with the one that most rays see at their head."""

    @cached_property
    def tasks(self) -> dict[bytes, VoxelizeTask]:
        """By voxel key."""
        return {task.voxel_key: task for group in self.groups.values() for task in group.tasks}


def plan_tasks(
    bodies: Sequence[Body],
    settings: VoxelSettings,
    meshes: Mapping[bytes, UploadedMesh],
    last: Plan,
) -> Plan:
    """`meshes` are by digest. A body that is the very same as in `last` keeps its task.

    Bodies share a world grid only if the same rays see them. A hidden one would otherwise take
    cells from its neighbours.
    """
    grid = Grid.checked(settings.voxel_size)
    measure_together(bodies)
    bodies = [body for body in bodies if has_surface(body, meshes[body.mesh.digest])]
    boxes = np.reshape(np.array([body.bounds for body in bodies]), (-1, 2, 3))
    backdrops = find_backdrops(boxes)
    rules = fingerprint(settings.thin, settings.structure, settings.normal_error, grid)
    merged: dict[int, list[VoxelizeTask]] = defaultdict(list)
    instanced: dict[bytes, list[Body]] = defaultdict(list)
    groups: dict[bytes, Group] = {}
    known = {
        task.body: task
        for task in last.tasks.values()
        if task.rules == rules and not task.is_instanced
    }
    for body, box, is_backdrop in zip(bodies, boxes, backdrops.tolist(), strict=True):
        checkpoint()
        parts = list(rings(box, boxes[~backdrops], grid)) if is_backdrop else []
        if body.own_grid and len(parts) < 2:
            instanced[body.content_key].append(body)
            continue
        placed = PlacedMesh(meshes[body.mesh.digest], body.shown_matrices, grid)
        tasks = [_ring_task(body, placed, rules, ring) for ring in parts if parts[1:]]
        task, *outer = tasks or [known.get(body) or VoxelizeTask(body, placed, rules)]
        visibility = visibility_of(body.visibility, task.glows)
        merged[visibility].append(task)
        groups |= {task.voxel_key: Group([task], Instances.identity(visibility)) for task in outer}

    for users in instanced.values():
        group = _instanced_group(users, meshes[users[0].mesh.digest], grid, rules)
        groups |= {group.tasks[0].voxel_key: group} if group else {}
    world_grids = {
        bytes([visibility]): Group(merged[visibility], Instances.identity(visibility), True)
        for visibility in sorted(
            merged, key=lambda mask: (-(mask & rays.ALL_RAYS).bit_count(), mask)
        )
    }
    return Plan(world_grids | groups)


def visibility_of(mask: int, glows: bool) -> int:
    return mask | rays.TO_SHADOWLESS if glows and not mask & rays.SHADOW else mask


def _ring_task(body: Body, placed: PlacedMesh, rules: bytes, ring: Ring) -> VoxelizeTask:
    rules = fingerprint(rules, ring.grid, ring.clip, ring.hole)
    return VoxelizeTask(
        body, replace(placed, grid=ring.grid, clip=ring.clip), rules, hole=ring.hole
    )


def _instanced_group(
    users: Sequence[Body], mesh: UploadedMesh, grid: Grid, rules: bytes
) -> Group | None:
    matrices = np.concatenate([body.shown_matrices for body in users])
    has_volume = np.abs(determinants(matrices[:, :3, :3])) > 1e-24
    if not has_volume.any():
        return None
    scale = np.append(_shared_scale(matrices[has_volume]), 1)
    task = VoxelizeTask(
        users[0], PlacedMesh(mesh, np.diag(scale)[None], grid), rules, is_instanced=True
    )
    counts = np.array([len(body.shown_matrices) for body in users], np.int64)
    labels = [(visibility_of(body.visibility, task.glows), body.object_index) for body in users]
    visibility, pass_indices = np.repeat(np.array(labels, np.int64), counts, axis=0)[has_volume].T
    properties = property_columns(task.shaders, users)[has_volume]
    instances = Instances(matrices[has_volume] / scale, visibility, pass_indices, properties)
    return Group([task], instances)


def has_surface(body: Body, mesh: UploadedMesh) -> bool:
    """Warns of what is skipped."""
    mesh.warn_of_skipped_triangles(body.name)
    if len(body.shown_matrices) < len(body.matrices) and not np.isfinite(body.matrices).all():
        warn(f'"{body.name}": skipped, because its transform is not finite')
    return mesh.usable_count > 0 and body.bounds is not None


def _shared_scale(matrices: np.ndarray) -> np.ndarray:
    """(3,): the scale at which a mesh is voxelized for all its copies.

    It is rounded, so that a turn, which disturbs the last digits, voxelizes nothing.
    """
    scales = np.linalg.norm(matrices[:, :3, :3], axis=1)
    if np.allclose(scales, scales[0], rtol=1e-4, atol=0):
        return np.array([float(f"{scale * 1.0000123:.4g}") for scale in scales[0]])
    return np.asarray(2.0 ** np.round(np.log2(np.median(scales, axis=0)) + 0.01))
