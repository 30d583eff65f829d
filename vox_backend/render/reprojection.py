"""Temporal reprojection: each picture of a moving view from a few samples and the last picture."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..description.camera import Camera
from ..devices.base import Array, Device
from ..kernels.source import dtype_of

_EVEN_STEPS = np.array([0.7548776662, 0.5698402910])
"""The steps of the R2 sequence, whose multiples fill a square evenly from any start."""


@dataclass(frozen=True, eq=False)
class Picture:
    pixels: np.ndarray
    """(height, width, 4) float32 for the camera's region, perhaps at a lower resolution."""
    camera: Camera


def _raster(pixels: Array | None) -> dict[str, Any]:
    height, width = (0, 0) if pixels is None else pixels.shape[:2]
    return {"pixels": pixels, "width": width, "height": height}


def _to_pixel(camera: Camera, eye: np.ndarray) -> np.ndarray:
    """Returns the (3, 4) projection to pixels of a point that is relative to `eye`."""
    rows = camera.shader_matrices[12:].reshape(3, 4)
    rows[:2] *= np.array(camera.size, float)[:, None]
    rows[:2] -= np.outer(np.array(camera.region[:2], float) + 0.5, rows[2])
    rows[:, 3] += rows[:, :3] @ eye
    return rows


class Reprojection:
    """Makes the pictures of a moving view, and keeps the last one on the device."""

    def __init__(self, device: Device) -> None:
        self._device, self.count = device, 0
        self._last: tuple[np.ndarray, Array, Array] | None = None
        """The last picture's pixels on the host and on the device, and their weights."""
        self.seconds_for_samples = 0.0
        """The part of the last picture's time that fewer samples would shorten.

        A GPU is not waited for, so there it is near zero, as the true figure is too.
        """

    def next_shift(self, reduction: int) -> np.ndarray:
        """Where the next samples should lie, in pixels from the middles of the reduced ones."""
        return np.asarray(((self.count * _EVEN_STEPS + 0.5) % 1 - 0.5) * reduction)

    def add(
        self,
        samples: Array,
        positions: Array,
        camera: Camera,
        shift: np.ndarray,
        shown: Picture | None,
    ) -> np.ndarray:
        """Makes the next picture, and downloads it. `shown` may be the last one, or any other.

        `samples` are (rows, columns, 4) and `positions` (n, 4), both on the device.
        """
        device, size = self._device, camera.region[2:]
        last, last_weights = self._on_device(shown) if not camera.panorama else (None, None)
        spacing = np.array(size, float) / samples.shape[1::-1]
        notes = device.xp.empty((len(positions), dtype_of("SampleNote").itemsize // 4), np.uint32)
        raw = {"samples": _raster(samples), "notes": notes}
        grid = {"first": spacing / 2 - 0.5 + shift, "spacing": spacing}
        matrices = _matrices(camera, shown.camera if shown else camera)
        started = perf_counter()
        device.launch("note_samples", len(notes), **raw, grid=grid, positions=positions, **matrices)
        filtered = device.xp.empty(samples.shape, np.float32)
        device.launch("filter_samples", len(notes), **raw, filtered=filtered)
        self.seconds_for_samples = perf_counter() - started
        pixels = device.xp.empty((size[1], size[0], 4), np.float32)
        weights = device.xp.empty(size[0] * size[1], np.float32)
        device.launch(
            "reproject_pixels",
            len(weights),
            samples=_raster(filtered),
            grid=grid,
            notes=notes,
            last=_raster(last),
            last_weights=last_weights,
            width=size[0],
            pixels=pixels,
            weights=weights,
        )
        self._last = device.download_picture(pixels), pixels, weights
        self.count += 1
        return self._last[0]

    def _on_device(self, shown: Picture | None) -> tuple[Array | None, Array | None]:
        if (
            not shown
            or shown.camera.panorama
            or shown.pixels.shape[1::-1] != shown.camera.region[2:]
        ):
            return None, None
        if self._last and self._last[0] is shown.pixels:
            return self._last[1:]
        return self._device.upload(shown.pixels), None


def _matrices(camera: Camera, before: Camera) -> dict[str, np.ndarray]:
    eye = camera.to_world[:3, 3]
    now, last = _to_pixel(camera, eye), _to_pixel(before, eye)
    is_flat = camera.is_orthographic or before.is_orthographic
    sky = np.eye(3) if is_flat else last[:, :3] @ np.linalg.inv(now[:, :3])
    named = {"to_pixel": now, "to_last_pixel": last, "sky_to_last_pixel": sky}
    return {"eye": eye} | {name: matrix.ravel() for name, matrix in named.items()}
