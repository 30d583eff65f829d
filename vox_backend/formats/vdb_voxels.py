"""Voxels as a .vdb file: a grid named density that is 1 where they are, and one named color."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import VoxlumeError
from ..files import replacing_path
from ..progress import report
from ..volumes.build import check_bounds
from ..volumes.vdb import VdbSamples, read_grids
from ..voxels.attributes import DEFAULT_COLOR, SRGB_TO_LINEAR, to_srgb_bytes, unpack_colors
from ..voxels.grid import Grid
from ..worlds.ground import plain_materials
from ..worlds.nodes import run_starts
from .model import Model, attributes_of, check_voxel_count

_TILE = 64
_FILLED_SHARE = 0.05  # Of the highest density.


def write_vdb(openvdb: Any, path: Path, model: Model) -> None:
    grid, density, color = model.leaves.grid, openvdb.FloatGrid(), openvdb.Vec3SGrid()
    density.name, color.name = "density", "color"
    density.gridClass = openvdb.GridClass.FOG_VOLUME
    to_world = grid.to_world
    to_world[:3, 3] += grid.voxel_size / 2
    density.transform = color.transform = openvdb.createLinearTransform(to_world.T.tolist())
    # Leaves that share all but 9 bits of their key are one cube of 32 cells, and lie together.
    ends = model.leaves.starts[np.append(run_starts(model.leaves.keys.view(np.int64) >> 9), -1)]
    colors = unpack_colors(model.attributes)
    for done, part in enumerate(map(slice, ends, ends[1:])):
        report(f"Writing {path.name}", done / len(ends))
        low = model.cells[part].min(axis=0)
        places = tuple((model.cells[part] - low).T)
        for target, values in ((density, np.ones(1)), (color, SRGB_TO_LINEAR[colors[part]])):
            dense = np.zeros((*np.max(places, axis=1) + 1, *values.shape[1:]), np.float32)
            dense[places] = values
            target.copyFromArray(dense, ijk=tuple(low.tolist()))
    with replacing_path(path) as partial:
        openvdb.write(str(partial), grids=[density, color])


def read_vdb(openvdb: Any, path: Path, limit_mb: float) -> Model:
    """The cells that have over a twentieth of the highest density. Any turn of the grid is lost."""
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
    cells, colors = [np.empty((0, 3), int)], [np.empty((0, 3), np.uint8)]
    corners = np.mgrid[tuple(map(slice, low, high, [_TILE] * 3))].reshape(3, -1).T
    for done, corner in enumerate(corners):
        report(f"Reading {path.name}", done / len(corners))
        shape = np.minimum(high - corner, _TILE)
        filled = samples.read(scalars[0].name, corner, shape) > threshold
        cells.append(np.argwhere(filled) + corner)
        check_voxel_count(str(path), count := count + len(cells[-1]), limit_mb)
        colors.append(np.full((len(cells[-1]), 3), DEFAULT_COLOR, np.uint8))
        if len(cells[-1]) and len(samples.names) > 1:
            colors[-1] = to_srgb_bytes(samples.read("color", corner, shape)[filled])
    attributes = attributes_of(np.concatenate(colors), np.zeros(count, int), plain_materials())
    return Model.of_cells(grid, np.concatenate(cells), attributes, plain_materials())
