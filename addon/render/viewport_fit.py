"""Keeps a 3D view's voxels fitted as a final render's are."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.fingerprint import fingerprint
from vox_backend.description.scene import Body
from vox_backend.shot.fit import Fit, FitRule, fit_voxel_size

from ..settings.resolved import fit_rule
from ..shot.camera import scene_camera
from ..shot.fitting import fit_as_viewed, fit_now, needs_other_frames
from ..shot.takes import Take, present_take

_QUIET_SECONDS = 0.3
_PAUSE, _PAUSE_FOR_CAMERA = 0.5, 3
"""The seconds for which a refit may hold Blender up after any edit, and after the camera's."""


class ViewportFit:
    """The fit of one 3D view.

    A new size voxelizes everything, so a refit waits until an edit is over. Playback is no edit.
    """

    def __init__(self) -> None:
        self._fit: Fit | None = None
        self._of_takes: dict[Take, Fit | None] = {}
        """The fits that playback comes back to."""
        self._take: Take | None = None
        self._rule: FitRule | None = None
        self._bodies: Sequence[Body] = ()
        self._frame, self._camera_key = 0, b""
        self._stale_since: float | None = None
        self._seconds = 0.0
        """The time that the last fit took. A slow one follows fewer kinds of edit."""

    def current(self, depsgraph: Any, bodies: Sequence[Body]) -> Fit | None:
        """Returns the fit for a draw. A changed setting takes effect at once."""
        b_scene, camera = depsgraph.scene, scene_camera(depsgraph)
        rule, take = fit_rule(b_scene), present_take(b_scene)
        camera_key = fingerprint(camera and [*vars(camera).values()])
        has_new_bodies, is_edit = bodies is not self._bodies, b_scene.frame_current == self._frame
        has_moved = camera_key != self._camera_key
        if rule != self._rule or (is_edit and (has_moved or has_new_bodies)):
            self._of_takes.clear()
        if take != self._take and take in self._of_takes:
            self._fit = self._of_takes[take]
        elif (rule, take) != (self._rule, self._take) or (
            has_new_bodies and self._is_far_off(bodies, is_edit)
        ):
            self._rule, self._fit = rule, fit_now(depsgraph, bodies, rule)
            if needs_other_frames(b_scene, rule):
                self.outdate()
        elif is_edit and self._seconds < max(
            _PAUSE_FOR_CAMERA * has_moved, _PAUSE * has_new_bodies
        ):
            self.outdate()
        self._bodies, self._frame, self._camera_key = bodies, b_scene.frame_current, camera_key
        self._take, self._fit = take, self._fit and self._fit.seeing(camera)
        self._of_takes[take] = self._fit
        return self._fit

    def _is_far_off(self, bodies: Sequence[Body], is_edit: bool) -> bool:
        """Whether the fit is too far off to wait for the end of an edit.

        Without cascades, a thing that is being scaled up would soon fill the memory.
        """
        if self._fit is None or self._rule is None:
            return True
        if not is_edit or self._fit.sightlines or self._rule.voxel_size:
            return False
        size = fit_voxel_size(bodies, self._rule.resolution)
        return bool(size and not 1 / 2 < size / self._fit.voxel_size < 2)

    def outdate(self) -> None:
        self._stale_since = time.perf_counter()

    def settle(self, b_layer: Any) -> bool:
        """Refits once edits have paused, and returns whether the fit changed. A timer calls it."""
        start, last = time.perf_counter(), self._fit
        is_due = self._stale_since and start > self._stale_since + _QUIET_SECONDS
        if not is_due or not self._rule or _is_user_busy():
            return False
        self._stale_since = None
        with suppress(VoxlumeError):  # Another frame may be refused while this one can be shown.
            self._fit = fit_as_viewed(b_layer.depsgraph, self._bodies, self._rule) or last
        self._seconds = time.perf_counter() - start
        return self._fit != last


def _is_user_busy() -> bool:
    b_windows = bpy.context.window_manager.windows
    moving = (b.bl_idname for b_window in b_windows for b in b_window.modal_operators)
    is_moving = any(name.startswith(("TRANSFORM_OT", "VIEW3D_OT")) for name in moving)
    return is_moving or any(b_window.screen.is_animation_playing for b_window in b_windows)
