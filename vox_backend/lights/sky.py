"""The sky as a colour, or as an image with a table for sampling it by brightness."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..description.expression import (
    HIT_NORMAL,
    INCOMING,
    OBJECT_NORMAL,
    OBJECT_POSITION,
    Expression,
    walk,
)
from ..shading.columns import Column, ColumnProgram
from ..shading.lowering import NORMAL_TO_WORLD, TO_WORLD
from ..shading.textures import TextureCache
from ..shading.values import Value, join

_TABLE_WIDTH = 512
_LARGEST_WIDTH = 4096
_ROWS_AT_ONCE = 32
_NO_IMAGE = {"image": None, "width": 0, "height": 0, "cdf": None, "cdf_width": 0, "cdf_height": 0}


@dataclass(frozen=True)
class BakedSky:
    fields: dict[str, Any]
    """Its part of the `Sky` struct."""
    irradiance: float = 0.0
    """Summed over RGB, of an image; to be weighed against the suns."""


def bake_sky(sky: Expression, textures: TextureCache) -> BakedSky:
    if sky.value:
        color = np.clip(np.nan_to_num(np.broadcast_to(sky.value, 3)), 0, 1e20)
        return BakedSky({"color": color, **_NO_IMAGE})
    device, xp = textures.device, textures.device.xp
    widths = [part.parameters[0].pixels.shape[1] for part in walk(sky) if part.operation == "image"]
    scale = -(-min(max(widths, default=1), _LARGEST_WIDTH) // _TABLE_WIDTH)
    width, height = scale * _TABLE_WIDTH, scale * _TABLE_WIDTH // 2

    longitudes = (0.5 - (np.arange(width, dtype=np.int64) + 0.5) / width) * 2 * np.pi
    program = ColumnProgram(textures, [(sky, 3)], _read_source)
    image = xp.empty((height, width, 3), np.float32)
    for row in range(0, height, _ROWS_AT_ONCE):
        latitudes = _latitudes(height)[row : row + _ROWS_AT_ONCE, None]
        level = np.cos(latitudes)
        axes = level * np.cos(longitudes), level * np.sin(longitudes), np.sin(latitudes)
        directions = device.upload(np.reshape(np.broadcast_arrays(*axes), (3, -1)), np.float32)
        radiance = xp.clip(
            xp.nan_to_num(program.run({"direction": directions}, directions.shape[1])), 0, 1e20
        )
        image[row : row + _ROWS_AT_ONCE] = radiance.T.reshape(-1, width, 3)

    cells = image.reshape(_TABLE_WIDTH // 2, scale, _TABLE_WIDTH, 3 * scale)
    brightness = device.download(cells.sum(axis=3).sum(axis=1)).astype(np.float64) / scale**2
    if not brightness.any():
        return BakedSky({"color": (0, 0, 0), **_NO_IMAGE})
    # A bright texel bleeds into the next cell when it is blended, so that cell must be likely too.
    for axis in (0, 1):
        beside = np.maximum(np.roll(brightness, 1, axis), np.roll(brightness, -1, axis))
        brightness = np.maximum(brightness, beside / (4 * scale))
    weights = brightness * np.cos(_latitudes(len(brightness)))[:, None]
    fields = {
        "color": (0, 0, 0),
        "image": image,
        "width": width,
        "height": height,
        "cdf": device.upload(np.append(0, np.cumsum(weights) / weights.sum()), np.float32),
        "cdf_width": _TABLE_WIDTH,
        "cdf_height": _TABLE_WIDTH // 2,
    }
    return BakedSky(fields, float(weights.mean()) * np.pi**2)


def _read_source(source: Expression, column: Column) -> Value | None:
    """Every position and normal of the sky is its direction."""
    if source in (OBJECT_POSITION, OBJECT_NORMAL) or source.parameters[:1] == ("generated",):
        return column("direction", 3)
    if source in (HIT_NORMAL, INCOMING):
        return -column("direction", 3)
    matrices = {TO_WORLD: np.eye(3, 4), NORMAL_TO_WORLD: np.eye(3)}
    return join(*matrices[source].ravel().tolist()) if source in matrices else None


def _latitudes(height: int) -> np.ndarray:
    return ((np.arange(height, dtype=np.int64) + 0.5) / height - 0.5) * np.pi
