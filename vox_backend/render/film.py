"""Accumulates samples of a scene, and hands out the passes."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..devices.base import Array, Device
from ..scene.voxel_scene import VoxelScene
from .camera import Camera

# Each pass: the film's buffer, and the channels of it.
PASSES = {
    "combined": ("combined", slice(0, 4)),
    "albedo": ("albedo", slice(0, 3)),
    "normal": ("normal", slice(0, 3)),
    "diffuse_color": ("diffuse", slice(0, 3)),
    "emission": ("emission", slice(0, 3)),
    "position": ("position", slice(0, 3)),
    "depth": ("position", slice(3, 4)),
    "object_index": ("identity", slice(0, 1)),
}
_FIRST_SAMPLE_ONLY = ("position", "identity")
_MISSED_DEPTH = 1e10  # As in Cycles.
_ALBEDO_ENTRIES = 64 * 64
_MOST_SAMPLES_AT_ONCE = 16
_albedo_tables: WeakKeyDictionary[Device, Array] = WeakKeyDictionary()


@dataclass(frozen=True)
class RenderSettings:
    samples: int = 16
    max_bounces: int = 8
    seed: int = 0
    smooth: bool = False
    unlit: bool = False
    transparent: bool = False
    clamp_indirect: float = 10.0
    """0 for no limit."""
    denoise: bool = False
    passes: frozenset[str] = frozenset()


class Film:
    """The image after n samples is the same however they were split into calls or threads."""

    def __init__(self, scene: VoxelScene, camera: Camera, settings: RenderSettings) -> None:
        self.camera, self.settings, self.sample_count = camera, settings, 0
        self._scene, self._device = scene, scene.device
        self._camera_arguments = camera.arguments
        wanted = {"combined", *settings.passes, *(("albedo", "normal") * settings.denoise)}
        needed = {PASSES[name][0] for name in wanted} | (
            {"identity"} if "depth" in wanted else set()
        )
        shape = (camera.region[3], camera.region[2], 4)
        self._buffers = {
            name: self._device.xp.zeros(shape, np.float32) if name in needed else None
            for name, _ in PASSES.values()
        }

    def add_samples(self, count: int) -> None:
        """If this is cancelled, the film is spoilt."""
        scene, settings = self._scene, self.settings
        assert scene.geometry is not None
        left, bottom, width, height = self.camera.region
        layout = {"corner": (left, bottom), "width": width, "is_transparent": settings.transparent}
        self._device.launch(
            "render_paths",
            width * height,
            geometry=scene.geometry.arguments,
            materials=scene.pool.materials,
            srgb=self._device.srgb,
            albedos=_albedo_table(self._device),
            local=scene.lighting.local,
            sky=scene.lighting.sky,
            camera=self._camera_arguments,
            film=self._buffers | layout,
            seed=settings.seed & 0xFFFFFFFF,
            first_sample=self.sample_count,
            sample_count=count,
            max_bounces=settings.max_bounces,
            smooth=settings.smooth,
            unlit=settings.unlit,
            clamp_indirect=settings.clamp_indirect or 1e29,
        )
        self._device.synchronize()
        self.sample_count += count

    def refine(self, seconds_per_step: float) -> Iterator[int]:
        """Adds samples until all are done, and yields their count about this often."""
        count = 1
        while remaining := self.settings.samples - self.sample_count:
            count, start = min(count, remaining), time.perf_counter()
            self.add_samples(count)
            affordable = seconds_per_step * count / max(time.perf_counter() - start, 1e-6)
            count = max(1, min(int(affordable), _MOST_SAMPLES_AT_ONCE))
            yield self.sample_count

    def read(self, name: str = "combined") -> np.ndarray:
        """(height, width, channels) float32, bottom row first, in memory of its own."""
        buffer, channels = PASSES[name]
        scale = 1 if buffer in _FIRST_SAMPLE_ONLY else 1 / max(self.sample_count, 1)
        pixels = self._download(buffer, channels, scale)
        if name == "depth":
            pixels[self._download("identity", slice(3, 4), 1) == 0] = _MISSED_DEPTH
        return pixels

    def _download(self, buffer: str, channels: slice, scale: float) -> np.ndarray:
        sums: Array = self._buffers[buffer]
        return np.ascontiguousarray(self._device.download(sums[..., channels] * np.float32(scale)))


def _albedo_table(device: Device) -> Array:
    if device not in _albedo_tables:
        table = device.xp.empty(2 * _ALBEDO_ENTRIES, np.float32)
        device.launch("tabulate_albedo", _ALBEDO_ENTRIES, table=table)
        _albedo_tables[device] = table.view(np.uint64)
    return _albedo_tables[device]
