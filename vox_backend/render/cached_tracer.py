"""Traces a picture whose indirect irradiance comes from a cache, and fills that cache."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.progress import report
from ..description.camera import Camera
from ..devices.base import Array
from ..kernels.source import enum
from ..scene.device_scene import DeviceScene
from ..structures.retries import StreamingRetries
from .film import NO_FILM, Film
from .irradiance_cache import Effort, IrradianceCache
from .path_tracer import MOST_SAMPLES_AT_ONCE, NO_CACHE, PathTracer
from .settings import RenderSettings

_RECORDS_ACROSS, _LEAST_RECORD_PIXELS, _LEAST_VOXEL_PIXELS, _COARSE_WIDTH = 320, 3, 2, 12
_RAYS_PER_RECORD_SAMPLE, _MOST_RAYS_PER_PIXEL_SAMPLE, _CHEAP_RAYS = 8, 0.25, 100_000
_MOST_SAMPLES = 256  # With more, the cache gets no more rays.
_MOST_PIXELS_FOR_REGIONS = 1 << 21
_ROUNDS = (0.04, 0.12, 0.3, 0.6, 1)
"""The share of its rays that the cache has after each round of gathering."""
_RAYS_PER_PIXEL_IN_MOTION, _RAYS_PER_RECORD_IN_MOTION = 0.06, 96


def can_cache(scene: DeviceScene, settings: RenderSettings) -> bool:
    """Whether a cache may be used. Catchers, linked emission and light passes need whole paths."""
    is_plain = settings.unlit or settings.ambient or settings.debug_view != "none"
    has_light_passes = any(name.endswith("direct") for name in settings.passes)
    return not (is_plain or has_light_passes or scene.has_catchers or scene.has_linked_emission)


def tracer_for(
    scene: DeviceScene, camera: Camera, settings: RenderSettings, film: Film | None = None
) -> PathTracer:
    if settings.is_cached and can_cache(scene, settings):
        return CachedTracer(scene, camera, settings, film)
    return PathTracer(scene, camera, settings, film)


class CachedTracer(PathTracer):
    """A tracer with an irradiance cache. Light carries over only in a cache that is passed in."""

    _IS_CACHED = True

    def __init__(
        self,
        scene: DeviceScene,
        camera: Camera,
        settings: RenderSettings,
        film: Film | None = None,
        cache: IrradianceCache | None = None,
        reduction: int = 1,
    ) -> None:
        """Records are sized for the whole `camera`, though the picture may be reduced."""
        super().__init__(scene, camera.reduced(reduction), settings, film)
        self._cache, self._is_filled = cache or IrradianceCache(scene.device), False
        self._whole_frame = replace(camera, border=None) if camera.border and not cache else None
        if self._cache.is_empty:
            self._cache.clear(
                camera.region[2] * camera.region[3], settings.seed + self.film.sample_count
            )
        self._lights = scene.cached_lights
        self._record_pixels = max(_LEAST_RECORD_PIXELS, max(camera.size) / _RECORDS_ACROSS)
        width, spread = (part / reduction for part in self._pixel_cone)
        eye, size = self._view["camera"]["position"], scene.voxel_size
        self._sizes = {"eye": eye, "pixel_width": width, "pixel_spread": spread, "cell_size": size}
        self._notes: Array | None = None
        self._use = "TRACE_MISSING"

    def _least_samples(self) -> int:
        """Returns the samples before any pixel may stop.

        More are needed where a sample only by chance scatters in a volume, mirrors an emitter or
        picks the right lamp.
        """
        scene, settings = self._scene, self.settings
        has_media = scene.fog["exists"] or scene.volumes.has_collisions
        has_emission = scene.lights["local"]["emitters"] is not None
        if has_media or has_emission or len(scene.lights["local"]["lights"]) > 1 or settings.passes:
            return super()._least_samples()
        return min(-(-settings.samples // 32), 16)

    def _cache_arguments(self) -> dict[str, Any]:
        if self._has_given_up:
            return NO_CACHE
        record = self._record_pixels * self._cache.coarseness
        return (
            NO_CACHE
            | self._sizes
            | {
                "table": self._cache.table,
                "notes": self._notes,
                "use": enum("CacheUse")[self._use],
                "record_pixels": record,
                "voxel_pixels": _LEAST_VOXEL_PIXELS * self._cache.coarseness,
                "coarse_pixels": _COARSE_WIDTH * record,
            }
        )

    def refine(
        self, seconds_per_step: float, loads_per_step: float | None = None, until: int = 0
    ) -> Iterator[int]:
        if not self._is_filled:
            self.fill((until or self.settings.samples) - self.film.sample_count)
        return super().refine(seconds_per_step, loads_per_step, until)

    def fill(self, samples: int) -> None:
        """Gathers into an empty cache as much light as suits that many samples of each pixel."""
        if self._whole_frame:
            self._fill_whole_frame(self._whole_frame, samples)
            return
        self._note_view(None, 0)
        while self._cache.is_full:
            if not self._cache.start_larger():
                self._trace_whole_paths()
                return
            self._note_view(None, 0)
        self._gather_rounds(samples, _ROUNDS)

    def _fill_whole_frame(self, camera: Camera, samples: int) -> None:
        """Fills the cache for the whole frame, so that its regions join without seams."""
        self._cache = IrradianceCache(self._device)
        seed = self.settings.seed + self.film.sample_count
        settings = replace(self.settings, passes=frozenset(), seed=seed, denoise=False)
        reduction = math.ceil((math.prod(camera.size) / _MOST_PIXELS_FOR_REGIONS) ** 0.5)
        whole = CachedTracer(self._scene, camera, settings, cache=self._cache, reduction=reduction)
        whole.fill(samples)
        self._is_filled = True
        if whole._has_given_up:
            self._trace_whole_paths()

    @property
    def _has_given_up(self) -> bool:
        """Whether whole paths are traced, with no use of the cache."""
        return self._lights is self._scene.lights

    def _trace_whole_paths(self) -> None:
        """Gives up the cache, for a view of more faces than fit, as instances' grids can have."""
        self._lights, self._is_filled = self._scene.lights, True

    def top_up(self, samples: int) -> None:
        """Does what `fill` does, for a cache that already has some light."""
        self._cache.make_room()
        self._note_view(self._every_fourth_pixel(0), 0)
        self._gather_rounds(samples, (1,))

    def _gather_rounds(self, samples: int, rounds: tuple[float, ...]) -> None:
        cache = self._cache
        goal = min(samples, _MOST_SAMPLES) * min(
            _RAYS_PER_RECORD_SAMPLE * cache.record_count,
            _MOST_RAYS_PER_PIXEL_SAMPLE * self._pixel_count + _CHEAP_RAYS,
        )
        size = 16 if goal > 128 * cache.record_count else 8
        for number, share in enumerate(rounds):
            report("Gathering light", share)
            if number:  # This finds the faces that few pixels show, and other spots on the rest.
                self._note_view(self._every_fourth_pixel(number), number)
            cache.make_room()
            effort = Effort(goal * share, goal, size)
            cache.refine_coarse_records(self._gather, effort, **self._grids)
            cache.refine_records(self._gather, effort, **self._grids)
        self._is_filled = True

    def show_at_once(self) -> None:
        """Adds the first sample of a moving view. Only newly visible faces wait for rays."""
        cache, xp = self._cache, self._device.xp
        cache.make_room()
        notes = self._noting(self._pixel_count, None, "SKIP_MISSING", self._retry)
        waiting = xp.flatnonzero(notes[:, 0] < 0).astype(np.int32)
        goal = _RAYS_PER_RECORD_IN_MOTION * cache.record_count
        effort = Effort(goal, _RAYS_PER_PIXEL_IN_MOTION * self._pixel_count, 4, 2)
        cache.refine_records(self._gather, effort, **self._grids)
        # Those rays have listed the coarse records, which the next frame's rays will read.
        cache.refine_coarse_records(self._gather, effort, **self._grids)
        if len(waiting):
            self._complete(self._pixel_count, waiting, self._retry)
        self.film.count_samples(1)

    def _every_fourth_pixel(self, number: int) -> Array:
        xp, width, height = self._device.xp, self._view["width"], self._view["height"]
        rows = xp.arange(number >> 1 & 1, height, 2, dtype=np.int32) * np.int32(width)
        return (rows[:, None] + xp.arange(number & 1, width, 2, dtype=np.int32)).ravel()

    def _note_view(self, pixels: Array | None, sample: int) -> None:
        def trace(subset: Array | None, requests: Array | None) -> None:
            self._trace(subset, requests, range(sample, sample + 1), NO_FILM)

        self._noting(self._pixel_count, pixels, "ONLY_NOTE", trace)

    @property
    def _grids(self) -> dict[str, Any]:
        instances = self._geometry()["accel"]["instances"]
        return {"instances": instances, "cell_size": self._scene.voxel_size}

    def _gather(self, starts: Array, rays: int) -> Array:
        device = self._device
        threads = rays if device.shares_items else 1
        sums = device.xp.zeros((len(starts), threads, 4), np.float32)

        def trace(items: Array | None, requests: Array | None) -> None:
            if requests is not None:
                sums[slice(None) if items is None else items] = 0
            count = threads * len(starts if items is None else items)
            view, film = self._view | {"pixels": items, "requests": requests}, {"combined": sums}
            overrides = {
                "cache": self._cache_arguments() | {"starts": starts},
                "threads_per_item": threads,
            }
            for first in range(0, rays, step := threads * MOST_SAMPLES_AT_ONCE):
                samples = range(first, min(first + step, rays))
                self._render_paths(count, view, samples, NO_FILM | film, **overrides)

        self._noting(len(starts), None, "TRACE_MISSING", trace)
        return sums

    def _noting(
        self, count: int, items: Array | None, use: str, trace: Callable[..., None]
    ) -> Array:
        """Traces `items`, or all `count`, and lists the cache records that their paths ask for."""
        self._notes = notes = self._device.xp.zeros((count, 2), np.int32)
        self._use = use
        try:
            self._complete(count, items, trace)
        finally:
            self._notes, self._use = None, "TRACE_MISSING"
            self._cache.tally(notes)
        return notes

    def _complete(self, count: int, items: Array | None, trace: Callable[..., None]) -> None:
        """Traces the items, and retries them until all bricks that they need are loaded."""
        if not self._scene.brick_cache:
            trace(items, None)
            return
        retries = StreamingRetries(self._device, self._scene.brick_cache, count)

        def attempt(subset: Array | None) -> None:
            if self._notes is not None:
                self._notes[slice(None) if subset is None else subset] = 0
            trace(subset, retries.requests)

        deque(retries.run(attempt, items=items), maxlen=0)
