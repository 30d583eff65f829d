"""Operations on RGB colours."""

from collections.abc import Callable

from ..values import Value, clip, equal, fract, join, maximum, minimum, sign, where
from .registry import mix, operation


@operation
def to_hsv(color: Value) -> Value:
    red, green, blue = color
    value = color.fold("MAX")
    chroma = value - color.fold("MIN")
    not_red = where(equal(green, value), 2 + (blue - red) / chroma, 4 + (red - green) / chroma)
    sixths = where(equal(red, value), (green - blue) / chroma, not_red)
    return join(fract(sixths / 6), chroma / value, value)


@operation
def from_hsv(hsv: Value) -> Value:
    sixths = 6 * fract(hsv[0] + join(5 / 6, 3 / 6, 1 / 6))
    return hsv[2] * (1 - hsv[1] * clip(minimum(sixths, 4 - sixths)))


@operation
def to_hsl(color: Value) -> Value:
    high, low = color.fold("MAX"), color.fold("MIN")
    lightness = minimum((high + low) / 2, 1)
    saturation = (high - low) / where(lightness > 0.5, 2 - high - low, high + low)
    return join(to_hsv(color)[0], saturation, lightness)


@operation
def from_hsl(hsl: Value) -> Value:
    return (from_hsv(join(hsl[0], 1, 1)) - 0.5) * (1 - abs(2 * hsl[2] - 1)) * hsl[1] + hsl[2]


@operation
def hue_saturation(color: Value, hue: Value, saturation: Value, value: Value) -> Value:
    hsv = to_hsv(color)
    return from_hsv(join(hsv[0] + hue + 0.5, clip(hsv[1] * saturation), hsv[2] * value))


def _borrow(a: Value, b: Value, taken: tuple[int, ...]) -> Value:
    """`a` with some of `b`'s hue, saturation and value. A grey has no hue to work with."""
    hsv_a, hsv_b = to_hsv(a), to_hsv(b)
    result = from_hsv(join(*((hsv_b if i in taken else hsv_a)[i] for i in range(3))))
    return result if taken == (2,) else where((hsv_b if 0 in taken else hsv_a)[1], result, a)


# Each blend gives the full effect, which is then mixed in by the factor.
_BLENDS: dict[str, Callable[[Value, Value], Value]] = {
    "MIX": lambda a, b: b,
    "ADD": lambda a, b: a + b,
    "SUBTRACT": lambda a, b: a - b,
    "MULTIPLY": lambda a, b: a * b,
    "DIVIDE": lambda a, b: where(b, a / b, a),
    "SCREEN": lambda a, b: 1 - (1 - a) * (1 - b),
    "OVERLAY": lambda a, b: where(a < 0.5, 2 * a * b, 1 - 2 * (1 - a) * (1 - b)),
    "DIFFERENCE": lambda a, b: abs(a - b),
    "EXCLUSION": lambda a, b: a + b - 2 * a * b,
    "DARKEN": minimum,
    "LIGHTEN": maximum,
    "SOFT_LIGHT": lambda a, b: (1 - a) * a * b + a * (1 - (1 - a) * (1 - b)),
    "LINEAR_LIGHT": lambda a, b: a + 2 * b - 1,
    "HUE": lambda a, b: _borrow(a, b, (0,)),
    "SATURATION": lambda a, b: _borrow(a, b, (1,)),
    "VALUE": lambda a, b: _borrow(a, b, (2,)),
    "COLOR": lambda a, b: _borrow(a, b, (0, 1)),
}


@operation
def blend(a: Value, b: Value, factor: Value, kind: str) -> Value:
    if kind == "DODGE":
        room = 1 - factor * b
        return where(room > 0, minimum(a / room, 1), sign(abs(a)))
    if kind == "BURN":
        room = 1 - factor + factor * b
        return where(room > 0, clip(1 - (1 - a) / room), 0)
    return mix(a, _BLENDS[kind](a, b), factor)
