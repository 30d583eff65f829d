"""Fits the voxels at one fixed frame, so that they do not depend on which frames are rendered."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from vox_backend.description.camera import Camera
from vox_backend.description.scene import Body
from vox_backend.devices.cpu import cpu_device, hosted_on
from vox_backend.shot.fit import Fit, FitRule, fit_shot

from ..settings.scene import device_choice
from ..timeline.motion import is_animated, keyed_frames
from .camera import camera_at, camera_cuts, scene_camera
from .other_layers import bodies_of_other_layers

_LATER_FRAMES_TO_FIT = (0, 1, 4, 16, 64, 256, 1024)  # An animation may begin with nothing to see.
_PATH_SAMPLES = 16
_UNKEYED_FRAMES = 256  # A driven camera is followed for so long.


class Timeline:
    """A depsgraph that can go to other frames."""

    def __init__(
        self,
        depsgraph: Any,
        set_frame: Callable[[int, float], None],
        now: Sequence[Any],
        read: Callable[[], Sequence[Any]],
    ) -> None:
        """`now` is what its present frame has, and `read` gives that for whichever it is at."""
        self.depsgraph, self.now, self._set_frame, self._read = depsgraph, now, set_frame, read
        b_scene = depsgraph.scene
        self._present = self._shown = b_scene.frame_current, b_scene.frame_subframe

    def go_to(self, frame: int, subframe: float = 0.0) -> None:
        if (frame, subframe) != self._shown:
            self._shown = frame, subframe
            self._set_frame(frame, subframe)

    def frames_to_fit(self) -> Iterator[Sequence[Any]]:
        first = self.depsgraph.scene.voxlume.fit_frame
        for delay in _LATER_FRAMES_TO_FIT:
            self.go_to(first + delay)
            yield self.now if self._shown == self._present else self._read()

    @contextmanager
    def returning(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.go_to(*self._present)


def fit_now(depsgraph: Any, bodies: Sequence[Body], rule: FitRule) -> Fit | None:
    """For the present frame alone."""
    with _threads_of(depsgraph):
        return fit_shot(_of_all_layers(depsgraph, bodies), scene_camera(depsgraph), rule)


def fit_at_frame(timeline: Timeline, rule: FitRule, *, follows_path: bool = True) -> Fit | None:
    depsgraph, first = timeline.depsgraph, None
    with timeline.returning(), _threads_of(depsgraph):
        takes = cache(lambda: _camera_takes(timeline) if follows_path else [])
        for own in timeline.frames_to_fit():
            shot = _of_all_layers(depsgraph, own), scene_camera(depsgraph), rule, takes
            if fit := fit_shot(*shot, needs_subject=True):
                return fit
            first = first or fit_shot(*shot)
            if first and not may_change(depsgraph, own):
                break
    return first or fit_now(depsgraph, timeline.now, rule)


def may_change(depsgraph: Any, bodies: Sequence[Body]) -> bool:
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
    """Keys say when the camera moves. The scene's frame range must not, as a farm changes it."""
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
