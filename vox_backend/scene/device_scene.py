"""A scene as the path tracer reads it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bodies.objects import Labels
from ..devices.base import Array, Device
from ..structures.brick_cache import BrickCache
from ..structures.instances import Geometry
from ..volumes.placed import PlacedVolumes
from .clearance import Clearance
from .mesh_view import MeshView
from .real_meshes import RealMeshes


@dataclass(frozen=True, eq=False)
class DeviceScene:
    """It holds until its builder's next update. Only the brick cache changes under rays."""

    device: Device
    geometry: Geometry
    objects: dict[str, Any]
    local_lights: dict[str, Any]
    sky: dict[str, Any]
    split_lights: dict[str, Any]
    """Both, as a light cache samples them."""
    volumes: PlacedVolumes
    palette: Array | None
    mesh_view: MeshView | None
    """What the camera sees, if not the voxels."""
    real_meshes: RealMeshes
    brick_cache: BrickCache
    needs_full_kernel: bool
    clearance: Clearance
    labels: Labels
    fog: dict[str, Any]
    has_catchers: bool
    has_linked_emission: bool
    voxel_size: float

    def shaders(self, camera: np.ndarray) -> dict[str, Any]:
        """The `Shaders` struct. The pool's arrays are replaced as they grow, so ask each time."""
        pool = self.geometry.pool
        return self.objects | {
            "materials": pool.materials,
            "programs": pool.programs,
            "srgb": self.device.srgb,
            "meshes": self.real_meshes.arguments,
            "camera": camera,
        }
