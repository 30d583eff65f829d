"""Finds what a shot is of, and places a camera so that all of it shows."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from mathutils import Euler, Vector

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import enclosing_box
from vox_backend.description.scene import Body, VoxelObject
from vox_backend.devices.cpu import host
from vox_backend.formats.asset import VoxelAsset
from vox_backend.shot.fit import find_backdrops
from vox_backend.structures.standalone import Picker
from vox_backend.worlds.source import BrickSource

from ..blender.arrays import read_bounds
from ..demo.kit import add_object
from ..nodes.images import BlankImages
from ..sync.scene import SceneSync
from ..timeline import as_rendered
from ..timeline.motion import is_animated
from ..timeline.still import StillItems
from ..timeline.timeline import of_render

_MOST_FRAMES, _MOST_COPIES, _MOST_POINTS = 12, 16, 1 << 15
_DIRECTIONS = np.array([way for way in product((-2, -1, 0, 1, 2), repeat=3) if any(way)], float)
_CORNERS = np.array([*product((0, 1), repeat=3)], np.int64)
_MARGIN, _TURNS = 1.16, 48
_USUAL, _FROM_ABOVE, _FOR_A_SIGN, _ISOMETRIC = (32, 22), (32, 52), (17, 13), (45, 35.26439)
"""Azimuths and elevations, in degrees."""
_FLAT = 0.25  # Height over width.
_MOST_CELLS, _KEPT_WORLDS = 128**3, 256
_WIDEST_MAP, _MAP_REACH = 512, 64  # In cells. Blocks would be specks in a view of more.
_corners_by_world: dict[bytes, np.ndarray] = {}


@dataclass(frozen=True)
class Subject:
    points: np.ndarray
    """(n, 3), which reach as far as it does in any of the frames."""
    floor: float | None
    """The height of the scene's lowest point; None if the scene has a floor of its own."""

    @property
    def middle(self) -> np.ndarray:
        return np.asarray((self.points.min(axis=0) + self.points.max(axis=0)) / 2)

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.points - self.middle, axis=1).max()) or 1


def with_descendants(b_objects: Collection[Any]) -> set[int]:
    """The session_uid of the objects, and of all that they are a parent of."""
    chosen = {b_object.session_uid for b_object in b_objects}
    return chosen | {
        b_child.session_uid
        for b_object in b_objects
        if not (b_object.parent and b_object.parent.session_uid in chosen)
        for b_child in b_object.children_recursive
    }


def outermost_points(item: Body | VoxelObject) -> np.ndarray:
    """(n, 3) points in the world that reach about as far as the item does, in any direction."""
    if item.bounds is None:
        return np.empty((0, 3))
    matrices = item.shown_matrices
    if len(matrices) > _MOST_COPIES:
        return _corners_of(item.bounds)
    if isinstance(item, Body):
        local = _extremes(item.mesh.used_points)
    else:
        local, matrices = _outermost_corners(item.world), matrices @ item.world.grid.to_world
    placed = np.einsum("mij,nj->mni", matrices[:, :3, :3], local) + matrices[:, None, :3, 3]
    return np.asarray(placed.reshape(-1, 3))


def _extremes(points: np.ndarray) -> np.ndarray:
    """(m, 3): the furthest of (3, n) points in each of many directions."""
    some = points[:, :: points.shape[1] // _MOST_POINTS + 1]
    ends = np.unique(np.einsum("dj,jn->dn", _DIRECTIONS, some).argmax(axis=1))
    return np.hstack([some[:, ends], points[:, [*points.argmin(1), *points.argmax(1)]]]).T


def _outermost_corners(world: BrickSource) -> np.ndarray:
    """Returns `_find_corners` in cells, cached because each sampled frame asks again."""
    if (key := world.digest) not in _corners_by_world:
        _corners_by_world[key] = _find_corners(world)
        if len(_corners_by_world) > _KEPT_WORLDS:
            del _corners_by_world[next(iter(_corners_by_world))]
    return _corners_by_world[key]


def _find_corners(world: BrickSource) -> np.ndarray:
    """Returns a world's outermost corners: a large one's box, or a map's land at its origin."""
    assert world.bounds is not None
    sides = np.ptp(world.bounds, axis=0).astype(float)
    if world.is_vast and sides.max() > _WIDEST_MAP and len(cells := _surface_round_origin(world)):
        return _extreme_corners(cells)
    if sides.prod() > _MOST_CELLS:
        return _corners_of(world.bounds)
    return _extreme_corners(VoxelAsset.of_source(world, "A model", np.inf).cells)


def _extreme_corners(cells: np.ndarray) -> np.ndarray:
    """The corners of the outermost of (n, 3) cells."""
    return (_extremes(cells.T)[:, None] + _CORNERS).reshape(-1, 3).astype(float)


def _surface_round_origin(world: BrickSource) -> np.ndarray:
    """The (n, 3) cells that are seen from above."""
    assert world.bounds is not None
    steps = np.arange(-_MAP_REACH, _MAP_REACH, dtype=float) + 0.5
    x, y = (part.ravel() for part in np.meshgrid(steps, steps))
    top = world.bounds[1, 2] + 1 + world.grid.origin[2] / world.grid.voxel_size
    origins = np.column_stack([x, y, np.full(len(x), top)]) * world.grid.voxel_size
    hits = Picker(host()).pick(world, origins, np.tile((0.0, 0, -1), (len(x), 1)))[0]
    return np.asarray(hits.cell[np.isfinite(hits.distance)])


def _corners_of(box: Any) -> np.ndarray:
    return np.where(_CORNERS, box[1], box[0]).astype(float)


def find_subject(
    context: Any,
    frames: Sequence[int],
    chosen: Collection[int] = (),
    left_out: Collection[int] = (),
) -> Subject:
    """Measures the `chosen` objects as renders show them, or if those show nothing, the scene."""
    if not as_rendered.is_available():
        raise VoxlumeError("Wait until the render is done")
    known: dict[int, bool] = {}
    b_others = (b for b in context.scene.objects if b.session_uid not in left_out)
    moves = any(is_animated(b_object, known) for b_object in b_others)
    samples = [*frames[:: len(frames) // _MOST_FRAMES + 1], frames[-1]] if moves else []

    bottoms: list[float] = []  # A map reaches far below the part of it that is framed.
    causes: list[str] = []

    def read(engine: Any, depsgraph: Any) -> dict[int, list[np.ndarray]]:
        sync, found = SceneSync(BlankImages(), still=StillItems()), dict[int, list[np.ndarray]]()
        timeline = of_render(engine, depsgraph)

        def add_frame() -> None:
            has_volumes = bool(sync.read_again(depsgraph).volumes)
            for placer, items in sync.items_by_placer(None).items():
                surfaces = (item for item in items if isinstance(item, Body | VoxelObject))
                found.setdefault(placer, []).extend(map(outermost_points, surfaces))
                worlds = (i for i in items if isinstance(i, VoxelObject) and i.world.is_vast)
                bottoms.extend(item.bounds[0][2] for item in worlds if item.bounds is not None)
            for placer, box in _volume_boxes(depsgraph, found) if has_volumes else ():
                found[placer].append(_corners_of(box))

        if context.scene.frame_current in frames or not samples:
            add_frame()
        with timeline.skimming():
            for frame in samples:
                timeline.go_to(frame)
                add_frame()
        if not any(len(points) for listed in found.values() for points in listed):
            causes.extend(sync.read(depsgraph)[1])
        return found

    parts = {
        placer: points
        for placer, listed in as_rendered.read_as_rendered(context, read).items()
        if placer not in left_out and len(points := np.concatenate([np.empty((0, 3)), *listed]))
    }
    if not parts:
        raise VoxlumeError(
            ". ".join(["The scene has nothing that a render would show", *causes[:1]])
        )
    boxes = np.array([[points.min(axis=0), points.max(axis=0)] for points in parts.values()])
    is_backdrop = find_backdrops(boxes)
    taken = [points for placer, points in parts.items() if placer in chosen]
    taken = taken or [p for p, skip in zip(parts.values(), is_backdrop, strict=True) if not skip]
    floor = None if is_backdrop.any() else float(min([enclosing_box(boxes)[0, 2], *bottoms]))
    return Subject(np.concatenate(taken), floor)


def _volume_boxes(depsgraph: Any, found: dict[int, list[np.ndarray]]) -> list[tuple[int, Any]]:
    """The bounds of what has no surface, by placer."""
    boxes = []
    for b_item in depsgraph.object_instances:
        placer = (b_item.parent or b_item.object).original.session_uid
        if found.get(placer) == [] and np.ptp(b_item.object.bound_box, axis=0).all():
            boxes.append((placer, read_bounds(b_item.object, b_item.matrix_world)))
    return boxes


def view_turn(azimuth: float, elevation: float) -> Euler:
    """The rotation of a camera. At an azimuth of 0, it looks at the front."""
    return Euler((math.pi / 2 - elevation, 0, azimuth))


def swept(points: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """All places of (n, 3) points that are turned about z by each of the angles."""
    turned = np.outer(np.exp(1j * angles), points[:, 0] + 1j * points[:, 1]).ravel()
    return np.column_stack([turned.real, turned.imag, np.tile(points[:, 2], len(angles))])


def add_camera(
    b_scene: Any, b_data: Any, subject: Subject, *, is_isometric: bool = False, turns: bool = False
) -> Any:
    """Adds a camera at the front right. With `turns`, the subject fits from every side."""
    points, radius, b_render = subject.points - subject.middle, subject.radius, b_scene.render
    sides = np.ptp(points, axis=0)
    angles = _FROM_ABOVE if sides[2] < _FLAT * sides[:2].min() else _USUAL
    angles = _FOR_A_SIGN if sides[1] < _FLAT * min(sides[0] / 2, 2 * sides[2]) else angles
    turn = view_turn(*map(math.radians, _ISOMETRIC if is_isometric else angles))
    if turns:
        points = swept(_extremes(points.T), np.linspace(0, math.tau, _TURNS, endpoint=False))
    seen = np.einsum("ji,nj->in", np.array(turn.to_matrix()), points)
    frame = np.array(
        [
            b_render.resolution_x * b_render.pixel_aspect_x,
            b_render.resolution_y * b_render.pixel_aspect_y,
        ]
    )
    frame /= frame.max() * _MARGIN
    if is_isometric:
        low, high = seen[:2].min(axis=1), seen[:2].max(axis=1)
        b_data.type, b_data.ortho_scale = "ORTHO", ((high - low) / frame).max() or 1
        # The ground at the foot of the picture must still lie ahead.
        distance = 2 * radius + 2 * b_data.ortho_scale
    else:
        slopes = frame[:, None] * math.tan(b_data.angle / 2)
        low = (seen[:2] - slopes * seen[2]).min(axis=1)
        high = (seen[:2] + slopes * seen[2]).max(axis=1)
        distance = max(((high - low) / (2 * slopes[:, 0])).max(), seen[2].max() + radius / 4)
        # Each axis is centred as it is seen from that distance.
        low, high = _ends_in_view(seen, distance, (low + high) / 2)
    b_data.clip_start, b_data.clip_end = distance / 100, distance * 1000
    place = Vector(subject.middle) + turn.to_matrix() @ Vector((*(low + high) / 2, distance))
    b_camera = add_object(b_scene, "Camera", b_data, place)
    b_camera.rotation_euler = turn
    return b_camera


def _ends_in_view(seen: np.ndarray, distance: float, middle: np.ndarray) -> np.ndarray:
    """(2, 2): the low and high ends of the points, as they appear at the distance of the origin."""
    across = (seen[:2] - middle[:, None]) * distance / (distance - seen[2])
    return np.asarray(np.array([across.min(axis=1), across.max(axis=1)]) + middle)
