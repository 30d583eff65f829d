"""Voxelizes the current frame ahead of a render, for the Build button and for `voxlume info`."""

import time
from dataclasses import replace
from typing import Any

from vox_backend.runtime.selection import ready_choice
from vox_backend.scene.fit import fit_voxel_size
from vox_backend.scene.statistics import Statistics

from ..nodes.images import BlankImages
from ..settings.scene import device_choice, voxel_settings
from ..sync.fitting import fit_at_frame
from ..sync.scene import SceneSync
from . import caches


class Build:
    """Reads the scene when it is made. `run` touches no Blender data, so any thread may call it."""

    def __init__(self, depsgraph: Any, engine: Any | None = None) -> None:
        """With the engine of a render's depsgraph, the voxel size is fitted as for a render."""
        start, b_scene = time.perf_counter(), depsgraph.scene
        self._scene, self._warnings = SceneSync().read(depsgraph)
        bodies, blank = self._scene.bodies, SceneSync(BlankImages())
        if engine and bodies and not b_scene.voxlume.voxel_size:
            fitted = fit_at_frame(
                engine, depsgraph, bodies, lambda: blank.read(depsgraph)[0].bodies
            )
        else:
            fitted = fit_voxel_size(bodies, b_scene.voxlume.resolution)
        self._settings = voxel_settings(b_scene, fitted)
        self._device, self._scene_id = device_choice(b_scene), b_scene.session_uid
        self._sync_seconds = time.perf_counter() - start

    def run(self) -> Statistics:
        with caches.reporting(self._scene_id, self._warnings) as publish:
            choice, threads = self._device
            statistics = caches.with_voxels(
                lambda voxels: voxels.with_bricks(voxels.update(self._scene, self._settings)),
                ready_choice(choice, waits=True),
                threads,
            )
            seconds = {"Sync": self._sync_seconds} | statistics.seconds
            return publish(replace(statistics, seconds=seconds))
