"""The backend's entry point for pictures: it builds, traces and denoises a description."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..base.errors import Cancelled, VoxlumeError
from ..base.progress import Observer, current_observer, observed_by, warn
from ..description.scene import Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..devices.cuda import CudaDevice
from ..render.cached_tracer import tracer_for
from ..render.denoise import DenoiseLibrary, Denoiser
from ..render.film import Film
from ..render.pixel_art import stylized
from ..render.settings import RenderSettings
from ..scene.builder import SceneBuilder
from ..scene.statistics import Statistics
from ..shot.shutter import Moment, Shutter
from .preview import Preview
from .selection import give_back_memory, on_device, ready_choice

_Result = TypeVar("_Result")
SECONDS_BETWEEN_SAMPLES = 1.0
"""About how often an output is told of new samples."""
_STILL_COMPILING = "Rendering on the CPU while the GPU's kernels compile. That happens once"


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """All that one final picture depends on. It has a view for each of its cameras."""

    now: Moment
    voxels: VoxelSettings
    render: RenderSettings
    shutter: tuple[Moment, ...] = ()
    """An odd number of moments from the shutter's opening to its closing; none without blur."""
    device: tuple[str, int | None] = "auto", None
    """The choice of device, and the CPU's threads."""


class Output:
    """Takes a frame's results as they come. If a GPU fails, they start again."""

    def built(self, statistics: Statistics) -> None:
        """The voxels are ready."""

    def sampled(self, view: int, film: Film) -> None:
        """The film has more samples."""

    def exposed(self, view: int, film: Film) -> None:
        """The film has all its samples, and is about to be denoised and dropped."""

    def finished(self, view: int, pixels: np.ndarray) -> None:
        """Takes the (height, width, 4) combined pass."""


class Renderer:
    """Renders frames, and keeps the voxels of one for the next. Any thread may call it."""

    def __init__(self, find_denoiser: Callable[[], DenoiseLibrary | None]) -> None:
        self.find_denoiser = find_denoiser
        self._denoiser: Denoiser | None = None
        self._choice: str | None = None
        """The choice of device, fixed at a job's first frame, as another gives other noise."""
        self.idle_builder: SceneBuilder | None = None
        """The builder of the last frame. Whoever finds it taken starts afresh."""
        self._lock = threading.Lock()

    def build(
        self, scene: Scene, voxels: VoxelSettings, device: tuple[str, int | None]
    ) -> Statistics:
        """Makes the voxels of a frame ahead of rendering it."""
        return self._with_builder(
            lambda builder: builder.with_bricks(builder.update(scene, voxels)),
            ready_choice(device[0], waits=True),
            device[1],
        )

    def render(self, frame: Frame, output: Output) -> Statistics:
        def work(builder: SceneBuilder) -> Statistics:
            if not isinstance(builder.device, CudaDevice):
                self._choice = "cpu"
            exposure = _Exposure(builder, frame, can_denoise=bool(self.find_denoiser()))
            output.built(statistics := exposure.statistics)
            seconds = Counter[str]()
            for view in range(len(frame.now.cameras)):
                output.finished(view, self._picture(exposure, frame, view, output, seconds))
            statistics = builder.with_bricks(statistics)
            builder.drop_large_tables()
            return replace(statistics, seconds=statistics.seconds | seconds)

        choice, threads = frame.device
        if self._choice is None:
            self._choice = ready_choice(choice, waits=True)
            if self._choice != choice:
                warn(_STILL_COMPILING)
        return self._with_builder(work, self._choice, threads)

    def open_view(self) -> Preview:
        """Starts an interactive view, which has a thread and voxels of its own."""
        return Preview(self.find_denoiser())

    def end_job(self) -> None:
        """Drops what only the frames of one still or animation share."""
        self._denoiser = self._choice = None
        give_back_memory()

    def _with_builder(
        self, work: Callable[[SceneBuilder], _Result], choice: str, threads: int | None
    ) -> _Result:
        def on(device: Device) -> _Result:
            with self._lock:
                builder, self.idle_builder = self.idle_builder, None
            if builder is None or builder.device is not device:
                builder = SceneBuilder(device)
            try:
                result = work(builder)
            except (Cancelled, VoxlumeError):  # After any other failure, the memory is worth more.
                self.idle_builder = builder
                raise
            self.idle_builder = builder
            return result

        return on_device(on, choice, threads)

    def _picture(
        self, exposure: "_Exposure", frame: Frame, view: int, output: Output, seconds: Counter[str]
    ) -> np.ndarray:
        """Returns a view's pixels. The film is then gone, before the output copies them."""
        start = time.perf_counter()
        output.exposed(view, film := exposure.film(view, output))
        traced = time.perf_counter()
        self._denoiser = denoiser = self._denoiser or Denoiser(self.find_denoiser())
        pixels = denoiser.finished_image(film, *frame.device)
        if frame.render.is_stylized:
            corner = frame.now.cameras[view].region[:2]
            pixels = stylized(pixels, film, exposure.builder.scene.palette, corner)
        denoising = {"Denoise": time.perf_counter() - traced} if frame.render.denoise else {}
        seconds.update({"Render": traced - start} | denoising)
        return pixels


class _Exposure:
    """Builds a frame, and traces its views. What cannot follow a trail is built for each step."""

    def __init__(self, builder: SceneBuilder, frame: Frame, *, can_denoise: bool) -> None:
        if not can_denoise:
            frame = replace(frame, render=replace(frame.render, is_adaptive=False))
        self.builder, self._frame = builder, frame
        # Free voxels are paired from moment to moment, as any instances are.
        moments = [
            replace(moment, scene=builder.effects.applied(moment.scene, frame.voxels))
            for moment in frame.shutter
        ]
        self._shutter = shutter = Shutter(moments) if moments else None
        self.statistics = builder.update(
            shutter.scene() if shutter else frame.now.scene, frame.voxels, frame.now.cameras
        )
        self._steps, self._bent = [(-1.0, 1.0)], frozenset[Hashable]()
        if shutter:
            self._steps, self._bent = shutter.steps(builder.build.plan, frame.render.samples)

    def film(self, view: int, output: Output) -> Film:
        builder, frame, shutter, steps = self.builder, self._frame, self._shutter, self._steps
        # A pixel that is clean in one step says nothing of the next.
        even = replace(frame.render, noise_threshold=0, is_adaptive=False)
        settings = even if len(steps) > 1 else frame.render
        film = None
        for done, step in enumerate(steps, start=1):
            if shutter and len(steps) > 1:
                with observed_by(replace(current_observer(), on_progress=Observer().on_progress)):
                    builder.update(shutter.scene(*step, self._bent), frame.voxels)
            camera = shutter.camera(view, *step) if shutter else frame.now.cameras[view]
            tracer = tracer_for(builder.scene, camera, settings, film)
            film, until = tracer.film, tracer.film.most_samples * done // len(steps)
            for _ in tracer.refine(SECONDS_BETWEEN_SAMPLES, until=until):
                output.sampled(view, film)
        assert film
        return film
