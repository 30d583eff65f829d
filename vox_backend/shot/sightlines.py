"""The space in which a shot's cameras could tell voxels apart, as the seeds of cascades."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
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
_WIDEST_FINE_VIEW = 2  # Times the closest.
NO_SUBJECT = Subject(0, 0, 0)
_SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class View:
    camera: Camera
    subject: Subject

    @cached_property
    def width(self) -> float:
        """The width of the frame at the subject."""
        return float(self.camera.width_at(self.subject.depth))


@dataclass(frozen=True)
class Sightlines:
    voxel_size: float
    anchor: tuple[float, ...]
    seeds: tuple[tuple[float, ...], ...] = ()
    reach: float = 1
    """The share of the way to where a voxel is one pixel wide that keeps its size."""
    views: tuple[View, ...] = field(default=(), compare=False)
    """The views that are known, in their order."""

    @staticmethod
    def around(
        box: np.ndarray | None, size: float, anchor: tuple[float, ...], views: Sequence[View]
    ) -> "Sightlines":
        """Returns sightlines that keep the (2, 3) `box` fine, and as yet nothing of the views."""
        seeds = []
        if box is not None:
            margin = max(_AROUND_THE_SCENE * size, np.ptp(box, axis=0).max() / 2)
            seeds.append(np.array([box, _SIDES * np.full(3, margin)]))
        return Sightlines(size, anchor, _as_tuples(seeds), views=tuple(views))

    @cached_property
    def cascades(self) -> Cascades:
        return Cascades(self.voxel_size, self.seeds, self.anchor)

    def ever_shorter(self) -> Iterator["Sightlines"]:
        """Yields sightlines along the views, and halves the reach until that changes nothing."""
        lines = self
        yield lines._including(self.views)
        while any(lines._depth(view) > lines._least_depth(view) for view in self.views):
            lines = replace(lines, reach=lines.reach / 2)
            yield lines._including(self.views)

    def seeing(self, camera: Camera) -> "Sightlines":
        """Returns the sightlines with one more view, if that strays far from those they have."""

        def distance(view: View) -> float:
            way = np.linalg.norm(view.camera.to_world[:3, 3] - camera.to_world[:3, 3])
            return float(way + abs(View(camera, view.subject).width - view.width))

        subject = min(self.views, key=distance).subject if self.views else NO_SUBJECT
        # Between the samples of its path, a camera makes do with the next level.
        return self._including([View(camera, subject)], tolerance=1 + (len(self.views) > 1))

    def _including(self, path: Sequence[View], tolerance: int = 1) -> "Sightlines":
        seeds = known = [np.array(seed, float).reshape(2, 2, 3) for seed in self.seeds]
        for cameras in zip(*(view.camera.sides for view in path), strict=False):
            along = [
                self._seed(View(c, view.subject)) for c, view in zip(cameras, path, strict=True)
            ]
            for seed in [_united(*pair) for pair in pairwise(along)] or along:
                if not any(self._holds(old * [[[1]], [[tolerance]]], seed) for old in seeds):
                    seeds = _merged([*seeds, seed])
        return self if seeds is known else replace(self, seeds=_as_tuples(seeds))

    def _fineness(self, view: View) -> float:
        """Below 1 for a view so wide that coarser levels serve it as well as the closest one."""
        closest = min((known.width for known in self.views), default=0)
        return min(_WIDEST_FINE_VIEW * closest / view.width, 1) if closest and view.width else 1

    def _skipped(self, view: View) -> float:
        """The depth that an orthographic camera skips: at any distance, it counts as close."""
        if not view.camera.is_orthographic:
            return 0
        margin = max(_FRAMES_AROUND * view.width, LEAST_SPREAD * self.voxel_size)
        return max(view.subject.nearest - _ORTHOGRAPHIC_DISTANCE * margin, 0)

    def _least_depth(self, view: View) -> float:
        depth = _LEAST_REACH * (view.subject.depth - self._skipped(view))
        return max(depth * self._fineness(view), self._margin(view))

    def _margin(self, view: View) -> float:
        around = _FRAMES_AROUND * view.width * self._fineness(view)
        return max(around, LEAST_SPREAD * self.voxel_size)

    def _depth(self, view: View) -> float:
        """The depth to which voxels stay fine. To an orthographic camera, they never shrink."""
        camera = view.camera
        depth = 2 * (view.subject.farthest - self._skipped(view)) * self._fineness(view)
        if not camera.is_orthographic:
            depth = self.voxel_size * camera.size[0] / float(camera.width_at(1))
        return max(self.reach * min(depth, camera.clip[1]), self._least_depth(view))

    def _seed(self, view: View) -> np.ndarray:
        """The view's (2, 2, 3) seed: a base and a spread."""
        camera, fineness = view.camera, self._fineness(view)
        to_world, margin, skipped = camera.rigid_to_world, self._margin(view), self._skipped(view)
        base = to_world[:3, 3] - to_world[:3, 2] * skipped
        places = np.outer([0, fineness * (skipped - view.subject.depth)], to_world[:3, 2])
        corners = camera.corners_at(self._depth(view))
        corners[:, :2] *= fineness if camera.is_orthographic else 1
        points = np.concatenate([places - margin, places + margin, corners @ to_world[:3, :3].T])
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
