"""Adaptive sampling: the pixels that are still noisy, found anew at fixed sample counts."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..devices.base import Array, Device
from .settings import RenderSettings

_DEVIATIONS = 2
"""The threshold is this many standard deviations, which makes it about Cycles'."""
_FEWEST_SAMPLES, _FIRST_SHARE, _MOST_TIMES = 4, 1 / 8, 4
_DENOISED_POWER = 0.55
"""After denoising, variance falls by this power of the samples, as measured on artists' scenes."""
_BLOTCH_PIXELS, _MOST_MOTTLE = 64, 0.03
"""A denoiser leaves the mean of so many pixels as it is. No pixel stops while that is unsure by
more than this share of the picture's brightness."""
_POOLED_RADIUS = 4  # With less, a firefly decides for its pixel, and the picture darkens.
_MOST_SHARE = 0.75
"""Noisy pixels are the slow ones. With more of the samples than this, nothing would be saved."""
_BIN_SHIFT = 21  # A float's bits above this number four bins to an octave.


class NoisyPixels(ABC):
    """The pixels that still need samples. All have from `least` to `most`."""

    def __init__(
        self, device: Device, size: tuple[int, int], settings: RenderSettings, least: int, most: int
    ) -> None:
        xp, count = device.xp, size[0] * size[1]
        self._device, self._settings, self._least, self.most = device, settings, least, most
        self._map: dict[str, Any] = {
            "variances": xp.zeros(count, np.float32),
            "width": size[0],
            "height": size[1],
        }
        self._earlier_sums, self._measured_at = xp.zeros((count, 4), np.float32), 0
        self.pixels = _in_strips(device, *size)
        self.next_check = max(least // 2, 1)
        self.stopped_at = xp.zeros(count, np.int32)
        """Each pixel's final sample count, or 0 while it is active."""

    def check(self, sums: Mapping[str, Array]) -> None:
        """Stops the clean pixels. Call it when the active ones have `next_check` samples."""
        count, pixels = self.next_check, self.pixels
        self._device.launch(
            "measure_noise",
            len(pixels),
            map=self._map,
            pixels=pixels,
            sums=sums["combined"],
            earlier_sums=self._earlier_sums,
            count=count,
            earlier_count=self._measured_at,
            exposure=self._settings.exposure,
        )
        self._measured_at = count
        if count < self._least:
            self.next_check = self._least
            return
        is_noisy = self._find_noisy(sums, count)
        self.next_check = self._check_after(count)
        self.stopped_at[pixels[~is_noisy]] = count
        self.pixels = pixels[is_noisy]

    def _pooled(self, values: Array, radius: int) -> Array:
        """Returns the mean of a value of all pixels round each active one."""
        pooled = self._device.xp.empty(len(self.pixels), np.float32)
        listed = {"map": self._map | {"variances": values}, "pixels": self.pixels}
        self._device.launch("pool_noise", len(pooled), **listed, radius=radius, pooled=pooled)
        return pooled

    @abstractmethod
    def _check_after(self, count: int) -> int: ...

    @abstractmethod
    def _find_noisy(self, sums: Mapping[str, Array], count: int) -> Array:
        """Marks the active pixels that are to go on."""


class AboveThreshold(NoisyPixels):
    """Stops each pixel once its own noise is below the settings' threshold."""

    def _check_after(self, count: int) -> int:
        return count + max(count // 2, 3)

    def _find_noisy(self, _sums: Mapping[str, Array], count: int) -> Array:
        limit = count * (self._settings.noise_threshold / _DEVIATIONS) ** 2
        return self._pooled(self._map["variances"], 1) > np.float32(limit)


class LeftByDenoiser(NoisyPixels):
    """Gives samples to the noise that a denoiser will leave, until the picture is as clean as the
    settings' samples in every pixel would make it."""

    def __init__(self, device: Device, size: tuple[int, int], settings: RenderSettings) -> None:
        # Sobol points are most even in powers of two.
        least = max(
            1 << max(int(settings.samples * _FIRST_SHARE).bit_length() - 1, 0), _FEWEST_SAMPLES
        )
        super().__init__(device, size, settings, least, _MOST_TIMES * settings.samples)
        self._weights = device.xp.empty(len(self.pixels), np.float32)
        self._limit: float | None = None

    @staticmethod
    def gains_with(samples: int) -> bool:
        return samples > _FEWEST_SAMPLES

    def _check_after(self, count: int) -> int:
        return min(2 * count, self._settings.samples) if self._limit == 0 else 2 * count

    def _find_noisy(self, sums: Mapping[str, Array], count: int) -> Array:
        variances = self._pooled(self._map["variances"], _POOLED_RADIUS)
        if self._limit is None:
            brightness = self._weigh(sums, count)
            deviation = float(self._device.xp.sqrt(variances).sum(dtype=np.float64))
            is_mottled = deviation / (_BLOTCH_PIXELS * count) ** 0.5 > _MOST_MOTTLE * brightness
            if is_mottled and 2 * count < self._settings.samples:
                return variances >= 0
            self._least = count
            self._limit = self._limit_for(variances * self._weights[self.pixels])
        if self._limit == 0:
            return variances > (0 if count < self._settings.samples else np.inf)
        # Each pixel is worth samples in proportion to its deviation.
        return variances * self._weights[self.pixels] > np.float32(self._limit * count**2)

    def _weigh(self, sums: Mapping[str, Array], count: int) -> float:
        """Finds how much of each pixel's noise will be left, and returns the summed brightness."""
        shown = self._device.xp.empty_like(self._weights)
        self._device.launch(
            "weigh_pixels",
            len(shown),
            map=self._map,
            sums=sums["combined"],
            albedos=sums["albedo"],
            normals=sums["normal"],
            count=count,
            exposure=self._settings.exposure,
            weights=self._weights,
            shown=shown,
        )
        self._weights[self.pixels] = self._pooled(self._weights, 1)
        return float(shown.sum(dtype=np.float64))

    def _limit_for(self, left: Array) -> float:
        """The highest limit that is expected to leave no more noise than even sampling.

        It is 0 where even sampling is as quick.
        """
        tallies = self._device.download(self._device.xp.bincount(left.view(np.int32) >> _BIN_SHIFT))
        bins = np.flatnonzero(tallies[1:]) + 1
        if not len(bins):
            return 0
        variances = (bins << _BIN_SHIFT).astype(np.int32).view(np.float32).astype(float)
        totals, limits = variances * tallies[bins], variances[-1] * 2.0 ** np.linspace(-40, 0, 161)
        # A pixel takes the next power of two, which is half a doubling more on average.
        counts = np.sqrt(2 * variances / limits[:, None]).clip(self._least, self.most)
        shares = (self._settings.samples / counts) ** _DENOISED_POWER @ totals / totals.sum()
        work = np.interp(1, shares, counts @ tallies[bins]) / tallies[bins].sum()
        is_worth_it = work < _MOST_SHARE * self._settings.samples
        # In whole powers of two it mostly stays from frame to frame, and so do still pixels.
        return float(2.0 ** np.rint(np.interp(1, shares, np.log2(limits)))) if is_worth_it else 0


def _in_strips(device: Device, width: int, height: int) -> Array:
    """Returns all pixels in the order of `view_pixel`, which keeps successive rays close."""
    pixels, whole = device.xp.arange(width * height, dtype=np.int32), height // 4 * 4 * width
    strips = pixels[:whole].reshape(-1, 4, width).transpose(0, 2, 1)
    return device.xp.concatenate([strips.ravel(), pixels[whole:]])
