"""One frame of F12 or an animation: captured while Blender waits, then rendered while it runs."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import bpy
import numpy as np

from vox_backend.base.garbage import collector_paused
from vox_backend.base.progress import Observer, observed_by
from vox_backend.description.scene import Scene
from vox_backend.motion.tracks import may_have_own_grid
from vox_backend.render.film import Film
from vox_backend.runtime.renderer import SECONDS_BETWEEN_SAMPLES, Frame, Output
from vox_backend.scene.statistics import Statistics
from vox_backend.shot.fit import Fit, FitRule, bounds_of, is_small
from vox_backend.shot.shutter import Moment

from ..settings.resolved import device_choice, fit_rule, render_settings, voxel_settings
from ..shot.camera import final_cameras, view_names
from ..shot.fitting import film_palette, fit_now, fit_take, needs_other_frames
from ..shot.holding import Held, read_held, with_held
from ..shot.takes import present_take
from ..sync.ignored import ignored_in_layer
from ..sync.movement import blur_of, half_shutter
from ..sync.scene import SceneSync
from ..timeline.timeline import of_render
from . import passes, stopping
from .session import session

_BUILD_SHARE_OF_PROGRESS = 0.1
_LIMITED = 'The voxels are larger than "Voxels Across" asks, to stay within the memory limit'


@dataclass(frozen=True, eq=False, kw_only=True)
class Capture:
    """A frame, with all that Blender's result needs beside its pixels."""

    frame: Frame
    scene_id: int
    layer_name: str
    view_names: list[str]
    neighbours: Sequence[Moment]
    """The frame before, this one and the next; none without the Vector pass."""
    passes: tuple[passes.Pass, ...]
    warnings: tuple[str, ...]
    sync_seconds: float


@collector_paused()
def capture(engine: Any, depsgraph: Any) -> Capture:
    """Reads the frame. Another frame frees the evaluated view layer, so that is never held."""
    start = time.perf_counter()
    sync = session.job.new_sync()
    scene, warnings = sync.read(depsgraph)
    cameras, camera_warnings = final_cameras(engine, depsgraph)
    placed, held = (
        sync.items_by_placer(set(sync.steps())),
        read_held(of_render(engine, depsgraph), sync),
    )
    now, fit = Moment(with_held(scene, placed, held), cameras), _fit(engine, depsgraph, sync, scene)
    for camera in cameras:
        fit = fit and fit.seeing(camera)
    read = partial(_moments, engine, depsgraph, sync, now, held)
    neighbours = read([-1, 0, 1] * depsgraph.view_layer_eval.use_pass_vector)
    shutter = read(_shutter_delays(engine, depsgraph, scene))
    warnings += (_LIMITED,) * bool(fit and fit.is_limited)

    b_scene, b_layer = depsgraph.scene_eval, depsgraph.view_layer_eval
    enabled = passes.enabled(b_layer)
    film_names = frozenset(name for item in enabled for name in item.film_names)
    frame = Frame(
        now=now,
        shutter=shutter,
        voxels=voxel_settings(b_scene, fit),
        render=render_settings(b_scene, b_layer.samples or b_scene.voxlume.samples, film_names),
        device=device_choice(b_scene),
    )
    return Capture(
        frame=frame,
        scene_id=depsgraph.scene.session_uid,
        layer_name=b_layer.name,
        view_names=view_names(engine, depsgraph),
        neighbours=neighbours,
        passes=enabled,
        warnings=(*warnings, *camera_warnings, *ignored_in_layer(b_scene, depsgraph.view_layer)),
        sync_seconds=time.perf_counter() - start,
    )


def _shutter_delays(engine: Any, depsgraph: Any, scene: Scene) -> list[float]:
    if not half_shutter(depsgraph):
        return []
    b_render, b_camera = (
        depsgraph.scene_eval.render,
        engine.camera_override or depsgraph.scene.camera,
    )
    blurs = blur_of([b_camera.original]), *(item.blur for item in scene.surfaces)
    steps = np.linspace(-0.5, 0.5, max(blur.segments for blur in blurs) + 1).tolist()
    middle = {"START": 0.5, "CENTER": 0, "END": -0.5}[b_render.motion_blur_position]
    return [(middle + step) * b_render.motion_blur_shutter for step in steps]


def _moments(
    engine: Any, depsgraph: Any, sync: SceneSync, now: Moment, held: Held, delays: list[float]
) -> tuple[Moment, ...]:
    """Reads the scene at each delay in frames. The camera stays this frame's, also across a cut."""
    b_camera = engine.camera_override
    is_blurred = not b_camera or blur_of([b_camera.original]).follows_transform

    def moment_after(delay: float) -> Moment:
        timeline.go_from_present(delay)
        scene = with_held(sync.read_again(depsgraph), sync.items_by_placer(set(held)), held)
        follows = is_blurred and engine.camera_override == b_camera
        return Moment(scene, final_cameras(engine, depsgraph)[0] if follows else now.cameras)

    with of_render(engine, depsgraph) as timeline:
        return tuple(moment_after(delay) if delay else now for delay in delays)


def _fit(engine: Any, depsgraph: Any, sync: SceneSync, scene: Scene) -> Fit | None:
    """The fit of the present take, which the job keeps. All view layers have the first's size."""
    job, b_scene, rule = session.job, depsgraph.scene, fit_rule(depsgraph.scene)
    layer = b_scene.session_uid, depsgraph.view_layer.name
    fits = job.fits.setdefault((b_scene.session_uid, present_take(b_scene)), {})
    if _is_plain(scene, rule):
        return Fit(rule.voxel_size)
    if layer not in fits:
        if needs_other_frames(b_scene, rule):
            fit = fit_take(of_render(engine, depsgraph), sync, rule)
        else:
            fit = fit_now(depsgraph, scene.bodies, rule)
        first = next(filter(None, fits.values()), None)
        fits[layer] = replace(first, rests=fit.rests) if first and fit else fit
    if layer not in job.palettes:
        job.palettes[layer] = film_palette(of_render(engine, depsgraph), sync, rule.palette_size)
    fit = fits[layer] or fit_now(depsgraph, scene.bodies, rule)
    return replace(fit or Fit(rule.voxel_size or 1), palette=job.palettes[layer])


def _is_plain(scene: Scene, rule: FitRule) -> bool:
    """Whether a frame needs no fit: its size is given, and other frames have no say in it."""
    keeps_voxels = (
        may_have_own_grid(body, rule.attaches) and (body.is_animated or body.skin)
        for body in scene.bodies
    )
    return (
        is_small(bounds_of(scene.bodies), rule) and not rule.palette_size and not any(keeps_voxels)
    )


def render(engine: Any, captured: Capture) -> None:
    reported = session.job.reported

    def is_cancelled() -> bool:
        return bool(stopping.cause() or engine.test_break())

    def show_build_progress(stage: str, fraction: float) -> None:
        engine.update_stats("", stage)
        engine.update_progress(fraction * _BUILD_SHARE_OF_PROGRESS)

    def warn_once(message: str) -> None:
        if message not in reported:
            reported.add(message)
            engine.report({"WARNING"}, f"Voxlume: {message}")

    with (
        observed_by(Observer(is_cancelled, show_build_progress, warn_once)),
        session.reporting(captured.scene_id, captured.warnings) as publish,
        closing(_RenderResult(engine, captured, publish)) as result,
    ):
        statistics = session.renderer.render(captured.frame, result)
        publish(replace(statistics, seconds={"Sync": captured.sync_seconds} | statistics.seconds))


class _RenderResult(Output):
    """Writes a frame into Blender's render result, and shows its progress."""

    def __init__(
        self, engine: Any, captured: Capture, publish: Callable[[Statistics], object]
    ) -> None:
        self._engine, self._captured, self._publish = engine, captured, publish
        self._b_result: Any = None
        self._shown = -math.inf

    def built(self, statistics: Statistics) -> None:
        self.close()  # The GPU may have failed within a view.
        self._publish(statistics)
        megabytes = statistics.memory_bytes / 2**20
        self._engine.update_memory_stats(memory_used=megabytes, memory_peak=megabytes)

    def sampled(self, view: int, film: Film) -> None:
        engine, total = self._engine, film.settings.samples
        engine.update_stats("", f"Sample {film.samples_done}/{total}")
        done = (view + film.samples_done / total) / len(self._captured.view_names)
        engine.update_progress(_BUILD_SHARE_OF_PROGRESS + (1 - _BUILD_SHARE_OF_PROGRESS) * done)
        b_result = self._result_of(view)
        if (
            time.perf_counter() > self._shown + SECONDS_BETWEEN_SAMPLES / 2
            and not bpy.app.background
        ):
            b_result.layers[0].passes["Combined"].rect.foreach_set(film.read().ravel())
            engine.update_result(b_result)
            self._shown = time.perf_counter()

    def exposed(self, view: int, film: Film) -> None:
        captured = self._captured
        passes.fill(
            self._engine, self._result_of(view), captured.passes, film, captured.neighbours, view
        )
        if film.settings.denoise:
            self._engine.update_stats("", "Denoising")

    def finished(self, view: int, pixels: np.ndarray) -> None:
        self._result_of(view).layers[0].passes["Combined"].rect.foreach_set(pixels.ravel())
        self.close()

    def close(self) -> None:
        if self._b_result is not None:
            self._engine.end_result(self._b_result)
        self._b_result, self._shown = None, -math.inf

    def _result_of(self, view: int) -> Any:
        if self._b_result is None:
            captured = self._captured
            if name := captured.view_names[view]:
                self._engine.active_view_set(name)
            size = captured.frame.now.cameras[view].region[2:]
            self._b_result = self._engine.begin_result(
                0, 0, *size, layer=captured.layer_name, view=name
            )
        return self._b_result
