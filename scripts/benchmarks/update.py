"""Pan's two scenes: the update for one moved object, beside building everything again."""

from functools import partial
from statistics import median
from typing import Any

import bpy

from vox_backend.devices.selection import get_device
from vox_backend.scene.description import VoxelSettings
from vox_backend.scene.voxel_scene import VoxelScene
from voxlume.sync.scene import SceneSync

from .measure import best_of, require, show
from .scenes import bunny_in_sponza, dragon_in_buddha


def run() -> None:
    _measure("Bunny through Sponza", bunny_in_sponza(), "Bunny")
    _measure("Dragon in the Buddha", dragon_in_buddha(), "Dragon")


def _measure(label: str, b_scene: Any, mover: str) -> None:
    settings, device = VoxelSettings(b_scene.voxlume.voxel_size), get_device()
    sync, kept = SceneSync({}), VoxelScene(device)
    updates, rebuilds = [], []
    for frame in range(4, 14):
        b_scene.frame_set(frame)
        scene, _ = sync.read(bpy.context.evaluated_depsgraph_get())
        for body in scene.bodies:
            _ = body.digest  # Hashing is part of the sync, and would fall on the first side alone.
        update, updated = best_of(1, partial(kept.update, scene, settings))
        rebuild, fresh = best_of(1, partial(VoxelScene(device).update, scene, settings))
        counts = [(found.voxel_count, found.level_counts) for found in (updated, fresh)]
        require(counts[0] == counts[1], "the updated tree is not the fresh one")
        if frame > 4:
            require(updated.voxelized == (mover,), f"{updated.voxelized} were voxelized")
            updates.append(update)
            rebuilds.append(rebuild)
    update, rebuild = median(updates), median(rebuilds)
    show(
        f"{label}, {fresh.voxel_count:,} voxels",
        f"{update * 1e3:.0f} ms of {rebuild * 1e3:.0f} ms, {update / rebuild:.1%}",
    )
