"""One frame of F12 or an animation: captured while Blender waits, then rendered while it runs."""

import time
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import bpy

from vox_backend.base.progress import Observer, current_observer, observed_by, warn
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cuda import CudaDevice
from vox_backend.render.cached_tracer import tracer_for
from vox_backend.render.film import Film
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.selection import ready_choice
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shot.fit import Fit, is_small
from vox_backend.shot.shutter import Moment, moment_at, shutter_times

from ..settings.scene import device_choice, fit_rule, render_settings, voxel_settings
from ..sync.camera import final_cameras, view_names
from ..sync.fitting import Timeline, fit_at_frame
from ..sync.ignored import ignored_in_layer
from . import caches, passes, stopping

_SECONDS_BETWEEN_PICTURES = 1.0
_BUILD_SHARE_OF_PROGRESS = 0.1
_STILL_COMPILING = (
    "Rendering on the CPU while the GPU's kernels compile. That takes a few minutes, once"
)


@dataclass(frozen=True, eq=False)
class Frame:
    scene_id: int
    layer_name: str
    view_names: list[str]
    now: Moment
    shutter: list[Moment]
    """At its opening, middle and closing; none without motion blur."""
    neighbours: list[Moment]
    """The frame before, this one and the next; none without the Vector pass."""
    voxels: VoxelSettings
    render: RenderSettings
    passes: tuple[passes.Pass, ...]
    device: tuple[str, int | None]
    warnings: tuple[str, ...]
    sync_seconds: float


def capture(engine: Any, depsgraph: Any) -> Frame:
    """Going to another frame frees the evaluated view layer, so it is never held across that."""
    start = time.perf_counter()
    scene, warnings = caches.render_job.new_sync().read(depsgraph)
    cameras, camera_warnings = final_cameras(engine, depsgraph)
    now, fit = Moment(scene, cameras), _fit(engine, depsgraph, scene)
    for camera in cameras:
        fit = fit and fit.seeing(camera)
    has_vectors = depsgraph.view_layer_eval.use_pass_vector
    neighbours = _moments(engine, depsgraph, now, [-1, 0, 1] * has_vectors)
    shutter = _moments(engine, depsgraph, now, _shutter_delays(depsgraph))

    b_scene, b_layer = depsgraph.scene_eval, depsgraph.view_layer_eval
    wanted = passes.enabled(b_layer)
    film_names = frozenset(name for item in wanted for name in item.film_names)
    return Frame(
        scene_id=depsgraph.scene.session_uid,
        layer_name=b_layer.name,
        view_names=view_names(engine, depsgraph),
        now=now,
        shutter=shutter,
        neighbours=neighbours,
        voxels=voxel_settings(b_scene, fit),
        render=render_settings(b_scene, b_layer.samples or b_scene.voxlume.samples, film_names),
        passes=wanted,
        device=device_choice(b_scene),
        warnings=(*warnings, *camera_warnings, *ignored_in_layer(b_scene, depsgraph.view_layer)),
        sync_seconds=time.perf_counter() - start,
    )


def _shutter_delays(depsgraph: Any) -> list[float]:
    b_render = depsgraph.scene_eval.render
    if not (b_render.use_motion_blur and depsgraph.view_layer_eval.use_motion_blur):
        return []
    middle = {"START": 0.5, "CENTER": 0, "END": -0.5}[b_render.motion_blur_position]
    return [(middle + step) * b_render.motion_blur_shutter for step in (-0.5, 0, 0.5)]


def _moments(engine: Any, depsgraph: Any, now: Moment, delays: list[float]) -> list[Moment]:
    """The camera stays the one of this frame, also across a cut."""
    timeline, moments = Timeline(depsgraph, engine.frame_set, (), tuple), []
    present = depsgraph.scene.frame_current + depsgraph.scene.frame_subframe
    b_camera = engine.camera_override
    with timeline.returning():
        for delay in delays:
            if not delay:
                moments.append(now)
                continue
            frame, subframe = divmod(present + delay, 1)
            timeline.go_to(int(frame), subframe)
            scene = caches.render_job.new_sync().read(depsgraph)[0]
            is_cut = engine.camera_override != b_camera
            moments.append(
                Moment(scene, now.cameras if is_cut else final_cameras(engine, depsgraph)[0])
            )
    return moments


def _fit(engine: Any, depsgraph: Any, scene: Scene) -> Fit | None:
    fits, sync = caches.render_job.fits, caches.render_job.new_sync()
    key, rule = depsgraph.scene.session_uid, fit_rule(depsgraph.scene)
    if is_small(scene.bodies, rule):
        return Fit(rule.voxel_size)
    if key not in fits and scene.bodies:
        timeline = Timeline(
            depsgraph, engine.frame_set, scene.bodies, lambda: sync.read(depsgraph)[0].bodies
        )
        fit = fit_at_frame(timeline, rule)
        fits |= {key: fit} if fit else {}
    return fits.get(key)


def render(engine: Any, frame: Frame) -> None:
    job = caches.render_job

    def is_cancelled() -> bool:
        return bool(stopping.cause() or engine.test_break())

    def show_build_progress(stage: str, fraction: float) -> None:
        engine.update_stats("", stage)
        engine.update_progress(fraction * _BUILD_SHARE_OF_PROGRESS)

    def warn_once(message: str) -> None:
        if message not in job.reported:
            job.reported.add(message)
            engine.report({"WARNING"}, f"Voxlume: {message}")

    def work(voxels: SceneBuilder) -> None:
        if not isinstance(voxels.device, CudaDevice):
            job.device_choice = "cpu"
        statistics = publish(voxels.update(frame.now.scene, frame.voxels))
        megabytes = statistics.memory_bytes / 2**20
        engine.update_memory_stats(memory_used=megabytes, memory_peak=megabytes)
        seconds = Counter[str]()
        for view in range(len(frame.view_names)):
            seconds.update(_trace(engine, frame, voxels, view))
        stages = {"Sync": frame.sync_seconds} | statistics.seconds | dict(seconds)
        publish(replace(voxels.with_bricks(statistics), seconds=stages))

    with (
        observed_by(Observer(is_cancelled, show_build_progress, warn_once)),
        caches.reporting(frame.scene_id, frame.warnings) as publish,
    ):
        choice, threads = frame.device
        if job.device_choice is None:
            job.device_choice = ready_choice(choice, waits=True)
            if job.device_choice != choice:
                warn(_STILL_COMPILING)
        caches.with_voxels(work, job.device_choice, threads)


def _trace(engine: Any, frame: Frame, voxels: SceneBuilder, view: int) -> dict[str, float]:
    """Returns the seconds of each stage. The film is gone before Blender copies the result."""
    size, name = frame.now.cameras[view].region[2:], frame.view_names[view]
    if name:
        engine.active_view_set(name)
    result = engine.begin_result(0, 0, *size, layer=frame.layer_name, view=name)
    try:
        start = time.perf_counter()
        film = _expose(engine, frame, voxels, view, result)
        passes.fill(engine, result, frame.passes, film, frame.neighbours, view)
        traced = time.perf_counter()
        if frame.render.denoise:
            engine.update_stats("", "Denoising")
        image = caches.render_job.denoiser.finished_image(film, *frame.device)
        result.layers[0].passes["Combined"].rect.foreach_set(image.ravel())
    finally:
        engine.end_result(result)
    denoising = {"Denoise": time.perf_counter() - traced} if frame.render.denoise else {}
    return {"Render": traced - start} | denoising


def _expose(engine: Any, frame: Frame, voxels: SceneBuilder, view: int, result: Any) -> Film:
    """With motion blur, the samples are shared among some moments, each voxelized by itself."""
    total, film, shown = frame.render.samples, None, time.perf_counter()
    times = shutter_times(frame.shutter, frame.voxels.voxel_size, total) if frame.shutter else [0]
    # A pixel that is clean at one moment says nothing of the next.
    settings = replace(frame.render, noise_threshold=0) if frame.shutter else frame.render
    for step, moment_time in enumerate(times):
        moment = moment_at(frame.shutter, moment_time) if frame.shutter else frame.now
        if frame.shutter:
            with observed_by(replace(current_observer(), on_progress=Observer().on_progress)):
                voxels.update(moment.scene, frame.voxels)
        tracer = tracer_for(voxels.scene, moment.cameras[view], settings, film)
        film, until = tracer.film, total * (step + 1) // len(times)
        for count in tracer.refine(_SECONDS_BETWEEN_PICTURES, until=until):
            engine.update_stats("", f"Sample {count}/{total}")
            done = (view + count / total) / len(frame.view_names)
            engine.update_progress(_BUILD_SHARE_OF_PROGRESS + (1 - _BUILD_SHARE_OF_PROGRESS) * done)
            is_due = count == 1 or time.perf_counter() > shown + _SECONDS_BETWEEN_PICTURES / 2
            if is_due and not bpy.app.background:
                result.layers[0].passes["Combined"].rect.foreach_set(film.read().ravel())
                engine.update_result(result)
                shown = time.perf_counter()
    assert film
    return film
