"""Adaptive sampling: the pixels that are still noisy, found anew at fixed sample counts."""

from typing import Any

import numpy as np

from ..devices.base import Array, Device

_DEVIATIONS = 2
"""The threshold is this many standard deviations, which makes it about Cycles'."""


class NoisyPixels:
    """The pixels that still need samples. None stops with fewer than `least`."""

    def __init__(
        self, device: Device, size: tuple[int, int], threshold: float, least: int, exposure: float
    ) -> None:
        xp, count = device.xp, size[0] * size[1]
        self._device, self._threshold = device, threshold / _DEVIATIONS
        self._least, self._exposure = least, exposure
        self._map: dict[str, Any] = {
            "variances": xp.zeros(count, np.float32),
            "width": size[0],
            "height": size[1],
        }
        self._means, self._measured_at = xp.zeros((count, 4), np.float32), 0
        self.pixels = _in_strips(device, *size)
        self.next_check = max(least // 2, 1)
        self.stopped_at = xp.zeros(count, np.int32)
        """Each pixel's final sample count, or 0 while it is active."""

    def check(self, sums: Array) -> None:
        """Stops the clean pixels. Call it when the active ones have `next_check` samples."""
        device, count, pixels = self._device, self.next_check, self.pixels
        listed = {"map": self._map, "pixels": pixels}
        device.launch(
            "measure_noise",
            len(pixels),
            **listed,
            sums=sums,
            earlier_means=self._means,
            count=count,
            earlier_count=self._measured_at,
            exposure=self._exposure,
        )
        self._measured_at = count
        if count < self._least:
            self.next_check = self._least
            return
        self.next_check = count + max(count // 2, 3)
        flags = device.xp.empty(len(pixels), np.int32)
        device.launch(
            "find_noisy", len(pixels), **listed, threshold=self._threshold, is_noisy=flags
        )
        is_noisy = flags > 0
        self.stopped_at[pixels[~is_noisy]] = count
        self.pixels = pixels[is_noisy]


def _in_strips(device: Device, width: int, height: int) -> Array:
    """Returns all pixels in the order of `view_pixel`, which keeps successive rays close."""
    pixels, whole = device.xp.arange(width * height, dtype=np.int32), height // 4 * 4 * width
    strips = pixels[:whole].reshape(-1, 4, width).transpose(0, 2, 1)
    return device.xp.concatenate([strips.ravel(), pixels[whole:]])
