"""Everyday operators, commands and functions: beside a peer, and with ten times the voxels."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, cast

import bpy
import numpy as np
import trimesh

import vox_backend as vb

from ..fixtures import scenes
from ..fixtures.measure import require
from .harness.report import Report

_SIDES, _RUNS = (160, 506), 3  # A surface's voxels grow with the square of the side.
_Work = Callable[[], Any]
_Case = tuple[str, _Work, str, _Work | None]
"""A name, the work, and a peer's name and work if there is one."""


def _seconds(work: _Work) -> float:
    """The median time. The objects that a run adds are removed, and the selection is put back."""
    times, b_model = [], bpy.data.objects["Model"]
    for _ in range(_RUNS):
        b_model.hide_set(False)
        b_model.select_set(True)
        b_model.hide_render, bpy.context.view_layer.objects.active = False, b_model
        bpy.ops.voxlume.clear()
        start, result = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
        require(not isinstance(result, set) or result == {"FINISHED"}, "an operator has failed")
        bpy.data.batch_remove([b for b in bpy.data.objects if b.name not in ("Model", "Camera")])
    return median(times)


def _remesh(side: int) -> None:
    b_model = bpy.data.objects["Model"]
    scenes.add_remesh_blocks(b_model, depth := side.bit_length())
    b_model.modifiers[0].scale = side / 2**depth
    bpy.data.meshes.new_from_object(b_model.evaluated_get(bpy.context.evaluated_depsgraph_get()))
    b_model.modifiers.clear()


def _cases(side: int, folder: Path) -> Iterator[_Case]:
    b_scene = scenes.new_scene()
    (b_model,) = scenes.import_mesh(scenes.BUNNY)
    b_model.name, b_scene.voxlume.voxel_size = "Model", 1 / side
    ops, size, (vertices, triangles) = bpy.ops.voxlume, 1 / side, scenes.mesh_arrays([b_model])
    voxelize = partial(vb.voxelize, vertices, triangles, size, colors=np.uint8(255 * vertices))
    voxels, mesh = voxelize(), trimesh.Trimesh(vertices, triangles)
    dense = np.zeros([side + 2] * 3, bool)
    dense[tuple(voxels.coords().clip(0).T)] = True
    grid = cast(Any, trimesh).voxel.VoxelGrid(dense)
    yield "`voxelize`", voxelize, "trimesh", partial(mesh.voxelized, size)
    yield "`build`", partial(vb.build, voxels), "", None
    for suffix in (".binvox", ".vox", ".vxlm"):
        path, has_peer = folder / f"model{suffix}", suffix == ".binvox"
        save, load = partial(grid.export, file_type="binvox"), partial(_cells_by_trimesh, path)
        yield (
            f"`save` {suffix}",
            partial(vb.save, path, voxels),
            "trimesh",
            save if has_peer else None,
        )
        yield f"`load` {suffix}", partial(_cells, path), "trimesh", load if has_peer else None
    yield "Mesh of Voxels", partial(ops.to_mesh, voxel_size=size), "Remesh", partial(_remesh, side)
    convert = partial(ops.make_voxel_object, voxel_size=size)
    yield "Voxel Object", convert, "Remesh", partial(_remesh, side)
    for kind, export in (("vox", ops.export_vox), ("vdb", ops.export_vdb)):
        file = str(folder / f"exported.{kind}")
        yield f"Export .{kind}", partial(export, filepath=file, voxel_size=size), "", None
    yield "Import .vox", partial(ops.import_vox, filepath=str(folder / "model.vox")), "", None
    yield "Build", ops.build, "Remesh", partial(_remesh, side)


def _cells(path: Path) -> np.ndarray:
    return vb.load(path).coords()


def _cells_by_trimesh(path: Path) -> Any:
    grid: Any = trimesh.load(path)
    return grid.sparse_indices


def run(report: Report) -> None:
    rows: dict[str, list[tuple[float, str]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for side in _SIDES:
            for name, work, peer_name, peer in _cases(side, Path(folder)):
                seconds = _seconds(work)
                against = f", {_seconds(peer) / seconds:.1f}× {peer_name}" if peer else ""
                rows.setdefault(name, []).append((seconds, f"{1e3 * seconds:,.0f} ms{against}"))
    report.table("", *(f"At {side}" for side in _SIDES), "Growth")
    for name, ((small, at_small), (large, at_large)) in rows.items():
        report.row(name, at_small, at_large, f"{large / small:.1f}×")
    commands = ["-m", "voxlume.cli", "--help"], ["-c", "import numpy"]
    start = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    ours, numpy = (_seconds(partial(start, [sys.executable, *words])) for words in commands)
    report.row(
        "`voxlume --help`", f"{1e3 * ours:.0f} ms, {numpy / ours:.1f}× importing NumPy", "", ""
    )
