"""Decides what a scene's bodies need voxelized, and names each piece of that work by content."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..description.mesh import Mesh
from ..description.scene import Body
from ..description.settings import VoxelSettings
from ..fingerprint import fingerprint
from ..geometry import cofactors
from ..progress import checkpoint, warn
from ..shading.compose import is_all
from ..voxelizer.estimate import Cost, cost_of, dag_cost_of
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.grid import Grid
from .backdrop import Ring, find_backdrops, rings


@dataclass(frozen=True, eq=False)
class VoxelizeTask:
    body: Body
    placed: PlacedMesh
    voxel_key: bytes
    """Equal for tasks that give equal voxels."""
    instances: np.ndarray | None = None
    """(copies, 4, 4) for a model of its own; None for voxels on the world grid."""
    object_indices: np.ndarray | int = 0
    hole: np.ndarray | None = None
    """(2, 3) cells to leave empty."""

    @cached_property
    def glows(self) -> bool:
        return not all(is_all(material.emission, 0) for material in self.body.materials)

    @cached_property
    def is_filled(self) -> bool:
        is_glass = not all(is_all(material.transmission, 0) for material in self.body.materials)
        return (self.body.solid or is_glass) and self.placed.clip is None

    def cost(self) -> Cost:
        """Of voxelizing it all at once."""
        cost = cost_of(self.placed, solid=self.is_filled, glows=self.glows)
        return replace(cost, name=self.body.name)

    def streamed_cost(self, settings: VoxelSettings) -> Cost:
        parts = (part for m in self.body.materials for part in m.expressions.values())
        varies = any(part.value is None for part in parts)
        cost = dag_cost_of(self.placed, has_normals=settings.needs_normals, varies=varies)
        return replace(cost, name=self.body.name)

    @property
    def priority(self) -> int:
        """29 bits. The smaller body keeps a shared cell, so that a rug shows on a floor."""
        stretch = np.linalg.norm(cofactors(self.placed.to_grid[:1, :, :3])[0], axis=0)
        # The odd offset keeps round sizes away from a step, where rounding could flicker.
        size = math.log2(float(stretch @ self.placed.mesh.axis_areas) + 1) + 0.37
        name = zlib.crc32(self.body.name.encode(errors="replace"))
        return (63 - min(int(size), 63)) << 23 | name >> 9


def plan_tasks(
    bodies: Iterable[Body], settings: VoxelSettings, upload: Callable[[Mesh], UploadedMesh]
) -> list[VoxelizeTask]:
    grid = Grid.checked(settings.voxel_size)
    tasks: list[VoxelizeTask] = []
    instanced: dict[bytes, list[Body]] = defaultdict(list)
    bodies = [body for body in bodies if has_surface(body, upload(body.mesh))]
    boxes = np.reshape(np.array([body.bounds for body in bodies]), (-1, 2, 3))
    backdrops = find_backdrops(boxes)
    rules = fingerprint(settings.thin, settings.structure, settings.normal_error, grid)
    for body, box, is_backdrop in zip(bodies, boxes, backdrops, strict=True):
        checkpoint()
        content_key, matrices = body.content_key + rules, body.shown_matrices
        parts = list(rings(box, boxes[~backdrops], grid)) if is_backdrop else []
        if body.own_grid and len(parts) < 2:
            instanced[content_key].append(body)
            continue
        voxel_key = fingerprint(content_key, matrices, body.name, body.object_index)
        whole = VoxelizeTask(body, PlacedMesh(upload(body.mesh), matrices, grid), voxel_key)
        tasks += [_ring_task(whole, ring) for ring in parts] if parts[1:] else [whole]

    for content_key, users in instanced.items():
        matrices = np.concatenate([body.shown_matrices for body in users])
        indices = np.concatenate(
            [np.full(len(b.shown_matrices), b.object_index, np.int64) for b in users]
        )
        has_volume = np.abs(np.linalg.det(matrices[:, :3, :3])) > 1e-24
        if has_volume.any():
            scale = np.append(_shared_scale(matrices[has_volume]), 1)
            placed = PlacedMesh(upload(users[0].mesh), np.diag(scale)[None], grid)
            instances, voxel_key = matrices[has_volume] / scale, fingerprint(content_key, scale)
            tasks.append(VoxelizeTask(users[0], placed, voxel_key, instances, indices[has_volume]))
    return tasks


def _ring_task(whole: VoxelizeTask, ring: Ring) -> VoxelizeTask:
    return VoxelizeTask(
        whole.body,
        replace(whole.placed, grid=ring.grid, clip=ring.clip),
        fingerprint(whole.voxel_key, ring.grid, ring.clip, ring.hole),
        instances=None if ring.hole is None else np.eye(4)[None],
        object_indices=whole.body.object_index,
        hole=ring.hole,
    )


def has_surface(body: Body, mesh: UploadedMesh) -> bool:
    """Warns of what is skipped."""
    mesh.warn_of_skipped_triangles(body.name)
    if len(body.shown_matrices) < len(body.matrices) and not np.isfinite(body.matrices).all():
        warn(f'"{body.name}": skipped, because its transform is not finite')
    return len(mesh.usable) > 0 and body.bounds is not None


def _shared_scale(matrices: np.ndarray) -> np.ndarray:
    """(3,): the scale at which a mesh is voxelized for all its copies.

    It is rounded, so that a turn, which disturbs the last digits, voxelizes nothing.
    """
    scales = np.linalg.norm(matrices[:, :3, :3], axis=1)
    if np.allclose(scales, scales[0], rtol=1e-4, atol=0):
        return np.array([float(f"{scale * 1.0000123:.4g}") for scale in scales[0]])
    return np.asarray(2.0 ** np.round(np.log2(np.median(scales, axis=0)) + 0.01))
