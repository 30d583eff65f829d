"""An irradiance cache that lasts while a view moves and its scene changes."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from ..base.geometry import enclosing_box
from ..description.camera import Camera
from ..description.scene import Body, Scene, VoxelObject
from ..devices.base import Device
from ..scene.device_scene import DeviceScene
from .cached_tracer import CachedTracer
from .irradiance_cache import IrradianceCache
from .reprojection import Picture, Reprojection
from .settings import RenderSettings

_EVERYWHERE = np.array([[[-np.inf] * 3, [np.inf] * 3]])
_MOST_BOXES = 64
_REACH = 0.25
"""How far round an edited object the light changes most, as a share of the object's size."""
_KEPT_IN_MOTION = 0.95
_RAYS_NEAR_EDITS, _RAYS_AFTER_NEW_LIGHT = 6, 1
_QUICK_SAMPLES = 4
_FRAME_SECONDS, _COARSEST = 0.1, 16
_SMOOTH_SECONDS, _COARSEST_FOR_SMOOTH = 1 / 30, 3


def reduction_for(slowness: float) -> int:
    """Returns the pixel width for a picture that would take `slowness` times too long."""
    return min(int(slowness**0.5) + 1, _COARSEST)


class InteractiveView:
    """The cache and frame history of a view, for one voxel size and set of render settings."""

    def __init__(self, device: Device, scene: Scene) -> None:
        self._cache, self._scene, self._is_stale = IrradianceCache(device), scene, False
        self._frames, self._seconds_for_all_pixels = Reprojection(device), 2 * _FRAME_SECONDS
        self._fixed_seconds = _FRAME_SECONDS
        """The part of an interactive frame's time that fewer samples do not shorten."""

    def follow(self, scene: Scene) -> None:
        """Ages the cache if the scene was edited. Call it for each view, after the voxel build."""
        is_edited = scene is not self._scene
        self._cache.begin_view(keeps_coarse_records=not is_edited)
        if is_edited:
            if _lights_of(self._scene) != _lights_of(scene):
                self._cache.age(_EVERYWHERE, _KEPT_IN_MOTION, _RAYS_AFTER_NEW_LIGHT)
            else:
                self._cache.age(
                    _edited_boxes(self._scene, scene), _KEPT_IN_MOTION, _RAYS_NEAR_EDITS
                )
            self._scene, self._is_stale = scene, True

    @property
    def reduction(self) -> int:
        """The pixel width of the next frame.

        It gives 30 frames a second, or else samples that take as long as the rest of a frame, if a
        small width does. Otherwise the samples take a tenth of a second.
        """
        fixed = self._fixed_seconds
        for seconds in (_SMOOTH_SECONDS - fixed, min(fixed, _FRAME_SECONDS)):
            width = reduction_for(self._seconds_for_all_pixels / max(seconds, 1e-9))
            if width <= _COARSEST_FOR_SMOOTH:
                return width
        return reduction_for(self._seconds_for_all_pixels / _FRAME_SECONDS)

    def frame(
        self,
        scene: DeviceScene,
        camera: Camera,
        settings: RenderSettings,
        shown: Picture | None,
        reduction: int,
    ) -> np.ndarray:
        """A full-size picture, from one sample in each square of `reduction` pixels a side."""
        start, frames, passes = perf_counter(), self._frames, frozenset({"position"})
        seed, shift = settings.seed + frames.count, frames.next_shift(reduction)
        one_sample = replace(settings, denoise=False, noise_threshold=0, seed=seed, passes=passes)
        tracer = CachedTracer(
            scene, camera.shifted(shift), one_sample, cache=self._cache, reduction=reduction
        )
        tracer.show_at_once()
        pixels = frames.add(tracer.film.finish(), tracer.film.positions, camera, shift, shown)
        seconds = tracer.seconds_to_trace + frames.seconds_for_samples
        self._seconds_for_all_pixels = seconds * reduction**2
        self._fixed_seconds = perf_counter() - start - seconds
        return pixels

    def settle(self, scene: DeviceScene, camera: Camera, settings: RenderSettings) -> np.ndarray:
        """A better picture of a view at rest, with none of the light from before an edit."""
        quick_settings = replace(
            settings, samples=_QUICK_SAMPLES, denoise=False, noise_threshold=0.01
        )
        if self._is_stale:
            tracer = self.fresh_tracer(scene, camera, quick_settings)
        else:
            tracer = CachedTracer(scene, camera, quick_settings, cache=self._cache)
            tracer.top_up(_QUICK_SAMPLES)
        tracer.add_samples(_QUICK_SAMPLES)
        return tracer.film.take()

    def fresh_tracer(
        self, scene: DeviceScene, camera: Camera, settings: RenderSettings
    ) -> CachedTracer:
        """Returns a tracer that matches a final render. The view keeps its newly filled cache."""
        tracer = CachedTracer(
            scene, camera, settings, cache=(cache := IrradianceCache(scene.device))
        )
        tracer.fill(settings.samples)
        self._cache, self._is_stale = cache, False
        return tracer


def _lights_of(scene: Scene) -> tuple[object, ...]:
    lamps = [lamp.digest for lamp in scene.lamps]
    return lamps, scene.sky.digest, scene.fog and scene.fog.digest, scene.sky_visibility


def _look_of(item: Body | VoxelObject) -> bytes:
    """Returns a key that changes when an item is edited.

    A voxel object's voxels are left out: a dab changes few, and new faces have no light yet.
    """
    return item.digest if isinstance(item, Body) else item.matrices.tobytes()


def _edited_boxes(before: Scene, after: Scene) -> np.ndarray:
    """Returns (n, 2, 3) boxes round the surfaces that differ between two scenes."""
    old, new = ({_look_of(item): item for item in scene.surfaces} for scene in (before, after))
    by_key = old | new
    bounds = [box for key in old.keys() ^ new.keys() if (box := by_key[key].bounds) is not None]
    boxes = np.reshape(bounds, (-1, 2, 3))
    reach = _REACH * (boxes[:, 1] - boxes[:, 0]).max(axis=1)[:, None, None]
    boxes = boxes + reach * np.array([[-1.0], [1.0]])
    return boxes if len(boxes) <= _MOST_BOXES else enclosing_box(boxes)[None]
