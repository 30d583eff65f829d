"""Operations on each channel by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...devices.base import Array
from .registry import divide, operation


def _fract(xp: Any, a: Array) -> Array:
    return a - xp.floor(a)


def _smooth_minimum(xp: Any, a: Array, b: Array, c: Array) -> Array:
    return xp.minimum(a, b) - divide(xp, xp.maximum(c - xp.abs(a - b), 0), c) ** 3 * c / 6


# By Blender's names. Each takes xp and up to three inputs; undefined results become zero.
MATH: dict[str, Callable[..., Array]] = {
    "ADD": lambda xp, a, b, *_: a + b,
    "SUBTRACT": lambda xp, a, b, *_: a - b,
    "MULTIPLY": lambda xp, a, b, *_: a * b,
    "DIVIDE": lambda xp, a, b, *_: a / b,
    "MULTIPLY_ADD": lambda xp, a, b, c, *_: a * b + c,
    "POWER": lambda xp, a, b, *_: xp.power(a, b),
    "LOGARITHM": lambda xp, a, b, *_: xp.log(a) / xp.log(b),
    "SQRT": lambda xp, a, *_: xp.sqrt(a),
    "INVERSE_SQRT": lambda xp, a, *_: 1 / xp.sqrt(a),
    "ABSOLUTE": lambda xp, a, *_: xp.abs(a),
    "EXPONENT": lambda xp, a, *_: xp.exp(a),
    "MINIMUM": lambda xp, a, b, *_: xp.minimum(a, b),
    "MAXIMUM": lambda xp, a, b, *_: xp.maximum(a, b),
    "LESS_THAN": lambda xp, a, b, *_: a < b,
    "GREATER_THAN": lambda xp, a, b, *_: a > b,
    "SIGN": lambda xp, a, *_: xp.sign(a),
    "COMPARE": lambda xp, a, b, c, *_: xp.abs(a - b) <= xp.maximum(c, 1e-5),
    "SMOOTH_MIN": _smooth_minimum,
    "SMOOTH_MAX": lambda xp, a, b, c, *_: -_smooth_minimum(xp, -a, -b, c),
    "ROUND": lambda xp, a, *_: xp.floor(a + 0.5),
    "FLOOR": lambda xp, a, *_: xp.floor(a),
    "CEIL": lambda xp, a, *_: xp.ceil(a),
    "TRUNC": lambda xp, a, *_: xp.trunc(a),
    "FRACT": lambda xp, a, *_: _fract(xp, a),
    "FRACTION": lambda xp, a, *_: _fract(xp, a),
    "MODULO": lambda xp, a, b, *_: xp.fmod(a, b),
    "FLOORED_MODULO": lambda xp, a, b, *_: a - xp.floor(a / b) * b,
    "WRAP": lambda xp, a, b, c, *_: c + (b - c) * _fract(xp, divide(xp, a - c, b - c)),
    "SNAP": lambda xp, a, b, *_: xp.floor(a / b) * b,
    "PINGPONG": lambda xp, a, b, *_: xp.abs(_fract(xp, (a - b) / (2 * b)) * 2 * b - b),
    "SINE": lambda xp, a, *_: xp.sin(a),
    "COSINE": lambda xp, a, *_: xp.cos(a),
    "TANGENT": lambda xp, a, *_: xp.tan(a),
    "ARCSINE": lambda xp, a, *_: xp.arcsin(xp.clip(a, -1, 1)),
    "ARCCOSINE": lambda xp, a, *_: xp.arccos(xp.clip(a, -1, 1)),
    "ARCTANGENT": lambda xp, a, *_: xp.arctan(a),
    "ARCTAN2": lambda xp, a, b, *_: xp.arctan2(a, b),
    "SINH": lambda xp, a, *_: xp.sinh(a),
    "COSH": lambda xp, a, *_: xp.cosh(a),
    "TANH": lambda xp, a, *_: xp.tanh(a),
    "RADIANS": lambda xp, a, *_: a * (np.pi / 180),
    "DEGREES": lambda xp, a, *_: a * (180 / np.pi),
}


@operation
def math(xp: Any, *arguments: Any) -> Array:
    *inputs, name = arguments
    result = MATH[name](xp, *inputs).astype(np.float32, copy=False)
    return xp.where(xp.isfinite(result), result, np.float32(0))


@operation
def clamp(xp: Any, value: Array, low: Array, high: Array) -> Array:
    return xp.minimum(xp.maximum(value, low), high)


@operation
def ease(xp: Any, share: Array, steps: Array, kind: str) -> Array:
    """The interpolation types of Map Range."""
    if kind == "STEPPED":
        return divide(xp, xp.floor(share * (steps + 1)), steps)
    t = xp.clip(share, 0, 1)
    return t * t * (3 - 2 * t) if kind == "SMOOTHSTEP" else t**3 * (t * (6 * t - 15) + 10)


@operation
def lookup(xp: Any, position: Array, table: np.ndarray, blend: bool) -> Array:
    """Reads a (channels, steps) table that spans 0 to 1."""
    last = table.shape[1] - 1
    scaled = xp.clip(xp.nan_to_num(position[0]), 0, 1) * last
    index, values = scaled.astype(np.int32), xp.asarray(table)
    if not blend:
        return values[:, index]
    share = scaled - xp.floor(scaled)
    return values[:, index] * (1 - share) + values[:, xp.minimum(index + 1, last)] * share
