"""Pan's two scenes: the update for one moved object, beside building everything again."""

from functools import partial
from statistics import median
from typing import Any

import bpy

from vox_backend.description.settings import VoxelSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.statistics import Statistics
from voxlume.sync.scene import SceneSync

from ..fixtures.measure import require, timed
from ..fixtures.scenes import bunny_in_sponza, dragon_in_buddha, view_space
from .harness.report import Report


def run(report: Report) -> None:
    report.table("", "Voxels", "Update", "Rebuild", "Share")
    share = _measure(report, "The bunny crossing Sponza", bunny_in_sponza(), "Bunny")
    b_scene = bunny_in_sponza()
    for b_object in b_scene.objects:
        if b_object.type == "MESH" and b_object.name != "Bunny":
            b_object.scale = [10**0.5] * 3
    _measure(report, "The same in a larger Sponza", b_scene, "Bunny")
    _measure(report, "The dragon turning inside the Buddha", dragon_in_buddha(), "Dragon")
    report.headline("Updating for a small moving object", f"{share:.1%} of a rebuild")


def _measure(report: Report, label: str, b_scene: Any, mover: str) -> float:
    settings, device = VoxelSettings(b_scene.voxlume.voxel_size), get_device()
    kept, runs = (SceneSync(), SceneBuilder(device)), []

    def show(sync: SceneSync, voxels: SceneBuilder, depsgraph: Any) -> Statistics:
        return voxels.update(sync.read(depsgraph, view_space())[0], settings)

    def on_frame(_b_scene: Any, depsgraph: Any) -> None:
        """As in a viewport, the depsgraph lists what has changed only during this call."""
        runs.append(timed(partial(show, *kept, depsgraph)))

    updates, rebuilds = [], []
    for frame in range(4, 14):
        bpy.app.handlers.frame_change_post.append(on_frame)
        b_scene.frame_set(frame)
        bpy.app.handlers.frame_change_post.remove(on_frame)
        (update, updated), depsgraph = runs.pop(), bpy.context.evaluated_depsgraph_get()
        rebuild, fresh = timed(partial(show, SceneSync(), SceneBuilder(device), depsgraph))
        counts = [(found.voxel_count, found.level_counts) for found in (updated, fresh)]
        require(counts[0] == counts[1], "the updated tree is not the fresh one")
        if frame > 4:
            require(updated.voxelized == (mover,), f"{updated.voxelized} were voxelized")
            updates.append(update)
            rebuilds.append(rebuild)
    update, rebuild = median(updates), median(rebuilds)
    times = (f"{seconds * 1e3:,.0f} ms" for seconds in (update, rebuild))
    report.row(label, f"{fresh.voxel_count:,}", *times, f"{update / rebuild:.1%}")
    return update / rebuild
