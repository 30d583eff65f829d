"""Voxelizes the current frame ahead of a render, for the Build button and for `voxlume info`."""

import time
from dataclasses import replace
from typing import Any

from vox_backend.scene.statistics import Statistics

from ..settings.resolved import device_choice, fit_rule, voxel_settings
from ..shot.camera import scene_camera
from ..shot.fitting import fit_as_viewed, fit_now, fit_take
from ..sync.scene import SceneSync
from ..timeline.still import StillItems
from ..timeline.timeline import of_render
from .session import session


class Build:
    """A build that reads the scene when made.

    `run` uses no Blender data, so any thread may call it.
    """

    def __init__(self, depsgraph: Any, engine: Any | None = None) -> None:
        """`engine` is that of a render's depsgraph."""
        start, b_scene = time.perf_counter(), depsgraph.scene
        self._scene, self._warnings = (sync := SceneSync(still=StillItems())).read(depsgraph)
        bodies, rule = self._scene.bodies, fit_rule(b_scene)
        if engine and bodies:
            fit = fit_take(of_render(engine, depsgraph), sync, rule) or fit_now(
                depsgraph, bodies, rule
            )
        else:
            fit = fit_as_viewed(depsgraph, bodies, rule)
        self._settings = voxel_settings(b_scene, fit and fit.seeing(scene_camera(depsgraph)))
        self._device, self._scene_id = device_choice(b_scene), b_scene.session_uid
        self._sync_seconds = time.perf_counter() - start

    def run(self) -> Statistics:
        with session.reporting(self._scene_id, self._warnings) as publish:
            statistics = session.renderer.build(self._scene, self._settings, self._device)
            seconds = {"Sync": self._sync_seconds} | statistics.seconds
            return publish(replace(statistics, seconds=seconds))
