"""Keeps a 3D view's voxels fitted as a final render's are."""

import time
from collections.abc import Sequence
from typing import Any

import bpy

from vox_backend.description.scene import Body
from vox_backend.fingerprint import fingerprint
from vox_backend.scene.fit import Fit, FitRule

from ..settings.scene import fit_rule
from ..sync.camera import scene_camera
from ..sync.fitting import fit_now
from ..sync.scene_copy import fit_as_rendered, needs_other_frame

_QUIET_SECONDS = 0.3


class ViewportFit:
    """A new size voxelizes everything, so it waits until an edit is over. Playback is no edit."""

    def __init__(self) -> None:
        self._fit: Fit | None = None
        self._rule: tuple[FitRule, int] | None = None
        self._seen: tuple[int, Sequence[Body], bytes] | None = None
        self._stale_since: float | None = None

    def current(self, depsgraph: Any, bodies: Sequence[Body]) -> Fit | None:
        """For each draw. A changed setting takes effect at once."""
        b_scene, camera = depsgraph.scene, scene_camera(depsgraph)
        rule, last = (fit_rule(b_scene), b_scene.voxlume.fit_frame), self._seen
        self._seen = b_scene.frame_current, bodies, fingerprint(camera and [*vars(camera).values()])
        is_edit = (
            last
            and last[0] == self._seen[0]
            and (last[1] is not bodies or last[2] != self._seen[2])
        )
        if rule != self._rule or (self._fit is None and last and last[1] is not bodies):
            self._rule, self._fit = rule, fit_now(depsgraph, bodies, rule[0])
            is_edit = needs_other_frame(depsgraph, bodies)
        if is_edit:
            self.outdate()
        self._fit = self._fit and self._fit.seeing(camera)
        return self._fit

    def outdate(self) -> None:
        self._stale_since = time.perf_counter()

    def settle(self, b_layer: Any) -> bool:
        """For a timer. Returns whether the fit has changed."""
        is_due = self._stale_since and time.perf_counter() > self._stale_since + _QUIET_SECONDS
        if not is_due or not self._seen or not self._rule or _is_user_busy():
            return False
        self._stale_since, last = None, self._fit
        fit = fit_as_rendered(b_layer.depsgraph, self._seen[1], self._rule[0])
        self._fit = fit or last
        return self._fit != last


def _is_user_busy() -> bool:
    b_windows = bpy.context.window_manager.windows
    moving = (b.bl_idname for b_window in b_windows for b in b_window.modal_operators)
    is_moving = any(name.startswith(("TRANSFORM_OT", "VIEW3D_OT")) for name in moving)
    return is_moving or any(b_window.screen.is_animation_playing for b_window in b_windows)
