"""Voxelizes bodies into a world of their own, for voxel objects and stamps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..devices.base import Device, new_records
from ..errors import VoxlumeError
from ..progress import report
from ..shading.material_rows import FINISH
from ..shading.textures import TextureCache
from ..structures.pool import Pool
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.grid import Grid
from ..voxels.leaves import merge
from ..worlds.chunk import on_host
from ..worlds.ground import plain_materials
from ..worlds.stored import MemoryGround
from .body_voxels import voxelize_body
from .budget import plan_budgets
from .description import Body, VoxelSettings
from .jobs import Job, has_surface


def flatten(
    device: Device,
    bodies: Sequence[Body],
    to_local: np.ndarray,
    grid: Grid,
    settings: VoxelSettings,
) -> MemoryGround:
    """`to_local` is (4, 4), from world space to the space that `grid` lies in."""
    settings, jobs = replace(settings, voxel_size=grid.voxel_size, structure="octree"), []
    for index, body in enumerate(bodies):
        mesh = UploadedMesh(device, body.mesh)
        if has_surface(body, mesh):
            placed = PlacedMesh(mesh, to_local @ body.shown_matrices, grid)
            jobs.append(Job(body, placed, str(index).encode()))
    if not jobs:
        raise VoxlumeError("There is no surface to voxelize")
    plan_budgets(jobs, settings, {})

    pool, textures, parts = Pool(device), TextureCache(device), []
    pool.material_arena.allocate(1).write(device.upload_records(plain_materials()))
    for done, job in enumerate(jobs):
        report(f"Voxelizing {job.body.name}", done / len(jobs))
        parts.append(voxelize_body(job, pool, textures, settings).leaves)
    leaves = on_host(merge(parts, pool.materials))

    # Without priorities, bodies of one finish can share a row, and bricks then store none.
    used = device.download(pool.materials[: pool.material_arena.used])
    rows = new_records("Material", len(used))
    for name in FINISH:
        rows[name] = used.view(rows.dtype)[name][:, 0]
    words = rows.view(np.uint32).reshape(len(rows), -1)
    _, firsts, inverse = np.unique(words, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(firsts)  # In their old order, so that the plain row stays first.
    renumbered = np.searchsorted(kept, firsts[inverse.ravel()]).astype(np.uint64)
    attributes, shift = np.asarray(leaves.attributes), np.uint64(MATERIAL_SHIFT)
    low_bits = attributes & np.uint64((1 << MATERIAL_SHIFT) - 1)
    painted = leaves.painted(low_bits | renumbered[attributes >> shift] << shift)
    return MemoryGround.of(painted, rows[kept])
