"""Reads hair curves, particle hair and point clouds as meshes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.srgb import SRGB_TO_LINEAR
from vox_backend.description.mesh import Mesh
from vox_backend.voxelizer.primitives import (
    TRIANGLE_LIMIT,
    TRIANGLES_PER_BALL,
    TRIANGLES_PER_HAIR_POINT,
    ball_mesh,
    strand_mesh,
)

from ..blender.arrays import read_array
from .hashes import random_of
from .mesh import attribute_values

_HAIR_RADIUS, _POINT_RADIUS = 0.005, 0.01
_PLENTY_OF_KEYS = 2_000_000  # Blender gives particle hair one point at a time.


def _column(b_data: Any, name: str, count: int, missing: float) -> np.ndarray:
    b_attribute = b_data.attributes.get(name)
    values = attribute_values(b_attribute, 1) if b_attribute else None
    return np.full(count, missing, np.float32) if values is None else values[:, 0]


def _attributes(
    b_data: Any, attribute_names: Iterable[str], counts: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each named attribute's values by point. `counts` has the points of each curve."""
    for key in attribute_names:
        kind, _, name = key.partition(":")
        name = name or {"uv": "surface_uv_coordinate"}.get(kind, "")
        b_attribute = b_data.attributes.get(name)
        values = attribute_values(b_attribute, 3 if kind == "uv" else 4) if b_attribute else None
        if values is not None:
            is_by_curve = counts is not None and b_attribute.domain == "CURVE"
            yield key, values.repeat(counts, axis=0) if is_by_curve else values  # type: ignore[arg-type]


def _within_bounds(points: np.ndarray, spanned: np.ndarray) -> np.ndarray:
    low, size = spanned.min(axis=0), np.ptp(spanned, axis=0)
    return np.asarray((points - low) / np.where(size > 0, size, 1))


def read_point_cloud(b_object: Any, name: str, attribute_names: frozenset[str]) -> Mesh:
    b_data = b_object.data
    if not (count := len(b_data.points)):
        return Mesh(name, np.empty((0, 3), np.float32), np.empty((0, 3), np.int32))
    centres = read_array(b_data.attributes["position"].data, "vector", 3)
    radii, values = (
        _column(b_data, "radius", count, _POINT_RADIUS),
        dict(_attributes(b_data, attribute_names, None)),
    )
    if "point" in attribute_names:
        randoms = random_of(np.arange(count, dtype=np.int64), 0)
        values["point"] = np.column_stack([centres, radii, randoms, np.ones(count)])
    if "generated" in attribute_names:
        values["generated"] = _within_bounds(centres, centres)
    slots = _column(b_data, "material_index", count, 0).clip(0, max(len(b_data.materials) - 1, 0))
    return ball_mesh(name, centres, radii, values, slots)


def _strand_values(points: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The outputs of Curves Info, in the order of nodes/inputs.py."""
    lasts = np.cumsum(counts, dtype=np.int64) - 1
    along = np.hstack([0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1), dtype=float)])
    along -= along[(lasts + 1 - counts).repeat(counts)]
    lengths = along[lasts.repeat(counts)]
    randoms = random_of(np.arange(len(counts), dtype=np.int64), 0).repeat(counts)
    intercepts = along / np.maximum(lengths, 1e-30)
    return np.column_stack([np.ones(len(points)), intercepts, lengths, 2 * radii, randoms])


def read_curves(b_object: Any, name: str, attribute_names: frozenset[str]) -> Mesh:
    b_data = b_object.data
    if not (count := len(b_data.points)):
        return Mesh(name, np.empty((0, 3), np.float32), np.empty((0, 3), np.int32))
    points = read_array(b_data.attributes["position"].data, "vector", 3)
    offsets = read_array(b_data.curve_offset_data, "value", 1, np.int32)[:, 0].astype(np.int64)
    counts, radii = np.diff(offsets), _column(b_data, "radius", count, _HAIR_RADIUS)
    values = dict(_attributes(b_data, attribute_names, counts))
    if "strand" in attribute_names:
        values["strand"] = _strand_values(points, radii, counts)
    if "generated" in attribute_names:
        values["generated"] = _within_bounds(points[offsets[:-1].repeat(counts)], points)
    slots = _column(b_data, "material_index", len(counts), 0)
    slots = slots.clip(0, max(len(b_data.materials) - 1, 0))
    slots = slots.repeat(counts) if len(slots) == len(counts) else slots
    return strand_mesh(name, points, radii, counts, values, slots)


def least_triangles(b_object: Any, b_hair: Any | None = None) -> int:
    """Returns the fewest triangles that `b_hair`, or else the object's curves or points, become."""
    if b_hair:
        b_system = b_hair.particle_system
        return (
            3
            * TRIANGLES_PER_HAIR_POINT
            * (len(b_system.child_particles) or len(b_system.particles))
        )
    each = {"CURVES": TRIANGLES_PER_HAIR_POINT, "POINTCLOUD": TRIANGLES_PER_BALL}.get(b_object.type)
    return each * len(b_object.data.points) if each else 0


def hair_modifiers(b_object: Any, is_final: bool) -> list[Any]:
    if not getattr(b_object, "particle_systems", None):
        return []
    b_shown = (
        b_modifier
        for b_modifier in b_object.modifiers
        if b_modifier.type == "PARTICLE_SYSTEM"
        and (b_modifier.show_render if is_final else b_modifier.show_viewport)
    )
    b_all = ((b, b.particle_system.settings) for b in b_shown)
    return [
        b
        for b, b_settings in b_all
        if b_settings.type == "HAIR" and b_settings.render_type == "PATH"
    ]


def read_particle_hair(
    b_object: Any, b_modifier: Any, name: str, attribute_names: frozenset[str], is_final: bool
) -> Mesh:
    b_system = b_modifier.particle_system
    b_settings, parents = b_system.settings, len(b_system.particles)
    children = len(b_system.child_particles) * (b_settings.child_type != "NONE")
    strands = range(parents, parents + children) if children else range(parents)
    if 18 * len(strands) > TRIANGLE_LIMIT:
        raise VoxlumeError(
            f"it has {len(strands):,} hairs, and the limit is {TRIANGLE_LIMIT // 18:,}"
        )
    last = 2 ** (b_settings.render_step if is_final else b_settings.display_step)
    last += b_settings.kink_extra_steps * (b_settings.kink == "SPIRAL")
    count = min(last + 1, max(_PLENTY_OF_KEYS // max(len(strands), 1), 3))
    keys = np.linspace(0, last, count).round().astype(np.int64).tolist()
    place, placed = b_system.co_hair, np.empty((len(strands), count, 3), np.float32)
    for row, number in enumerate(strands):
        placed[row] = [place(b_object, particle_no=number, step=key)[:] for key in keys]
    # A strand that ends early, or that is not shown, has zeros from there on.
    is_there = np.logical_and.accumulate(
        placed.any(axis=2) | (np.array(keys, np.int64) == 0), axis=1
    )
    counts, to_local = (
        is_there.sum(axis=1, dtype=np.int64),
        np.array(b_object.matrix_world.inverted_safe()),
    )
    points = (placed[is_there] @ to_local[:3, :3].T + to_local[:3, 3]).astype(np.float32)
    if not len(points):
        return Mesh(name, points, np.empty((0, 3), np.int32))

    strand = _strand_values(points, np.zeros(len(points)), counts)
    shape, scale = b_settings.shape, b_settings.radius_scale / 2
    taper = (1 - strand[:, 1]).clip(0) ** (1 + shape if shape < 0 else 1 / max(1 - shape, 1e-3))
    radii = (
        b_settings.tip_radius + (b_settings.root_radius - b_settings.tip_radius) * taper
    ) * scale
    radii[np.cumsum(counts, dtype=np.int64) - 1] *= not b_settings.use_close_tip
    strand[:, 3] = 2 * radii
    values = {"strand": strand} if "strand" in attribute_names else {}
    if "generated" in attribute_names:
        roots, b_mesh = (
            points[(np.cumsum(counts, dtype=np.int64) - counts).repeat(counts)],
            b_object.data,
        )
        size = np.where(np.array(b_mesh.texspace_size) == 0, 1, b_mesh.texspace_size)
        values["generated"] = (roots - b_mesh.texspace_location[:]) / (2 * size) + 0.5
    for key in attribute_names:
        if (root_values := _at_roots(b_object.data, b_modifier, key, strands)) is not None:
            values[key] = root_values.repeat(counts, axis=0)
    return strand_mesh(name, points, radii, counts, values)


def _at_roots(b_mesh: Any, b_modifier: Any, key: str, strands: range) -> np.ndarray | None:
    """Returns the emitter's UVs or colours at the root of each strand."""
    kind, _, name = key.partition(":")
    b_system = b_modifier.particle_system
    b_particles = b_system.particles[:]
    b_roots = [(b_particles[min(n, len(b_particles) - 1)], n) for n in strands]
    maps = [b.name == name or (not name and b.active_render) for b in b_mesh.uv_layers]
    if kind in ("uv", "named") and any(maps):
        read, number = b_system.uv_on_emitter, maps.index(True)
        rows = [read(b_modifier, particle=b, particle_no=n, uv_no=number)[:] for b, n in b_roots]
        return np.column_stack([rows, np.tile((0.0, 1.0), (len(rows), 1))])
    name = name or b_mesh.attributes.default_color_name
    if kind in ("color", "named") and (number := b_mesh.vertex_colors.find(name)) >= 0:
        read = b_system.mcol_on_emitter
        rows = [read(b_modifier, b, particle_no=n, vcol_no=number)[:] for b, n in b_roots]
        return np.column_stack(
            [SRGB_TO_LINEAR[np.rint(np.multiply(rows, 255)).astype(np.uint8)], np.ones(len(rows))]
        )
    return None
