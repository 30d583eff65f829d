"""Operations on directions and texture coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...devices.base import Array
from .registry import combine, divide, operation


@operation
def dot(xp: Any, a: Array, b: Array) -> Array:
    return (a * b).sum(axis=0, keepdims=True)


@operation
def cross(xp: Any, a: Array, b: Array) -> Array:
    return combine(xp, *(a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))))


@operation
def normalize(xp: Any, a: Array) -> Array:
    return divide(xp, a, xp.sqrt(dot(xp, a, a)))


def limit_tilt(xp: Any, normal: Array, base: Array) -> tuple[Array, Array]:
    """`normal` within 45 degrees of `base`, and the share of light that it should keep.

    A voxel has one normal, and a steeper one could be taken for the back of a thin wall. The light
    that a steeper one loses below the horizon is taken from the colour instead.
    """
    limit, normal = 0.5**0.5, normalize(xp, normal)
    cosine = dot(xp, normal, base)
    held = (base + normalize(xp, normal - base * cosine)) * limit
    return xp.where(cosine < limit, held, normal), xp.minimum((1 + cosine) / (1 + limit), 1)


VECTOR_MATH: dict[str, Callable[..., Array]] = {
    "CROSS_PRODUCT": cross,
    "DOT_PRODUCT": dot,
    "PROJECT": lambda xp, a, b: b * divide(xp, dot(xp, a, b), dot(xp, b, b)),
    "REFLECT": lambda xp, a, b: a - 2 * b * divide(xp, dot(xp, a, b), dot(xp, b, b)),
    "DISTANCE": lambda xp, a, b: xp.sqrt(dot(xp, a - b, a - b)),
    "LENGTH": lambda xp, a, _: xp.sqrt(dot(xp, a, a)),
    "NORMALIZE": lambda xp, a, _: normalize(xp, a),
}


@operation
def vector_math(xp: Any, a: Array, b: Array, name: str) -> Array:
    return VECTOR_MATH[name](xp, a, b)


@operation
def rotate(xp: Any, vector: Array, angles: Array, inverse: bool) -> Array:
    """By XYZ Euler angles."""
    rows = [vector[0], vector[1], vector[2]]
    for axis in (2, 1, 0) if inverse else (0, 1, 2):
        u, v = (axis + 1) % 3, (axis + 2) % 3
        cosine, sine = xp.cos(angles[axis]), xp.sin(angles[axis]) * (-1 if inverse else 1)
        rows[u], rows[v] = rows[u] * cosine - rows[v] * sine, rows[u] * sine + rows[v] * cosine
    return combine(xp, *rows)


@operation
def checker(xp: Any, point: Array) -> Array:
    """Blender nudges the point, so that a face lying on a boundary does not flicker."""
    return xp.floor((point + 1e-6) * 0.999999).sum(axis=0, keepdims=True) % 2


@operation
def equirectangular(xp: Any, direction: Array) -> Array:
    x, y, z = direction[0], direction[1], direction[2]
    latitude = xp.arctan2(z, xp.hypot(x, y))
    return combine(xp, 0.5 - xp.arctan2(y, x) / (2 * np.pi), 0.5 + latitude / np.pi)


@operation
def box_projection(xp: Any, point: Array, normal: Array) -> Array:
    """The coordinates on the side of a box that the normal faces most."""
    size = xp.abs(normal)
    on_x = (size[0] >= size[1]) & (size[0] >= size[2])
    on_z = ~on_x & (size[2] > size[1])
    u = xp.where(on_x | on_z, point[1], point[0])
    is_flipped = xp.where(on_x, normal[0] < 0, xp.where(on_z, normal[2] > 0, normal[1] > 0))
    return combine(xp, xp.where(is_flipped, 1 - u, u), xp.where(on_z, point[0], point[2]))
