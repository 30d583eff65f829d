"""Puts bodies and voxel objects on one grid: for a voxel object, a stamp, a mesh or a file."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..devices.base import Device, new_records
from ..formats.model import Model, check_voxel_count, shared_materials, with_rows
from ..progress import checkpoint, report
from ..shading.textures import TextureCache
from ..structures.pool import Pool
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.grid import Grid
from ..voxels.leaves import merge
from ..worlds.chunk import on_host
from .body_voxels import voxelize_body
from .budget import plan_budgets
from .description import Body, Scene, VoxelSettings
from .jobs import Job, has_surface


def flatten(
    device: Device, scene: Scene, to_local: np.ndarray, grid: Grid, settings: VoxelSettings
) -> Model:
    """`to_local` is (4, 4), from world space to the space that `grid` lies in."""
    settings = replace(settings, voxel_size=grid.voxel_size, structure="octree")
    meshes = _voxelized(device, scene.bodies, to_local, grid, settings)
    if meshes and not scene.voxel_objects:
        return meshes
    parts = [(meshes.cells, meshes)] if meshes else []
    count, models = sum(len(cells) for cells, _ in parts), {}
    for item in scene.voxel_objects:
        name, limit, world = f'"{item.name}"', settings.memory_limit_mb, item.world
        if world.digest not in models:
            models[world.digest] = Model.of_ground(world, name, limit)
        for matrix in (
            np.linalg.inv(grid.to_world) @ to_local @ item.shown_matrices @ world.grid.to_world
        ):
            steps, model = _steps_within_a_voxel(matrix), models[world.digest]
            count += model.leaves.count * steps.astype(float).prod()
            check_voxel_count(name, count, limit)
            parts += [(cells, model) for cells in _moved(model.cells, matrix, steps)]

    used = list({model: None for _, model in parts})
    materials, renumbered = shared_materials([model.materials for model in used])
    looks = {m: with_rows(m.attributes, rows) for m, rows in zip(used, renumbered, strict=True)}
    cells = np.concatenate([np.empty((0, 3), np.int32), *(cells for cells, _ in parts)])
    attributes = np.concatenate([np.empty(0, np.uint64), *(looks[model] for _, model in parts)])
    return Model.of_cells(grid, cells, attributes, materials)


def _voxelized(
    device: Device,
    bodies: Sequence[Body],
    to_local: np.ndarray,
    grid: Grid,
    settings: VoxelSettings,
) -> Model | None:
    jobs = []
    for index, body in enumerate(bodies):
        mesh = UploadedMesh(device, body.mesh)
        if has_surface(body, mesh):
            placed = PlacedMesh(mesh, to_local @ body.shown_matrices, grid)
            jobs.append(Job(body, placed, str(index).encode()))
    if not jobs:
        return None
    plan_budgets(jobs, settings, {})
    pool, textures, parts = Pool(device), TextureCache(device), []
    for done, job in enumerate(jobs):
        report(f"Voxelizing {job.body.name}", done / len(jobs))
        parts.append(voxelize_body(job, pool, textures, settings).packed.unpacked())
    leaves = on_host(merge(parts, pool.materials))
    # Without priorities, bodies of one finish can share a row, and bricks then store none.
    rows = device.download(pool.materials[: pool.material_arena.used])
    materials, (renumbered,) = shared_materials([rows.view(new_records("Material", 0).dtype)[:, 0]])
    return Model(leaves.painted(with_rows(np.asarray(leaves.attributes), renumbered)), materials)


def _steps_within_a_voxel(matrix: np.ndarray) -> np.ndarray:
    """(3,): points enough that every cell which a voxel covers gets one."""
    edges = np.linalg.norm(matrix[:3, :3], axis=0)
    is_aligned = np.allclose(np.abs(matrix[:3, :3]).max(axis=0), edges, rtol=1e-6)
    return np.ceil(edges * (1 if is_aligned else 3**0.5) - 1e-3).clip(1, 2**20).astype(int)


def _moved(cells: np.ndarray, matrix: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    corners = np.einsum("ij,nj->ni", matrix[:3, :3], cells) + matrix[:3, 3]
    for step in np.ndindex(*steps):
        checkpoint()
        # The small shift decides points that lie on a face alike, however they were rounded.
        points = corners + matrix[:3, :3] @ ((np.array(step) + 0.5) / steps) + 0.003
        yield np.floor(points).clip(-(2**30), 2**30).astype(np.int32)
