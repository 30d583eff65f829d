"""Optical depths of single rays: by the sparse tree, and by Stromberg's reference for it."""

import numpy as np

from vox_backend.devices.cpu import CpuDevice
from vox_backend.kernels.source import pack
from vox_backend.scene.builder import SceneBuilder

from .library import run_probe

OPAQUE_DEPTH = 10.0
"""Both marchers stop here."""


def march_sparse(builder: SceneBuilder, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    scene = builder.scene
    assert isinstance(scene.device, CpuDevice)
    volumes = scene.volumes.arguments(scene.geometry)
    if not volumes["tree"]["count"]:
        return np.zeros(len(origins), np.float32)
    return _march(
        "march_sparse", origins, directions, pack("Volumes", volumes, scene.device.address_of)
    )


def march_dense(
    samples: np.ndarray, origins: np.ndarray, directions: np.ndarray, step: float
) -> np.ndarray:
    """Through `samples`, whose cells are 1 wide and start at the origin."""
    grid = np.ascontiguousarray(samples, np.float32), np.array(samples.shape, np.int32)
    return _march("march_dense", origins, directions, *grid, np.array([step], np.float32))


def _march(
    name: str, origins: np.ndarray, directions: np.ndarray, *medium: np.ndarray
) -> np.ndarray:
    rays = [np.ascontiguousarray(values, np.float32) for values in (origins, directions)]
    depths = np.empty(len(origins), np.float32)
    run_probe("marchers", name, len(depths), *medium, *rays, depths)
    return np.minimum(depths, OPAQUE_DEPTH)
