"""Finds where a world's voxels belong, from what has become of its stand-in's faces.

Each corner remembers where it was made. Whatever moved, turned, scaled, mirrored or repeated the
faces since then shows as one affine map for each copy.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..geometry import transformed

_FLOAT32_ERROR = 2.0**-21
_SLACK = 0.02  # Of a voxel. Welding moves vertices a little.
_GUESSES, _JUDGES = 200, 1000


@dataclass(frozen=True, eq=False)
class Polygons:
    sizes: np.ndarray
    """(n,): the corners of each."""
    rest: np.ndarray
    """(corners, 3) float32: as they were made, in the space that the world's grid lies in."""
    points: np.ndarray
    """(corners, 3) float32: as they are now."""
    numbers: np.ndarray
    """(n,): which of the stand-in's quads each one is, or is a part of."""

    @cached_property
    def starts(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.sizes, dtype=np.int64))

    def run(self, first: int, stop: int) -> "Polygons":
        own, corners = slice(first, stop), slice(self.starts[first], self.starts[stop])
        return Polygons(
            self.sizes[own], self.rest[corners], self.points[corners], self.numbers[own]
        )

    def chosen(self, is_chosen: np.ndarray) -> "Polygons":
        if is_chosen.all():
            return self
        corners = np.repeat(is_chosen, self.sizes)
        return Polygons(
            self.sizes[is_chosen], self.rest[corners], self.points[corners], self.numbers[is_chosen]
        )

    def centres(self) -> np.ndarray:
        """(n, 3), as they are now."""
        return np.add.reduceat(self.points.astype(float), self.starts[:-1]) / self.sizes[:, None]

    def rest_areas(self) -> np.ndarray:
        firsts = np.repeat(self.rest[self.starts[:-1]], self.sizes, axis=0)
        spokes = (self.rest - firsts).astype(float)  # The first of each is zero, which closes it.
        fans = np.add.reduceat(np.cross(spokes, np.roll(spokes, -1, axis=0)), self.starts[:-1])
        return np.asarray(np.linalg.norm(fans, axis=1) / 2)


@dataclass(frozen=True, eq=False)
class Copy:
    matrix: np.ndarray
    """(4, 4), from where its corners were made to where they are."""
    faces: np.ndarray
    """Ascending indices among the polygons."""


def find_copies(polygons: Polygons, last: np.ndarray, voxel_size: float) -> list[Copy] | None:
    """None if some faces were bent out of shape. `last` is the matrix that they were made with."""
    if (matrix := _fit(polygons, last, voxel_size)) is not None:
        return [Copy(matrix, np.arange(len(polygons.sizes)))]
    # Blender appends each copy whole, so its numbers start again.
    ends = [0, *np.flatnonzero(np.diff(polygons.numbers) < 0) + 1, len(polygons.sizes)]
    found: dict[bytes, tuple[np.ndarray, list[np.ndarray]]] = {}
    reach = np.abs(polygons.rest).max()
    unit = _SLACK * voxel_size * np.linalg.norm(last[:3, :3], axis=0).max() or 1
    for first, stop in pairwise(ends):
        if (matrix := _fit(polygons.run(first, stop), last, voxel_size)) is None:
            return None
        # Triangulating, for one, leaves the faces of one copy in several runs.
        key = np.rint(matrix[:3] * (reach, reach, reach, 1) / unit).astype(np.int64).tobytes()
        found.setdefault(key, (matrix, []))[1].append(np.arange(first, stop))
    return [Copy(matrix, np.concatenate(runs)) for matrix, runs in found.values()]


def likeliest_matrix(polygons: Polygons, last: np.ndarray, voxel_size: float) -> np.ndarray:
    """For bent faces: the map that most corners still follow, or else `last`."""
    random = np.random.default_rng(0)
    judges = random.integers(len(polygons.rest), size=_JUDGES)
    rest, points = polygons.rest[judges], polygons.points[judges]
    if not np.isfinite(rest).all() or not np.isfinite(points).all():
        return last

    def followers(matrix: np.ndarray) -> np.ndarray:
        return _errors(matrix, rest, points) <= _tolerance(matrix, rest, points, voxel_size)

    guesses = [_least_squares(rest[i : i + 4], points[i : i + 4], last) for i in range(_GUESSES)]
    best = max([last, *guesses], key=lambda matrix: followers(matrix).sum())
    if best is last or (chosen := followers(best)).mean() <= 0.5:
        return last
    return _least_squares(rest[chosen], points[chosen], last)


def _fit(polygons: Polygons, last: np.ndarray, voxel_size: float) -> np.ndarray | None:
    rest, points = polygons.rest, polygons.points
    if np.array_equal(rest, points):
        return np.eye(4)
    if not np.isfinite(rest).all() or not np.isfinite(points).all():
        return None
    # Keeping the last one wherever it fits stops rounding errors from adding up.
    if _errors(last, rest, points).max() <= _tolerance(last, rest, points, 0):
        return last
    matrix = _least_squares(rest, points, last)
    fits = _errors(matrix, rest, points).max() <= _tolerance(matrix, rest, points, voxel_size)
    return matrix if fits else None


def _least_squares(rest: np.ndarray, points: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Across flat faces, which say nothing of that direction, it stays as `last`."""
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
    return float(_SLACK * size * stretch.min() + _FLOAT32_ERROR * largest * (4 if size else 0.25))
