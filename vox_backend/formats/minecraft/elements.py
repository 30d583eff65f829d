"""The boxes that Minecraft's models are made of, and the quads that they become.

Lengths are sixteenths of a block, in Minecraft's axes. Places on a texture are sixteenths too.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...worlds.block_models import Point

SIDES = {
    "west": ((0, 0, 1), (0, -1, 0)),
    "east": ((0, 0, -1), (0, -1, 0)),
    "south": ((1, 0, 0), (0, -1, 0)),
    "north": ((-1, 0, 0), (0, -1, 0)),
    "down": ((1, 0, 0), (0, 0, -1)),
    "up": ((1, 0, 0), (0, 0, 1)),
}
"""The ways across and down each side's texture, in the order of a cell's sides in Blender."""
_AXES = {
    side: np.array([*ways, np.cross(*np.array(ways[::-1], float))], float)
    for side, ways in SIDES.items()
}
_SIDE_OF_NORMAL = {tuple(axes[2]): side for side, axes in _AXES.items()}
_TO_BLENDER = np.array([(1, 0, 0), (0, 0, -1), (0, 1, 0)], float)
_ROLES = {"up": "#top", "down": "#bottom", "north": "#front"}


class Face(NamedTuple):
    side: str
    texture: str
    """A resource, or a variable after a #."""
    uv: Point | None = None
    """Left, top, right and bottom. Without it, the face shows the part that it lies over."""
    quarter_turns: int = 0
    is_tinted: bool = False


class Tilt(NamedTuple):
    origin: Point
    angles: Point
    """Degrees round x, y and z, in that order."""
    is_stretched: bool = False
    """Whether it is scaled to span the block as it did before."""


class Element(NamedTuple):
    low: Point
    high: Point
    faces: tuple[Face, ...]
    tilt: Tilt | None = None

    def tilted(self, origin: Point, x: float = 0, y: float = 0, z: float = 0) -> "Element":
        return self._replace(tilt=Tilt(origin, (x, y, z)))


class Part(NamedTuple):
    """Some elements, turned as a block state asks: clockwise round x, then y, then z."""

    elements: tuple[Element, ...]
    turns: Point = (0, 0, 0)
    locks_uv: bool = False
    """Whether the textures stay as they lie in the world."""
    textures: Mapping[str, tuple[str, ...]] | None = None
    """For each variable, the resources to try. None for those that the block's name suggests."""


class PlacedFace(NamedTuple):
    edges: tuple[Point, ...]
    """Its corner, and the ways across and down, in Blender's axes and a cell of side 1."""
    window: tuple[Point, ...]
    """The same on its texture."""
    face: Face


def box(
    low: Point, high: Point, texture: str = "", sides: str = " ".join(SIDES), **more: Point
) -> Element:
    """An element of our own, tinted unless it has its own texture. `more` gives sides a `uv`."""
    is_tinted = texture[:1] in ("", "#")
    faces = (
        Face(s, texture or _ROLES.get(s, "#side"), more.get(s), 0, is_tinted) for s in sides.split()
    )
    return Element(low, high, tuple(faces))


def _rotation(angles: Point) -> np.ndarray:
    matrix = np.eye(3)
    for axis, angle in enumerate(np.radians(angles)):
        turn, others = np.eye(3), np.ix_(*[[(axis + 1) % 3, (axis + 2) % 3]] * 2)
        turn[others] = [(np.cos(angle), -np.sin(angle)), (np.sin(angle), np.cos(angle))]
        matrix = turn.round(12) @ matrix
    return matrix


def _points(rows: np.ndarray) -> tuple[Point, ...]:
    return tuple(map(tuple, rows.tolist()))


@lru_cache(maxsize=8192)
def placed_faces(element: Element, turns: Point, locks_uv: bool) -> tuple[PlacedFace, ...]:
    turn, tilt, pivot = _rotation(tuple(-angle for angle in turns)), np.eye(3), np.zeros(3)
    if element.tilt:
        tilt, pivot = _rotation(element.tilt.angles), np.subtract(element.tilt.origin, 8.0)
        tilt = tilt / np.abs(tilt).max(axis=0) if element.tilt.is_stretched else tilt
    low, high = np.subtract([element.low, element.high], 8.0)
    placed = []
    for face in element.faces:
        axes = _AXES[face.side]
        corner = np.where(axes[0] + axes[1] - axes[2] > 0, low, high)
        edges = np.vstack([corner, axes[:2] * (high - low)])
        window = edges @ axes[:2].T
        if face.uv:
            left, top, right, bottom = np.subtract(face.uv, 8.0)
            window = np.array([(left, top), (right - left, 0), (0, bottom - top)])
        for _ in range(face.quarter_turns % 4):
            window = np.array([window[0] + window[2], -window[2], window[1]])
        if locks_uv and (side := _SIDE_OF_NORMAL.get(tuple(turn @ axes[2]))):
            window = window @ axes[:2] @ turn.T @ _AXES[side][:2].T
        edges = edges @ tilt.T
        edges[0] += pivot - tilt @ pivot
        edges = edges @ (_TO_BLENDER @ turn).T / 16
        edges[0], window[0] = edges[0] + 0.5, window[0] + 8
        placed.append(PlacedFace(_points(edges), _points(window / 16), face))
    return tuple(placed)


def sampled(image: np.ndarray, window: tuple[Point, ...]) -> np.ndarray:
    """The texels of an image that a `PlacedFace.window` shows."""
    sides = np.array(image.shape[1::-1], np.int64)
    corner, across, down = np.array(window) * sides
    counts = (min(max(round(np.abs(way).max()), 1), sides.max()) for way in (across, down))
    u, v = ((np.arange(count, dtype=float) + 0.5) / count for count in counts)
    places = (
        np.floor(corner + u[:, None] * across + v[:, None, None] * down).astype(np.int64) % sides
    )
    return image[places[..., 1], places[..., 0]]
