"""`convert` and `info`. They start Blender only for the formats that need it."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import check_writable, numbered
from vox_backend.base.progress import current_observer, observed_by
from vox_backend.description.settings import DEFAULT_MEMORY_LIMIT_MB
from vox_backend.devices.cpu import host
from vox_backend.formats import by_suffix
from vox_backend.formats.asset import VoxelAsset, check_filled
from vox_backend.formats.vdb_voxels import read_vdb, write_vdb
from vox_backend.formats.vox_reading import read_vox
from vox_backend.scene.statistics import Statistics
from vox_backend.structures.dag import build_dag
from vox_backend.structures.pieces import ReadyLeaves
from vox_backend.voxels.grid import Grid
from vox_backend.voxels.pool import Pool
from vox_backend.worlds.file import WorldFile
from vox_backend.worlds.nodes import COLOR

from .blender_module import running_blender
from .tables import as_json, as_text

_VOXEL_SUFFIXES = (*by_suffix.SUFFIXES, ".vdb")
_WRITTEN_SUFFIXES = (*by_suffix.WRITTEN_SUFFIXES, ".vdb")
_MOST_VOXELS_TO_MERGE = 100_000_000


def convert(options: Namespace) -> str:
    source, target = options.file, options.output
    suffixes = source.suffix.lower(), target.suffix.lower()
    if suffixes[1] not in _WRITTEN_SUFFIXES:
        raise VoxlumeError(f"The output must end in {', '.join(_WRITTEN_SUFFIXES)}: {target}")
    frames = options.frames
    is_sequence = suffixes[1] != ".vox" and frames and (len(frames) > 1 or "#" in target.name)
    paths = [numbered(target, frame) for frame in frames] if is_sequence else [target]
    if any(path.exists() and source.exists() and path.samefile(source) for path in paths):
        raise VoxlumeError(f"{source} is the input, and is never overwritten")
    check_writable(paths)
    with ExitStack() as stack:
        if not set(suffixes) <= set(by_suffix.SUFFIXES):
            stack.enter_context(running_blender())
        assets = _read(options, frames if frames or suffixes == (".vox", ".vox") else (), paths)
        if suffixes[1] == ".vox":
            check_filled(*(all_frames := list(assets)))
            by_suffix.write_frames(target, all_frames)
        elif suffixes[1] == ".vdb":
            by_suffix.write_sequence(paths, assets, partial(write_vdb, _openvdb()))
        else:
            by_suffix.write_sequence(paths, assets, lambda p, m: by_suffix.write_frames(p, [m]))
    return f"Wrote {len(paths)} files, from {paths[0]} on" if paths[1:] else f"Wrote {paths[0]}"


def _openvdb() -> Any:
    from ..blender.versions import openvdb  # It imports bpy.

    return openvdb()


def _read(
    options: Namespace, frames: Sequence[int] | None, outputs: Sequence[Path] = ()
) -> Iterator[VoxelAsset]:
    """Reads `frames`, counted from 1. None means all of a .vox; empty, the first or current one."""
    path: Path = options.file
    if path.suffix.lower() not in _VOXEL_SUFFIXES:
        from .commands import voxelized

        return voxelized(options, frames or (), outputs)
    if options.resolution:
        raise VoxlumeError(f"{path} has its voxels already, so --resolution does not apply")
    if path.suffix.lower() == ".vdb":
        assets = [read_vdb(_openvdb(), path, DEFAULT_MEMORY_LIMIT_MB)] * len(frames or [1])
    else:
        indices = None if frames is None else [max(frame - 1, 0) for frame in frames or [1]]
        assets = by_suffix.read_frames(path, indices, DEFAULT_MEMORY_LIMIT_MB)
    size = options.voxel_size
    return iter([asset.on_grid(Grid(size)) for asset in assets] if size else assets)


def info(options: Namespace) -> str:
    path: Path = options.file
    with ExitStack() as stack:
        if path.suffix.lower() not in by_suffix.SUFFIXES:
            stack.enter_context(running_blender())
        if path.suffix.lower() in _VOXEL_SUFFIXES:
            facts, statistics = _describe(options)
        else:
            from .commands import built_as_dag

            statistics = built_as_dag(options)
            facts = {"voxels": statistics.voxel_count, "voxel_size": statistics.voxel_size}
    return (as_json if options.json else as_text)(facts, statistics)


def _describe(options: Namespace) -> tuple[dict[str, Any], Statistics | None]:
    path, facts = options.file, dict[str, Any]()
    if path.suffix.lower() == ".vox":
        # The file is read again below, which gives the same warnings.
        with observed_by(replace(current_observer(), on_warning=lambda _: None)):
            scene = read_vox(path)
        instances = sum(node.shape is not None for node, _ in scene.walk())
        facts = {
            "version": scene.version,
            "models": len(scene.models),
            "instances": instances,
            "frames": scene.frame_count,
        }
    elif path.suffix.lower() == ".vxlm":
        world = WorldFile(path)
        facts = {"chunks": len(world.chunk_keys)}
        if world.voxel_count > _MOST_VOXELS_TO_MERGE:
            return _extent(world.voxel_count, world.grid, world.bounds) | facts, None
    asset = next(_read(options, ()))
    leaves, colors = asset.without_materials(), len(np.unique(asset.attributes & COLOR))
    tree = build_dag(Pool(host()), ReadyLeaves.of(leaves))
    extent = _extent(leaves.count, leaves.grid, tree.bounds if tree else None)
    facts = extent | {"colors": colors} | facts
    if tree is None:
        return facts, None
    sizes = tree.voxel_count, tree.levels, tree.attribute_bytes
    return facts, Statistics(host().name, "dag", leaves.grid.voxel_size, *sizes, 0, (), {})


def _extent(count: int, grid: Grid, bounds: Any) -> dict[str, Any]:
    size = [0, 0, 0] if bounds is None else (bounds[1] - bounds[0]).tolist()
    return {"voxels": count, "voxel_size": grid.voxel_size, "size": size}
