"""Predicts a build's memory from areas and volumes, so that one too large is refused at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import MemoryLimitError
from ..geometry import cofactors, transformed_boxes
from ..units import format_bytes
from .placed_mesh import PlacedMesh

# Peak bytes. An attribute is held by its object, by the merged list and by the tree.
_PER_SURFACE_VOXEL = 44
_PER_GLOWING_VOXEL = 76  # On top of that, for sampling it as a light.
_PER_INNER_VOXEL = 30
_PER_UNPAINTED_VOXEL = 10
_PER_FRAGMENT = 48
# What a DAG of curved surfaces keeps, with its hash tables. Flat ones need far less.
_PER_DAG_VOXEL = 0.45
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

    def at(self, coarsening: float) -> float:
        return sum(size / coarsening**power for power, size in enumerate(self.by_power))


def _measure(placed: PlacedMesh, *, solid: bool) -> tuple[float, float, float]:
    """In cells: the length of the triangles' longest sides, the area and the volume."""
    mesh, linear = placed.mesh, placed.to_grid[:, :, :3]
    # A surface fills as many cells as it covers when seen along the three axes.
    area = float(np.sqrt(((cofactors(linear) * mesh.axis_areas) ** 2).sum(axis=2)).sum())
    volume = mesh.volume * float(np.abs(np.linalg.det(linear)).sum()) if solid else 0.0
    extent = np.ptp(mesh.bounds, axis=0)
    stretch = np.linalg.norm(np.abs(linear) @ extent, axis=1) / (np.linalg.norm(extent) or 1)
    length = mesh.side_length * float(stretch.sum())
    if placed.clip is not None:
        boxes = transformed_boxes(mesh.bounds, placed.to_grid)
        sides = np.sort(np.ptp(boxes, axis=1) + 1)[:, 1:]
        clipped = np.sort(np.ptp(np.clip(boxes, *placed.clip), axis=1) + 1)[:, 1:]
        share = float(clipped.prod(axis=1).sum() / sides.prod(axis=1).sum())
        area, volume, length = area * share, volume * share, length * math.sqrt(share)
    return length, area, volume


def guess_fragments(placed: PlacedMesh) -> float:
    """Somewhat more than the number of pairs of a triangle and a leaf that it overlaps."""
    length, area, _ = _measure(placed, solid=False)
    return 1.25 * len(placed.matrices) * len(placed.mesh.usable) + 0.8 * length + area / 12


def cost_of(placed: PlacedMesh, *, solid: bool, painted: bool = True, glows: bool = False) -> Cost:
    mesh, (length, area, volume) = placed.mesh, _measure(placed, solid=solid)
    return Cost(
        mesh.mesh.name,
        (
            len(placed.matrices) * (len(mesh.usable) * _PER_FRAGMENT + len(mesh.vertices) * 12),
            length / 2 * _PER_FRAGMENT,
            area
            * (
                _PER_SURFACE_VOXEL + glows * _PER_GLOWING_VOXEL if painted else _PER_UNPAINTED_VOXEL
            ),
            volume * (_PER_INNER_VOXEL if painted else 3),
        ),
        area,
    )


def dag_cost_of(placed: PlacedMesh, *, has_normals: bool, varies: bool) -> Cost:
    """Of a surface that is voxelized piece by piece."""
    mesh, (length, area, _) = placed.mesh, _measure(placed, solid=False)
    per_voxel = _PER_DAG_VOXEL + has_normals * _PER_DAG_NORMAL + varies * _PER_DAG_TEXEL
    per_copy = len(mesh.usable) * _PER_LISTED_TRIANGLE + len(mesh.vertices) * 12
    return Cost(
        mesh.mesh.name,
        (
            len(placed.matrices) * per_copy,
            length * (1 + has_normals * _PER_DAG_CREASE),
            area * per_voxel,
            0,
        ),
        area,
    )


def check_memory(costs: Sequence[Cost], voxel_size: float, limit_mb: float) -> None:
    limit = limit_mb * 2**20
    total = Cost("", tuple(np.sum([cost.by_power for cost in costs], axis=0)) if costs else ())
    if total.at(1) <= limit:
        if (count := sum(cost.surface_voxels for cost in costs)) > VOXEL_LIMIT:
            raise MemoryLimitError(
                f"There would be about {count:,.0f} voxels of size {voxel_size:.3g}, most in "
                f'"{max(costs, key=lambda cost: cost.surface_voxels).name}", and the limit is '
                f"{VOXEL_LIMIT:,}. A voxel size of "
                f"{1.01 * voxel_size * math.sqrt(count / VOXEL_LIMIT):.3g} fits."
            )
        return
    largest = max(costs, key=lambda cost: cost.at(1))
    message = (
        f"Voxels of size {voxel_size:.3g} need about {format_bytes(total.at(1))}, most of all for "
        f'"{largest.name}", and the memory limit is {format_bytes(limit)}. '
    )
    if not total.by_power[0] < limit or not math.isfinite(total.at(1)):
        raise MemoryLimitError(
            message + "There are too many triangles for any voxel size: raise the limit, or give "
            "instanced objects their own grid."
        )
    coarsening = 1.0
    while total.at(coarsening) > limit:
        coarsening *= 1.05
    raise MemoryLimitError(message + f"A voxel size of {1.01 * voxel_size * coarsening:.3g} fits.")
