"""Fits the voxels to a take at fixed frames, so that they do not depend on which are rendered."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import bpy

from vox_backend.bodies.palette import FilmPalette
from vox_backend.description import rays
from vox_backend.description.scene import Body
from vox_backend.devices.cpu import cpu_device, hosted_on
from vox_backend.shot.fit import Fit, FitRule
from vox_backend.shot.survey import Survey

from ..nodes.images import BlankImages, Images
from ..settings.resolved import device_choice
from ..sync.scene import SceneSync
from ..sync.skin import weight_reader
from ..timeline.as_rendered import is_available, read_as_rendered
from ..timeline.still import StillItems
from ..timeline.timeline import Timeline, of_copy, of_render
from .camera import scene_camera
from .other_layers import unseen_bodies
from .takes import present_take, sample_frames, takes_of


def needs_other_frames(b_scene: Any, rule: FitRule) -> bool:
    """Whether the present frame alone might be fitted in another way than its take."""
    takes = takes_of(b_scene)
    if len(takes) > 1 and (rule.frame is not None or rule.palette_size):
        return True
    return bool(sample_frames(b_scene, present_take(b_scene)))


def fit_now(
    depsgraph: Any, bodies: Sequence[Body], rule: FitRule, b_scene: Any = None
) -> Fit | None:
    """Fits the present frame alone. `b_scene` is the user's, if the depsgraph is of a copy."""
    with _threads_of(depsgraph):
        _add_frame(survey := Survey(rule), depsgraph, bodies, b_scene)
        return survey.fit()


def fit_take(timeline: Timeline, sync: SceneSync, rule: FitRule, b_scene: Any = None) -> Fit | None:
    """Fits the present take. None if it shows nothing. `sync` reads the other frames."""
    depsgraph, survey = timeline.depsgraph, Survey(rule)
    present = depsgraph.scene.frame_current
    frames = sample_frames(depsgraph.scene, present_take(depsgraph.scene)) or [present]
    with timeline.skimming(), _threads_of(depsgraph):
        for frame in frames:
            timeline.go_to(frame)
            _add_frame(survey, depsgraph, sync.read_again(depsgraph).bodies, b_scene)
        if rule.frame is not None and not rule.voxel_size:
            timeline.go_to(rule.frame)
            bodies = *sync.read_again(depsgraph).bodies, *unseen_bodies(depsgraph)
            survey.decide_by(bodies, scene_camera(depsgraph, b_scene))
        return survey.fit()


def film_palette(timeline: Timeline, sync: SceneSync, count: int) -> tuple[tuple[int, ...], ...]:
    """The colours for all takes. None are chosen here if all frames are alike."""
    depsgraph, palette = timeline.depsgraph, FilmPalette()
    takes = takes_of(depsgraph.scene) if count else ()
    frames = [
        f for take in takes for f in sample_frames(depsgraph.scene, take, follows_camera=False)
    ]
    with timeline.skimming(), _threads_of(depsgraph):
        for frame in frames:
            timeline.go_to(frame)
            palette.add(sync.read_again(depsgraph))
        if not frames:
            return ()
        palette.add(sync.particle_models(depsgraph))
        return palette.colors(count)


def fit_as_viewed(depsgraph: Any, bodies: Sequence[Body], rule: FitRule) -> Fit | None:
    """Fits the take as a viewport has it, from an operator or a timer. No frame changes."""
    if not needs_other_frames(b_scene := depsgraph.scene, rule) or not is_available():
        return fit_now(depsgraph, bodies, rule)
    sync = SceneSync(Images() if rule.palette_size else BlankImages(), still=StillItems())
    with of_copy(depsgraph, b_scene.frame_current) as timeline:
        fit = fit_take(timeline, sync, rule)
        fit = fit and replace(fit, palette=film_palette(timeline, sync, rule.palette_size))
    return fit or fit_now(depsgraph, bodies, rule)


def size_as_rendered(context: Any, rule: FitRule) -> float | None:
    """The voxel size that a render of the present frame would fit."""
    b_scene = context.scene

    def size_in(engine: Any, depsgraph: Any) -> float | None:
        sync = SceneSync(BlankImages(), still=StillItems())
        fit = engine and fit_take(of_render(engine, depsgraph), sync, rule, b_scene)
        fit = fit or fit_now(depsgraph, sync.read_again(depsgraph).bodies, rule, b_scene)
        return fit.voxel_size if fit else None

    if is_available():
        return read_as_rendered(context, size_in)
    return size_in(None, context.evaluated_depsgraph_get())


def _add_frame(survey: Survey, depsgraph: Any, bodies: Sequence[Body], b_scene: Any) -> None:
    if depsgraph.mode != "RENDER":  # What no render shows is no subject.
        unrendered = {b_object.session_uid for b_object in bpy.data.objects if b_object.hide_render}
        bodies = [
            replace(body, visibility=body.visibility & ~rays.CAMERA)
            if unrendered.issuperset(body.owners)
            else body
            for body in bodies
        ]
    camera = scene_camera(depsgraph, b_scene)
    survey.add(bodies, camera, unseen_bodies(depsgraph), weight_reader(depsgraph))


def _threads_of(depsgraph: Any) -> AbstractContextManager[None]:
    return hosted_on(cpu_device(device_choice(depsgraph.scene)[1]))
