"""Voxels as a .vdb file: a grid named density that makes them opaque, and one named color."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import replacing_path
from ..base.progress import report
from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..volumes.build import check_bounds
from ..volumes.vdb import VdbSamples, is_level_set, read_grids
from ..voxels.attributes import DEFAULT_COLOR
from ..voxels.grid import Grid
from ..worlds.materials import plain_materials
from ..worlds.nodes import run_starts
from .asset import VoxelAsset, attributes_of, check_voxel_count

_TILE = 64
_HEADER_BYTES = 57
_DEPTH_OF_A_VOXEL = 8  # An optical depth: a voxel transmits exp(-8) of the light.
_FILLED_SHARE = 0.05  # Of the highest density.


def write_vdb(openvdb: Any, path: Path, asset: VoxelAsset) -> None:
    grid, density, color = asset.leaves.grid, openvdb.FloatGrid(), openvdb.Vec3SGrid()
    density.name, color.name = "density", "color"
    density.gridClass = openvdb.GridClass.FOG_VOLUME
    to_world = grid.to_world
    to_world[:3, 3] += grid.voxel_size / 2
    density.transform = color.transform = openvdb.createLinearTransform(to_world.T.tolist())
    # Leaves that share all but 9 bits of their key are one cube of 32 cells, and lie together.
    ends = asset.leaves.starts[np.hstack([run_starts(asset.leaves.keys.view(np.int64) >> 9), -1])]
    colors = asset.shown_colors()
    for done, part in enumerate(map(slice, ends, ends[1:])):
        report(f"Writing {path.name}", done / len(ends))
        low = asset.cells[part].min(axis=0)
        places = tuple((asset.cells[part] - low).T)
        for target, values in (
            (density, np.full(1, _DEPTH_OF_A_VOXEL / grid.voxel_size)),
            (color, SRGB_TO_LINEAR[colors[part]]),
        ):
            dense = np.zeros((*np.max(places, axis=1) + 1, *values.shape[1:]), np.float32)
            dense[places] = values
            target.copyFromArray(dense, ijk=tuple(low.tolist()))
    with replacing_path(path) as partial:
        try:
            openvdb.write(str(partial), grids=[density, color])
        except Exception as error:  # OpenVDB raises types of its own.
            raise OSError(str(error)) from None
        if not _is_whole(partial):
            raise OSError("only a part of it could be written. The disk may be full")


def _is_whole(path: Path) -> bool:
    """Whether a .vdb was written to its end, since OpenVDB ignores failed writes.

    OpenVDB notes each grid's end once that grid is written.
    """
    with path.open("rb") as file:

        def number(size: int) -> int:
            return int.from_bytes(file.read(size), "little")

        def skip_texts(count: int) -> None:
            for _ in range(count):
                file.seek(number(4), os.SEEK_CUR)

        file.seek(_HEADER_BYTES)
        skip_texts(3 * number(4))  # Each item of metadata has a name, a type and a value.
        grids = number(4)
        for _ in range(grids):
            skip_texts(3)
            *_, end = (number(8) for _ in range(3))
            if end <= file.tell():
                return False
            file.seek(end)
        return grids > 0 and file.tell() == path.stat().st_size


def read_vdb(openvdb: Any, path: Path, limit_mb: float) -> VoxelAsset:
    """The cells inside a level set, or with over a twentieth of the highest density.

    Any turn of the grid is lost.
    """
    grids = read_grids(openvdb, path, frozenset(["density", "color"]))
    scalars = [grid for grid in grids if not grid.valueTypeName.startswith("vec")]
    if not scalars:
        raise VoxlumeError(f"{path} has no grid of densities")
    try:
        samples = VdbSamples(
            [scalars[0], *(g for g in grids if g.name == "color" and g not in scalars)]
        )
        check_bounds(np.ptp(samples.bounds, axis=0))
    except VoxlumeError as error:
        raise VoxlumeError(f"{path} cannot be read: {error}") from None
    size = float(abs(np.linalg.det(samples.to_object)) ** (1 / 3))
    grid, (low, high) = Grid.checked(size, samples.to_object[:3, 3] - size / 2), samples.bounds
    threshold, count = max(_FILLED_SHARE * scalars[0].evalMinMax()[1], 0), 0
    cells, colors = [np.empty((0, 3), np.int64)], [np.empty((0, 3), np.uint8)]
    corners = low + _TILE * np.indices(-((low - high) // _TILE), np.int64).reshape(3, -1).T
    for done, corner in enumerate(corners):
        report(f"Reading {path.name}", done / len(corners))
        shape = np.minimum(high - corner, _TILE)
        values = samples.read(scalars[0].name, corner, shape)
        filled = values < 0 if is_level_set(scalars[0]) else values > threshold
        cells.append(np.argwhere(filled) + corner)
        check_voxel_count(str(path), count := count + len(cells[-1]), limit_mb)
        colors.append(np.full((len(cells[-1]), 3), DEFAULT_COLOR, np.uint8))
        if len(cells[-1]) and len(samples.names) > 1:
            colors[-1] = to_srgb_bytes(samples.read("color", corner, shape)[filled])
    attributes = attributes_of(np.concatenate(colors), np.zeros(count, np.int64), plain_materials())
    return VoxelAsset.of_cells(grid, np.concatenate(cells), attributes, plain_materials())
