"""Sums of samples for each pixel, and the passes that they give."""

import numpy as np

from ..devices.base import Array, Device
from .settings import RenderSettings

# Each pass: the film's buffer, and the channels of it.
PASSES = {
    "combined": ("combined", slice(0, 4)),
    "albedo": ("albedo", slice(0, 3)),
    "normal": ("normal", slice(0, 3)),
    "diffuse_color": ("diffuse", slice(0, 3)),
    "emission": ("emission", slice(0, 3)),
    "ambient_occlusion": ("occlusion", slice(0, 3)),
    "position": ("position", slice(0, 3)),
    "depth": ("position", slice(3, 4)),
    "object_index": ("identity", slice(0, 1)),
}
_FIRST_SAMPLE_ONLY = ("position", "identity")
_MISSED_DEPTH = 1e10  # As in Cycles.


class Film:
    def __init__(
        self, device: Device, size: tuple[int, int], settings: RenderSettings, *, has_retries: bool
    ) -> None:
        """With retries, a sample is made apart, since some of its pixels take several tries."""
        self.settings, self.sample_count = settings, 0
        self._device, self._size = device, size
        self._sums = self._new_buffers()
        self._sample = self._new_buffers() if has_retries else self._sums

    def _new_buffers(self) -> dict[str, Array]:
        wanted = {
            "combined",
            *self.settings.passes,
            *(("albedo", "normal") * self.settings.denoise),
        }
        needed = {PASSES[name][0] for name in wanted} | (
            {"identity"} if "depth" in wanted else set()
        )
        shape = self._size[0] * self._size[1], 4
        return {name: self._device.xp.zeros(shape, np.float32) for name in needed}

    @property
    def arguments(self) -> dict[str, Array]:
        """The `Film` struct."""
        buffers = {name: self._sample.get(name) for name, _ in PASSES.values()}
        return buffers | {"is_transparent": self.settings.transparent}

    def clear_for_retry(self, pixels: Array | None) -> None:
        for buffer in self._sample.values():
            buffer[slice(None) if pixels is None else pixels] = 0

    def count_samples(self, count: int) -> None:
        """Once all their pixels are done."""
        if self._sample is not self._sums:
            for name, sums in self._sums.items():
                sums += self._sample[name]
        self.sample_count += count

    def read(self, name: str = "combined") -> np.ndarray:
        """(height, width, channels) float32, bottom row first, in memory of its own.

        Before the first sample is done, it is that one, coarse where bricks are missing.
        """
        buffer, channels = PASSES[name]
        scale = 1 if buffer in _FIRST_SAMPLE_ONLY else 1 / max(self.sample_count, 1)
        pixels = self._download(buffer, channels, scale)
        if name == "depth":
            pixels[self._download("identity", slice(3, 4), 1) == 0] = _MISSED_DEPTH
        return self._developed(pixels) if name in ("combined", "emission") else pixels

    def take(self) -> np.ndarray:
        """`read()` without its copy, once there is a sample. No more can then be added."""
        sums = self._sums.pop("combined")
        sums *= np.float32(1 / self.sample_count)
        return self._developed(self._device.download(sums).reshape(*self._size[::-1], 4))

    def _download(self, buffer: str, channels: slice, scale: float) -> np.ndarray:
        sums = (self._sums if self.sample_count else self._sample)[buffer]
        pixels = np.ascontiguousarray(self._device.download(sums[:, channels] * np.float32(scale)))
        return pixels.reshape(*self._size[::-1], -1)

    def _developed(self, light: np.ndarray) -> np.ndarray:
        if self.settings.exposure != 1:
            light[..., :3] *= np.float32(self.settings.exposure)
        if (
            self.settings.transparent
        ):  # Added Transparent BSDFs can let more than all light through.
            np.maximum(light[..., 3:], 0, out=light[..., 3:])
        return light
