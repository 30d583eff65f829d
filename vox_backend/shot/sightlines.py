"""The space in which a shot's cameras could tell voxels apart, as the seeds of cascades."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..description.camera import Camera
from ..description.cascades import LEAST_SPREAD, Cascades
from .subject import Subject

_MOST_SEEDS = 16
_FRAMES_AROUND = 1.5  # Widths of the frame: so far round the subject, mirrors may show it.
_LEAST_REACH = 2  # Times the subject's depth.
_ORTHOGRAPHIC_DISTANCE = 2  # Times the margin round the subject.
_AROUND_THE_SCENE = 512  # Cells.
_STRAY = 0.5  # Of the spread round a camera: so far it may leave the path that was sampled.
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Sightlines:
    voxel_size: float
    anchor: tuple[float, ...]
    subject: Subject
    seeds: tuple[tuple[float, ...], ...] = ()
    reach: float = 1
    """The share of the way to where a voxel is one pixel wide that keeps its size."""

    @staticmethod
    def around(
        box: np.ndarray | None, size: float, anchor: tuple[float, ...], subject: Subject | None
    ) -> "Sightlines":
        """Returns sightlines that keep the (2, 3) `box` fine, whatever the cameras see."""
        seeds = []
        if box is not None:
            margin = max(_AROUND_THE_SCENE * size, np.ptp(box, axis=0).max() / 2)
            seeds.append(np.array([box, _SIDES * np.full(3, margin)]))
        return Sightlines(size, anchor, subject or Subject(0, 0, 0), _as_tuples(seeds))

    @cached_property
    def cascades(self) -> Cascades:
        return Cascades(self.voxel_size, self.seeds, self.anchor)

    def ever_shorter(self, takes: Sequence[Sequence[Camera]]) -> Iterator["Sightlines"]:
        """Yields these sightlines, then halves the reach until that makes no difference."""
        cameras, lines = [camera for take in takes for camera in take], self
        yield lines
        while any(lines._depth(camera) > lines._least_depth(camera) for camera in cameras):
            yield (lines := replace(lines, reach=lines.reach / 2))

    def including(self, takes: Sequence[Sequence[Camera]]) -> "Sightlines":
        seeds = known = [np.array(seed, float).reshape(2, 2, 3) for seed in self.seeds]
        for take in (side for path in takes for side in _by_side(path)):
            views = [self._seed(camera) for camera in take]
            for seed in [_united(*pair) for pair in pairwise(views)] or views:
                if not any(self._holds(old, seed) for old in seeds):
                    seeds = _merged([*seeds, seed])
        return self if seeds is known else replace(self, seeds=_as_tuples(seeds))

    def _skipped(self, camera: Camera) -> float:
        """The depth that an orthographic camera skips: at any distance, it counts as close."""
        if not camera.is_orthographic:
            return 0
        return max(self.subject.nearest - _ORTHOGRAPHIC_DISTANCE * self._margin(camera), 0)

    def _least_depth(self, camera: Camera) -> float:
        return max(
            _LEAST_REACH * (self.subject.depth - self._skipped(camera)), self._margin(camera)
        )

    def _margin(self, camera: Camera) -> float:
        around = _FRAMES_AROUND * float(camera.width_at(self.subject.depth))
        return max(around, LEAST_SPREAD * self.voxel_size)

    def _depth(self, camera: Camera) -> float:
        """The depth to which voxels stay fine. To an orthographic camera, they never shrink."""
        depth = 2 * (self.subject.farthest - self._skipped(camera))
        if not camera.is_orthographic:
            depth = self.voxel_size * camera.size[0] / float(camera.width_at(1))
        return max(self.reach * min(depth, camera.clip[1]), self._least_depth(camera))

    def _seed(self, camera: Camera) -> np.ndarray:
        """The camera's (2, 2, 3) seed: a base and a spread."""
        to_world, margin = camera.rigid_to_world, self._margin(camera)
        skipped = self._skipped(camera)
        base = to_world[:3, 3] - to_world[:3, 2] * skipped
        places = (
            np.array([(0, 0, 0), (0, 0, skipped - self.subject.depth)], float) @ to_world[:3, :3].T
        )
        corners = camera.corners_at(self._depth(camera)) @ to_world[:3, :3].T
        points = np.concatenate([places - margin, places + margin, corners])
        return np.array([[base, base], [points.min(axis=0), points.max(axis=0)]])

    def _holds(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Whether seed `old` nearly holds `new`. A slight camera shake must not change voxels."""
        slack = _STRAY * LEAST_SPREAD * self.voxel_size
        is_inside = ((new.sum(axis=0) - old.sum(axis=0)) * _SIDES <= slack).all()
        return bool(is_inside and ((new[1] - 2 * old[1]) * _SIDES <= 0).all())


def _united(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    ends = (
        np.minimum(first[..., 0, :], second[..., 0, :]),
        np.maximum(first[..., 1, :], second[..., 1, :]),
    )
    return np.stack(ends, axis=-2)


def _area(seeds: np.ndarray) -> np.ndarray:
    """The area of the sides of each seed's finest box, since surfaces fill it, not volumes."""
    sides = np.ptp(seeds.sum(axis=-3), axis=-2)
    return np.asarray((sides * np.roll(sides, 1, axis=-1)).sum(axis=-1))


def _merged(seeds: list[np.ndarray]) -> list[np.ndarray]:
    """Joins the two seeds that waste least, if there are too many or if they mostly overlap."""
    if len(seeds) < 2:
        return seeds
    stack = np.array(seeds)
    areas, pairs = _area(stack), _united(stack[:, None], stack[None])
    growth = _area(pairs) / (areas[:, None] + areas) + np.diag(np.full(len(seeds), np.inf))
    first, second = np.unravel_index(growth.argmin(), growth.shape)
    if growth[first, second] > 0.75 and len(seeds) <= _MOST_SEEDS:
        return seeds
    return [*(s for i, s in enumerate(seeds) if i not in (first, second)), pairs[first, second]]


def _as_tuples(seeds: Sequence[np.ndarray]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple(seed.ravel().tolist()) for seed in seeds)


def _by_side(take: Sequence[Camera]) -> Iterator[Sequence[Camera]]:
    """Splits a panorama's camera path into one path for each of its sides."""
    return zip(*(camera.sides for camera in take), strict=False)
