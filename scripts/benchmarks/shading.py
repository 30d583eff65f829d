"""Voxelizing textured Sponza again, and changing one Roughness, beside release 0.1.0."""

import json
import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path
from statistics import median_high

from ..fixtures.measure import require
from ..places import DATA, ROOT
from .harness.report import Report

_RELEASE = "68c8103"
_ROUNDS = 2
_IMPORTS = """
import bpy
from scripts.fixtures import scenes
from voxlume.render.session import session
"""
_RELEASE_IMPORTS = """
import bpy
from scripts.benchmarks import scenes
from voxlume.render import caches as session
"""
# It runs in both trees, and so uses only what both have.
_SCRIPT = """
import json, warnings, voxlume
from vox_backend.devices.cpu import CpuDevice

warnings.simplefilter("ignore")
voxlume.register()
b_scene, launch, launched = scenes.new_scene(), CpuDevice._run, []
CpuDevice._run = lambda *arguments: (launched.append(arguments[1]), launch(*arguments))
b_objects = scenes.import_mesh(scenes.SPONZA)
b_scene.voxlume.device = "CPU"
if hasattr(b_scene.voxlume, "keep_proportions"):  # The release does not slim thin things.
    b_scene.voxlume.keep_proportions = False

def build():
    launched.clear()
    bpy.ops.voxlume.build()
    found = session.reports[b_scene.session_uid].statistics
    seconds = found.seconds["Voxelize"], found.seconds["Voxelize"] + found.seconds["Build"]
    return *seconds, found.voxel_count, "emit_fragments" in launched

rebuilds, changes = [], []
for step in range(5):
    b_scene.voxlume.voxel_size = (1 + step * 1e-4) / 512
    rebuilds.append(build())
b_largest = max(b_objects, key=lambda b: sum(face.area for face in b.data.polygons))
for step in range(5):
    b_node = b_largest.data.materials[0].node_tree.nodes["Principled BSDF"]
    b_node.inputs["Roughness"].default_value = 0.3 + step / 10
    changes.append(build())
print("RESULT", json.dumps([[*sorted(rebuilds)[2][:2], *rebuilds[0][2:]], sorted(changes)[2]]))
"""


def _release() -> Path:
    folder = ROOT / "build" / f"release-{_RELEASE}"
    if not (folder / "voxlume").exists():
        archive = subprocess.run(
            ["git", "archive", _RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder)
        (folder / "addon").rename(folder / "voxlume")
    return folder


def _measure(tree: Path) -> list[list[float]]:
    script = (_IMPORTS if tree == ROOT else _RELEASE_IMPORTS) + _SCRIPT
    command = [sys.executable, "-c", script]
    variables = os.environ | {"VOXLUME_DATA": str(DATA)}
    run = subprocess.run(
        command, cwd=tree, env=variables, capture_output=True, text=True, check=False
    )
    require("RESULT" in run.stdout, run.stderr)
    results: list[list[float]] = json.loads(run.stdout.split("RESULT")[1].splitlines()[0])
    return results


def run(report: Report) -> None:
    runs = [[_measure(tree) for tree in (ROOT, _release())] for _ in range(_ROUNDS)]
    (ours, change), (old, old_change) = (
        [median_high(results) for results in zip(*side, strict=True)]
        for side in zip(*runs, strict=True)
    )
    require(ours[2] == old[2], f"{ours[2]:,} voxels, and {old[2]:,} in the release")
    report.table(f"{ours[2]:,} voxels", "Now", "Release 0.1.0", "Speed")
    for label, now, then in (
        ("Voxelizing and shading", ours[0], old[0]),
        ("With the octree", ours[1], old[1]),
    ):
        cells = (f"{seconds / ours[2] * 1e9:.0f} ns a voxel" for seconds in (now, then))
        report.row(label, *cells, f"{then / now:.1f}×")
    cells = (
        f"{found[1] * 1e3:.0f} ms, {'rasterizes' if found[3] else 'no rasterizing'}"
        for found in (change, old_change)
    )
    report.row(
        "One Roughness changed, with the octree", *cells, f"{old_change[1] / change[1]:.1f}×"
    )
