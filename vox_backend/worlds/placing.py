"""Finds where a world's voxels belong, from what has become of its stand-in's faces.

Each corner remembers where it was made. Whatever moved, turned, scaled, mirrored or repeated the
faces since then shows as one affine map for each copy.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.geometry import component_roots, transformed
from ..base.progress import checkpoint
from .nodes import run_starts

_FLOAT32_ERROR = 2.0**-21
_SLACK = 0.02  # In voxels. Welding moves vertices a little.
_RECENT_COPIES = 16
_GUESSES, _JUDGES = 200, 1000


@dataclass(frozen=True, eq=False)
class Polygons:
    sizes: np.ndarray
    """(n,): the number of corners of each face."""
    numbers: np.ndarray
    """(n,): which of the stand-in's quads each face is, or is a part of."""
    rest: np.ndarray
    """(corners, 3) float32: the positions as made, in the space that the world's grid lies in."""
    points: np.ndarray
    """(corners, 3) float32: the positions now."""
    vertices: np.ndarray
    """(corners,): the index of each corner's vertex."""

    @cached_property
    def starts(self) -> np.ndarray:
        return np.hstack([0, np.cumsum(self.sizes, dtype=np.int64)])

    def run(self, first: int, stop: int) -> "Polygons":
        return self._some(slice(first, stop), slice(self.starts[first], self.starts[stop]))

    def chosen(self, faces: np.ndarray) -> "Polygons":
        """The faces with the ascending indices `faces`."""
        return self if len(faces) == len(self.sizes) else self.reordered(faces)

    def reordered(self, order: np.ndarray) -> "Polygons":
        sizes = self.sizes[order]
        shifts = self.starts[order] - (np.cumsum(sizes, dtype=np.int64) - sizes)
        return self._some(
            order, np.repeat(shifts, sizes) + np.arange(sizes.sum(dtype=np.int64), dtype=np.int64)
        )

    def _some(self, faces: Any, corners: Any) -> "Polygons":
        by_corner = self.rest[corners], self.points[corners], self.vertices[corners]
        return Polygons(self.sizes[faces], self.numbers[faces], *by_corner)

    def centres(self) -> np.ndarray:
        """The (n, 3) current centres of the faces."""
        return np.add.reduceat(self.points.astype(float), self.starts[:-1]) / self.sizes[:, None]

    def rest_areas(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self._area_vectors(self.rest), axis=1))

    def volumes(self, corners: np.ndarray) -> np.ndarray:
        """Each face's signed share of the enclosed volume. `corners` is `rest` or `points`."""
        return np.asarray((self._area_vectors(corners) * corners[self.starts[:-1]]).sum(axis=1) / 3)

    def _area_vectors(self, corners: np.ndarray) -> np.ndarray:
        firsts = np.repeat(corners[self.starts[:-1]], self.sizes, axis=0)
        spokes = (corners - firsts).astype(float)  # Each face's first is zero, closing its fan.
        return np.add.reduceat(np.cross(spokes, np.roll(spokes, -1, axis=0)), self.starts[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Copy:
    matrix: np.ndarray
    """(4, 4), from where its corners were made to where they are."""
    faces: np.ndarray
    """Ascending indices among the polygons."""


def find_copies(polygons: Polygons, last: np.ndarray, voxel_size: float) -> list[Copy] | None:
    """The stand-in's copies, or None if faces are bent. `last` is the matrix at their making."""
    if (matrix := _fit(polygons, last, voxel_size)) is not None:
        return [Copy(matrix, np.arange(len(polygons.sizes), dtype=np.int64))]
    # Blender appends each copy whole, so its numbers start again. Later edits may shuffle them.
    ends = [0, *np.flatnonzero(np.diff(polygons.numbers) < 0) + 1, len(polygons.sizes)]
    runs = (
        (polygons.run(first, stop), np.arange(first, stop, dtype=np.int64))
        for first, stop in pairwise(ends)
    )
    return _fit_each(runs, last, voxel_size) or _fit_each(_islands(polygons), last, voxel_size)


def _fit_each(
    groups: Iterable[tuple[Polygons, np.ndarray]], last: np.ndarray, voxel_size: float
) -> list[Copy] | None:
    """Fits a matrix to each group of faces. Groups that have moved alike make one copy."""
    copies: list[tuple[np.ndarray, list[np.ndarray]]] = []
    for group, faces in groups:
        checkpoint()
        recent = copies[: -_RECENT_COPIES - 1 : -1]
        known = next((parts for matrix, parts in recent if _fits(matrix, group, voxel_size)), None)
        if known is not None:
            known.append(faces)
            continue
        matrix, is_flat = _fit(group, last, voxel_size), not np.ptp(group.rest, axis=0).all()
        if matrix is None or is_flat:
            return None
        copies.append((matrix, [faces]))
    return [Copy(matrix, np.sort(np.concatenate(parts))) for matrix, parts in copies]


def _islands(polygons: Polygons) -> Iterator[tuple[Polygons, np.ndarray]]:
    """The groups of faces that share vertices, the largest first."""
    firsts = np.repeat(polygons.vertices[polygons.starts[:-1]], polygons.sizes)
    roots = component_roots(int(polygons.vertices.max()) + 1, firsts, polygons.vertices)
    face_roots = roots[firsts[polygons.starts[:-1]]]
    _, islands, sizes = np.unique(face_roots, return_inverse=True, return_counts=True)
    order = np.lexsort((islands, -sizes[islands]))
    ordered = polygons.reordered(order)
    for first, stop in pairwise([*run_starts(islands[order]), len(order)]):
        yield ordered.run(first, stop), order[first:stop]


def likeliest_matrix(polygons: Polygons, last: np.ndarray, voxel_size: float) -> np.ndarray:
    """The map that most corners of bent faces still follow, or else `last`."""
    random = np.random.default_rng(0)
    judges = random.integers(len(polygons.rest), size=_JUDGES)
    rest, points = polygons.rest[judges], polygons.points[judges]
    if not np.isfinite(rest).all() or not np.isfinite(points).all():
        return last

    def followers(matrix: np.ndarray) -> np.ndarray:
        return _errors(matrix, rest, points) <= _tolerance(matrix, rest, points, voxel_size)

    guesses = [_least_squares(rest[i : i + 4], points[i : i + 4], last) for i in range(_GUESSES)]
    best = max([last, *guesses], key=lambda matrix: followers(matrix).sum(dtype=np.int64))
    if best is last or (chosen := followers(best)).mean() <= 0.5:
        return last
    return _least_squares(rest[chosen], points[chosen], last)


def _fit(polygons: Polygons, last: np.ndarray, voxel_size: float) -> np.ndarray | None:
    rest, points = polygons.rest, polygons.points
    if np.array_equal(rest, points):
        return np.eye(4)
    if not np.isfinite(rest).all() or not np.isfinite(points).all():
        return None
    # Keeping the last matrix wherever it fits stops rounding errors from adding up.
    if _fits(last, polygons, 0):
        return last
    matrix = _least_squares(rest, points, last)
    if _fits(tidy := _rounded(matrix, rest, points), polygons, 0):
        return tidy
    return matrix if _fits(matrix, polygons, voxel_size) else None


def _rounded(matrix: np.ndarray, rest: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Rounds off float32's errors, so that a scale of 2 or a right angle comes out exact."""
    tidy, largest = np.eye(4), np.abs(matrix[:3, :3]).max()
    tidy[:3, :3] = matrix[:3, :3].round(3 - math.floor(math.log10(largest or 1)))
    tidy[:3, 3] = points.mean(axis=0, dtype=float) - tidy[:3, :3] @ rest.mean(axis=0, dtype=float)
    return tidy


def _fits(matrix: np.ndarray, polygons: Polygons, voxel_size: float) -> bool:
    """Whether the matrix maps all corners. The first alone rules most matrices out."""
    pairs = (polygons.rest[:1], polygons.points[:1]), (polygons.rest, polygons.points)
    tolerance = _tolerance(matrix, polygons.rest, polygons.points, voxel_size)
    return all(_errors(matrix, *pair).max() <= tolerance for pair in pairs)


def _least_squares(rest: np.ndarray, points: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Fits an affine map. Along the normal of flat faces, which is free, it stays as `last`."""
    centres = rest.mean(axis=0, dtype=float), points.mean(axis=0, dtype=float)
    before, after = rest - centres[0], points - centres[1]
    spread = np.einsum("ni,nj->ij", before, before)
    unexplained = np.einsum("ni,nj->ij", after, before) - last[:3, :3] @ spread
    matrix = np.eye(4)
    matrix[:3, :3] = last[:3, :3] + unexplained @ np.linalg.pinv(spread, 1e-11, hermitian=True)
    matrix[:3, 3] = centres[1] - matrix[:3, :3] @ centres[0]
    return matrix


def _errors(matrix: np.ndarray, rest: np.ndarray, points: np.ndarray) -> np.ndarray:
    x, y, z = np.abs(transformed(matrix, rest) - points).T
    return np.asarray(np.maximum(np.maximum(x, y), z))


def _tolerance(matrix: np.ndarray, rest: np.ndarray, points: np.ndarray, size: float) -> float:
    stretch = np.linalg.norm(matrix[:3, :3], axis=0)
    largest = max(np.abs(points).max(), np.abs(rest).max() * stretch.max())
    return float(_SLACK * size * stretch.min() + _FLOAT32_ERROR * largest * (4 if size else 0.5))
