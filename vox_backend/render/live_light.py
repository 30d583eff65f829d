"""A light cache that lasts while a view moves and its scene changes."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..description.camera import Camera
from ..description.scene import Body, Scene, VoxelObject
from ..devices.base import Device
from ..geometry import enclosing_box
from ..scene.device_scene import DeviceScene
from .cached_tracer import CachedTracer
from .light_cache import LightCache
from .settings import RenderSettings

_NOWHERE, _EVERYWHERE = np.empty((0, 2, 3)), np.array([[[-np.inf] * 3, [np.inf] * 3]])
_MOST_BOXES = 64
_REACH = 0.25
"""Light changes most this far round an edited thing, in lengths of it."""
_KEPT_IN_MOTION, _KEPT_AT_REST = 0.95, 0.3
_QUICK_SAMPLES, _MOST_SAMPLES = 4, 256


class LiveLight:
    """For one voxel size and one set of render settings."""

    def __init__(self, device: Device, scene: Scene) -> None:
        self._cache, self._scene, self._is_stale = LightCache(device), scene, False

    def follow(self, scene: Scene) -> None:
        """Before each new view, and once its voxels are built."""
        is_edited = scene is not self._scene
        self._cache.begin_view(keeps_patches=not is_edited)
        if is_edited:
            self._cache.age(_edited_boxes(self._scene, scene), _KEPT_IN_MOTION)
            self._scene, self._is_stale = scene, True

    def glance(
        self, scene: DeviceScene, camera: Camera, settings: RenderSettings, reduction: int
    ) -> tuple[np.ndarray, float]:
        """One sample, with few new rays, and the part of its time that goes with its size."""
        own = replace(settings, denoise=False, noise_threshold=0)
        tracer = CachedTracer(scene, camera, own, cache=self._cache, reduction=reduction)
        tracer.show_at_once()
        return tracer.film.take(), tracer.seconds_to_trace

    def settle(
        self, scene: DeviceScene, camera: Camera, settings: RenderSettings
    ) -> Iterator[np.ndarray]:
        """Yields better pictures of a view at rest, while new rays replace those before an edit.

        It is more thorough if the cache is to give the final picture too.
        """
        own = replace(settings, samples=_QUICK_SAMPLES, denoise=False, noise_threshold=0.01)
        new_tracer = partial(CachedTracer, scene, camera, own, cache=self._cache)
        for _ in range(3 if self._is_stale and settings.is_cached else 1):
            if self._is_stale:
                self._cache.age(_NOWHERE, _KEPT_AT_REST)
            tracer = new_tracer()
            tracer.top_up(_QUICK_SAMPLES)
            deque(tracer.refine(np.inf), maxlen=0)
            yield tracer.film.take()
        self._is_stale = False

    def final_tracer(
        self, scene: DeviceScene, camera: Camera, settings: RenderSettings
    ) -> CachedTracer:
        tracer = CachedTracer(scene, camera, settings, cache=self._cache)
        tracer.top_up(min(settings.samples, _MOST_SAMPLES), (0.5, 1))
        return tracer


def _lights_of(scene: Scene) -> tuple[object, ...]:
    lamps = [lamp.digest for lamp in scene.lamps]
    return lamps, scene.sky.digest, scene.fog and scene.fog.digest, scene.sky_visibility


def _look_of(item: Body | VoxelObject) -> bytes:
    """Not a voxel object's voxels: a dab changes few of them, and new faces have no light yet."""
    return item.digest if isinstance(item, Body) else item.matrices.tobytes()


def _edited_boxes(before: Scene, after: Scene) -> np.ndarray:
    """(n, 2, 3)."""
    if _lights_of(before) != _lights_of(after):
        return _EVERYWHERE
    old, new = ({_look_of(item): item for item in scene.surfaces} for scene in (before, after))
    both = old | new
    found = [box for key in old.keys() ^ new.keys() if (box := both[key].bounds) is not None]
    boxes = np.reshape(found, (-1, 2, 3))
    reach = _REACH * (boxes[:, 1] - boxes[:, 0]).max(axis=1)[:, None, None]
    boxes = boxes + reach * np.array([[-1.0], [1.0]])
    return boxes if len(boxes) <= _MOST_BOXES else enclosing_box(boxes)[None]
