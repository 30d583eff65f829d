"""The share of a one-thread build outside kernels, which more cores cannot speed up."""

import time
from functools import partial

import bpy
import numpy as np

from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import CpuDevice
from vox_backend.scene.builder import SceneBuilder
from voxlume.sync.scene import SceneSync

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from .harness.report import Report


class _TimedDevice(CpuDevice):
    seconds = 0.0

    def _run(self, kernel: str, count: int, packed: np.ndarray) -> None:
        start = time.perf_counter()
        super()._run(kernel, count, packed)
        self.seconds += time.perf_counter() - start


def run(report: Report) -> None:
    report.table("", "Build", "Outside kernels", "One object moved", "Outside kernels")
    for label, make in (
        ("The bunny in textured Sponza", scenes.bunny_in_sponza),
        ("The turning bunny", scenes.turning_bunny),
        ("The dragon in the Buddha", scenes.dragon_in_buddha),
    ):
        b_scene, device, sync = make(), _TimedDevice(threads=1), SceneSync()
        settings, kept = VoxelSettings(b_scene.voxlume.voxel_size), SceneBuilder(device)
        timings: dict[str, list[tuple[float, float]]] = {"build": [], "update": []}
        for frame in range(4, 10):
            b_scene.frame_set(frame)
            scene, _ = sync.read(bpy.context.evaluated_depsgraph_get())
            for body in scene.bodies:
                _ = body.digest  # Hashing is part of the sync.
            counts = set()
            for name, builder in (("update", kept), ("build", SceneBuilder(device))):
                device.seconds = 0
                seconds, found = timed(partial(builder.update, scene, settings))
                timings[name].append((seconds, 1 - device.seconds / seconds))
                counts.add(found.voxel_count)
            require(len(counts) == 1, "the updated tree is not the fresh one")
        middles = (sorted(times)[len(times) // 2] for times in timings.values())
        report.row(
            label,
            *(cell for s, share in middles for cell in (f"{s * 1e3:,.0f} ms", f"{share:.0%}")),
        )
