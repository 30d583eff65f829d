"""A scene as the path tracer reads it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bodies.objects import Labels
from ..bodies.palette import ShownPalette
from ..devices.base import Device
from ..structures.brick_cache import BrickCache
from ..structures.geometry import Geometry
from ..volumes.placed import PlacedVolumes
from .clearance import Clearance
from .meshes import Meshes


@dataclass(frozen=True, eq=False, kw_only=True)
class DeviceScene:
    """A scene's tables, valid until its builder's next update. Only the brick cache changes."""

    device: Device
    geometry: Geometry
    objects: dict[str, Any]
    lights: dict[str, Any]
    """The structs `local` and `sky`."""
    cached_lights: dict[str, Any]
    """The `lights` of an irradiance cache, which samples suns and lamps apart from the rest."""
    volumes: PlacedVolumes
    palette: ShownPalette | None
    meshes: Meshes
    brick_cache: BrickCache
    features: int
    clearance: Clearance
    labels: Labels
    fog: dict[str, Any]
    has_catchers: bool
    has_linked_emission: bool
    voxel_size: float

    def shaders(self, camera: np.ndarray, *, uses_palette: bool = True) -> dict[str, Any]:
        """The `Shaders` struct. The pool's arrays are replaced as they grow, so ask each time."""
        pool, palette = self.geometry.pool, self.palette if uses_palette else None
        return self.objects | {
            "materials": pool.materials,
            "programs": pool.programs,
            "words": pool.words,
            "srgb": self.device.srgb,
            "palette": palette.table if palette else None,
            "dither": palette.dither_table if palette else None,
            "meshes": self.meshes.arguments
            | {"instances": self.geometry.instances, "motion": self.geometry.motion},
            "camera": camera,
        }
