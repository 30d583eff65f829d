"""What grows with a voxel object's past: a dab after many, and the frames of an imported .vox."""

import struct
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import bpy
import numpy as np

from vox_backend.description.settings import VoxelSettings
from vox_backend.formats.vox_chunks import MAGIC, chunk
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from voxlume.sync.scene import SceneSync
from voxlume.worlds import bursts
from voxlume.worlds.history import count_edits

from ..fixtures import scenes
from ..fixtures.measure import require, timed
from .harness.report import Report

_COUNTS, _TIMED = (300, 3000), 40


def _dabs(report: Report) -> None:
    scenes.new_scene()
    bpy.ops.voxlume.add_terrain(width=64, height=32, scale=40, voxel_size=1)
    b_part, random = bpy.context.object.data.voxlume, np.random.default_rng(0)
    voxels, columns = SceneBuilder(get_device()), []

    def dab() -> None:
        place, color = random.uniform((-8, -8, -4), (8, 8, 12)), random.integers(2, size=3)
        bpy.ops.voxlume.dab(location=place, mode="PAINT", radius=4, color=color)

    def drawn_dab() -> None:
        bursts.end()
        dab()

    def rendered_dab() -> None:
        dab()
        voxels.update(SceneSync().read(bpy.context.evaluated_depsgraph_get())[0], VoxelSettings(1))

    for count in _COUNTS:
        while count_edits(b_part) < count:
            dab()
        works = dab, rendered_dab, drawn_dab
        columns.append([median(timed(work)[0] for _ in range(_TIMED)) for work in works])
    require(count_edits(b_part) == _COUNTS[1] + 3 * _TIMED, "dabs were lost")
    labels = "A dab in a script's run", "The same, until rays can see it", "A dab with its stand-in"
    for label, few, many in zip(labels, *columns, strict=True):
        report.row(label, f"{few * 1e3:.1f} ms", f"{many * 1e3:.1f} ms", f"{many / few:.2f}×")


def _import_seconds(frames: int, has_models: bool) -> float:
    dot = chunk(b"SIZE", 1, 1, 1) + chunk(b"XYZI", 1, bytes([0, 0, 0, 1]))
    keys = {"_f": "0"}, {"_f": str(frames - 1), "_t": f"{frames - 1} 0 0"}
    moving = dot + chunk(b"nTRN", 0, {}, 1, -1, -1, 2, *keys) + chunk(b"nSHP", 1, {}, 1, 0, {})
    body = chunk(b"MAIN", children=dot * frames if has_models else moving)
    b_scene = scenes.new_scene()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.vox")).write_bytes(MAGIC + struct.pack("<i", 150) + body)
        seconds, _ = timed(partial(bpy.ops.voxlume.import_vox, filepath=str(path)))
    b_scene.frame_set(frames)
    (item,) = SceneSync().read(bpy.context.evaluated_depsgraph_get())[0].voxel_objects
    is_last = (
        item.name.endswith(str(frames)) if has_models else item.matrices[0, 0, 3] > frames / 11
    )
    require(is_last, "the last frame is wrong")
    return seconds


def run(report: Report) -> None:
    report.table("", *(f"{count:,}" for count in _COUNTS), "Ratio")
    _dabs(report)
    for label, has_models in (("Importing a keyed move", False), ("A model for each frame", True)):
        few, many = (_import_seconds(count, has_models) for count in _COUNTS)
        report.row(label, f"{few:.2f} s", f"{many:.2f} s", f"{many / few:.1f}×")
