"""Voxelizes and shades many bodies at once."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from ..base.geometry import transformed
from ..description.settings import VoxelSettings
from ..lights.emitters import Emitters, find_emitters
from ..motion.joints import BoneFinder, Joints
from ..shading.library import ShaderLibrary
from ..voxelizer.coverage import Coverage
from ..voxelizer.placed_mesh import MeshBatch, PlacedMesh
from ..voxelizer.solid import fill, find_interior
from ..voxelizer.surface import rasterize
from ..voxelizer.voxel_shader import Binding, VoxelShader
from ..voxels.attributes import CLEAR_SHIFT
from ..voxels.grid import cell_keys
from ..voxels.leaves import Leaves, leaves_from_cells, merge
from ..voxels.packed import PackedLeaves
from ..voxels.pool import Block, Pool
from .tasks import Kind, VoxelizeTask, priorities


@dataclass(frozen=True, eq=False)
class BodyCoverage:
    """What rasterizing a task has given."""

    parts: list[Coverage]
    interiors: dict[int, Leaves] = field(default_factory=dict)
    """The interior voxels, by the part that encloses them, or -1 for the whole body."""

    @property
    def nbytes(self) -> int:
        inside = sum(16 * len(leaves.keys) for leaves in self.interiors.values())
        return inside + sum(part.nbytes for part in self.parts)


@dataclass(frozen=True, eq=False)
class BodyVoxels:
    packed: PackedLeaves | None = None
    """None if the body has no voxels."""
    bounds: np.ndarray | None = None
    emitters: Emitters | None = None
    blocks: list[Block] = field(default_factory=list)
    """The body's material records in the pool, with their values."""
    by_bone: Mapping[int, "BodyVoxels"] = field(default_factory=dict)
    """The voxels of a skinned body, in place of `packed`."""


def shader_for(
    tasks: Sequence[VoxelizeTask],
    batch: MeshBatch,
    library: ShaderLibrary,
    object_ids: Mapping[bytes, int],
) -> VoxelShader:
    """Returns the shader for `batch`, which holds the parts of these tasks."""
    owners = [task for task in tasks for _ in task.parts]
    ranks = priorities(batch, [task.body.name for task in owners])
    bindings = [
        Binding(task.shaders, task.properties, object_ids.get(task.voxel_key, 0), priority)
        for task, priority in zip(owners, ranks, strict=True)
    ]
    return VoxelShader(library, batch, bindings)


def voxelize_bodies(
    tasks: Sequence[VoxelizeTask],
    library: ShaderLibrary,
    settings: VoxelSettings,
    coverages: dict[bytes, BodyCoverage],
    object_ids: Mapping[bytes, int],
) -> Iterator[tuple[VoxelizeTask, BodyVoxels]]:
    """Yields each task with its voxels. Rasterizes into `coverages`, unless that has all tasks."""
    yield from ((task, BodyVoxels()) for task in tasks if not task.parts)
    if not (tasks := [task for task in tasks if task.parts]):
        return
    batch = MeshBatch([part for task in tasks for part, _ in task.parts])
    if not batch.fits_keys:
        for half in (tasks[: len(tasks) // 2], tasks[len(tasks) // 2 :]):
            yield from voxelize_bodies(half, library, settings, coverages, object_ids)
        return

    if all(task.coverage_key in coverages for task in tasks):
        coverage = Coverage.join([p for task in tasks for p in coverages[task.coverage_key].parts])
    else:
        coverage = Coverage.of(rasterize(batch, thin=settings.thin))
        parts = iter(coverage.split())
        coverages |= {t.coverage_key: BodyCoverage([*islice(parts, len(t.parts))]) for t in tasks}

    shader = shader_for(tasks, batch, library, object_ids)
    try:
        leaves, starts = shader.paint(coverage, settings.normal_error)
        del coverage
        boxes = leaves.bounds_of_runs(np.array(starts, np.int64))
        packed = PackedLeaves.of_runs(leaves, starts, [part.grid for part in batch.parts])
        del leaves
        pieces = zip(packed, boxes, strict=True)
        results = [
            _finished(task, [*islice(pieces, len(task.parts))], library.pool, settings, coverages)
            for task in tasks
        ]
    except BaseException:
        shader.release()
        raise
    blocks = iter(shader.take_blocks())
    for task, result in zip(tasks, results, strict=True):
        result.blocks.extend(chain(*islice(blocks, len(task.parts))))
        yield task, result


def _finished(
    task: VoxelizeTask,
    pieces: list[tuple[PackedLeaves, np.ndarray]],
    pool: Pool,
    settings: VoxelSettings,
    coverages: Mapping[bytes, BodyCoverage],
) -> BodyVoxels:
    """Merges a body's pieces, finds its emitters, fills and cuts it. Most bodies skip all this."""
    if len(pieces) == 1 and not (task.emits or task.is_filled or task.reveal or task.joints):
        return BodyVoxels(*pieces[0]) if len(pieces[0][0].keys) else BodyVoxels()
    surfaces = [packed.unpacked() for packed, _ in pieces]
    leaves = merge(surfaces, pool.materials)
    emitters = find_emitters(leaves, pool.materials) if task.emits else None
    interiors, limit = coverages[task.coverage_key].interiors, settings.memory_limit_mb

    def filled(surface: Leaves, index: int, placed: PlacedMesh) -> Leaves:
        if index not in interiors:
            interiors[index] = find_interior(
                rasterize(MeshBatch([replace(placed, rules=None)]), thin=False), limit
            )
        return fill(surface, interiors[index], placed, limit)

    if task.is_filled and task.body.solid:
        leaves = filled(leaves, -1, task.placed)
    elif task.is_filled and task.parts[-1][1] == Kind.GLASS:
        glass = filled(surfaces[-1], len(surfaces) - 1, task.parts[-1][0])
        leaves = merge([leaves, glass], pool.materials) if len(surfaces) > 1 else glass
    if task.joints and len(leaves.keys):
        whole = leaves if task.body.solid else filled(leaves, -1, task.placed)
        return BodyVoxels(by_bone=_by_bone(task, task.joints, leaves, whole, emitters))
    if task.reveal and len(leaves.keys):
        leaves, emitters = task.reveal.shown(leaves, emitters)
    if not len(leaves.keys):
        return BodyVoxels()
    return BodyVoxels(PackedLeaves.of(leaves), leaves.bounds(), emitters)


def _by_bone(
    task: VoxelizeTask, joints: Joints, shown: Leaves, whole: Leaves, emitters: Emitters | None
) -> dict[int, BodyVoxels]:
    """Splits a skinned body. `whole` is `shown` with its inside, from which the cuts are made."""
    device, placed, cells = whole.device, task.placed, whole.coords()
    keys, to_cells = cell_keys(cells), np.linalg.inv(placed.grid.to_world) @ placed.matrices[0]
    is_shown, is_revealed = np.isin(keys, cell_keys(shown.coords())), np.ones(len(cells), bool)
    glows = cell_keys(emitters.cells) if emitters else np.empty(0, np.int64)
    attributes = device.download(whole.attributes)
    # Twice in one place, a clear voxel would be denser, and a glowing one brighter.
    may_repeat = (attributes >> np.uint64(CLEAR_SHIFT) & np.uint64(1) == 0) & ~np.isin(keys, glows)
    if task.reveal:
        is_revealed = task.reveal.shows(placed.grid, cells, is_shown)
    rows, weights = placed.mesh.mesh.triangles[placed.triangles], joints.weights
    finder = BoneFinder(
        placed.mesh.corners(placed.triangles, to_cells), weights.bones[rows], weights.shares[rows]
    )
    parts = {}
    for bone, voxels in joints.split(
        cells, is_shown, may_repeat, finder, transformed(to_cells, joints.heads)
    ).items():
        if len(voxels := voxels[is_revealed[voxels]]):
            leaves = leaves_from_cells(
                device, whole.grid, device.upload(cells[voxels]), device.upload(attributes[voxels])
            )
            lit = emitters and emitters.subset(np.isin(glows, keys[voxels]))
            parts[bone] = BodyVoxels(PackedLeaves.of(leaves), leaves.bounds(), lit or None)
    return parts
