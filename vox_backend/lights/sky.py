"""The sky as a colour, or as an image with a table for sampling it by brightness."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..description import rays
from ..description.expression import (
    HIT_NORMAL,
    HIT_POSITION,
    HIT_SOURCES,
    INCOMING,
    OBJECT_NORMAL,
    OBJECT_POSITION,
    ONE,
    RAY_DEPTHS,
    RAY_TRAITS,
    SURFACE_SOURCES,
    Expression,
    constant,
    walk,
)
from ..description.scene import Lamp
from ..shading.columns import Column, ColumnProgram, default_of
from ..shading.compose import substituted, subtract
from ..shading.hit_inputs import HIT_WORDS
from ..shading.lowering import NORMAL_TO_WORLD, TO_WORLD, Inputs, Lowering
from ..shading.program import assemble, nodes_of
from ..shading.textures import TextureCache
from ..shading.values import Value, clip, join
from .distributions import distributions
from .lamps import is_usable

_TABLE_WIDTH = 512
_LARGEST_WIDTH = 4096
_ROWS_AT_ONCE = 32
_NO_IMAGE = {"image": None, "cdf": None, "guides": None} | dict.fromkeys(
    ("width", "height", "cdf_width", "cdf_height"), 0
)
_NO_PROGRAM = {"program": None, "exact_rays": 0}
_SMOOTH_BEND = 0.02  # A texel of a smooth sky is within this share of its neighbours' mean.
_PATTERNS = (
    "checker",
    "noise",
    "fractal",
    "voronoi",
    "wave",
    "magic",
    "bricks",
    "white_noise",
    "gabor",
)


@dataclass(frozen=True)
class BakedSky:
    fields: dict[str, Any]
    """The baked fields of the `Sky` struct."""
    irradiance: float = 0.0
    """The image's irradiance, summed over RGB, by which it is weighed against the suns."""
    suns: tuple[Lamp, ...] = ()


def bake_sky(sky: Expression, textures: TextureCache) -> BakedSky:
    if sky.value:
        color = np.clip(np.nan_to_num(np.broadcast_to(sky.value, 3)), 0, 1e20)
        return BakedSky({"color": color, **_NO_IMAGE, **_NO_PROGRAM})
    device, xp = textures.device, textures.device.xp
    parts = list(walk(sky))
    widths = [part.parameters[0].source.shape[1] for part in parts if part.operation == "image"]
    scale = -(-min(max(widths, default=1), _LARGEST_WIDTH) // _TABLE_WIDTH)
    width, height = scale * _TABLE_WIDTH, scale * _TABLE_WIDTH // 2

    longitudes = (0.5 - (np.arange(width, dtype=np.int64) + 0.5) / width) * 2 * np.pi
    program = ColumnProgram(textures, [(_for_rays(sky, 0), 3)], _read_source)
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
    exact_rays = 0
    if any(part in HIT_SOURCES and part not in SURFACE_SOURCES for part in parts):
        exact_rays = rays.ALL_RAYS
    elif max(widths, default=0) > width or _has_sharp_pattern(parts, widths, brightness):
        exact_rays = rays.CAMERA | rays.GLOSSY | rays.TRANSMISSION
    exact = _exact_program(sky, textures, exact_rays) if exact_rays else _NO_PROGRAM
    discs = (part for part in parts if part.operation == "sun_disc")
    suns = tuple(filter(is_usable, (_sun_of(sky, disc, textures) for disc in discs)))
    if not brightness.any():
        return BakedSky({"color": (0, 0, 0), **_NO_IMAGE, **exact}, suns=suns)
    # A bright texel bleeds into the next cell when it is blended, so that cell must be likely too.
    for axis in (0, 1):
        beside = np.maximum(np.roll(brightness, 1, axis), np.roll(brightness, -1, axis))
        brightness = np.maximum(brightness, beside / (4 * scale))
    weights = brightness * np.cos(_latitudes(len(brightness)))[:, None]
    cdf, guides = distributions(weights.ravel(), np.zeros(1, np.int64))
    fields = {
        "color": (0, 0, 0),
        "image": image,
        "width": width,
        "height": height,
        "cdf": device.upload(np.hstack([0, cdf]), np.float32),
        "guides": device.upload(guides),
        "cdf_width": _TABLE_WIDTH,
        "cdf_height": _TABLE_WIDTH // 2,
    }
    return BakedSky(fields | exact, float(weights.mean()) * np.pi**2, suns)


def _has_sharp_pattern(parts: list[Expression], widths: list[int], brightness: np.ndarray) -> bool:
    """Whether baking would blur a pattern. The bake keeps all the detail of an image texture."""
    if widths:
        return any(part.operation in _PATTERNS for part in parts)
    bends = (np.abs(np.diff(brightness, 2, axis)).max() for axis in (0, 1))
    return bool(max(bends) / 2 > _SMOOTH_BEND * brightness.mean())


def _for_rays(sky: Expression, traits: int) -> Expression:
    known = {RAY_TRAITS: constant(traits), RAY_DEPTHS: constant(1, 0, 0, 0, 0)}
    return substituted(sky, known.get)


def _exact_program(sky: Expression, textures: TextureCache, exact_rays: int) -> dict[str, Any]:
    inputs = Inputs()

    def of_ray(source: Expression) -> Value:
        return Value(inputs(word) for word in HIT_WORDS[source])

    def read(source: Expression, _: int) -> Value:
        if source in HIT_SOURCES:
            return of_ray(source)
        return _read_source(source, lambda *_: -of_ray(INCOMING)) or default_of(source)

    outputs = clip(Lowering(read)(sky).fit(3), 0, 1e20).channels
    words = {node: node.data for node in nodes_of(outputs) if node.opcode == "INPUT"}
    program = textures.device.upload(assemble(words, outputs).linked(textures))
    return {"program": program, "exact_rays": exact_rays}


def _sun_of(sky: Expression, disc: Expression, textures: TextureCache) -> Lamp:
    """A sun lamp with the light that the disc adds to the sky, whatever nodes lie between."""
    *direction, radius = disc.parameters[0]
    lit = substituted(sky, lambda source: ONE if source.digest == disc.digest else None)
    added = [(_for_rays(subtract(lit, sky), traits), 3) for traits in (0, rays.CAMERA)]
    toward = textures.device.upload(np.reshape(direction, (3, 1)), np.float32)
    radiances = ColumnProgram(textures, added, _read_source).run({"direction": toward}, 1)
    light, seen = np.nan_to_num(textures.device.download(radiances)).reshape(2, 3).astype(float)
    to_world = np.eye(4)
    to_world[:3, 2] = direction
    to_world[:3, :2] = np.linalg.svd(np.reshape(direction, (1, 3)))[2][1:].T
    strength = tuple((light * np.pi * np.sin(radius) ** 2).tolist())
    visibility = rays.ALL_RAYS if seen.any() else Lamp.visibility
    return Lamp("sun", to_world, strength, radius, visibility=visibility)


def _read_source(source: Expression, column: Column) -> Value | None:
    """Returns a shader input of the sky, where every position and normal is the direction."""
    is_generated = source.parameters[:1] == ("generated",)
    if is_generated or source in (OBJECT_POSITION, OBJECT_NORMAL, HIT_POSITION):
        return column("direction", 3)
    if source in (HIT_NORMAL, INCOMING):
        return -column("direction", 3)
    matrices = {TO_WORLD: np.eye(3, 4), NORMAL_TO_WORLD: np.eye(3)}
    return join(*matrices[source].ravel().tolist()) if source in matrices else None


def _latitudes(height: int) -> np.ndarray:
    return ((np.arange(height, dtype=np.int64) + 0.5) / height - 0.5) * np.pi
