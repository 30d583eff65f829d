"""Perlin noise in all the Noise Texture's dimensions and types.

The interpreter has a loop for the usual one, fBM in three dimensions. These others are written
out octave by octave, so their detail must be constant.
"""

from collections.abc import Iterator
from itertools import product

from ..values import Operand, Value, clip, floor, fract, join, lift, maximum, minimum, where
from .hashes import hashed
from .numbers import noise
from .registry import mix, operation

_AMPLITUDES = {1: 0.25, 2: 0.6616, 4: 0.8344}  # They scale each dimension's noise to about -1 to 1.
_FADED = 1e-3


def _slope(bits: Value, away: Value) -> Value:
    """Returns the slope along the gradient that a corner's five random bits choose."""

    def low(count: int) -> Value:
        return fract(bits / 2**count) * 2**count

    def signed(value: Value, bit: int) -> Value:
        return where(low(bit + 1) < 2**bit, value, -value)

    if len(away) == 1:
        return signed((1 + low(3)) * away, 3)
    if len(away) == 2:
        first, second = where(low(3) < 4, away, join(away[1], away[0]))
        return signed(first, 0) + signed(2 * second, 1)
    terms = (signed(where(bits < 24 - 8 * i, away[i], away[i + 1]), i) for i in range(3))
    return join(*terms).fold("ADD")


def perlin(point: Value) -> Value:
    if len(point) == 3:
        return noise(point, 0, 0, 0, 0, 0, False)
    cell, total = floor(point), lift(0)
    within = point - cell
    fade = within * within * within * (within * (within * 6 - 15) + 10)
    for corner in (join(*steps) for steps in product((0, 1), repeat=len(point))):
        weight = where(corner, fade, 1 - fade).fold("MULTIPLY")
        total += weight * _slope(hashed("LATTICE", cell + corner), within - corner)
    return total * _AMPLITUDES[len(point)]


def octaves(detail: float) -> Iterator[tuple[int, float]]:
    """Yields the number of each octave, and how far it is faded in."""
    detail = min(max(detail, 0), 15)
    return ((n, min(detail + 1 - n, 1)) for n in range(16) if n < detail + 1)


def _elsewhere(point: Value, seed: int) -> Value:
    axes = [(seed, axis) for axis in range(len(point))] if len(point) > 1 else [(seed,)]
    return point + 100 + 100 * join(*(hashed("FLOATS", *key) for key in axes))


@operation
def fractal(
    point: Value, controls: Value, kind: str, detail: float, channel: int, normalize: bool
) -> Value:
    """Returns fractal noise. `controls` are roughness, lacunarity, offset, gain and distortion."""
    roughness, lacunarity, offset, gain, distortion = controls
    point += distortion * join(*(perlin(_elsewhere(point, axis)) for axis in range(len(point))))
    point = _elsewhere(point, len(point) + channel - 1) if channel else point
    result: Operand = float(kind == "MULTIFRACTAL")
    total = amplitudes = lift(0)
    amplitude = weight = lift(1)
    for number, share in octaves(detail):
        signal = perlin(point)
        if kind == "FBM":
            total, amplitudes = total + amplitude * signal, amplitudes + amplitude
            deeper = 0.5 * total / amplitudes + 0.5 if normalize else total
        elif kind == "MULTIFRACTAL":
            deeper = result * (amplitude * signal + 1)
        elif kind == "HETERO_TERRAIN":
            deeper = result + (signal + offset) * amplitude * (result if number else 1)
        elif kind == "HYBRID_MULTIFRACTAL":
            signal = (signal + offset) * amplitude * where(weight > _FADED, minimum(weight, 1), 0)
            deeper, weight = result + signal, gain * signal
        else:  # The ridged type fades no octave in.
            signal = (offset - abs(signal)) ** 2 * weight
            deeper, weight, share = result + signal * amplitude, clip(signal * gain), share // 1
        result = mix(result, deeper, share)
        point, amplitude = point * lacunarity, amplitude * maximum(roughness, 0)
    return lift(result)
