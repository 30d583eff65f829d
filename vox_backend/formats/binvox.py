"""Patrick Min's .binvox: occupancy alone, as runs through a cube, y fastest and x slowest."""

import math
from pathlib import Path

import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import reading, replacing
from ..voxels.attributes import DEFAULT_ATTRIBUTE
from ..voxels.grid import Grid
from ..worlds.materials import plain_materials
from .asset import VoxelAsset, check_voxel_count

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
    corner = " ".join(map(repr, (low * grid.voxel_size + np.array(grid.origin)).tolist()))
    header = (
        f"#binvox 1\ndim {side} {side} {side}\ntranslate {corner}\n"
        f"scale {side * grid.voxel_size!r}\ndata\n"
    )
    with replacing(path) as file:
        file.write(header.encode() + _run_length_pairs(asset.cells, low, side).tobytes())


def _run_length_pairs(cells: np.ndarray, low: np.ndarray, side: int) -> np.ndarray:
    """Encodes the cube that begins at `low` as pairs of bytes: 0 or 1, and a length."""
    dtype = np.int32 if side**3 < 2**31 else np.int64  # Narrow numbers halve the time.
    filled: np.ndarray = np.zeros(len(cells), dtype)
    for axis in (0, 2, 1):
        filled *= side
        filled += cells[:, axis] - low[axis]
    filled.sort()
    gaps = np.flatnonzero(np.diff(filled) != 1)
    inner_ends = np.column_stack([filled[gaps] + 1, filled[1:][gaps]]).ravel()
    ends = np.hstack([dtype(0), filled[:1], inner_ends, filled[-1:] + 1, dtype(side**3)])
    lengths = np.diff(ends)
    pieces = (lengths + 254) // 255
    # Each pair is one word. All pieces of a run but the last have the full length.
    lasts = (lengths - 255 * (pieces - 1) << 8).astype("<u2")
    lasts[1::2] |= 1
    pairs = lasts.repeat(pieces)
    goes_on = (pairs[1:] ^ pairs[:-1]) & 1 == 0
    pairs[:-1] |= goes_on * np.uint16(255 << 8)
    return pairs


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
            (scale,) = map(float, header[b"scale"])
            corner = [float(word) for word in header[b"translate"]]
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
    attributes = np.full(len(x), DEFAULT_ATTRIBUTE)
    return VoxelAsset.of_cells(grid, np.column_stack([x, y, z]), attributes, plain_materials())
