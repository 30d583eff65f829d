"""Fits the voxel size at one fixed frame, so that it does not depend on which are rendered."""

from collections.abc import Callable, Sequence
from typing import Any

from vox_backend.description.scene import Body, PointCloud
from vox_backend.scene.fit import fit_voxel_size

_LATER_FRAMES_TO_FIT = (0, 1, 4, 16, 64, 256, 1024)
Measured = Sequence[Body | PointCloud]


def fit_at_frame(
    engine: Any, depsgraph: Any, now: Measured, read: Callable[[], Measured]
) -> float | None:
    """`now` is what the current frame has, and `read` gives that for the depsgraph's frame."""
    b_scene = depsgraph.scene
    current = shown = b_scene.frame_current, b_scene.frame_subframe
    resolution, items, size = b_scene.voxlume.resolution, now, None
    try:
        for delay in _LATER_FRAMES_TO_FIT:  # An animation may begin with nothing to see.
            if (moment := (b_scene.voxlume.fit_frame + delay, 0.0)) != shown:
                shown = moment
                engine.frame_set(*moment)
                items = read()
            if size := fit_voxel_size(items, resolution):
                break
    finally:
        if shown != current:
            engine.frame_set(*current)
    return size or fit_voxel_size(now, resolution)
