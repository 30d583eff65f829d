"""Launches the samples of one picture, and has the bricks loaded that they need."""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..description.camera import Camera
from ..devices.base import Array, Device
from ..devices.cpu import hosted_on
from ..kernels.source import constant, structs
from ..scene.device_scene import DeviceScene
from ..scene.features import features_of_render
from ..structures.retries import StreamingRetries
from .film import Film
from .settings import DEBUG_VIEWS, RenderSettings

_ALBEDO_ENTRIES, _GLASS_ENTRIES = 2 * 64**2, 2 * 24**3
MOST_SAMPLES_AT_ONCE = 16
_LEAN = constant("WITH_LEAN") | constant("WITH_SMOOTH")
# A level floor then hides at most 1/16^2 of the sky from itself.
_BOUNCE_SPREAD = 1 / 16
_BRICK_PIXELS = 2  # With level of detail, a node of a brickmap stands in up to this width.
_WARMING_STRIDES = (61, 7)  # A few pixels ask for most bricks, at a fraction of the cost.
NO_CACHE: dict[str, Any] = dict.fromkeys((f.name for f in structs()["IrradianceCache"]), 0) | {
    "table": {"records": None, "states": None, "count": None, "size": 0},
    "notes": None,
    "starts": None,
}
_albedo_tables: WeakKeyDictionary[Device, tuple[Array, bool]] = WeakKeyDictionary()


class PathTracer:
    """Adds samples to a film. The image is the same however calls or threads split them."""

    _IS_CACHED = False

    def __init__(
        self, scene: DeviceScene, camera: Camera, settings: RenderSettings, film: Film | None = None
    ) -> None:
        """A `film` that is given has samples of the same shot at another moment."""
        self.settings = settings
        self._scene, self._device = scene, scene.device
        left, bottom, width, height = camera.region
        camera = replace(camera, filter_width=0) if settings.has_hard_pixels else camera
        with hosted_on(scene.device):
            lens = (
                camera
                if scene.meshes.has_proxies
                else scene.clearance.camera(camera, scene.geometry)
            ).arguments
        has_shutter = bool(scene.geometry.motion["segments"] or camera.zoom)
        lens["has_shutter"] = has_shutter = has_shutter or camera.trail is not None
        if camera.trail is not None:
            poses = self._device.upload_records(camera.poses)
            lens["motion"] = {"poses": poses, "segments": len(camera.trail) - 1}
        self._pixel_count = width * height
        self._view: dict[str, Any] = {
            "camera": lens,
            "corner": (left, bottom),
            "width": width,
            "height": height,
            "seed": settings.seed & 0xFFFFFFFF,
        }
        pixel = float(np.abs(lens["pixel_size"]).min())
        base, spread = self._pixel_cone = (pixel, 0) if camera.is_orthographic else (0, pixel)
        has_detail = settings.detail != "off"
        self._detail = {
            "pixel_width": has_detail * (base + spread * camera.clip[0]),
            "pixel_spread": has_detail * spread,
            "bounce_spread": _BOUNCE_SPREAD * (settings.detail == "coarse"),
        }
        # Coarse bricks would swallow the triangles that they stand for.
        has_detail = has_detail and not (scene.meshes.has_proxies and scene.geometry.is_all_bricks)
        pixels = _BRICK_PIXELS * (has_detail or settings.is_draft)
        self._streaming = {
            "eye": lens["position"],
            "width": pixels * base,
            "spread": pixels * spread,
            "prefers_loaded": not has_detail,
        }
        cache = scene.brick_cache
        self.film = film or Film(
            scene.device,
            (width, height),
            settings,
            has_catchers=scene.has_catchers,
        )
        if not film:
            self.film.adapt(self._least_samples())
        self.film.bind(scene.labels, has_retries=not cache.is_complete)
        self._lights = scene.lights
        self._shaders = partial(
            scene.shaders, camera.shader_matrices, uses_palette=not settings.has_hard_pixels
        )
        self._decoration = {"edges": settings.edges, "color_variation": settings.color_variation}
        is_dithered = scene.palette is not None and scene.palette.dither_table is not None
        self._features = scene.features | features_of_render(
            self.film.buffers,
            is_decorated=any([*self._decoration.values(), settings.has_tones, is_dithered]),
            is_cached=self._IS_CACHED,
            has_shutter=has_shutter,
            is_smooth=settings.smooth,
        )
        self._retries = (
            None if cache.is_complete else StreamingRetries(self._device, cache, self._pixel_count)
        )
        self._unfinished: Iterator[int] | None = None
        self.seconds_to_trace = 0.0
        """The time that the last trace of all pixels took."""

    def _least_samples(self) -> int:
        """Returns the samples before any pixel may stop.

        With fewer, a few pixels side by side too often miss the same rare, bright path.
        """
        return min(max(self.settings.samples // 8, 8), 64)

    def add_samples(self, count: int) -> None:
        """Adds samples, and waits for all bricks that they need. A cancel spoils the film."""
        if self._retries is None:
            while count and not self.film.is_clean:
                film, part = self.film, self.film.samples_at_once(count)
                self._trace(film.wanted_pixels, None, self._next_samples(part), film.arguments)
                film.count_samples(part)
                count -= part
            return
        if not self.film.sample_count:
            for stride in _WARMING_STRIDES:
                some = self._device.xp.arange(0, self._pixel_count, stride, dtype=np.int32)
                deque(self._with_retries(some), maxlen=0)
        for _ in range(count):
            self.advance(math.inf, math.inf)

    def advance(self, loads: float, seconds: float) -> None:
        """Works on one more sample until it is done, or has taken this many loads or seconds."""
        if self.film.is_clean:
            return
        if self._retries is None:
            self.add_samples(1)
            return
        self._unfinished = self._unfinished or self._with_retries(self.film.wanted_pixels)
        self._retries.limit, deadline = loads, time.perf_counter() + seconds
        for loaded in self._unfinished:
            self._retries.limit -= loaded
            if self._retries.limit <= 0 or time.perf_counter() > deadline:
                return
        self._unfinished, self._retries.limit = None, math.inf
        self.film.count_samples(1)

    def refine(
        self, seconds_per_step: float, loads_per_step: float | None = None, until: int = 0
    ) -> Iterator[int]:
        """Adds samples up to `until`, or all, and yields the progress after each timed step."""
        count = 1
        while (remaining := (until or self.film.most_samples) - self.film.sample_count) > 0:
            count, start = min(count, remaining), time.perf_counter()
            if self._retries and loads_per_step:
                self.advance(loads_per_step, seconds_per_step)
            else:
                self.add_samples(count)
            affordable = seconds_per_step * count / max(time.perf_counter() - start, 1e-6)
            count = max(1, int(min(affordable, MOST_SAMPLES_AT_ONCE)))
            yield self.film.samples_done

    def _next_samples(self, count: int) -> range:
        return range(self.film.sample_count, self.film.sample_count + count)

    def _with_retries(self, pixels: Array | None) -> Iterator[int]:
        assert self._retries
        return self._retries.run(partial(self._retry, requests=self._retries.requests), pixels)

    def _retry(self, pixels: Array | None, requests: Array | None) -> None:
        self.film.clear_for_retry(pixels)
        self._trace(pixels, requests, self._next_samples(1), self.film.arguments)

    def _trace(
        self, pixels: Array | None, requests: Array | None, samples: range, film: dict[str, Any]
    ) -> None:
        """Traces these samples of some int32 pixels, or of all."""
        start = time.perf_counter()
        count = self._pixel_count if pixels is None else len(pixels)
        view = self._view | {"pixels": pixels, "requests": requests}
        if self.settings.debug_view != "none":
            for sample in samples:
                self._render_debug_view(count, view, sample)
        else:
            step = MOST_SAMPLES_AT_ONCE
            for first in range(0, len(samples), step):
                self._render_paths(count, view, samples[first : first + step], film)
        if pixels is None:
            self.seconds_to_trace = time.perf_counter() - start

    def _cache_arguments(self) -> dict[str, Any]:
        return NO_CACHE

    def _geometry(self) -> dict[str, Any]:
        return self._scene.geometry.arguments(
            **self._streaming, stamp=self._scene.brick_cache.stamp
        )

    def _render_paths(
        self, count: int, view: dict[str, Any], samples: range, film: dict[str, Any], **others: Any
    ) -> None:
        scene, settings = self._scene, self.settings
        arguments: dict[str, Any] = {
            "geometry": self._geometry(),
            "volumes": scene.volumes.arguments(scene.geometry),
            "fog": scene.fog,
            "view": view,
            "shaders": self._shaders(),
            "albedos": albedo_table(self._device, with_glass=bool(self._features & ~_LEAN)),
            **self._lights,
            "cache": self._cache_arguments(),
            "detail": self._detail,
            "decoration": self._decoration,
            "film": film,
            "first_sample": samples.start,
            "sample_count": len(samples),
            "threads_per_item": 1,
            "max_bounces": settings.max_bounces,
            "volume_bounces": settings.volume_bounces,
            "smooth": settings.smooth,
            "has_mesh_gloss": settings.has_mesh_gloss and not settings.smooth,
            "unlit": settings.unlit,
            "has_tones": settings.has_tones,
            "ambient": settings.ambient,
            "occlusion_distance": settings.ao_distance,
            "clamp_indirect": settings.clamp_indirect or 1e29,
            "only_catchers": False,
            **others,
        }
        self._device.trace_paths(self._features, count, arguments)
        if scene.has_catchers:  # The same paths again, to see what the rest has changed.
            arguments["geometry"]["accel"]["instances"] = scene.geometry.catcher_instances
            arguments["volumes"]["tree"] = arguments["volumes"]["tree"] | {"count": 0}
            arguments |= {"film": self.film.catcher_arguments, "only_catchers": True}
            self._device.trace_paths(self._features, count, arguments)

    def _render_debug_view(self, count: int, view: dict[str, Any], sample: int) -> None:
        self._device.launch(
            "render_debug_view",
            count,
            geometry=self._geometry(),
            view=view,
            shaders=self._shaders(),
            detail=self._detail,
            combined=self.film.arguments["combined"],
            sample=sample,
            smooth=self.settings.smooth,
            kind=DEBUG_VIEWS.index(self.settings.debug_view),
        )


def albedo_table(device: Device, *, with_glass: bool = False) -> Array:
    """The closures' albedo tables. Glass's is slow to make, and the plain kernel lacks it."""
    if device not in _albedo_tables or with_glass > _albedo_tables[device][1]:
        table = device.xp.empty(2 * _ALBEDO_ENTRIES + _GLASS_ENTRIES * with_glass, np.float32)
        device.launch("tabulate_albedo", _ALBEDO_ENTRIES, table=table)
        if with_glass:
            of_glass = table[2 * _ALBEDO_ENTRIES :]
            device.launch("tabulate_glass_albedo", _GLASS_ENTRIES, table=of_glass)
        _albedo_tables[device] = table.view(np.uint64), with_glass
    return _albedo_tables[device][0]
