"""Strands and points as meshes, so that they become voxels as all else does."""

from collections.abc import Mapping
from functools import cache
from itertools import product

import numpy as np

from ..base.errors import MemoryLimitError, VoxlumeError
from ..base.units import format_bytes
from ..description.mesh import Mesh, MeshAttribute

TRIANGLE_LIMIT = 40_000_000
TRIANGLES_PER_BALL, TRIANGLES_PER_HAIR_POINT = 8, 6
"""The fewest triangles that each ball and each point of hair gets."""
_PEAK_BYTES_PER_TRIANGLE = 160
_PLENTY = 2_000_000  # Up to so many triangles, shapes are made rounder.


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


def _check_count(triangles: int, count: int, what: str) -> None:
    if triangles > TRIANGLE_LIMIT:
        limit = count * TRIANGLE_LIMIT // triangles
        raise VoxlumeError(f"it has {count:,} {what}, and the limit is {limit:,}")


def check_room(name: str, triangles: int, used_bytes: int, limit_mb: float) -> None:
    """Refuses strands or balls that would not fit beside others that take `used_bytes`."""
    size = used_bytes + triangles * _PEAK_BYTES_PER_TRIANGLE
    if size > limit_mb * 2**20 and triangles <= TRIANGLE_LIMIT:
        raise MemoryLimitError(
            f'With "{name}", hair and points need about {format_bytes(size)}, and the memory limit '
            f"is {format_bytes(limit_mb * 2**20)}. Raise the limit, or use fewer"
        )


def _assembled(
    name: str,
    shape: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
    values: Mapping[str, np.ndarray],
    slots: np.ndarray | None,
) -> Mesh:
    """Builds a mesh from (vertices, triangles, normals). `rows` index `values` and `slots`."""
    vertices, triangles, normals = shape
    triangles = np.ascontiguousarray(triangles.reshape(-1, 3), np.int32)
    corner_rows = rows.astype(np.int32)[triangles]
    return Mesh(
        name,
        vertices.reshape(-1, 3).astype(np.float32),
        triangles,
        normals.reshape(-1, 3).astype(np.float32)[triangles],
        None if slots is None else slots.astype(np.int32)[corner_rows[:, 0]],
        {key: MeshAttribute(data.astype(np.float32), corner_rows) for key, data in values.items()},
        len(triangles) * _PEAK_BYTES_PER_TRIANGLE,
    )


@cache
def _unit_ball(splits: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A subdivided octahedron, and the scale that gives it the area of a sphere."""
    corners = np.array([np.diag(signs) for signs in product((1.0, -1.0), repeat=3)])
    corners = np.where(np.linalg.det(corners)[:, None, None] > 0, corners, corners[:, ::-1])
    quarters = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]], np.int64)
    for _ in range(splits):
        middles = _unit(corners + np.roll(corners, -1, axis=1))
        corners = np.concatenate([corners, middles], axis=1)[:, quarters].reshape(-1, 3, 3)
    vertices, rows = np.unique(corners.reshape(-1, 3).round(9) + 0.0, axis=0, return_inverse=True)
    area = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1).sum()
    return vertices, rows.reshape(-1, 3), float(np.sqrt(8 * np.pi / area))


def ball_mesh(
    name: str,
    centres: np.ndarray,
    radii: np.ndarray,
    values: Mapping[str, np.ndarray],
    slots: np.ndarray | None = None,
) -> Mesh:
    """Returns a mesh of balls. `values` and `slots` have a row for each ball."""
    count = len(centres)
    _check_count(TRIANGLES_PER_BALL * count, count, "points")
    unit, triangles, scale = _unit_ball(sum(8 * 4**n * count <= _PLENTY for n in (1, 2, 3)))
    vertices = centres[:, None] + (unit * scale).astype(np.float32) * radii[:, None, None]
    numbers = np.arange(count, dtype=np.int32)
    triangles = triangles.astype(np.int32) + numbers[:, None, None] * np.int32(len(unit))
    shape = vertices, triangles, np.broadcast_to(unit, vertices.shape)
    return _assembled(name, shape, numbers.repeat(len(unit)), values, slots)


def strand_mesh(
    name: str,
    points: np.ndarray,
    radii: np.ndarray,
    counts: np.ndarray,
    values: Mapping[str, np.ndarray],
    slots: np.ndarray | None = None,
) -> Mesh:
    """Tubes along Catmull-Rom curves of `counts` points. `values` and `slots` are by point."""
    _check_count(TRIANGLES_PER_HAIR_POINT * len(points), len(points), "points of hair")
    steps, sides = next(
        (lod for lod in ((4, 8), (4, 4), (2, 4)) if 2 * lod[0] * lod[1] * len(points) <= _PLENTY),
        (1, 3),
    )
    strands = np.arange(len(counts), dtype=np.int64).repeat(counts)
    last = (np.cumsum(counts, dtype=np.int64) - 1)[strands]
    first = last + 1 - counts[strands]
    # A ring is at a share of the way from one point to the next.
    rows, parts = np.divmod(np.arange(len(points) * steps, dtype=np.int64), steps)
    is_kept = (rows < last[rows]) | (parts == 0)
    rows, share = rows[is_kept], (parts[is_kept] / steps).astype(np.float32)[:, None]
    near = [np.clip(rows + step, first[rows], last[rows]) for step in (-1, 0, 1, 2)]
    a, b, c, d = (points[indices] for indices in near)
    bend, twist = 2 * a - 5 * b + 4 * c - d, 3 * (b - c) + d - a
    centres = b + share * (c - a + share * (bend + share * twist)) / 2
    tangents = _unit(c - a + share * (2 * bend + 3 * share * twist))

    # One direction for a whole strand keeps its rings from turning against each other.
    starts = np.flatnonzero(np.diff(strands[rows], prepend=-1))
    spread = (
        np.add.reduceat(tangents[:, :, None] * tangents[:, None], starts) if len(rows) else None
    )
    least = np.empty((0, 3)) if spread is None else np.linalg.eigh(np.nan_to_num(spread))[1][..., 0]
    across = _unit(np.cross(tangents, least.repeat(np.diff(starts, append=len(rows)), axis=0)))
    turns = np.arange(sides, dtype=np.float32)[:, None] * (2 * np.pi / sides)
    normals = across[:, None] * np.cos(turns) + np.cross(tangents, across)[:, None] * np.sin(turns)

    def blended(by_point: np.ndarray) -> np.ndarray:
        return np.asarray(by_point[near[1]] + (by_point[near[2]] - by_point[near[1]]) * share)

    # On average, a polygon is then as wide as the circle.
    widths = blended(radii[:, None]) * (np.pi / sides / np.sin(np.pi / sides))
    rings = np.flatnonzero(rows < last[rows]).astype(np.int32)[:, None, None] * np.int32(sides)
    side = np.arange(sides, dtype=np.int32)
    following = np.roll(side, -1)
    quad = np.stack([side, following, following + sides, side, following + sides, side + sides], 1)
    shape = centres[:, None] + normals * widths[:, None], rings + quad, normals
    numbers = np.arange(len(rows), dtype=np.int32).repeat(sides)
    ring_values = {key: blended(column) for key, column in values.items()}
    return _assembled(name, shape, numbers, ring_values, None if slots is None else slots[rows])
