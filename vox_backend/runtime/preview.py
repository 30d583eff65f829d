"""Renders for an interactive view on a thread of its own, which touches arrays only."""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..base.errors import Cancelled, describe
from ..base.progress import Observer, observed_by
from ..description.camera import Camera
from ..description.scene import Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..render.cached_tracer import can_cache, tracer_for
from ..render.denoise import DenoiseLibrary, Denoiser
from ..render.interactive import InteractiveView, reduction_for
from ..render.path_tracer import PathTracer
from ..render.pixel_art import stylized
from ..render.reprojection import Picture
from ..render.settings import RenderSettings
from ..scene.builder import SceneBuilder
from ..scene.statistics import Statistics
from .selection import give_back_memory, gpu_probe, on_device, ready_choice

_FIRST_IMAGE_SECONDS = 0.03
_REFINING_SECONDS = 0.25
_CACHED_WORTH = 48
"""What the cached picture is worth in samples of path tracing, which replaces it by degrees."""
LOADS_PER_FRAME = 2048
"""The most bricks and nodes to load between one image and the next."""


@dataclass(frozen=True, eq=False)
class Request:
    scene: Scene
    voxels: VoxelSettings
    render: RenderSettings
    camera: Camera
    device: str = "auto"
    threads: int | None = None


@dataclass(frozen=True, eq=False)
class State:
    """What there is to show. It is replaced as a whole, so reading it needs no lock."""

    pixels: np.ndarray | None = None
    """(height, width, 4) for the region of `camera`, perhaps at a lower resolution."""
    camera: Camera | None = None
    is_sharp: bool = False
    """Whether every pixel has been traced for `camera`."""
    status: str = "Starting"
    statistics: Statistics | None = None
    warnings: tuple[str, ...] = ()
    error: str = ""
    is_idle: bool = False


class Preview:
    """An interactive view, which works on the latest request. Only `close` waits for it."""

    def __init__(self, denoise_library: DenoiseLibrary | None = None) -> None:
        self.state = State()
        self._denoise_library = denoise_library
        self._wake = threading.Condition()
        self._request: Request | None = None
        self._is_closed = self._awaits_gpu = False
        self._builder: SceneBuilder | None = None
        self._built: tuple[Scene, VoxelSettings] | None = None
        self._view: tuple[object, InteractiveView] | None = None
        self._seconds_per_pixel = 1e-6
        self._thread = threading.Thread(target=self._work, name="voxlume-preview", daemon=True)
        self._thread.start()

    def submit(self, request: Request) -> None:
        with self._wake:
            self._request = request
            self._wake.notify()

    def should_restart(self, choice: str) -> bool:
        """Whether a GPU has just become ready, for an image that the CPU is still refining."""
        was_waiting = self._awaits_gpu
        self._awaits_gpu = ready_choice(choice, waits=False) != choice
        return (
            was_waiting
            and not self._awaits_gpu
            and bool(gpu_probe().gpu)
            and not self.state.is_idle
        )

    def close(self) -> None:
        with self._wake:
            self._is_closed = True
            self._wake.notify()
        if threading.current_thread() is not self._thread:  # A collection can run on any thread.
            self._thread.join()

    def _work(self) -> None:
        done: Request | None = None
        while True:
            with self._wake:
                while self._request is done and not self._is_closed:
                    self._wake.wait()
                if self._is_closed:
                    break
                done = self._request
            assert done is not None
            self._serve(done)
            if self._request is done:
                give_back_memory()
        self._request = self._builder = self._built = self._view = None
        give_back_memory()

    def _serve(self, request: Request) -> None:
        self._publish(error="", is_idle=False)
        if self._built != (request.scene, request.voxels):
            self._publish(warnings=())
        try:
            # Only other settings stop the first image: during playback every frame is outdated
            # before it is done, and none would ever be shown.
            with self._watching(lambda latest: latest.voxels != request.voxels):
                choice = ready_choice(request.device, waits=False)
                on_device(partial(self._render, request), choice, request.threads)
        except Cancelled:
            pass
        except Exception as error:  # The thread must outlive any fault, and say what it was.
            self._built = self._view = None
            self._publish(error=describe(error), pixels=None, is_idle=True)

    def _render(self, request: Request, device: Device) -> None:
        try:
            builder = self._build(request, device)
            view, reduction = self._first_image(builder, request)
            with self._watching(lambda latest: latest is not request):
                self._refine(builder, request, view, reduction)
        except MemoryError:
            self._builder = self._view = None
            raise

    def _watching(self, is_outdated_by: Callable[[Request], bool]) -> AbstractContextManager[None]:
        return observed_by(
            Observer(
                lambda: self._is_closed or self._request is None or is_outdated_by(self._request),
                lambda stage, fraction: self._publish(status=f"{stage} ({fraction:.0%})"),
                lambda text: self._publish(
                    warnings=(*dict.fromkeys((*self.state.warnings, text)),)
                ),
            )
        )

    def _publish(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)

    def _build(self, request: Request, device: Device) -> SceneBuilder:
        is_built = self._built == (request.scene, request.voxels)
        if self._builder is None or self._builder.device is not device:
            self._builder, self._view, is_built = SceneBuilder(device), None, False
        if not is_built:
            self._built = None
            self._publish(statistics=self._builder.update(request.scene, request.voxels))
            self._built = request.scene, request.voxels
        return self._builder

    def _first_image(
        self, builder: SceneBuilder, request: Request
    ) -> tuple[InteractiveView | None, int]:
        """Shows an image so coarse that it comes at once. Returns its view and reduction."""
        (width, height), bricks = request.camera.region[2:], builder.scene.brick_cache
        key = request.voxels, replace(request.render, samples=0, noise_threshold=0, denoise=False)
        kept, self._view = self._view, None  # A cancel would spoil the view.
        # A cache's rays would wait for bricks all round, where a draft waits for none.
        is_cached = can_cache(builder.scene, request.render) and (not bricks or bricks.is_complete)
        is_cached = is_cached and not request.render.is_stylized  # That needs a whole film.
        if is_cached and kept and kept[0] == key:
            view = kept[1]
            view.follow(request.scene)
            self._interactive_frame(builder, request, view, reduction := view.reduction)
        else:
            view = InteractiveView(builder.device, request.scene)
            slowness = width * height * self._seconds_per_pixel / _FIRST_IMAGE_SECONDS
            self._show_one_sample(builder, request, reduction := reduction_for(slowness))
        self._view = (key, view) if is_cached else None
        return view if is_cached else None, reduction

    def _interactive_frame(
        self, builder: SceneBuilder, request: Request, view: InteractiveView, reduction: int
    ) -> None:
        last, camera = self.state.pixels, self.state.camera
        shown = Picture(last, camera) if last is not None and camera else None
        pixels = view.frame(builder.scene, request.camera, request.render, shown, reduction)
        self._show(pixels, request, reduction)

    def _show_one_sample(self, builder: SceneBuilder, request: Request, reduction: int) -> None:
        outline = -(-request.render.outline // reduction)
        settings = replace(request.render, denoise=False, is_draft=reduction > 1, outline=outline)
        tracer = PathTracer(builder.scene, request.camera.reduced(reduction), settings)
        tracer.advance(LOADS_PER_FRAME, _REFINING_SECONDS)
        pixels = tracer.film.read()
        self._seconds_per_pixel = tracer.seconds_to_trace / (pixels.size / 4)
        self._show(_styled(pixels, tracer, builder), request, reduction)

    def _show(self, pixels: np.ndarray, request: Request, reduction: int) -> None:
        is_sharp = reduction == 1
        self._publish(pixels=pixels, camera=request.camera, is_sharp=is_sharp, status="Rendering")

    def _refine(
        self, builder: SceneBuilder, request: Request, view: InteractiveView | None, reduction: int
    ) -> None:
        start, settings = time.perf_counter(), request.render
        settings = settings if self._denoise_library else replace(settings, is_adaptive=False)
        if any(item.world.is_vast for item in request.scene.voxel_objects):
            self._built = None  # Its lights are chosen only once the view is at rest.
            builder.update(request.scene, request.voxels, [request.camera])
            self._built = request.scene, request.voxels
        shot, cached = (builder.scene, request.camera, settings), None
        if view and reduction > 1:
            self._interactive_frame(builder, request, view, 1)
        while not view and (reduction := reduction // 2) > 1:
            self._show_one_sample(builder, request, reduction)
        if view:
            self._publish(pixels=(cached := view.settle(*shot)))
        tracer = view.fresh_tracer(*shot) if view and settings.is_cached else tracer_for(*shot)
        for count in tracer.refine(_REFINING_SECONDS, LOADS_PER_FRAME):
            pixels = tracer.film.read()
            # What is to be denoised need never show its grain.
            worth = _CACHED_WORTH * (1 if settings.denoise else 1 - count / settings.samples)
            if cached is not None and not settings.is_cached and worth:
                pixels += (cached - pixels) * np.float32(worth / (worth + count))
            status = f"Sample {count}/{settings.samples}" if count else "Loading bricks"
            self._publish(pixels=_styled(pixels, tracer, builder), is_sharp=True, status=status)
        statistics = self.state.statistics
        assert statistics is not None
        seconds = statistics.seconds | {"Render": time.perf_counter() - start}
        self._publish(statistics=replace(builder.with_bricks(statistics), seconds=seconds))
        if request.render.denoise:
            self._publish(status="Denoising")
            # A view may now rest for hours, so the denoiser's memory is not kept.
            denoiser, device = Denoiser(self._denoise_library), (request.device, request.threads)
            pixels = denoiser.finished_image(tracer.film, *device)
            self._publish(pixels=_styled(pixels, tracer, builder))
        self._publish(status="Rendering Done", is_idle=True)


def _styled(pixels: np.ndarray, tracer: PathTracer, builder: SceneBuilder) -> np.ndarray:
    if not tracer.settings.is_stylized:
        return pixels
    return stylized(pixels, tracer.film, builder.scene.palette, (0, 0))
