"""A seeded landscape that is made as it is asked for. kernels/worlds/terrain.h shapes it."""

from dataclasses import dataclass

import numpy as np

from ..base.fingerprint import fingerprint
from ..devices.base import new_records
from ..devices.cpu import host
from ..voxels.grid import Grid
from .nodes import (
    BRICK_CELLS,
    CHUNK_CORNER,
    EMPTY,
    NEEDS_DETAIL,
    children_of,
    corners_of,
    overlap,
)
from .source import BrickSource

WIDTH_LIMIT, HEIGHT_LIMIT = 65536, 1024
_HAZE = np.uint64(0x4A8A68)


def _columns(count: int) -> np.ndarray:
    return 8 * np.indices((1, count, count), np.int32).reshape(3, -1)[::-1].T


# By level: the kernel, the columns and layers of samples that it needs, and the values it gives.
_SHAPERS = {
    0: ("terrain_bricks", _columns(2), 2, BRICK_CELLS),
    1: ("terrain_coarse_attributes", _columns(5), 5, 64),
    2: ("terrain_chunks", _columns(17), 1, 64),
}


@dataclass(frozen=True)
class Landscape:
    """The settings of a terrain. Lengths are in voxels, and shares run from 0 to 1."""

    seed: int = 0
    width: int = 1024
    height: int = 256
    scale: float = 420
    water: float = 0.17
    overhangs: float = 0.5
    caves: float = 0.5
    trees: float = 0
    """Stored terrains that lack this setting have none."""


class Terrain(BrickSource):
    """A landscape that is centred on the origin and stands on it. The origin is a chunk corner."""

    def __init__(self, landscape: Landscape, voxel_size: float) -> None:
        self.grid = Grid.checked(voxel_size, [-CHUNK_CORNER * voxel_size] * 3)
        self.digest = fingerprint(landscape, voxel_size)
        half = -(-min(landscape.width, WIDTH_LIMIT) // 16) * 8
        height = -(-min(landscape.height, HEIGHT_LIMIT) // 8) * 8
        self.bounds = self._box = (
            np.array([[-half, -half, 0], [half, half, height]], np.int64) + CHUNK_CORNER
        )
        self._struct = {
            "seed": landscape.seed & 0xFFFFFFFF,
            "half_width": half,
            "height": height,
            "scale": landscape.scale,
            "water": round(landscape.water * height),
            "overhangs": landscape.overhangs,
            "caves": landscape.caves,
            "trees": landscape.trees,
        }

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        if level in _SHAPERS:
            return self._shape(level, keys)
        is_inside = overlap(level - 1, children_of(keys).ravel(), self._box)
        return np.where(is_inside, _HAZE | NEEDS_DETAIL, EMPTY).reshape(-1, 64)

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        return self._shape(0, keys, None if colored is None else colored.view(np.uint8))

    def _shape(self, level: int, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        kernel, columns, layers, size = _SHAPERS[level]
        corners = corners_of(level, keys) - np.int32(CHUNK_CORNER)
        points = np.ascontiguousarray(corners[:, None] + columns).reshape(-1, 3)
        samples = host().upload_records(new_records("TerrainSample", len(points) * layers))
        shared_arguments = {"terrain": self._struct, "samples": samples}
        host().launch(
            "sample_terrain", len(points), **shared_arguments, points=points, layers=layers
        )
        values = np.empty((len(keys), size), np.uint64)
        host().launch(
            kernel,
            len(keys),
            **shared_arguments,
            corners=corners,
            needs_colors=colored,
            values=values,
        )
        return values
