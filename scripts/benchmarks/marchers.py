"""Optical depths of single rays: by the sparse tree, and by Stromberg's reference for it."""

import numpy as np

from vox_backend.devices.base import Array, Device
from vox_backend.scene.builder import SceneBuilder

OPAQUE_DEPTH = 10.0
"""Both marchers stop here."""


def march_sparse(builder: SceneBuilder, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    scene = builder.scene
    volumes = scene.volumes.arguments(scene.geometry)
    if not volumes["tree"]["first_leaf"]:
        return np.zeros(len(origins), np.float32)
    return _march(scene.device, "march_rays", origins, directions, volumes=volumes)


def march_dense(
    device: Device, samples: Array, origins: np.ndarray, directions: np.ndarray, step: float
) -> np.ndarray:
    """Through float32 `samples` on the device, whose cells are 1 wide and start at the origin."""
    options = {"samples": samples, "shape": samples.shape, "opaque_depth": OPAQUE_DEPTH}
    return _march(device, "march_dense", origins, directions, step=step, **options)


def _march(
    device: Device, kernel: str, origins: np.ndarray, directions: np.ndarray, **more: object
) -> np.ndarray:
    rays = {"origins": origins, "directions": directions}
    depths = device.xp.empty(len(origins), np.float32)
    uploaded = {name: device.upload(values, np.float32) for name, values in rays.items()}
    device.launch(kernel, len(origins), **uploaded, depths=depths, **more)
    return np.minimum(device.download(depths), OPAQUE_DEPTH)
