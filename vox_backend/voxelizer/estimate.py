"""Predicts a build's memory from areas and volumes, so that one too large is refused at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.errors import MemoryLimitError
from ..base.geometry import cofactors, determinants
from ..base.units import format_bytes
from .placed_mesh import MeshBatch, PlacedMesh

# Peak bytes. An attribute is held by its object, by the merged list and by the tree.
PER_SURFACE_VOXEL = 44
PER_EMISSIVE_VOXEL = 76  # On top of that, for sampling it as a light.
PER_INNER_VOXEL = 30
_PER_UNPAINTED_VOXEL = 10
_PER_FRAGMENT = 48
# What a DAG of curved surfaces keeps, with its hash tables. Flat ones need far less.
_PER_DAG_VOXEL = 0.3
_PER_DAG_NORMAL = 0.4
_PER_DAG_CREASE = 12  # For each cell along an edge, where normals differ within a leaf.
_PER_DAG_TEXEL = 3
_PER_LISTED_TRIANGLE = 24
VOXEL_LIMIT = 1 << 36
"""A DAG of more could fit in memory, but would take hours."""


@dataclass(frozen=True)
class Cost:
    """Bytes at the chosen voxel size, by the power of the resolution that they grow with."""

    name: str
    by_power: tuple[float, ...]
    surface_voxels: float = 0
    own_size: float = 0
    """The body's voxel size, if it is not the scene's."""

    @property
    def size(self) -> float:
        return sum(self.by_power)

    def at(self, coarsening: float) -> float:
        return sum(size / coarsening**power for power, size in enumerate(self.by_power))


def _measure(batch: MeshBatch, solid: Sequence[bool]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each part, in cells: the length of the triangles' longest sides, the area, the volume."""
    linear, measures = batch.to_grid[:, :, :3], batch.by_copy(batch.measures)
    # A surface fills as many cells as it covers when seen along the three axes.
    projected = cofactors(linear) * measures[:, None, :3]
    area = batch.summed(np.sqrt(np.einsum("nij,nij->ni", projected, projected)).sum(axis=1))
    volume = np.array(
        [p.mesh.volume if s else 0.0 for p, s in zip(batch.parts, solid, strict=True)]
    )
    volume *= batch.summed(np.abs(determinants(linear)))
    diagonals = np.linalg.norm(measures[:, 8:] - measures[:, 5:8], axis=1)
    sides = batch.copy_boxes[:, 1] - batch.copy_boxes[:, 0]
    stretch = np.linalg.norm(sides, axis=1) / np.where(diagonals > 0, diagonals, 1)
    length = batch.measures[:, 3] * batch.summed(stretch)
    shares = np.array([part.zone.share if part.zone else 1 for part in batch.parts], float)
    return length * shares**0.5, area * shares, volume * shares


def guess_fragments(batch: MeshBatch) -> float:
    """Somewhat more than the number of pairs of a triangle and a leaf that it overlaps."""
    length, area, _ = _measure(batch, [False] * len(batch.parts))
    shares = batch.triangle_counts / np.maximum(batch.measures[:, 4], 1)
    shares[[part.zone is not None for part in batch.parts]] = 1
    return float(1.25 * batch.item_starts[-1] + ((0.8 * length + area / 12) * shares).sum())


def costs_of(
    batch: MeshBatch, *, solid: Sequence[bool], emits: Sequence[bool], painted: bool = True
) -> list[Cost]:
    length, area, volume = _measure(batch, solid)
    per_voxel = PER_SURFACE_VOXEL + np.array(emits, float) * PER_EMISSIVE_VOXEL
    by_power = (
        batch.copy_counts
        * (batch.triangle_counts * float(_PER_FRAGMENT) + batch.vertex_counts * 12),
        length / 2 * _PER_FRAGMENT,
        area * (per_voxel if painted else _PER_UNPAINTED_VOXEL),
        volume * (PER_INNER_VOXEL if painted else 3),
    )
    rows = zip(batch.parts, np.transpose(by_power).tolist(), area.tolist(), strict=True)
    return [Cost(part.mesh.mesh.name, tuple(row), voxels) for part, row, voxels in rows]


def dag_cost_of(placed: PlacedMesh, *, has_normals: bool, varies: bool) -> Cost:
    """Estimates a surface that is voxelized piece by piece."""
    length, area, _ = (float(values[0]) for values in _measure(MeshBatch([placed]), [False]))
    per_voxel = _PER_DAG_VOXEL + has_normals * _PER_DAG_NORMAL + varies * _PER_DAG_TEXEL
    mesh = placed.mesh.mesh
    per_copy = placed.triangle_count * _PER_LISTED_TRIANGLE + len(mesh.vertices) * 12
    per_length = 1 + has_normals * _PER_DAG_CREASE
    return Cost(
        mesh.name, (len(placed.matrices) * per_copy, length * per_length, area * per_voxel, 0), area
    )


def with_voxel_bytes(cost: Cost, size: float) -> Cost:
    """A DAG's cost, once a sample has shown what its voxels take."""
    fixed, of_edges, *_ = cost.by_power
    return replace(cost, by_power=(fixed, min(of_edges, size), max(size - of_edges, 0), 0))


def _total(costs: Sequence[Cost]) -> Cost:
    return Cost("", tuple(np.sum([cost.by_power for cost in costs], axis=0)) if costs else ())


def check_memory(costs: Sequence[Cost], voxel_size: float, limit_mb: float) -> None:
    """Refuses a build that is too large.

    The suggested voxel size is for the largest body, and all bodies that share its voxel size.
    """
    limit, total = limit_mb * 2**20, _total(costs)
    if total.size <= limit:
        if (count := sum(cost.surface_voxels for cost in costs)) > VOXEL_LIMIT:
            largest = max(costs, key=lambda cost: cost.surface_voxels)
            size = largest.own_size or voxel_size
            raise MemoryLimitError(
                f"There would be about {count:,.0f} voxels of size {size:.3g}, most in "
                f'"{largest.name}", and the limit is {VOXEL_LIMIT:,}. '
                + _advice(largest, size * math.sqrt(count / VOXEL_LIMIT))
            )
        return
    largest = max(costs, key=lambda cost: cost.size)
    size = largest.own_size or voxel_size
    message = (
        f"Voxels of size {size:.3g} need about {format_bytes(total.size)}, most of all for "
        f'"{largest.name}", and the memory limit is {format_bytes(limit)}. '
    )
    if not total.by_power[0] < limit or not math.isfinite(total.size):
        raise MemoryLimitError(
            message + "There are too many triangles for any voxel size: raise the limit, or give "
            "instanced objects their own grid."
        )
    alike = _total([cost for cost in costs if cost.own_size == largest.own_size])
    rest = _total([cost for cost in costs if cost.own_size != largest.own_size]).size
    is_enough = alike.by_power[0] + rest < limit
    coarsening = 1.0
    while (alike.at(coarsening) + rest if is_enough else total.at(coarsening)) > limit:
        coarsening *= 1.05
    others = "" if is_enough else f" The other sizes must grow {coarsening:.3g} times too."
    raise MemoryLimitError(message + _advice(largest, size * coarsening) + others)


def _advice(largest: Cost, size: float) -> str:
    whose = f' for "{largest.name}"' if largest.own_size else ""
    return f"A voxel size of {1.01 * size:.3g} fits{whose}."
