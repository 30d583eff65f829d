"""Fills the inside of a mesh.

Lines along x, y and z each say which cells are inside, and two votes of three win. A small hole
spoils only the lines through it, which the other two axes outvote.
"""

import numpy as np

from ..base.errors import MemoryLimitError
from ..base.units import format_bytes
from ..devices.base import Array
from ..voxels.leaves import Leaves, sort_fragments
from ..voxels.runs import find_runs, group_fragments, prefix_sums
from .placed_mesh import PlacedMesh
from .surface import Fragments

_BYTES_PER_VOTE = 64


def find_interior(fragments: Fragments, memory_limit_mb: float) -> Leaves:
    """The cells inside a single part. Its `fragments` must have conservative coverage."""
    device, xp = fragments.batch.device, fragments.batch.device.xp
    votes = [_inside_along(axis, fragments, memory_limit_mb) for axis in range(3)]
    keys, runs = group_fragments(device, *(xp.concatenate(v) for v in zip(*votes, strict=True)))
    masks = xp.empty(len(keys), np.uint64)
    device.launch("count_votes", len(keys), votes=runs, masks=masks)
    used = masks != 0
    return Leaves(device, fragments.batch.parts[0].grid, keys[used], masks[used])


def fill(surface: Leaves, interior: Leaves, placed: PlacedMesh, memory_limit_mb: float) -> Leaves:
    """Unites the surface and the interior. An inner voxel looks like the surface near it."""
    device, xp = surface.device, surface.device.xp
    if not len(surface.keys):
        return surface
    keys = xp.concatenate([interior.keys, surface.keys])
    masks = xp.concatenate([interior.masks, surface.masks])
    filled = sort_fragments(Leaves(device, surface.grid, keys, masks))
    if surface.attributes is None:
        return filled

    _check_size(placed, 24 * filled.count, memory_limit_mb)
    attributes = xp.empty(filled.count, np.uint64)
    device.launch(
        "spread_inward",
        len(filled.keys),
        keys=filled.keys,
        masks=filled.masks,
        starts=filled.starts,
        surface_leaves=xp.searchsorted(surface.keys, filled.keys),
        surface_keys=surface.keys,
        surface_masks=surface.masks,
        surface_starts=surface.starts,
        surface_attributes=surface.attributes,
        surface_count=len(surface.keys),
        attributes=attributes,
    )
    return filled.painted(attributes)


def _inside_along(axis: int, fragments: Fragments, memory_limit_mb: float) -> tuple[Array, Array]:
    """Keys and masks of the cells that lines along one axis find inside."""
    device = fragments.batch.device
    xp, count = device.xp, len(fragments.keys)
    crossings, line_keys = (xp.empty(count, np.uint64) for _ in range(2))
    device.launch(
        "find_crossings",
        count,
        mesh=fragments.batch.arguments,
        keys=fragments.keys,
        items=fragments.items,
        axis=axis,
        crossings=crossings,
        line_keys=line_keys,
    )
    crossing = xp.flatnonzero(crossings != 0)
    order = crossing[device.argsort(line_keys[crossing])]
    count = len(order)
    columns = {
        "line_keys": line_keys[order],
        "inside": xp.zeros(count, np.uint64),
        "gap_inside": xp.zeros(count, np.uint64),
        "axis": axis,
    }
    _, runs = find_runs(device, columns["line_keys"] >> np.uint64(20))
    gaps = xp.zeros(count, np.int32)
    device.launch(
        "sweep_columns", len(runs) - 1, **columns, runs=runs, crossings=crossings[order], gaps=gaps
    )

    starts, total = prefix_sums(device, gaps + ((columns["inside"] | columns["gap_inside"]) != 0))
    _check_size(fragments.batch.parts[0], 3 * _BYTES_PER_VOTE * total, memory_limit_mb)
    keys, masks = (xp.empty(total, np.uint64) for _ in range(2))
    device.launch(
        "emit_gaps",
        total,
        **columns,
        gap_starts=starts,
        fragment_count=count,
        keys=keys,
        masks=masks,
    )
    return keys, masks


def _check_size(placed: PlacedMesh, size: int, limit_mb: float) -> None:
    """Backs up the estimate, which flipped faces can fool about a volume."""
    limit = limit_mb * 2**20
    if size > limit:
        fitting = 1.1 * placed.grid.voxel_size * (size / limit) ** (1 / 3)
        raise MemoryLimitError(
            f'Filling "{placed.mesh.mesh.name}" needs about {format_bytes(size)}, and '
            f"the memory limit is {format_bytes(limit)}. Try a voxel size of {fitting:.3g}."
        )
