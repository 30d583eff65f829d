"""Gabor noise: waves in round windows, of which each cell has a few (Lagae et al. 2009)."""

import math
from itertools import product

from ..values import Value, clip, each, floor, join, maximum, sqrt, where
from .hashes import hashed, random_vector
from .registry import operation
from .vectors import dot, normalize

_IMPULSES = 8
_WINDOW_ENERGY = {2: 1 / 4, 3: 1 / (4 * 2**0.5)}


def _turned(angle: Value) -> Value:
    return join(each("COS", angle), each("SIN", angle))


def _direction(angles: Value, seed: Value, isotropy: Value) -> Value:
    if len(angles) == 1:
        return _turned(angles + (hashed("FLOATS", seed) - 0.5) * math.pi * isotropy)
    inclination, azimuth = angles + random_vector(seed, 2)[:2] * (math.pi * isotropy)
    return join(_turned(azimuth) * each("SIN", inclination), each("COS", inclination))


def _centre(seed: Value) -> Value:
    if len(seed) == 4:
        return random_vector(seed, 3)[:3]
    return join(hashed("FLOATS", seed), hashed("FLOATS", seed[2], seed[:2]))


@operation
def gabor(point: Value, frequency: Value, anisotropy: Value, orientation: Value) -> Value:
    """Value, phase and intensity. The orientation is an angle in 2D, and a direction in 3D."""
    size, cell, total = len(point), floor(point), join(0, 0)
    isotropy, turns = 1 - clip(anisotropy), maximum(frequency, 1e-3) * (2 * math.pi)
    if size == 3:
        x, y, z = normalize(orientation)
        azimuth = where(y, each("ARCTAN2", y, x), 0)
        orientation = join(each("ARCTAN2", sqrt(x * x + y * y), z), azimuth)
    for steps in product((-1, 0, 1), repeat=size):
        neighbour = cell + join(*steps)
        within = point - neighbour
        for first in range(0, 3 * _IMPULSES, 3):
            away = within - _centre(join(neighbour, first + 1))
            reach = dot(away, away) * math.pi
            window = each("EXP", -reach) * (0.5 + 0.5 * each("COS", reach)) * (reach < math.pi)
            window = where(hashed("FLOATS", neighbour, first + 2) < 0.5, -window, window)
            along = dot(away, _direction(orientation, join(neighbour, first), isotropy))
            total += _turned(along * turns) * window
    total /= 6 * math.sqrt(_IMPULSES / 2 * _WINDOW_ENERGY[size])
    phase = each("ARCTAN2", total[1], total[0]) / (2 * math.pi) + 0.5
    return join(total[1] / 2 + 0.5, phase, sqrt(dot(total, total)))
