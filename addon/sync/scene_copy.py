"""Fits voxels outside a render as a render would, without moving the user's scene in time."""

from collections.abc import Sequence
from typing import Any

import bpy

from vox_backend.description.scene import Body
from vox_backend.shot.fit import Fit, FitRule

from ..nodes.images import BlankImages
from ..timeline.as_rendered import handlers_muted, is_available, keeping_view_cameras
from .fitting import Timeline, fit_at_frame, fit_now, may_change
from .scene import SceneSync

_HANDLERS = (
    "frame_change_pre",
    "frame_change_post",
    "depsgraph_update_pre",
    "depsgraph_update_post",
)


def needs_other_frame(depsgraph: Any, bodies: Sequence[Body]) -> bool:
    b_scene = depsgraph.scene
    return b_scene.frame_current != b_scene.voxlume.fit_frame and may_change(depsgraph, bodies)


def fit_as_rendered(depsgraph: Any, bodies: Sequence[Body], rule: FitRule) -> Fit | None:
    """For the main thread, where data may be added: in an operator or a timer.

    A copy of the scene shares its objects. Its depsgraph is not the active one, so what it
    evaluates is not written back to them.
    """
    if rule.voxel_size or not needs_other_frame(depsgraph, bodies) or not is_available():
        return fit_now(depsgraph, bodies, rule)
    with handlers_muted(_HANDLERS), keeping_view_cameras():
        b_copy = depsgraph.scene.copy()
        try:
            b_layer, sync = b_copy.view_layers[depsgraph.view_layer.name], SceneSync(BlankImages())
            b_copy.frame_set(b_copy.voxlume.fit_frame)

            def read() -> Sequence[Body]:
                return sync.read(b_layer.depsgraph)[0].bodies

            def set_frame(frame: int, subframe: float) -> None:
                b_copy.frame_set(frame, subframe=subframe)

            timeline = Timeline(b_layer.depsgraph, set_frame, read(), read)
            return fit_at_frame(timeline, rule, follows_path=False)
        finally:
            bpy.data.scenes.remove(b_copy)
