"""The Wave, Magic and Brick textures."""

import numpy as np

from ..values import Value, clip, each, equal, floor, fract, join, minimum, sqrt, where
from .hashes import hashed
from .numbers import noise
from .registry import operation
from .vectors import dot

# Each turn of Magic sets one channel to a signed sine or cosine of a signed sum of the three.
_MAGIC_TURNS = (
    (1, -1, "COS", (1, -1, 1)),
    (0, 1, "COS", (1, -1, -1)),
    (2, 1, "SIN", (-1, -1, -1)),
    (0, -1, "COS", (-1, 1, -1)),
    (1, -1, "SIN", (-1, 1, 1)),
    (1, -1, "COS", (-1, 1, 1)),
    (0, 1, "COS", (1, 1, 1)),
    (2, 1, "SIN", (1, 1, -1)),
    (0, -1, "COS", (-1, -1, 1)),
    (1, -1, "SIN", (1, -1, 1)),
)


@operation
def wave(point: Value, controls: Value, is_rings: bool, direction: str, profile: str) -> Value:
    """The Wave Texture. `controls` are distortion, its detail, scale and roughness, and phase."""
    distortion, detail, detail_scale, roughness, phase = controls
    point, along = (point + 1e-6) * 0.999999, join(*(direction == axis for axis in "XYZ"))
    if is_rings:
        angle = 20 * sqrt(dot(point * (1 - along), point))
    else:
        angle = 10 * point.fold("ADD") if direction == "DIAGONAL" else 20 * dot(point, along)
    angle += phase + distortion * (
        2 * noise(point * detail_scale, detail, roughness, 2, 0, 0, 1) - 1
    )
    if profile == "SIN":
        return 0.5 - 0.5 * each("COS", angle)
    turns = angle / (2 * np.pi)
    return fract(turns) if profile == "SAW" else 2 * abs(turns - floor(turns + 0.5))


@operation
def magic(point: Value, distortion: Value, depth: int) -> Value:
    starts = ((1, "SIN", (1, 1, 1)), (1, "COS", (-1, 1, -1)), (-1, "COS", (-1, -1, 1)))
    parts = [sign * each(curve, 5 * dot(point, join(*signs))) for sign, curve, signs in starts]
    parts = [part * distortion for part in parts] if depth else parts
    for channel, sign, curve, signs in _MAGIC_TURNS[:depth]:
        parts[channel] = sign * each(curve, dot(join(*parts), join(*signs))) * distortion
    return 0.5 - join(*parts) / where(distortion, 2 * distortion, 1)


@operation
def bricks(
    point: Value, controls: Value, offset: tuple[float, int], squash: tuple[float, int]
) -> Value:
    """How far a brick is toward its second colour, and the share of mortar.

    `controls` are the mortar's size and smoothness, the bias, and a brick's width and height.
    `offset` and `squash` are each an amount, and every how many rows it applies.
    """
    mortar, smoothness, bias, width, height = controls
    row = floor(point[1] / height)

    def is_due(every: int) -> Value:
        return equal(row, floor((row + 0.5) / every) * every)

    width *= where(is_due(squash[1]), squash[0], 1)
    along = point[0] + where(is_due(offset[1]), width * offset[0], 0)
    column = floor(along / width)
    within = join(along - width * column, point[1] - height * row)
    margin = minimum(within, join(width, height) - within).fold("MIN")
    depth = where(smoothness, clip((1 - margin / mortar) / smoothness), 1)
    share = where(margin < mortar, depth * depth * (3 - 2 * depth), 0)
    return join(clip(hashed("BRICK", row, column) + bias), share)
