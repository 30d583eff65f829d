"""Accumulates samples of a scene, and hands out the passes."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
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
    "ambient_occlusion": ("occlusion", slice(0, 3)),
    "position": ("position", slice(0, 3)),
    "depth": ("position", slice(3, 4)),
    "object_index": ("identity", slice(0, 1)),
}
_FIRST_SAMPLE_ONLY = ("position", "identity")
_MISSED_DEPTH = 1e10  # As in Cycles.
_ALBEDO_ENTRIES = 64 * 64
_MOST_SAMPLES_AT_ONCE = 16
# A level floor then hides at most 1/16^2 of the sky from itself.
_BOUNCE_SPREAD = 1 / 16
DEBUG_VIEWS = ("none", "normals", "level", "steps")
"""In the order of their numbers in kernels/debug_view.h."""
_albedo_tables: WeakKeyDictionary[Device, Array] = WeakKeyDictionary()


@dataclass(frozen=True)
class RenderSettings:
    samples: int = 16
    max_bounces: int = 8
    seed: int = 0
    smooth: bool = False
    unlit: bool = False
    ambient: bool = False
    """Direct light and ambient occlusion, in place of diffuse bounces."""
    ao_distance: float = 1.0
    """Over which occlusion falls to 1/e; 0 for no falloff."""
    detail: str = "off"
    """Level of detail: "off", "pixel", or "coarse" for coarser secondary rays too."""
    debug_view: str = "none"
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
        left, bottom, width, height = camera.region
        lens = camera.arguments
        self._pixel_count = width * height
        self._view = {
            "camera": lens,
            "corner": (left, bottom),
            "width": width,
            "seed": settings.seed & 0xFFFFFFFF,
        }
        pixel = float(np.abs(lens["pixel_size"]).min()) * (settings.detail != "off")
        self._detail = {
            "pixel_width": pixel if lens["is_orthographic"] else pixel * camera.clip[0],
            "pixel_spread": 0 if lens["is_orthographic"] else pixel,
            "bounce_spread": _BOUNCE_SPREAD * (settings.detail == "coarse"),
        }
        self._mesh_hits = scene.mesh_view.new_buffers(width * height) if scene.mesh_view else None
        wanted = {"combined", *settings.passes, *(("albedo", "normal") * settings.denoise)}
        needed = {PASSES[name][0] for name in wanted} | (
            {"identity"} if "depth" in wanted else set()
        )
        self._buffers = {
            name: self._device.xp.zeros((height, width, 4), np.float32) if name in needed else None
            for name, _ in PASSES.values()
        }

    def add_samples(self, count: int) -> None:
        """If this is cancelled, the film is spoilt."""
        samples, mesh_view = (
            range(self.sample_count, self.sample_count + count),
            self._scene.mesh_view,
        )
        if self.settings.debug_view != "none":
            for sample in samples:
                self._render_debug_view(sample)
        elif mesh_view and self._mesh_hits:
            for sample in samples:
                with mesh_view.hits(self._mesh_hits, **self._shot, sample=sample):
                    self._render_paths(sample, 1)
        else:
            self._render_paths(samples.start, count)
        self._device.synchronize()
        self.sample_count += count

    @property
    def _shot(self) -> dict[str, Any]:
        assert self._scene.geometry is not None
        return {"geometry": self._scene.geometry.arguments, "view": self._view}

    def _render_paths(self, first_sample: int, count: int) -> None:
        scene, settings, mesh_hits = self._scene, self.settings, self._mesh_hits or {}
        self._device.launch(
            "render_paths",
            self._pixel_count,
            **self._shot,
            materials=scene.pool.materials,
            srgb=self._device.srgb,
            albedos=_albedo_table(self._device),
            local=scene.lighting.local,
            sky=scene.lighting.sky,
            detail=self._detail,
            film=self._buffers | {"is_transparent": settings.transparent},
            mesh_hits=mesh_hits.get("hits"),
            mesh_attributes=mesh_hits.get("attributes"),
            first_sample=first_sample,
            sample_count=count,
            max_bounces=settings.max_bounces,
            smooth=settings.smooth,
            unlit=settings.unlit,
            ambient=settings.ambient,
            occlusion_distance=settings.ao_distance,
            clamp_indirect=settings.clamp_indirect or 1e29,
        )

    def _render_debug_view(self, sample: int) -> None:
        self._device.launch(
            "render_debug_view",
            self._pixel_count,
            **self._shot,
            srgb=self._device.srgb,
            detail=self._detail,
            combined=self._buffers["combined"],
            sample=sample,
            smooth=self.settings.smooth,
            kind=DEBUG_VIEWS.index(self.settings.debug_view),
        )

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
