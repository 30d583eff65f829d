"""Patrick Min's .binvox: occupancy alone, as runs through a cube, y fastest and x slowest."""

import math
from pathlib import Path

import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import reading, replacing
from ..voxels.attributes import DEFAULT_COLOR
from ..voxels.grid import Grid
from ..worlds.materials import plain_materials
from .asset import VoxelAsset, attributes_of, check_voxel_count

SIDE_LIMIT = 4096
"""Even an empty cube takes two bytes for every 255 cells."""
_MOST_HEADER_LINES = 200


def write_binvox(path: Path, asset: VoxelAsset) -> None:
    grid = asset.leaves.grid
    low, high = (
        asset.leaves.bounds() if asset.leaves.count else np.array([[0] * 3, [1] * 3], np.int64)
    )
    side = int((high - low).max())
    if side > SIDE_LIMIT:
        raise VoxlumeError(
            f"{path} was not saved: it is {side:,} voxels a side, and the limit is {SIDE_LIMIT:,}"
        )
    filled = np.sort((asset.cells - low).astype(np.int64) @ (side * side, 1, side))
    firsts, lasts = (
        filled[np.diff(filled, **end) != 1] for end in ({"prepend": -2}, {"append": -2})
    )
    lengths = np.diff(np.column_stack([firsts, lasts + 1]).ravel(), prepend=0, append=side**3)
    pieces = -(-lengths // 255)
    pairs = np.repeat(
        np.column_stack([np.arange(len(lengths), dtype=np.int64) % 2, 0 * lengths + 255]).astype(
            np.uint8
        ),
        pieces,
        axis=0,
    )
    pairs[np.cumsum(pieces)[pieces > 0] - 1, 1] = (lengths[pieces > 0] - 1) % 255 + 1
    corner = " ".join(map(repr, (low * grid.voxel_size + np.array(grid.origin)).tolist()))
    header = (
        f"#binvox 1\ndim {side} {side} {side}\ntranslate {corner}\n"
        f"scale {side * grid.voxel_size!r}\ndata\n"
    )
    with replacing(path) as file:
        file.write(header.encode() + pairs.tobytes())


def read_binvox(path: Path, limit_mb: float) -> VoxelAsset:
    def refuse(problem: str) -> VoxlumeError:
        return VoxlumeError(f"{path} cannot be read: {problem}")

    with reading(path) as file:
        if not file.readline(100).startswith(b"#binvox"):
            raise refuse("it is not a binvox file")
        header = {b"translate": [b"0"] * 3, b"scale": [b"1"]}
        for _ in range(_MOST_HEADER_LINES):
            key, *values = file.readline(1000).partition(b"#")[0].split() or [b""]
            if key == b"data":
                break
            header[key] = values
        try:
            depth, height, width = sides = [int(word) for word in header[b"dim"]]
            (scale,), corner = (
                map(float, header[b"scale"]),
                [float(word) for word in header[b"translate"]],
            )
            is_sound = (
                key == b"data"
                and 0 < min(sides) <= max(sides) <= SIDE_LIMIT
                and max(map(abs, corner)) < 1e18
            )
            grid = Grid.checked(scale / max(*sides, 1), corner)
        except (KeyError, ValueError, VoxlumeError):
            is_sound = False
        if not is_sound:
            raise refuse(f"its header is damaged, or it is over {SIDE_LIMIT:,} voxels a side")
        data = file.read(2 * math.prod(sides))
    states, lengths = np.frombuffer(data, np.uint8, len(data) // 2 * 2).reshape(-1, 2).T
    ends = np.cumsum(lengths, dtype=np.int64)
    if not len(ends) or ends[-1] != math.prod(sides):
        raise refuse("it is cut short, or its runs do not add up to its size")
    lengths, ends = lengths[states > 0].astype(np.int64), ends[states > 0]
    check_voxel_count(str(path), int(lengths.sum()), limit_mb)
    indices = np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(
        lengths.sum(), dtype=np.int64
    )
    x, z, y = np.unravel_index(indices, (depth, height, width))
    grey = attributes_of(
        np.array([DEFAULT_COLOR], np.int64), np.zeros(1, np.int64), plain_materials()
    )
    return VoxelAsset.of_cells(
        grid, np.column_stack([x, y, z]), grey.repeat(len(x)), plain_materials()
    )
