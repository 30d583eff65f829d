"""A camera, given by the same matrices that Blender draws with."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..base.errors import VoxlumeError
from ..base.geometry import inverses
from ..devices.base import new_records
from ..kernels.source import enum

_TENT_PER_FILTER_WIDTH = 0.68  # Blurs as much as Cycles' Blackman-Harris filter of that width.
PIXEL_LIMIT = 1 << 28


_CUBE_TURNS = (
    *(((c, 0, s), (0, 1, 0), (-s, 0, c)) for c, s in ((1, 0), (0, 1), (-1, 0), (0, -1))),
    *(((1, 0, 0), (0, 0, -s), (0, s, 0)) for s in (1, -1)),
)


@dataclass(frozen=True)
class Panorama:
    """A panoramic lens. A point on the plane one unit ahead is `middle + scale * point` radians."""

    kind: Literal["EQUIRECTANGULAR", "EQUIDISTANT", "EQUISOLID"]
    scale: tuple[float, float]
    middle: tuple[float, float] = (0.0, 0.0)
    radius: float = 0.0
    """The radius of a fisheye's circle."""


@dataclass(frozen=True, eq=False)
class Camera:
    to_world: np.ndarray
    """(4, 4). The camera looks along -Z; its scale is ignored."""
    projection: np.ndarray
    """(4, 4), as OpenGL's. It carries lens, sensor fit, shift and pixel aspect."""
    size: tuple[int, int]
    """The size of the whole image in pixels, whatever the border."""
    clip: tuple[float, float]
    border: tuple[int, int, int, int] | None = None
    """Left, bottom, width and height of the part to render."""
    aperture: tuple[float, float] = (0.0, 0.0)
    """Radii of the lens."""
    focus_distance: float = 1.0
    filter_width: float = 1.5
    blades: int = 0
    blade_rotation: float = 0.0
    panorama: Panorama | None = None
    trail: np.ndarray | None = None
    """(keys, 4, 4), as a body's. Only the change from the middle key moves the camera's place."""
    zoom: float = 0
    """How much wider the view is when the shutter closes, as a share."""

    @property
    def region(self) -> tuple[int, int, int, int]:
        return self.border or (0, 0, *self.size)

    @property
    def is_orthographic(self) -> bool:
        return bool(self.projection[3, 2] == 0)

    @property
    def is_usable(self) -> bool:
        axes = self.to_world[:3, :3]
        return bool(np.isfinite(self.to_world).all() and abs(np.linalg.det(axes)) > 0)

    @property
    def rigid_to_world(self) -> np.ndarray:
        return np.asarray(self.to_world / [*np.linalg.norm(self.to_world[:3, :3], axis=0), 1])

    def width_at(self, depth: np.ndarray | float) -> np.ndarray:
        """Returns the width of the whole frame at a depth."""
        return np.asarray(2 / self.projection[0, 0] * np.where(self.is_orthographic, 1.0, depth))

    def points_at(self, places: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Returns (n, 3) points in camera space, for (n, 2) places in the frame from -1 to 1."""
        projection = self.projection
        if self.is_orthographic:
            across = places - projection[:2, 3]
        else:
            across = (places + projection[:2, 2]) * depths[:, None]
        return np.column_stack([across / projection.diagonal()[:2], -depths])

    def corners_at(self, depth: float) -> np.ndarray:
        """Returns the (4, 3) corners of the frame in camera space, row by row."""
        places = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)], float)
        return self.points_at(places, np.full(4, depth, float))

    @property
    def sides(self) -> list["Camera"]:
        """Flat views that together see all that this camera sees."""
        if self.panorama is None:
            return [self]
        turns = np.tile(np.eye(4), (len(_CUBE_TURNS), 1, 1))
        turns[:, :3, :3] = _CUBE_TURNS
        return [replace(self, to_world=self.rigid_to_world @ turn, panorama=None) for turn in turns]

    @property
    def shader_matrices(self) -> np.ndarray:
        """(24,): `TO_CAMERA` and `TO_WINDOW`."""
        to_view = np.eye(4)
        to_view[:3, :3] = inverses(self.rigid_to_world[None, :3, :3])[0]
        to_view[:3, 3] = -to_view[:3, :3] @ self.to_world[:3, 3]
        x, y, _, w = self.projection @ to_view
        return np.concatenate(
            [to_view[:3] * [[1], [1], [-1]], [(x + w) / 2, (y + w) / 2, w]], axis=None
        )

    def shifted(self, pixels: np.ndarray) -> "Camera":
        """Returns a camera in which each pixel shows what lay `pixels` to its right and above."""
        shift = np.eye(4)
        shift[:2, 3] = -2 * pixels / self.size
        return replace(self, projection=shift @ self.projection)

    def reduced(self, factor: int) -> "Camera":
        """The same region, in pixels that are about `factor` times as wide."""
        if factor == 1:
            return self
        left, bottom, width, height = self.region
        crop = np.eye(4)
        for axis, (start, length) in enumerate(((left, width), (bottom, height))):
            crop[axis, axis] = self.size[axis] / length
            crop[axis, 3] = (self.size[axis] - 2 * start - length) / length
        size = -(-width // factor), -(-height // factor)
        return replace(self, projection=crop @ self.projection, size=size, border=None)

    @property
    def poses(self) -> np.ndarray:
        """The `Pose` records of the trail."""
        assert self.trail is not None
        poses, places = new_records("Pose", len(self.trail)), self.trail[:, :3, 3]
        poses["to_world"] = self.trail[:, :3, :3].swapaxes(1, 2).reshape(-1, 9)
        poses["origin"] = places - places[len(places) // 2]
        return poses

    @property
    def arguments(self) -> dict[str, Any]:
        """The `Camera` struct, as if nothing moved."""
        width, height = self.region[2:]
        if not 0 < width * height <= PIXEL_LIMIT:
            raise VoxlumeError(f"An image has 1 to {PIXEL_LIMIT:,} pixels, not {width} x {height}")
        if not self.is_usable:
            raise VoxlumeError("The camera has a scale of zero, or a transform that is not finite")
        corner = self.corners_at(1)[0, :2]
        pixel_size = 2 / (self.projection.diagonal()[:2] * self.size)
        kind: str = "ORTHOGRAPHIC" if self.is_orthographic else "PERSPECTIVE"
        if panorama := self.panorama:
            corner = panorama.middle + corner * panorama.scale
            pixel_size = pixel_size * panorama.scale
            kind = panorama.kind
        return {
            "axes": self.rigid_to_world[:3, :3].T.ravel(),
            "position": self.to_world[:3, 3],
            "corner": corner,
            "pixel_size": pixel_size,
            "clip": self.clip,
            "aperture": self.aperture,
            "focus_distance": max(self.focus_distance, 1e-5),
            "filter_radius": self.filter_width * _TENT_PER_FILTER_WIDTH,
            "projection": enum("Projection")[kind],
            "fisheye_radius": panorama.radius if panorama else 0,
            "blades": self.blades,
            "blade_turns": self.blade_rotation / (2 * np.pi),
            "motion": {"poses": None, "segments": 0},
            "zoom": self.zoom,
            "has_shutter": False,
        }
