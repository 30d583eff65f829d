"""Operations on each channel by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..values import (
    Node,
    Value,
    clip,
    each,
    floor,
    fract,
    instruction,
    join,
    maximum,
    minimum,
    sign,
    sqrt,
)
from .registry import mix, operation


def _smooth_minimum(a: Value, b: Value, c: Value) -> Value:
    return minimum(a, b) - (maximum(c - abs(a - b), 0) / c) ** 3 * c / 6


def _truncate(a: Value) -> Value:
    return sign(a) * floor(abs(a))


def _tanh(a: Value) -> Value:
    return 1 - 2 / (each("EXP", 2 * a) + 1)


# By Blender's names. Each takes up to three inputs; undefined results become zero.
MATH: dict[str, Callable[..., Value]] = {
    "ADD": lambda a, b, *_: a + b,
    "SUBTRACT": lambda a, b, *_: a - b,
    "MULTIPLY": lambda a, b, *_: a * b,
    "DIVIDE": lambda a, b, *_: a / b,
    "MULTIPLY_ADD": lambda a, b, c, *_: a * b + c,
    "POWER": lambda a, b, *_: a**b,
    "LOGARITHM": lambda a, b, *_: each("LOG", a) / each("LOG", b),
    "SQRT": lambda a, *_: sqrt(a),
    "INVERSE_SQRT": lambda a, *_: 1 / sqrt(a),
    "ABSOLUTE": lambda a, *_: abs(a),
    "EXPONENT": lambda a, *_: each("EXP", a),
    "MINIMUM": lambda a, b, *_: minimum(a, b),
    "MAXIMUM": lambda a, b, *_: maximum(a, b),
    "LESS_THAN": lambda a, b, *_: a < b,
    "GREATER_THAN": lambda a, b, *_: a > b,
    "SIGN": lambda a, *_: sign(a),
    "COMPARE": lambda a, b, c, *_: 1 - (abs(a - b) > maximum(c, 1e-5)),
    "SMOOTH_MIN": _smooth_minimum,
    "SMOOTH_MAX": lambda a, b, c, *_: -_smooth_minimum(-a, -b, c),
    "ROUND": lambda a, *_: floor(a + 0.5),
    "FLOOR": lambda a, *_: floor(a),
    "CEIL": lambda a, *_: -floor(-a),
    "TRUNC": lambda a, *_: _truncate(a),
    "FRACT": lambda a, *_: fract(a),
    "FRACTION": lambda a, *_: fract(a),
    "MODULO": lambda a, b, *_: (a - _truncate(a / b) * b) * abs(sign(b)),
    "FLOORED_MODULO": lambda a, b, *_: (a - floor(a / b) * b) * abs(sign(b)),
    "WRAP": lambda a, b, c, *_: c + (b - c) * fract((a - c) / (b - c)),
    "SNAP": lambda a, b, *_: floor(a / b) * b,
    "PINGPONG": lambda a, b, *_: abs(fract((a - b) / (2 * b)) * 2 * b - b),
    "SINE": lambda a, *_: each("SIN", a),
    "COSINE": lambda a, *_: each("COS", a),
    "TANGENT": lambda a, *_: each("SIN", a) / each("COS", a),
    "ARCSINE": lambda a, *_: each("ARCTAN2", a, sqrt((1 - a) * (1 + a))),
    "ARCCOSINE": lambda a, *_: each("ARCTAN2", sqrt((1 - a) * (1 + a)), a),
    "ARCTANGENT": lambda a, *_: each("ARCTAN2", a, 1),
    "ARCTAN2": lambda a, b, *_: each("ARCTAN2", a, b),
    "SINH": lambda a, *_: (each("EXP", a) - each("EXP", -a)) / 2,
    "COSH": lambda a, *_: (each("EXP", a) + each("EXP", -a)) / 2,
    "TANH": lambda a, *_: _tanh(a),
    "RADIANS": lambda a, *_: a * (np.pi / 180),
    "DEGREES": lambda a, *_: a * (180 / np.pi),
}


@operation
def math(*arguments: Any) -> Value:
    *inputs, name = arguments
    return MATH[name](*inputs)


@operation
def clamp(value: Value, low: Value, high: Value) -> Value:
    return clip(value, low, high)


@operation
def ease(share: Value, steps: Value, kind: str) -> Value:
    """The interpolation types of Map Range."""
    if kind == "STEPPED":
        return floor(share * (steps + 1)) / steps
    t = clip(share)
    return t * t * (3 - 2 * t) if kind == "SMOOTHSTEP" else t**3 * (t * (6 * t - 15) + 10)


@operation
def lookup(position: Value, table: np.ndarray, blend: bool) -> Value:
    """Reads a (channels, steps) table that spans 0 to 1."""
    scaled, rows = clip(position[0]) * (table.shape[1] - 1), list(table)

    def read(index: Value) -> Value:
        (at,) = index.channels
        if isinstance(at, Node):
            return Value(instruction("TABLE", at, data=row) for row in rows)
        return join(*table[:, min(int(at), table.shape[1] - 1)].tolist())

    return mix(read(scaled), read(scaled + 1), fract(scaled)) if blend else read(scaled)


@operation
def noise(point: Value, *arguments: Any) -> Value:
    """Returns fBM. `arguments`: detail, roughness, lacunarity, distortion, channel, Normalize."""
    return Value([instruction("NOISE", *join(point.fit(3), *arguments).channels)])
