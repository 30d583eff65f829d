"""Sums of samples for each pixel, and the passes that they give."""

from typing import Any

import numpy as np

from ..bodies.objects import Labels
from ..devices.base import Array, Device
from .adaptive import AboveThreshold, LeftByDenoiser, NoisyPixels
from .settings import RenderSettings

_RGB = slice(0, 3)
_LIGHT_PASSES = [
    f"{kind}_{part}"
    for kind in ("diffuse", "glossy", "transmission")
    for part in ("direct", "indirect", "color")
]
# Each pass: the film's buffer, and the channels of it.
PASSES = {
    **{name: ("lights", slice(4 * at, 4 * at + 3)) for at, name in enumerate(_LIGHT_PASSES)},
    "combined": ("combined", slice(0, 4)),
    "albedo": ("albedo", _RGB),
    "normal": ("normal", _RGB),
    "diffuse_color": ("diffuse", _RGB),
    "emission": ("emission", _RGB),
    "environment": ("environment", _RGB),
    "mist": ("environment", slice(3, 4)),
    "ambient_occlusion": ("occlusion", _RGB),
    "position": ("position", _RGB),
    "depth": ("position", slice(3, 4)),
    "object_index": ("identity", slice(0, 1)),
    "label": ("identity", slice(1, 2)),
    "material_index": ("identity", slice(1, 2)),
    "shadow_catcher": ("caught", _RGB),
    "mattes": ("labels", slice(0, 1)),
}
MATTE_ENTRIES = 8
_BUFFERS = frozenset(buffer for buffer, _ in PASSES.values())
_PLANES = {"lights": len(_LIGHT_PASSES), "caught": 3}
_FIRST_SAMPLE_ONLY = ("position", "identity")
_NOT_MEASURED = frozenset({"occlusion", "caught"})
_EXPOSED = ("combined", "emission", "environment")
NO_FILM: dict[str, Any] = dict.fromkeys(_BUFFERS) | {"is_transparent": False, "mist": (0, 0, 0)}
"""A `Film` struct that takes nothing."""
_MISSED_DEPTH = 1e10  # As in Cycles.


class Film:
    """The sums of a picture's samples on the device, in a buffer for each group of passes."""

    def __init__(
        self, device: Device, size: tuple[int, int], settings: RenderSettings, *, has_catchers: bool
    ) -> None:
        self.settings, self.sample_count = settings, 0
        self._device, self._size, count = device, size, size[0] * size[1]
        pass_names = {"combined", *settings.passes, *(("albedo", "normal") * settings.denoise)}
        pass_names |= {"depth"} if settings.outline else set()
        pass_names |= {"label"} if "depth" in pass_names else set()
        pass_names |= {"shadow_catcher"} if has_catchers else set()
        buffer_names = {PASSES[name][0] for name in pass_names}
        self.buffers = frozenset(buffer_names)
        self.tallies_each_sample = "labels" in buffer_names
        self._sums = self._sample = {
            name: device.xp.zeros((count, 4 * _PLANES.get(name, 1)), np.float32)
            for name in buffer_names - {"labels"}
        }
        self._latest_labels = self._tallies = None
        if self.tallies_each_sample:
            self._latest_labels = device.xp.zeros(count, np.int32)
            self._tallies = device.xp.zeros((count, MATTE_ENTRIES, 2), np.int32)
        self.labels = Labels.of(())
        """The labels of the scene that gave the first sample."""
        self._noisy: NoisyPixels | None = None

    def adapt(self, least_samples: int) -> None:
        """From now on, clean pixels stop if the settings say so, unless a pass hides its noise."""
        device, size, settings = self._device, self._size, self.settings
        if settings.noise_threshold and not self._sums.keys() & _NOT_MEASURED:
            self._noisy = AboveThreshold(device, size, settings, least_samples, settings.samples)
        elif self._serves_denoiser:
            self._noisy = LeftByDenoiser(device, size, settings)

    @property
    def _serves_denoiser(self) -> bool:
        """Whether samples may go where the denoiser needs them. It does not clean other passes."""
        settings = self.settings
        averaged = {PASSES[name][0] for name in settings.passes} - {"combined", *_FIRST_SAMPLE_ONLY}
        is_wanted = settings.is_adaptive and settings.denoise and not settings.noise_threshold
        is_denoised = not averaged and "caught" not in self.buffers
        return is_wanted and is_denoised and LeftByDenoiser.gains_with(settings.samples)

    @property
    def most_samples(self) -> int:
        """The samples of a pixel that does not stop early."""
        return self._noisy.most if self._noisy else self.settings.samples

    @property
    def samples_done(self) -> int:
        """The progress, in the settings' samples. A few pixels go on beyond those."""
        count, samples = self.sample_count, self.settings.samples
        return samples if count >= self.most_samples else min(count, samples - 1)

    @property
    def wanted_pixels(self) -> Array | None:
        """The pixels that take the next samples; None for all."""
        pixels = self._noisy.pixels if self._noisy else None
        return None if pixels is None or len(pixels) == self._size[0] * self._size[1] else pixels

    @property
    def is_clean(self) -> bool:
        """Whether all pixels have stopped, so that further samples change nothing."""
        return self._noisy is not None and not len(self._noisy.pixels)

    def samples_at_once(self, count: int) -> int:
        """Returns how many of `count` samples may be added before `count_samples` is due."""
        if self.tallies_each_sample:
            return 1
        return min(count, self._noisy.next_check - self.sample_count) if self._noisy else count

    def bind(self, labels: Labels, *, has_retries: bool) -> None:
        """Prepares the film for a tracer.

        With retries, each sample has separate buffers, since some pixels take several tries.
        """
        self.labels = self.labels if self.sample_count else labels
        self._sample = self._sums
        if has_retries:
            self._sample = {name: self._device.xp.zeros_like(a) for name, a in self._sums.items()}

    @property
    def arguments(self) -> dict[str, Any]:
        """The `Film` struct."""
        return {name: self._sample.get(name) for name in _BUFFERS} | {
            "labels": self._latest_labels,
            "is_transparent": self.settings.transparent,
            "mist": self.settings.mist,
        }

    @property
    def catcher_arguments(self) -> dict[str, Any]:
        """The `Film` struct for paths that see only shadow catchers."""
        return self.arguments | dict.fromkeys(_BUFFERS - {"caught"})

    def clear_for_retry(self, pixels: Array | None) -> None:
        for buffer in (*self._sample.values(), self._latest_labels):
            if buffer is not None:
                buffer[slice(None) if pixels is None else pixels] = 0

    def count_samples(self, count: int) -> None:
        """Counts new samples. Call it once all their pixels are done."""
        if self._sample is not self._sums:
            for name, sums in self._sums.items():
                sums += self._sample[name]
        if (labels := self._latest_labels) is not None:
            self._device.launch("tally_labels", len(labels), labels=labels, tallies=self._tallies)
        self.sample_count += count
        is_last = self.sample_count >= self.most_samples
        if self._noisy and self.sample_count == self._noisy.next_check and not is_last:
            self._noisy.check(self._sums)
            if self._sample is not self._sums:
                self.clear_for_retry(None)
            if self.is_clean:
                self.sample_count = self.most_samples

    def _per_sample(self) -> Array:
        """One over the number of samples: for all pixels, or (n, 1)."""
        count = np.float32(max(self.sample_count, 1))
        if self._noisy is None:
            return np.float32(1) / count
        counts = self._noisy.stopped_at.astype(np.float32)
        return np.float32(1) / self._device.xp.where(counts > 0, counts, count)[:, None]

    def read(self, name: str = "combined") -> np.ndarray:
        """Returns a copy of a pass: (height, width, channels) float32, bottom row first.

        An unfinished first sample is returned as it stands, coarse where bricks are missing. A
        label is -1 where nothing was hit.
        """
        return self._downloaded(self.resolve(name))

    def resolve(self, name: str = "combined") -> Array:
        """Returns a pass as `read` does, but on the device."""
        xp, (buffer, channels) = self._device.xp, PASSES[name]
        if name == "diffuse_color" and "lights" in self._sums:  # The light passes' divisor.
            buffer, channels = "lights", slice(8, 11)
        pixels = self._mean(buffer, channels)
        if name in ("depth", "label", "material_index"):
            missed = np.float32(_MISSED_DEPTH if name == "depth" else -1)
            pixels = xp.where(self._mean("identity", slice(3, 4)) == 0, missed, pixels)
        if name == "material_index":
            indices = [0, *(index for _, index in self.labels.materials())]
            return self._device.upload(indices, np.float32)[pixels.astype(np.int64) + 1]
        if name == "mist":
            return xp.clip(1 - pixels, 0, 1)
        if name == "shadow_catcher":
            share, ratio, _ = self._caught()
            return 1 + share * (ratio - 1)
        if name.endswith("direct"):
            first = channels.start // 12 * 12 + 8
            color = self._mean(buffer, slice(first, first + 3))
            return self._ratio(pixels * np.float32(self.settings.exposure), color, 0)
        return self._developed(pixels) if name in _EXPOSED else pixels

    def read_mattes(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns labels and their shares of each pixel, both (height, width, MATTE_ENTRIES)."""
        assert self._tallies is not None
        shares = self._tallies[..., 1].astype(np.float32) * self._per_sample()
        labels, shares = map(self._device.download, (self._tallies[..., 0] - 1, shares))
        return labels.reshape(*self._size[::-1], -1), shares.reshape(*self._size[::-1], -1)

    @property
    def positions(self) -> Array:
        """The (n, 4) hit positions and depths, on the device. They are 0 where nothing was hit."""
        return self._sums["position"]

    def finish(self) -> Array:
        """Resolves the combined pass in place. It needs a sample, and no more can be added."""
        sums = self._sums.pop("combined")
        sums *= self._per_sample()
        return self._developed(sums.reshape(*self._size[::-1], 4))

    def take(self) -> np.ndarray:
        """Returns the result of `finish` on the host."""
        return self._downloaded(self.finish())

    def _downloaded(self, pixels: Array) -> np.ndarray:
        return self._device.download(self._device.xp.ascontiguousarray(pixels))

    def _mean(self, buffer: str, channels: slice) -> Array:
        sums = (self._sums if self.sample_count else self._sample)[buffer]
        scale = np.float32(1) if buffer in _FIRST_SAMPLE_ONLY else self._per_sample()
        return (sums[:, channels] * scale).reshape(*self._size[::-1], -1)

    def _caught(self) -> tuple[Array, Array, Array]:
        """The catchers' share, what the rest does to their light, and the sky behind them."""
        planes = self._mean("caught", slice(0, 12))
        ratio = self._ratio(planes[..., :3], planes[..., 4:7], 1)
        return planes[..., 3:4], ratio, planes[..., 8:11]

    def _developed(self, light: Array) -> Array:
        xp = self._device.xp
        if "caught" in self._sums and light.shape[2] == 4:
            share, ratio, behind = self._caught()
            # With a pass of their own, the shadows are left to the compositor.
            is_apart = "shadow_catcher" in self.settings.passes
            left = 1 if is_apart else xp.minimum(ratio.mean(axis=2, keepdims=True), 1)
            light[..., :3] += behind * left
            light[..., 3:] += share * (1 - left) if self.settings.transparent else share
        if self.settings.exposure != 1:
            light[..., :3] *= np.float32(self.settings.exposure)
        # Added Transparent BSDFs can let more than all light through.
        if self.settings.transparent:
            xp.maximum(light[..., 3:], 0, out=light[..., 3:])
        return light

    def _ratio(self, a: Array, b: Array, otherwise: float) -> Array:
        xp, least = self._device.xp, np.float32(1e-8)
        return xp.where(b > least, a / xp.maximum(b, least), np.float32(otherwise))
