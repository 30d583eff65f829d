"""Puts bodies and voxel objects on one grid: for a voxel object, a stamp, a mesh or a file."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..base.geometry import transformed
from ..base.progress import checkpoint
from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..description.scene import Body, PointCloud, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device, new_records
from ..formats.asset import (
    VoxelAsset,
    attributes_of,
    check_voxel_count,
    distinct_materials,
    shared_materials,
    with_rows,
)
from ..motion.hinting import hints, lettered, shifted
from ..shading.library import ShaderLibrary
from ..shading.mixing import averaged
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.uploaded_mesh import upload_meshes
from ..voxels.attributes import DEFAULT_COLOR
from ..voxels.grid import Grid
from ..voxels.packed import merge_packed
from ..voxels.pool import Pool
from ..worlds.chunk import on_host
from ..worlds.materials import plain_materials
from ..worlds.restyled import looked_up
from .groups import Group
from .instances import Instances
from .palette import ScenePalette
from .plan import Plan, has_surface
from .reveal import RevealRule
from .tasks import VoxelizeTask, girths_of
from .voxel_cache import VoxelCache

_NUDGE = 0.003  # Points on a cell's face go to the same side, however they were rounded.


def flatten(
    device: Device, scene: Scene, to_local: np.ndarray, grid: Grid, settings: VoxelSettings
) -> VoxelAsset:
    """Returns the scene's voxels on `grid`. The (4, 4) `to_local` maps world space to its space."""
    settings = replace(settings, voxel_size=grid.voxel_size, structure="octree")
    with device.within_memory(settings.memory_limit_mb) as limit:
        limited = replace(settings, memory_limit_mb=limit)
        meshes = _voxelized(device, scene.bodies, to_local, grid, limited)
    if meshes and not scene.voxel_objects and not scene.point_clouds:
        return meshes
    to_cells, limit = np.linalg.inv(grid.to_world) @ to_local, settings.memory_limit_mb
    parts = [(meshes.cells, meshes)] if meshes else []
    for cloud in scene.point_clouds:
        check_voxel_count(f'"{cloud.name}"', len(cloud.points), limit)
        parts.append(((asset := _of_points(cloud, to_cells, grid)).cells, asset))
    count, assets, named = sum(len(cells) for cells, _ in parts), {}, []
    for item in scene.voxel_objects:
        name, world = f'"{item.name}"', item.world
        if world.digest not in assets:
            assets[world.digest] = VoxelAsset.of_source(world, name, limit)
        for matrix in to_cells @ item.shown_matrices @ world.grid.to_world:
            steps, asset = _steps_within_a_voxel(matrix), assets[world.digest]
            count += asset.leaves.count * steps.astype(float).prod()
            check_voxel_count(name, count, limit)
            parts += [(cells, asset) for cells in _moved(asset.cells, matrix, steps)]
            for each in asset.named:
                names = [each.blocks.turned(block, matrix[:3, :3]) for block in each.names]
                moved = _moved(each.cells, matrix, steps)
                named += [replace(each, cells=cells, names=names) for cells in moved]

    used = list({asset: None for _, asset in parts})
    materials, renumbered = shared_materials([asset.materials for asset in used])
    indices = dict(zip(used, renumbered, strict=True))
    looks = {asset: with_rows(asset.attributes, indices[asset]) for asset in used}
    cells = np.concatenate([np.empty((0, 3), np.int32), *(cells for cells, _ in parts)])
    attributes = np.concatenate([np.empty(0, np.uint64), *(looks[asset] for _, asset in parts)])
    whole = VoxelAsset.of_cells(grid, cells, attributes, materials)
    palettes = {row.tobytes(): row for m in used for row in with_rows(m.palettes, indices[m])}
    listed = np.array([*palettes.values()], np.uint64).reshape(-1, 256)
    return replace(whole, palettes=listed, named=tuple(named))


def palette_table(device: Device, scene: Scene, settings: VoxelSettings) -> np.ndarray | None:
    """The lookup table by which a render of `scene` limits its base colours, if it does."""
    (palette := ScenePalette(ShaderLibrary(Pool(device)))).update(scene, settings)
    return palette.shown.palette.table if palette.shown else None


def with_palette(asset: VoxelAsset, table: np.ndarray) -> VoxelAsset:
    return replace(asset, leaves=asset.leaves.painted(looked_up(asset.attributes, table)))


def _of_points(cloud: PointCloud, to_cells: np.ndarray, grid: Grid) -> VoxelAsset:
    """Voxelizes a point cloud. A voxel has the mean colour of its points."""
    cells = np.floor(transformed(to_cells, cloud.points) + _NUDGE).clip(-(2**30), 2**30)
    cells, plain = cells.astype(np.int32), plain_materials()
    order = np.lexsort(cells.T)
    is_first = np.hstack([True, np.diff(cells[order], axis=0).any(axis=1)])[: len(cells)]
    starts = np.flatnonzero(is_first)
    colors = np.full((len(starts), 3), DEFAULT_COLOR, np.uint8)
    if cloud.colors is not None and len(starts):
        sums = np.add.reduceat(SRGB_TO_LINEAR[cloud.colors[order]], starts)
        colors = to_srgb_bytes(sums / np.diff(starts, append=len(cells))[:, None])
    attributes = attributes_of(colors, np.zeros(len(starts), np.int64), plain)
    return VoxelAsset.of_cells(grid, cells[order[starts]], attributes, plain)


def _voxelized(
    device: Device,
    bodies: Sequence[Body],
    to_local: np.ndarray,
    grid: Grid,
    settings: VoxelSettings,
) -> VoxelAsset | None:
    # A file or a voxel object gets the artist's colours, with no shading in them.
    averages = functools.cache(lambda material: replace(averaged(material), shows_bumps=False))
    wanted = grid
    if np.array_equal(to_local[:3, :3], np.eye(3)):  # Shaders then see the world's own positions.
        grid = Grid(grid.voxel_size, tuple((grid.origin - to_local[:3, 3]).tolist()))
        to_local = np.eye(4)
    corner, to_cells = np.array(grid.origin, float) / grid.voxel_size, to_local / grid.voxel_size
    is_world_grid = np.array_equal(to_local, np.eye(4)) and np.allclose(corner, corner.round(), 0)
    if settings.has_true_surface and is_world_grid:
        shifts = hints(bodies, grid.voxel_size)
        bodies = [shifted(body, shifts[body]) if body in shifts else body for body in bodies]
    if settings.has_true_surface:
        bodies = [
            body if body.bounds is None else lettered(body, to_cells @ body.shown_matrices)
            for body in bodies
        ]
    tasks, meshes = [], upload_meshes(device, [body.mesh for body in bodies])
    for index, (body, mesh) in enumerate(zip(bodies, meshes, strict=True)):
        if has_surface(body, mesh):
            plain = replace(body, materials=tuple(averages(m) for m in body.materials))
            placed = PlacedMesh(mesh, to_local @ body.shown_matrices, grid)
            reveal = body.style.reveal
            rule = RevealRule.of(reveal, placed.matrices, grid.voxel_size) if reveal else None
            # A file has whole voxels only, so nothing is sparse.
            girths = replace(*girths_of([placed], settings), densities=None)
            tasks.append(
                VoxelizeTask(
                    plain, placed, b"%d" % index, girths=girths, finds_sheets=False, reveal=rule
                )
            )
    if not tasks:
        return None
    pool = Pool(device)
    cache, plan = VoxelCache(ShaderLibrary(pool)), Plan({b"": Group(tasks, Instances.one("", 0))})
    cache.admit(plan, settings)
    cache.voxelize(plan, settings)
    parts = [body.packed for body in cache.voxels.values() if body.packed]
    if not parts:
        return VoxelAsset.of_cells(
            wanted, np.empty((0, 3), np.int32), np.empty(0, np.uint64), plain_materials()
        )
    leaves = on_host(merge_packed(parts, pool.materials))
    # Without priorities, bodies with equal surface parameters can share a material record, and
    # bricks then store no material index.
    records = device.download(pool.materials[: pool.material_arena.used])
    materials, renumbered = distinct_materials(records.view(new_records("Material", 0).dtype)[:, 0])
    return VoxelAsset(
        leaves.painted(with_rows(np.asarray(leaves.attributes), renumbered)), materials
    ).on_grid(wanted)


def keeps_cells(matrix: np.ndarray) -> bool:
    """Whether a (4, 4) map between two grids takes each cell onto one cell."""
    whole = np.rint(matrix)
    is_whole = np.abs(matrix - whole)[:3, :3].max() < 1e-4 and np.abs(matrix - whole).max() < 0.02
    return bool(is_whole and np.array_equal(whole[:3, :3] @ whole[:3, :3].T, np.eye(3)))


def _steps_within_a_voxel(matrix: np.ndarray) -> np.ndarray:
    """The (3,) counts of sample points that put one in every cell which a voxel covers."""
    edges = np.linalg.norm(matrix[:3, :3], axis=0)
    is_aligned = np.allclose(np.abs(matrix[:3, :3]).max(axis=0), edges, rtol=1e-6)
    return np.ceil(edges * (1 if is_aligned else 3**0.5) - 1e-3).clip(1, 2**20).astype(np.int64)


def _moved(cells: np.ndarray, matrix: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    corners = transformed(matrix, cells)
    for step in np.ndindex(*steps):
        checkpoint()
        points = corners + matrix[:3, :3] @ ((np.array(step, np.int64) + 0.5) / steps) + _NUDGE
        yield np.floor(points).clip(-(2**30), 2**30).astype(np.int32)
