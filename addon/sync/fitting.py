"""Fits the voxels at one fixed frame, so that they do not depend on which frames are rendered."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from vox_backend.description.camera import Camera
from vox_backend.description.scene import Body
from vox_backend.devices.cpu import cpu_device, hosted_on
from vox_backend.shot.fit import Fit, FitRule, fit_shot

from ..nodes.images import BlankImages
from ..settings.scene import device_choice
from ..timeline.as_rendered import is_available
from ..timeline.motion import is_animated, keyed_frames
from ..timeline.timeline import Timeline, of_copy
from .camera import camera_at, camera_cuts, scene_camera
from .other_layers import bodies_of_other_layers
from .scene import SceneSync

_LATER_FRAMES_TO_FIT = (0, 1, 4, 16, 64, 256, 1024)  # An animation may begin with nothing to see.
_PATH_SAMPLES = 16
_UNKEYED_FRAMES = 256  # A driven camera is followed for so long.


def needs_other_frame(depsgraph: Any, bodies: Sequence[Body]) -> bool:
    b_scene = depsgraph.scene
    return b_scene.frame_current != b_scene.voxlume.fit_frame and _may_change(depsgraph, bodies)


def fit_as_rendered(depsgraph: Any, bodies: Sequence[Body], rule: FitRule) -> Fit | None:
    """Fits as a render would, from an operator or a timer. The user's scene stays at its frame."""
    if rule.voxel_size or not needs_other_frame(depsgraph, bodies) or not is_available():
        return fit_now(depsgraph, bodies, rule)
    with of_copy(depsgraph, depsgraph.scene.voxlume.fit_frame) as timeline:
        sync = SceneSync(BlankImages())
        bodies = sync.read(timeline.depsgraph)[0].bodies
        return fit_at_frame(timeline, sync, bodies, rule, follows_path=False)


def fit_now(depsgraph: Any, bodies: Sequence[Body], rule: FitRule) -> Fit | None:
    """Fits the present frame alone."""
    with _threads_of(depsgraph):
        return fit_shot(_of_all_layers(depsgraph, bodies), scene_camera(depsgraph), rule)


def fit_at_frame(
    timeline: Timeline,
    sync: SceneSync,
    present: Sequence[Body],
    rule: FitRule,
    *,
    follows_path: bool = True,
) -> Fit | None:
    """Fits at Fit at Frame, or later if that shows nothing. `sync` reads the other frames."""
    depsgraph, fallback_fit = timeline.depsgraph, None
    fit_frame = depsgraph.scene.voxlume.fit_frame
    with timeline, _threads_of(depsgraph):
        takes = cache(lambda: _camera_takes(timeline) if follows_path else [])
        for delay in _LATER_FRAMES_TO_FIT:
            timeline.go_to(fit_frame + delay)
            bodies = present if timeline.is_at_present else sync.read(depsgraph)[0].bodies
            shot = _of_all_layers(depsgraph, bodies), scene_camera(depsgraph), rule, takes
            if fit := fit_shot(*shot, needs_subject=True):
                return fit
            fallback_fit = fallback_fit or fit_shot(*shot)
            if fallback_fit and not _may_change(depsgraph, bodies):
                break
    return fallback_fit or fit_now(depsgraph, present, rule)


def _may_change(depsgraph: Any, bodies: Sequence[Body]) -> bool:
    """A guess at whether another frame would be fitted otherwise."""
    return bool(_path_frames(depsgraph.scene)) or any(body.is_animated for body in bodies)


def _threads_of(depsgraph: Any) -> AbstractContextManager[None]:
    return hosted_on(cpu_device(device_choice(depsgraph.scene)[1]))


def _of_all_layers(depsgraph: Any, bodies: Sequence[Body]) -> Sequence[Body]:
    return (*bodies, *bodies_of_other_layers(depsgraph))


def _camera_takes(timeline: Timeline) -> list[list[Camera]]:
    b_scene, takes = timeline.depsgraph.scene, []
    for _, frames in groupby(_path_frames(b_scene), lambda frame: camera_at(b_scene, frame)):
        takes.append(take := list[Camera]())
        for frame in frames:
            timeline.go_to(frame)
            take += filter(None, [scene_camera(timeline.depsgraph)])
    return takes


def _path_frames(b_scene: Any) -> list[int]:
    """The frames at which to sample the camera: by its keys, as a farm changes the frame range."""
    cuts, first = camera_cuts(b_scene), b_scene.voxlume.fit_frame
    b_cameras = {b_camera for _, b_camera in cuts} or {b_scene.camera} - {None}
    spans = [
        keyed_frames(b_camera) or (first, first + _UNKEYED_FRAMES)
        for b_camera in b_cameras
        if is_animated(b_camera)
    ]
    frames = {frame - step for frame, _ in cuts for step in range(1 + bool(spans))}
    if spans:
        samples = np.linspace(np.min(spans), np.max(spans), _PATH_SAMPLES + 1)
        frames |= set(np.rint(samples).astype(np.int64).tolist())
    return sorted(frames)
