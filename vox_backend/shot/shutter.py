"""A shot while the shutter is open.

Whatever keeps its voxels gets a trail of matrices, along which each ray finds it at its own time.
Only what has to be voxelized anew splits the shutter into steps.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..base.geometry import scales_of
from ..bodies.objects import Renderable, identity_of
from ..bodies.plan import Plan
from ..description.camera import Camera
from ..description.rest import matched, names_of
from ..description.scene import Body, Scene, VoxelObject

MOST_STEPS = 32
_STEPS_PER_VOXEL = 2
_MOST_TURN = 0.2  # Radians in a straight segment, which then cuts the corner by 0.5%.
_MOST_SEGMENTS, _MOST_KEYS = 64, 1 << 21
_Renderable = TypeVar("_Renderable", Body, VoxelObject)


@dataclass(frozen=True, eq=False)
class Moment:
    scene: Scene
    cameras: Sequence[Camera]
    """One camera for each view."""

    @cached_property
    def _by_identity(self) -> dict[Hashable, Renderable]:
        return {identity_of(renderable): renderable for renderable in self.scene.surfaces}

    def find(self, renderable: Renderable) -> Renderable:
        return self._by_identity.get(identity_of(renderable), renderable)

    def counterparts(self, now: Scene) -> dict[Renderable, Renderable]:
        """What each of a scene's objects is at this moment, with its copies in the same order."""
        names = zip(self.scene.bodies, names_of(self.scene.bodies), strict=True)
        bodies = matched(now.bodies, {name: body for body, pair in names for name in pair})
        others = [*bodies, *map(self.find, now.voxel_objects)]
        return {
            item: _paired(item, other) for item, other in zip(now.surfaces, others, strict=True)
        }


def _paired(item: Renderable, other: Renderable | None) -> Renderable:
    """`other` with the copies of `item`. One that is not yet born, or has died, has not moved."""
    if other is None or other is item or not len(other.matrices):
        return item
    matrices, ids = other.matrices, other.copy_ids
    if not np.array_equal(ids, item.copy_ids):
        order = np.argsort(ids)
        rows = order[np.searchsorted(ids[order], item.copy_ids).clip(0, len(ids) - 1)]
        matrices = np.where((ids[rows] == item.copy_ids)[:, None, None], matrices[rows], np.nan)
    is_known = np.isfinite(matrices - item.matrices).all(axis=(1, 2), keepdims=True)
    return replace(other, matrices=np.where(is_known, matrices, item.matrices))


def deformation(renderable: Renderable, other: Renderable) -> np.ndarray | None:
    """The (vertices, 3) offsets in object space. None if none moves or the meshes do not match."""
    if not isinstance(renderable, Body) or not isinstance(other, Body):
        return None
    if renderable.mesh is other.mesh or not renderable.mesh.has_topology_of(other.mesh):
        return None
    moves = np.nan_to_num(other.mesh.vertices - renderable.mesh.vertices)
    return moves if moves.any() else None


class Shutter:
    """Interpolates an odd number of moments, which are evenly spaced at times from -1 to 1."""

    def __init__(self, moments: Sequence[Moment]) -> None:
        self._moments, self._middle = moments, moments[len(moments) // 2]
        others = [moment.counterparts(self._middle.scene) for moment in moments]
        self._paths: dict[Renderable, np.ndarray] = {}
        """(copies, moments, 4, 4), for what moves."""
        self._bones: dict[Renderable, np.ndarray] = {}
        self._moves: dict[Renderable, list[np.ndarray | None]] = {}
        """The offsets of the vertices at each moment, for what deforms."""
        for item in self._middle.scene.surfaces:
            self._follow(item, [known[item] for known in others])
        cameras = np.array([[camera.rigid_to_world for camera in m.cameras] for m in moments])
        self._cameras = cameras.swapaxes(0, 1)
        paths = [*self._paths.values(), self._cameras]
        self._turn = max(_largest_turn(path) for path in paths) * (len(moments) - 1)
        self._copy_count = sum(map(len, paths))

    def _follow(self, item: Renderable, others: Sequence[Renderable]) -> None:
        if item.blur.follows_transform and any(
            other is not item and not np.array_equal(other.matrices, item.matrices, equal_nan=True)
            for other in others
        ):
            self._paths[item] = np.stack([other.matrices for other in others], axis=1)
        if not isinstance(item, Body) or not item.blur.follows_deformation:
            return
        moves = [deformation(item, other) for other in others]
        if (velocities := item.blur.velocities) is not None:
            moves = [velocities * np.float32(time) for time in np.linspace(-1, 1, len(others))]
        if any(offsets is not None for offsets in moves):
            self._moves[item] = moves
            if skin := item.skin:
                skins = [getattr(other, "skin", None) or skin for other in others]
                self._bones[item] = np.stack([each.bones for each in skins], axis=1)

    def scene(
        self, start: float = -1, end: float = 1, bent: frozenset[Hashable] = frozenset()
    ) -> Scene:
        """The scene midway between two times, with trails. Only the `bent` bodies are deformed."""
        times = self._times(start, end)

        def moved(item: _Renderable, original: Renderable) -> _Renderable:
            if original not in self._paths:
                return item
            trail = _along(self._paths[original], times)
            return replace(item, matrices=trail[:, len(times) // 2], trail=trail)

        def deformed(body: Body) -> Body:
            if body in self._moves and identity_of(body) in bent:
                index, share = _place((start + end) / 2, len(self._moments))
                first, last = (0 if m is None else m for m in self._moves[body][index : index + 2])
                vertices = (
                    body.mesh.vertices + np.float32(1 - share) * first + np.float32(share) * last
                )
                return replace(body, mesh=replace(body.mesh, vertices=vertices))
            if body in self._bones and body.skin:
                trail = _along(self._bones[body], times, on_arcs=False)
                return replace(body, skin=replace(body.skin, trail=trail))
            return body

        scene = self._middle.scene
        bodies = tuple(moved(deformed(body), body) for body in scene.bodies)
        objects = tuple(moved(item, item) for item in scene.voxel_objects)
        return replace(scene, bodies=bodies, voxel_objects=objects)

    def camera(self, view: int, start: float = -1, end: float = 1) -> Camera:
        camera, path = self._middle.cameras[view], self._cameras[view]
        if (path != path[0]).any():
            trail = _along(path[None], self._times(start, end))[0]
            camera = replace(camera, to_world=trail[len(trail) // 2], trail=trail)
        lenses = np.array([moment.cameras[view].projection for moment in self._moments])
        if (lenses != lenses[0]).any():
            times = np.array([(start + end) / 2, end])
            middle, last = _along(lenses[None], times, on_arcs=False)[0]
            camera = replace(camera, projection=middle, zoom=middle[0, 0] / last[0, 0] - 1)
        return camera

    def _times(self, start: float, end: float) -> np.ndarray:
        """The times of a trail's keys: those of the moments, and enough between to follow turns."""
        spans = len(self._moments) - 1
        wanted = spans * np.ceil(max(self._turn / _MOST_TURN, 1) / spans) * (end - start) / 2
        segments = min(wanted, _MOST_SEGMENTS, _MOST_KEYS / self._copy_count)
        return np.linspace(start, end, 2 * int(np.ceil(segments / 2)) + 1)

    def steps(
        self, plan: Plan, samples: int
    ) -> tuple[list[tuple[float, float]], frozenset[Hashable]]:
        """The times between which each step lies, and the bodies that are to be bent for each.

        `plan` is that of the whole shutter, and says what cannot follow a trail.
        """
        on_grids = {identity_of(body) for body in plan.body_tasks}
        boned = {identity_of(item.body) for item in plan.attached if item.joints}
        bent = [body for body in self._moves if identity_of(body) not in boned]
        travels = [
            self._travel(item, identity_of(item) in on_grids, item in bent)
            for item in {*self._paths, *bent}
        ]
        wanted = 2 * _STEPS_PER_VOXEL * max(travels, default=0) / plan.settings.voxel_size
        count = int(np.clip(np.ceil(wanted), 1, min(MOST_STEPS, samples)))
        ends = np.linspace(-1, 1, count + 1).tolist()
        # The passes take their one sample from the first step, so that is the middle one.
        steps = sorted(pairwise(ends), key=lambda step: abs(sum(step)))
        return steps, frozenset(map(identity_of, bent))

    def _travel(self, item: Renderable, is_on_world_grid: bool, is_bent: bool) -> float:
        """An upper bound on how far any point of an object moves against its grid."""
        if not isinstance(item, Body) or item.bounds is None:
            return 0
        travel, shown = 0.0, item.shown_matrices
        if is_on_world_grid and item in self._paths:
            changes = np.abs(self._paths[item][item.shown_copies] - shown[:, None])[..., :3, :]
            reach = np.hstack([np.abs(item.mesh.used_points).max(axis=1), 1])
            travel = np.linalg.norm(changes @ reach, axis=2).max()
        if is_bent:
            moves = (offsets for offsets in self._moves[item] if offsets is not None)
            travel += max(np.linalg.norm(m, axis=1).max() for m in moves) * scales_of(shown).max()
        return float(travel)


def _place(time: float, count: int) -> tuple[int, float]:
    """The last of `count` moments that is not after a time, and the share of the way on."""
    along = (time + 1) / 2 * (count - 1)
    index = min(int(along), count - 2)
    return index, along - index


def _along(path: np.ndarray, times: np.ndarray, *, on_arcs: bool = True) -> np.ndarray:
    """The (n, times, 4, 4) matrices of a path of (n, moments, 4, 4)."""
    keys = np.empty((len(path), len(times), 4, 4))
    for key, time in enumerate(times.tolist()):
        index, share = _place(time, path.shape[1])
        starts, ends = path[:, index], path[:, index + 1]
        if share in (0, 1):
            keys[:, key] = ends if share else starts
        else:
            keys[:, key] = (
                _between(starts, ends, share) if on_arcs else starts + (ends - starts) * share
            )
    return keys


def _turns(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) angles between (n, 4, 4) matrices, and their axes as (n, 3, 3) cross products."""
    with np.errstate(all="ignore"):
        before, after = (m[:, :3, :3] / scales_of(m)[:, None] for m in (starts, ends))
        turns = np.nan_to_num(after @ before.swapaxes(1, 2), posinf=0, neginf=0)
    skew = (turns - turns.swapaxes(1, 2)) / 2
    sines = np.sqrt(np.einsum("nij,nij->n", skew, skew) / 2)
    angles = np.arctan2(sines, (np.einsum("nii->n", turns) - 1) / 2) * (sines > 1e-9)
    return angles, skew / np.maximum(sines, 1e-12)[:, None, None]


def _largest_turn(path: np.ndarray) -> float:
    """The largest angle from one moment to the next, among a sample of the copies."""
    some = path[:: len(path) // 4096 + 1]
    return float(_turns(some[:, :-1].reshape(-1, 4, 4), some[:, 1:].reshape(-1, 4, 4))[0].max())


def _between(starts: np.ndarray, ends: np.ndarray, share: float) -> np.ndarray:
    """Interpolates (n, 4, 4) matrices along arcs, since a chord would shrink a spinning wheel."""
    angles, axes = _turns(starts, ends)
    squares = axes @ axes

    def turned(part: float) -> np.ndarray:
        angle = (angles * part)[:, None, None]
        return np.asarray(np.eye(3) + np.sin(angle) * axes + (1 - np.cos(angle)) * squares)

    blended = starts + (ends - starts) * share
    unturned = turned(-1) @ ends[:, :3, :3]
    blended[:, :3, :3] = turned(share) @ (starts[:, :3, :3] * (1 - share) + unturned * share)
    return blended
