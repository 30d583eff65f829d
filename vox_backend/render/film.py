"""Accumulates samples of a scene, and hands out the passes."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..devices.base import Array, Device
from ..scene.voxel_scene import VoxelScene
from ..structures.retries import StreamingRetries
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
_BRICK_PIXELS = 2  # With level of detail, a node of a brickmap stands in up to this width.
_WARMING_STRIDES = (61, 7)  # A few pixels ask for most bricks, at a fraction of the cost.
DEBUG_VIEWS = ("none", "normals", "level", "steps")
"""In the order of their numbers in kernels/render/debug_view.h."""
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
    is_draft: bool = False
    """Bricks that look small are not waited for, so the image depends on what is loaded."""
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
        self._device.expect_new_rays()
        left, bottom, width, height = camera.region
        lens = camera.arguments
        self._pixel_count = width * height
        self._view = {
            "camera": lens,
            "corner": (left, bottom),
            "width": width,
            "height": height,
            "seed": settings.seed & 0xFFFFFFFF,
        }
        pixel = float(np.abs(lens["pixel_size"]).min())
        base, spread = (pixel, 0) if lens["is_orthographic"] else (0, pixel)
        has_detail = settings.detail != "off"
        self._detail = {
            "pixel_width": has_detail * (base + spread * camera.clip[0]),
            "pixel_spread": has_detail * spread,
            "bounce_spread": _BOUNCE_SPREAD * (settings.detail == "coarse"),
        }
        # Coarse bricks would swallow the triangles that they stand for.
        has_detail = has_detail and not (
            scene.mesh_view and scene.geometry and scene.geometry.is_all_bricks
        )
        pixels = _BRICK_PIXELS * (has_detail or settings.is_draft)
        self._streaming = {
            "eye": lens["position"],
            "width": pixels * base,
            "spread": pixels * spread,
            "prefers_loaded": not has_detail,
        }
        count, cache = self._pixel_count, scene.brick_cache
        self._mesh_hits = scene.mesh_view.new_buffers(count) if scene.mesh_view else None
        self._sums = self._new_buffers()
        # With bricks, a sample is made apart, since some of its pixels take several tries.
        self._sample = self._new_buffers() if cache else self._sums
        self._retries = StreamingRetries(self._device, cache, count) if cache else None
        self._unfinished: Iterator[int] | None = None
        self.seconds_to_trace = 0.0
        """For the last sample or samples of all pixels."""

    def _new_buffers(self) -> dict[str, Array]:
        settings = self.settings
        wanted = {"combined", *settings.passes, *(("albedo", "normal") * settings.denoise)}
        needed = {PASSES[name][0] for name in wanted} | (
            {"identity"} if "depth" in wanted else set()
        )
        return {name: self._device.xp.zeros((self._pixel_count, 4), np.float32) for name in needed}

    def add_samples(self, count: int) -> None:
        """It waits for all bricks that they need. If it is cancelled, the film is spoilt."""
        if self._retries is None:
            self._trace(None, count)
            self.sample_count += count
            return
        if not self.sample_count and not self._scene.brick_cache.is_complete:
            for stride in _WARMING_STRIDES:
                deque(self._retries.run(self._retry, stride), maxlen=0)
        for _ in range(count):
            self.advance(math.inf, math.inf)

    def advance(self, loads: float, seconds: float) -> None:
        """Works on one more sample until it is done, or has taken this many loads or seconds."""
        if self._retries is None:
            self.add_samples(1)
            return
        self._unfinished = self._unfinished or self._retries.run(self._retry)
        self._retries.limit, deadline = loads, time.perf_counter() + seconds
        for loaded in self._unfinished:
            self._retries.limit -= loaded
            if self._retries.limit <= 0 or time.perf_counter() > deadline:
                return
        for name, sums in self._sums.items():
            sums += self._sample[name]
        self._unfinished, self._retries.limit = None, math.inf
        self.sample_count += 1

    def refine(self, seconds_per_step: float, loads_per_step: float | None = None) -> Iterator[int]:
        """Adds samples until all are done, and yields their count about this often."""
        count = 1
        while remaining := self.settings.samples - self.sample_count:
            count, start = min(count, remaining), time.perf_counter()
            if self._retries and loads_per_step:
                self.advance(loads_per_step, seconds_per_step)
            else:
                self.add_samples(count)
            affordable = seconds_per_step * count / max(time.perf_counter() - start, 1e-6)
            count = max(1, int(min(affordable, _MOST_SAMPLES_AT_ONCE)))
            yield self.sample_count

    def _retry(self, pixels: Array | None) -> None:
        for buffer in self._sample.values():
            buffer[slice(None) if pixels is None else pixels] = 0
        self._trace(pixels, 1)

    def _trace(self, pixels: Array | None, sample_count: int) -> None:
        """The next samples, of some int32 pixels or of all."""
        scene, start = self._scene, time.perf_counter()
        count = self._pixel_count if pixels is None else len(pixels)
        requests = self._retries.requests if self._retries else None
        view = self._view | {"pixels": pixels, "requests": requests}
        samples = range(self.sample_count, self.sample_count + sample_count)
        if self.settings.debug_view != "none":
            for sample in samples:
                self._render_debug_view(count, view, sample)
        elif scene.mesh_view and self._mesh_hits:
            for sample in samples:
                shot = {"geometry": self._geometry(), "view": view, "sample": sample}
                with scene.mesh_view.hits(self._mesh_hits, count, **shot):
                    self._render_paths(count, view, sample, 1)
        else:
            step = self._device.samples_per_launch
            for first in samples[::step]:
                self._render_paths(count, view, first, min(step, samples.stop - first))
        self._device.synchronize()
        if pixels is None:
            self.seconds_to_trace = time.perf_counter() - start

    def _geometry(self) -> dict[str, Any]:
        assert self._scene.geometry is not None
        return self._scene.geometry.arguments(
            self._scene.palette.table, **self._streaming, stamp=self._scene.brick_cache.stamp
        )

    def _render_paths(
        self, count: int, view: dict[str, Any], first: int, sample_count: int
    ) -> None:
        scene, settings, mesh_hits = self._scene, self.settings, self._mesh_hits or {}
        assert scene.geometry is not None
        geometry, film = (
            self._geometry(),
            {name: self._sample.get(name) for name, _ in PASSES.values()},
        )
        self._device.launch(
            "render_paths",
            count,
            geometry=geometry,
            volumes=scene.volumes.arguments(scene.geometry),
            view=view,
            materials=scene.pool.materials,
            srgb=self._device.srgb,
            albedos=_albedo_table(self._device),
            local=scene.lighting.local,
            sky=scene.lighting.sky,
            detail=self._detail,
            film=film | {"is_transparent": settings.transparent},
            mesh_hits=mesh_hits.get("hits"),
            mesh_attributes=mesh_hits.get("attributes"),
            without_meshes=scene.geometry.objects_alone(geometry),
            first_sample=first,
            sample_count=sample_count,
            max_bounces=settings.max_bounces,
            smooth=settings.smooth,
            unlit=settings.unlit,
            ambient=settings.ambient,
            occlusion_distance=settings.ao_distance,
            clamp_indirect=settings.clamp_indirect or 1e29,
        )

    def _render_debug_view(self, count: int, view: dict[str, Any], sample: int) -> None:
        self._device.launch(
            "render_debug_view",
            count,
            geometry=self._geometry(),
            view=view,
            srgb=self._device.srgb,
            detail=self._detail,
            combined=self._sample["combined"],
            sample=sample,
            smooth=self.settings.smooth,
            kind=DEBUG_VIEWS.index(self.settings.debug_view),
        )

    def read(self, name: str = "combined") -> np.ndarray:
        """(height, width, channels) float32, bottom row first, in memory of its own.

        Before the first sample is done, it is that one, coarse where bricks are missing.
        """
        buffer, channels = PASSES[name]
        scale = 1 if buffer in _FIRST_SAMPLE_ONLY else 1 / max(self.sample_count, 1)
        pixels = self._download(buffer, channels, scale)
        if name == "depth":
            pixels[self._download("identity", slice(3, 4), 1) == 0] = _MISSED_DEPTH
        return pixels

    def take(self) -> np.ndarray:
        """`read()` without its copy, once there is a sample. No more can then be added."""
        sums = self._sums.pop("combined")
        sums *= np.float32(1 / self.sample_count)
        return self._device.download(sums).reshape(self.camera.region[3], -1, 4)

    def _download(self, buffer: str, channels: slice, scale: float) -> np.ndarray:
        sums = (self._sums if self.sample_count else self._sample)[buffer]
        pixels = np.ascontiguousarray(self._device.download(sums[:, channels] * np.float32(scale)))
        return pixels.reshape(self.camera.region[3], self.camera.region[2], -1)


def _albedo_table(device: Device) -> Array:
    if device not in _albedo_tables:
        table = device.xp.empty(2 * _ALBEDO_ENTRIES, np.float32)
        device.launch("tabulate_albedo", _ALBEDO_ENTRIES, table=table)
        _albedo_tables[device] = table.view(np.uint64)
    return _albedo_tables[device]
