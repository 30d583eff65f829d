"""Voxelizes the current frame ahead of a render, for the Build button."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from vox_backend.devices.selection import get_device
from vox_backend.errors import Cancelled, describe
from vox_backend.progress import Observer, observed_by
from vox_backend.scene.fit import fit_voxel_size

from . import caches, properties
from .sync.scene import SceneSync


class Build:
    """Reads the scene when it is made. `run` touches no Blender data, so any thread may call it."""

    def __init__(self, depsgraph: Any) -> None:
        start, b_scene = time.perf_counter(), depsgraph.scene
        self._scene, self._warnings = SceneSync({}).read(depsgraph)
        fitted = fit_voxel_size(self._scene.bodies, b_scene.voxlume.resolution)
        self._settings = properties.voxel_settings(b_scene, fitted)
        self._device, self._scene_id = properties.device_choice(b_scene), b_scene.session_uid
        self._sync_seconds = time.perf_counter() - start
        self.is_cancelled = False
        self.status = "Starting"
        self.report: caches.Report | None = None
        """None until it has finished, and if it was cancelled."""

    def run(self, on_progress: Callable[[str, float], None] | None = None) -> caches.Report | None:
        warnings = list(self._warnings)
        try:
            with (
                observed_by(
                    Observer(lambda: self.is_cancelled, on_progress or self._show, warnings.append)
                ),
                caches.borrowed_voxels(get_device(*self._device)) as voxels,
            ):
                statistics = voxels.update(self._scene, self._settings)
            seconds = {"Sync": self._sync_seconds} | statistics.seconds
            self.report = caches.Report(replace(statistics, seconds=seconds), tuple(warnings))
        except Cancelled:
            return None
        except Exception as error:
            self.report = caches.Report(error=describe(error))
        caches.reports[self._scene_id] = self.report
        return self.report

    def _show(self, stage: str, fraction: float) -> None:
        self.status = f"{stage} ({fraction:.0%})"
