"""The rays that the benchmarks trace, in a unit cube with Y up."""

import numpy as np

from vox_backend.structures.standalone import Hits

Rays = tuple[np.ndarray, np.ndarray]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), np.float32)


def camera_rays(eye: tuple[float, ...], target: tuple[float, ...]) -> Rays:
    """1280 x 720, and 53 degrees across."""
    forward = _unit(np.subtract(target, eye))
    right = _unit(np.cross(forward, (0, 1, 0)))
    y, x = np.mgrid[-359.5:360, -639.5:640].reshape(2, -1, 1) / 1280
    directions = _unit(forward + x * right + y * np.cross(right, forward))
    return np.tile(np.array(eye, np.float32), (len(directions), 1)), directions


def diffuse_rays(camera: Rays, hits: Hits, voxel_size: float) -> Rays:
    hit = np.isfinite(hits.distance)
    points = camera[0][hit] + camera[1][hit] * hits.distance[hit, None]
    within = np.clip(points / voxel_size - hits.cell[hit] - 0.5, -0.5, 0.5)
    normals = np.eye(3)[np.abs(within).argmax(axis=1)] * np.sign(within)
    origins = (hits.cell[hit] + 0.5 + 0.98 * within + 0.03 * normals) * voxel_size
    on_sphere = _unit(np.random.default_rng(0).normal(size=points.shape))
    return origins.astype(np.float32), _unit(normals + 0.999 * on_sphere)
