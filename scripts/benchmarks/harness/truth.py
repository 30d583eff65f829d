"""A picture's error, from some of its pixels that are traced until they have converged."""

from dataclasses import replace
from typing import Any

import numpy as np

from vox_backend.description.camera import Camera
from vox_backend.render.film import Film
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.device_scene import DeviceScene

_PIXELS, _SAMPLES = 16_384, 512


class _SparseFilm(Film):
    wanted_pixels: Any = None


def _shown(pixels: np.ndarray) -> np.ndarray:
    return np.asarray(pixels[:, :3].clip(0, 1) ** (1 / 2.2))


class Truth:
    """It has two independent halves, so that the noise which is left in them cancels."""

    def __init__(self, scene: DeviceScene, camera: Camera, settings: RenderSettings) -> None:
        count = camera.size[0] * camera.size[1]
        self._pixels = np.sort(np.random.default_rng(0).choice(count, _PIXELS, replace=False))
        self._halves = []
        for seed in (101, 102):
            own = replace(settings, seed=seed, noise_threshold=0, denoise=False)
            film = _SparseFilm(scene.device, camera.size, own, has_catchers=False)
            film.wanted_pixels = scene.device.upload(self._pixels, np.int32)
            PathTracer(scene, camera, own, film).add_samples(_SAMPLES)
            self._halves.append(self._picked(film.read()))

    def _picked(self, image: np.ndarray) -> np.ndarray:
        return _shown(image.reshape(-1, 4)[self._pixels])

    def error(self, image: np.ndarray) -> float:
        """The root mean square difference of display values."""
        first, second = (self._picked(image) - half for half in self._halves)
        return float(np.sqrt(max((first * second).mean(), 0)))
