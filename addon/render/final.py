"""One frame of F12 or an animation: captured while Blender waits, then rendered while it runs."""

import time
from dataclasses import dataclass, replace
from typing import Any

import bpy

from vox_backend.description.camera import Camera
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cuda import CudaDevice
from vox_backend.progress import Observer, observed_by, warn
from vox_backend.render.denoise import finished_image
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.selection import ready_choice
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.fit import Fit, is_small

from .. import versions
from ..settings.scene import device_choice, fit_rule, render_settings, voxel_settings
from ..sync.camera import final_camera
from ..sync.fitting import Timeline, fit_at_frame
from ..sync.ignored import ignored_in_layer
from . import caches, passes, stopping

_SECONDS_BETWEEN_PICTURES = 1.0
_BUILD_SHARE_OF_PROGRESS = 0.1
_STILL_COMPILING = (
    "Rendering on the CPU while the GPU's kernels compile. That happens once, if Blender stays "
    "open for a minute or two"
)


@dataclass(frozen=True, eq=False)
class Frame:
    scene_id: int
    layer_name: str
    scene: Scene
    camera: Camera
    voxels: VoxelSettings
    render: RenderSettings
    passes: tuple[passes.Pass, ...]
    device: tuple[str, int | None]
    warnings: tuple[str, ...]
    sync_seconds: float


def capture(engine: Any, depsgraph: Any) -> Frame:
    start, b_scene, b_layer = time.perf_counter(), depsgraph.scene_eval, depsgraph.view_layer_eval
    scene, warnings = caches.render_job.new_sync().read(depsgraph)
    camera, camera_warnings = final_camera(engine, depsgraph)
    fit = _fit(engine, depsgraph, scene)
    wanted = passes.enabled(b_layer)
    film_names = frozenset(item.film_name for item in wanted)
    return Frame(
        scene_id=depsgraph.scene.session_uid,
        layer_name=b_layer.name,
        scene=scene,
        camera=camera,
        voxels=voxel_settings(b_scene, fit and fit.seeing(camera)),
        render=render_settings(b_scene, b_scene.voxlume.samples, film_names),
        passes=wanted,
        device=device_choice(b_scene),
        warnings=(*warnings, *camera_warnings, *ignored_in_layer(b_scene, depsgraph.view_layer)),
        sync_seconds=time.perf_counter() - start,
    )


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
        return stopping.is_wanted() or bool(engine.test_break())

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
        statistics = publish(voxels.update(frame.scene, frame.voxels))
        megabytes = statistics.memory_bytes / 2**20
        engine.update_memory_stats(memory_used=megabytes, memory_peak=megabytes)
        seconds = {"Sync": frame.sync_seconds} | statistics.seconds | _trace(engine, frame, voxels)
        publish(replace(voxels.with_bricks(statistics), seconds=seconds))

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


def _trace(engine: Any, frame: Frame, voxels: SceneBuilder) -> dict[str, float]:
    """Returns the seconds of each stage. The film is gone before Blender copies the result."""
    result = engine.begin_result(0, 0, *frame.camera.region[2:], layer=frame.layer_name)
    try:
        return _fill(engine, frame, PathTracer(voxels.scene, frame.camera, frame.render), result)
    finally:
        engine.end_result(result)


def _fill(engine: Any, frame: Frame, tracer: PathTracer, result: Any) -> dict[str, float]:
    start, total, b_passes = time.perf_counter(), frame.render.samples, result.layers[0].passes
    for count in tracer.refine(_SECONDS_BETWEEN_PICTURES):
        engine.update_stats("", f"Sample {count}/{total}")
        engine.update_progress(
            _BUILD_SHARE_OF_PROGRESS + (1 - _BUILD_SHARE_OF_PROGRESS) * count / total
        )
        if not bpy.app.background:
            b_passes["Combined"].rect.foreach_set(tracer.film.read().ravel())
            engine.update_result(result)
    for item in frame.passes:
        b_passes[item.name].rect.foreach_set(tracer.film.read(item.film_name).ravel())
    traced = time.perf_counter()
    if frame.render.denoise:
        engine.update_stats("", "Denoising")
    image = finished_image(tracer.film, versions.denoiser(), *frame.device)
    b_passes["Combined"].rect.foreach_set(image.ravel())
    denoising = {"Denoise": time.perf_counter() - traced} if frame.render.denoise else {}
    return {"Render": traced - start} | denoising
