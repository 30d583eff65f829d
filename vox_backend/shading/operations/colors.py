"""Operations on RGB colours."""

from collections.abc import Callable
from typing import Any

from ...devices.base import Array
from .registry import combine, divide, mix, operation


@operation
def to_hsv(xp: Any, color: Array) -> Array:
    red, green, blue = color[0], color[1], color[2]
    value = color.max(axis=0)
    chroma = value - color.min(axis=0)
    sixths = xp.where(
        red == value,
        divide(xp, green - blue, chroma),
        xp.where(
            green == value, 2 + divide(xp, blue - red, chroma), 4 + divide(xp, red - green, chroma)
        ),
    )
    return combine(xp, sixths / 6 % 1, divide(xp, chroma, value), value)


@operation
def from_hsv(xp: Any, hsv: Array) -> Array:
    sixths = combine(xp, *((hsv[0] * 6 + offset) % 6 for offset in (5, 3, 1)))
    return hsv[2] * (1 - hsv[1] * xp.clip(xp.minimum(sixths, 4 - sixths), 0, 1))


@operation
def to_hsl(xp: Any, color: Array) -> Array:
    high, low = color.max(axis=0), color.min(axis=0)
    lightness = xp.minimum((high + low) / 2, 1)
    saturation = divide(xp, high - low, xp.where(lightness > 0.5, 2 - high - low, high + low))
    return combine(xp, to_hsv(xp, color)[0], saturation, lightness)


@operation
def from_hsl(xp: Any, hsl: Array) -> Array:
    full = xp.ones_like(hsl[0])
    pure = from_hsv(xp, combine(xp, hsl[0], full, full))
    return (pure - 0.5) * (1 - xp.abs(2 * hsl[2] - 1)) * hsl[1] + hsl[2]


@operation
def hue_saturation(xp: Any, color: Array, hue: Array, saturation: Array, value: Array) -> Array:
    hsv = to_hsv(xp, color)
    changed = (hsv[0] + hue + 0.5) % 1, xp.clip(hsv[1] * saturation, 0, 1), hsv[2] * value
    return from_hsv(xp, combine(xp, *changed))


def _borrow(xp: Any, a: Array, b: Array, taken: tuple[int, ...]) -> Array:
    """`a` with some of `b`'s hue, saturation and value. A grey has no hue to work with."""
    own, other = to_hsv(xp, a), to_hsv(xp, b)
    result = from_hsv(xp, combine(xp, *((other if i in taken else own)[i] for i in range(3))))
    return result if taken == (2,) else xp.where((other if 0 in taken else own)[1] != 0, result, a)


def _overlay(xp: Any, a: Array, b: Array) -> Array:
    return xp.where(a < 0.5, 2 * a * b, 1 - 2 * (1 - a) * (1 - b))


# Each gives the full effect, which is then mixed in by the factor.
_BLENDS: dict[str, Callable[..., Array]] = {
    "MIX": lambda xp, a, b: b,
    "ADD": lambda xp, a, b: a + b,
    "SUBTRACT": lambda xp, a, b: a - b,
    "MULTIPLY": lambda xp, a, b: a * b,
    "DIVIDE": lambda xp, a, b: xp.where(b != 0, a / b, a),
    "SCREEN": lambda xp, a, b: 1 - (1 - a) * (1 - b),
    "OVERLAY": _overlay,
    "DIFFERENCE": lambda xp, a, b: xp.abs(a - b),
    "EXCLUSION": lambda xp, a, b: a + b - 2 * a * b,
    "DARKEN": lambda xp, a, b: xp.minimum(a, b),
    "LIGHTEN": lambda xp, a, b: xp.maximum(a, b),
    "SOFT_LIGHT": lambda xp, a, b: (1 - a) * a * b + a * (1 - (1 - a) * (1 - b)),
    "LINEAR_LIGHT": lambda xp, a, b: a + 2 * b - 1,
    "HUE": lambda xp, a, b: _borrow(xp, a, b, (0,)),
    "SATURATION": lambda xp, a, b: _borrow(xp, a, b, (1,)),
    "VALUE": lambda xp, a, b: _borrow(xp, a, b, (2,)),
    "COLOR": lambda xp, a, b: _borrow(xp, a, b, (0, 1)),
}


@operation
def blend(xp: Any, a: Array, b: Array, factor: Array, kind: str) -> Array:
    if kind == "DODGE":
        room = 1 - factor * b
        return xp.where(room > 0, xp.minimum(a / room, 1), xp.sign(xp.abs(a)))
    if kind == "BURN":
        room = 1 - factor + factor * b
        return xp.where(room > 0, xp.clip(1 - (1 - a) / room, 0, 1), 0)
    return mix(xp, a, _BLENDS[kind](xp, a, b), factor)
