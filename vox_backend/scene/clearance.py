"""Moves lamps and the camera out of the voxels that stand over them.

A lamp keeps the gap that it had to a wall. Where that is not enough, as in a small shade, it goes
to the nearby place from which its rays fare most as they did among the triangles. Nothing moves
through a triangle, so a lamp under a ceiling stays in the room, and one in a box stays dark.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..base.fingerprint import fingerprint
from ..base.geometry import even_points, frames_around
from ..base.progress import report
from ..bodies.tasks import VoxelizeTask
from ..description import rays
from ..description.camera import Camera
from ..description.scene import Lamp
from ..lights.lamps import is_usable
from ..structures.geometry import Geometry
from .staircase import lift_over_steps
from .surroundings import (
    ALBEDO,
    Obstacle,
    Obstacles,
    Surroundings,
    bounced_rays,
    box_around,
    content_key,
)

_Tracer = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
_RAY_COUNT, _POWER_RAY_COUNT = 96, 768
# In voxels.
_LAMP_REACH, _CAMERA_REACH, _FURTHEST_MOVE, _LARGEST_LAMP = 5, 2, 2.6, 128
_LEAST_GAP, _MOST_GAP = 0.02, 0.5
_MOVE_COST = 0.06  # Moving by one voxel is as bad as this share of the rays going wrong.
_LAMP_TOLERANCE, _CAMERA_TOLERANCE = 0.05, 0.5
_POWER_TOLERANCE, _MOST_GAIN = 0.04, 2  # So few rays cannot tell a smaller change from chance.


@dataclass(frozen=True)
class _Rays:
    centre: np.ndarray
    offsets: np.ndarray
    """(n, 3), from the centre to where each ray starts."""
    directions: np.ndarray
    reach: float
    voxel_size: float

    @property
    def box(self) -> np.ndarray:
        return box_around(self.centre + self.offsets, self.reach + _FURTHEST_MOVE * self.voxel_size)


class Clearance:
    """Places the lamps and cameras of one build. It reuses the lamps that `last` has placed."""

    def __init__(self, obstacles: Obstacles, last: "Clearance | None" = None) -> None:
        self._obstacles, self._thin = obstacles, obstacles.plan.settings.thin
        self._lamps: dict[bytes, Lamp] = last._lamps if last else {}
        self._camera: tuple[bytes, np.ndarray] = b"", np.zeros(3)

    def lamps(self, lamps: Sequence[Lamp]) -> list[Lamp]:
        known, by_key, placed = self._lamps, {}, list(lamps)
        for index, lamp in enumerate(lamps):
            if lamp.kind == "sun" or not lamp.casts_shadow or not is_usable(lamp):
                continue
            report("Placing lamps", index / len(lamps))
            bundle = _rays_of_lamp(
                lamp, self._obstacles.voxel_size_at(lamp.to_world[:3, 3]), _RAY_COUNT
            )
            if near := self._obstacles.near(
                bundle.box, lamp.visibility & sum(rays.SHADOW_SETS) or rays.SHADOW
            ):
                key = fingerprint(lamp.digest, content_key(near), _translucency(near))
                placed[index] = by_key[key] = known.get(key) or _placed_lamp(
                    lamp, bundle, near, self._thin
                )
        self._lamps = by_key
        return placed

    def camera(self, camera: Camera, geometry: Geometry) -> Camera:
        """Returns the camera, moved only if most of its view is lost, as that changes framing."""
        if camera.is_orthographic or not camera.is_usable:
            return camera
        key = fingerprint(camera.to_world, camera.projection, camera.clip)
        if key != self._camera[0]:
            bundle = _rays_of_camera(camera, self._obstacles.voxel_size_at(camera.to_world[:3, 3]))
            near, move = self._obstacles.near(bundle.box, rays.CAMERA), np.zeros(3)
            if near and _is_near_voxels(bundle, geometry):
                surroundings = Surroundings(near, bundle.box, thin=self._thin)
                move = _best_move(bundle, surroundings, _CAMERA_TOLERANCE)
            self._camera = key, move
        return replace(camera, to_world=_moved(camera.to_world, self._camera[1]))


def _is_near_voxels(bundle: _Rays, geometry: Geometry) -> bool:
    """Looks all round in the built scene, which is quick enough for each frame of a moving view."""
    device, origins = geometry.pool.device, bundle.centre + bundle.offsets
    distances = geometry.trace(*device.upload([origins, _all_round(len(origins))], np.float32))
    return bool(device.download(distances).min() <= 2 * bundle.reach)


def _translucency(obstacles: Sequence[Obstacle]) -> float:
    return max(m.translucency for item in obstacles for m in item.task.body.materials)


def _placed_lamp(lamp: Lamp, bundle: _Rays, obstacles: Sequence[Obstacle], thin: bool) -> Lamp:
    """Returns the lamp, moved clear of the voxels.

    Its power changes if it has come out of a small shade, or a shell too small for voxels.
    """
    near, box = Surroundings(obstacles, bundle.box, thin=thin), bundle.box
    if not len(near.corners):
        return lamp
    move = lift_over_steps(bundle.centre, near)
    if not _is_clear_after(move, bundle, near):
        move = _best_move(bundle, near, _LAMP_TOLERANCE)
    elif lamp.kind != "area" and move.any():
        # From a point, the next terrace would light up all at once as the lamp rises over it.
        lamp = replace(lamp, radius=max(lamp.radius, _room_after(move, bundle, near)))
    bundle = _rays_of_lamp(lamp, bundle.voxel_size, _POWER_RAY_COUNT)
    before, after = _light_before_and_after(bundle, move, near)
    if share := _translucency(obstacles):
        bare = Surroundings(obstacles, box, thin=thin, is_left_out=VoxelizeTask.is_translucent_at)
        through = _light_before_and_after(bundle, move, bare)
        before, after = before + share * (through[0] - before), after + share * (through[1] - after)
    ratio = before / after if after else 1
    # The correction fades in, or a moving lamp would flicker.
    trust = np.clip(abs(ratio - 1) / _POWER_TOLERANCE - 1, 0, 1)
    gain = float(1 + trust * (min(ratio, _MOST_GAIN) - 1))
    strength = tuple(gain * part for part in lamp.strength)
    return replace(lamp, to_world=_moved(lamp.to_world, move), strength=strength)


def _is_clear_after(move: np.ndarray, bundle: _Rays, near: Surroundings) -> bool:
    """Whether the move crosses no triangle, and voxels then stop few of the rays that got out."""
    origins, is_live = bundle.centre + bundle.offsets, _live_rays(bundle, near)[0]
    was_open = np.isinf(near.triangles.distances(origins, bundle.directions, bundle.reach))
    now = near.voxel_distances(origins + move, bundle.directions, bundle.reach)
    is_lost = is_live & ((now == 0) | (was_open & np.isfinite(now)))
    is_in_sight = _is_in_sight(near, bundle.centre, move[None])[0]
    return bool(is_in_sight and is_lost.mean() <= _LAMP_TOLERANCE)


def _room_after(move: np.ndarray, bundle: _Rays, near: Surroundings) -> float:
    """The radius of a ball, at most as large as the move, that then touches nothing."""
    directions = _all_round(_POWER_RAY_COUNT)
    origins = np.broadcast_to(bundle.centre, directions.shape)
    before = near.triangles.distances(origins, directions, bundle.reach).min()
    after = near.voxel_distances(origins + move, directions, bundle.reach).min()
    return float(min(before, after, np.linalg.norm(move)))


def _all_round(count: int) -> np.ndarray:
    """Returns (count, 3) directions that are spread evenly over the sphere."""
    heights, turns = even_points(count, 2).T * np.array([[2.0], [1.0]]) - 1
    return np.column_stack([_circle(turns) * np.sqrt(1 - heights**2)[:, None], heights])


def _light_before_and_after(
    bundle: _Rays, move: np.ndarray, near: Surroundings
) -> tuple[float, float]:
    """What gets out among the triangles, and after the move among the voxels."""
    is_live, stands_out = _live_rays(bundle, near)
    before = _getting_out(bundle, is_live, near.triangles.distances)
    bundle = replace(bundle, centre=bundle.centre + move)
    is_live = stands_out | _is_in_sight(near, bundle.centre, bundle.offsets)
    return before, _getting_out(bundle, is_live, near.voxel_distances)


def _getting_out(bundle: _Rays, is_live: np.ndarray, trace: _Tracer) -> float:
    """Returns how many of the live rays escape, directly or after one bounce."""
    origins, directions = bundle.centre + bundle.offsets[is_live], bundle.directions[is_live]
    distances = trace(origins, directions, bundle.reach)
    is_stopped = np.isfinite(distances) & (distances > 0)
    bounced = bounced_rays(origins[is_stopped], directions[is_stopped], distances[is_stopped])
    later = np.count_nonzero(np.isinf(trace(*bounced, bundle.reach)))
    return float(np.count_nonzero(np.isinf(distances)) + ALBEDO * later)


def _live_rays(bundle: _Rays, near: Surroundings) -> tuple[np.ndarray, bool]:
    """Marks the rays that start on the centre's side of all triangles, not in a ceiling, say.

    But a lamp may have its centre inside a flame or a bulb, and shine from the rim that stands
    out. The second result says so, and the first then has those rays too.
    """
    trace, centres = near.triangles.distances, np.broadcast_to(bundle.centre, bundle.offsets.shape)
    from_centre, from_rim = (
        np.isinf(trace(starts, bundle.directions, bundle.reach))
        for starts in (centres, centres + bundle.offsets)
    )
    stands_out = bool(from_centre.mean() < from_rim.mean() / 4)
    is_in_sight = _is_in_sight(near, bundle.centre, bundle.offsets)
    return ~is_in_sight | from_rim if stands_out else is_in_sight, stands_out


def _moved(matrix: np.ndarray, move: np.ndarray) -> np.ndarray:
    moved = matrix.copy()
    moved[:3, 3] += move
    return moved


def _best_move(bundle: _Rays, near: Surroundings, tolerance: float) -> np.ndarray:
    if not len(near.corners):
        return np.zeros(3)
    origins, (is_live, stands_out) = bundle.centre + bundle.offsets, _live_rays(bundle, near)
    distances = near.triangles.distances(origins, bundle.directions, bundle.reach)
    was_open = np.isinf(distances) & is_live

    def losses(moves: np.ndarray) -> np.ndarray:
        starts = (moves[:, None] + origins).reshape(-1, 3)
        directions = np.tile(bundle.directions, (len(moves), 1))
        now = near.voxel_distances(starts, directions, bundle.reach).reshape(len(moves), -1)
        is_changed = (was_open != np.isinf(now)) & is_live
        return np.asarray((is_live & (now == 0)).mean(axis=1) + is_changed.mean(axis=1))

    if losses(np.zeros((1, 3)))[0] <= tolerance:
        return np.zeros(3)
    gap = np.clip(distances.min() / bundle.voxel_size, _LEAST_GAP, _MOST_GAP)
    moves = _moves(bundle.centre / bundle.voxel_size, gap) * bundle.voxel_size
    is_allowed = _is_in_sight(near, bundle.centre, moves)
    for offset in bundle.offsets[was_open][::4] if stands_out else ():
        is_allowed |= _is_in_sight(near, bundle.centre + offset, moves - offset)
    moves = moves[is_allowed]
    costs = _MOVE_COST * np.linalg.norm(moves, axis=1) / bundle.voxel_size
    return np.asarray(moves[(losses(moves) + costs).argmin()])


def _moves(place: np.ndarray, gap: float) -> np.ndarray:
    """Returns (n, 3) candidate moves in cells, of which the first is zero.

    Past a cell's face, they keep the gap that the mesh left.
    """
    within, steps = place - np.floor(place), np.array([0, 1], float)
    choices = [[0, 0.4, -0.4, *(1 - part + gap + steps), *(-part - gap - steps)] for part in within]
    moves = np.array(list(product(*choices)), float)
    return np.asarray(moves[np.linalg.norm(moves, axis=1) <= _FURTHEST_MOVE])


def _is_in_sight(near: Surroundings, centre: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(offsets, axis=1)
    directions = (
        np.where(lengths[:, None] > 0, offsets, 1) / np.where(lengths > 0, lengths, 3**0.5)[:, None]
    )
    distances = near.triangles.distances(
        np.broadcast_to(centre, offsets.shape), directions, lengths.max()
    )
    return np.asarray(distances >= lengths)


def _rays_of_lamp(lamp: Lamp, size: float, count: int) -> _Rays:
    """Returns test rays that are spread as the lamp's light is."""
    along, around, across, up = even_points(count, 4).T
    linear, largest = lamp.to_world[:3, :3], _LARGEST_LAMP * size
    half_angle = np.pi if lamp.kind == "point" else lamp.cone_angle / 2
    cosines = 1 - along * (1 - np.cos(half_angle))
    if lamp.kind == "area":
        cosines = np.sqrt(1 - along * np.sin(half_angle) ** 2)
    axis = np.array([0, 0, -1], float) if lamp.kind == "point" else -linear[:, 2]
    frame = frames_around(axis[None] / (np.linalg.norm(axis) or 1))[0]
    directions = (
        np.column_stack([_circle(around) * np.sqrt(1 - cosines**2)[:, None], cosines]) @ frame
    )
    disk = _circle(across) * np.sqrt(up)[:, None]
    if lamp.kind == "area":
        sides = linear[:, :2].T * np.array(lamp.size, float)[:, None] / 2
        sides *= np.minimum(largest / np.linalg.norm(sides, axis=1, keepdims=True), 1)
        offsets = (disk if lamp.is_round else np.column_stack([across, up]) * 2 - 1) @ sides
    else:
        radius = min(lamp.radius, largest)
        offsets = np.einsum("ni,nij->nj", disk * radius, frames_around(directions)[:, :2])
    return _Rays(lamp.to_world[:3, 3], offsets, directions, _LAMP_REACH * size, size)


def _circle(turns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])


def _rays_of_camera(camera: Camera, size: float) -> _Rays:
    """Returns test rays across the camera's view, which start at its near clipping plane."""
    places, to_world = 2 * even_points(_RAY_COUNT, 2) - 1, camera.rigid_to_world
    points = camera.points_at(places, np.ones(_RAY_COUNT)) @ to_world[:3, :3].T
    offsets, directions = points * camera.clip[0], points / np.linalg.norm(points, axis=1)[:, None]
    # A near plane that is wide in voxels cuts through things, as it does in Cycles.
    middle = offsets.mean(axis=0)
    offsets = (offsets - middle).clip(-_LARGEST_LAMP * size, _LARGEST_LAMP * size)
    return _Rays(to_world[:3, 3], offsets + middle, directions, _CAMERA_REACH * size, size)
