"""From points and directions to the coordinates of an image."""

import numpy as np

from ..values import Value, clip, each, floor, join, maximum, sqrt, where
from .registry import operation
from .vectors import normalize


@operation
def equirectangular(direction: Value) -> Value:
    x, y, z = direction
    latitude = each("ARCTAN2", z, sqrt(x * x + y * y))
    return join(0.5 - each("ARCTAN2", y, x) / (2 * np.pi), 0.5 + latitude / np.pi)


@operation
def mirror_ball(direction: Value) -> Value:
    x, y, z = normalize(direction)
    return join(x, z) / (2 * sqrt(2 - 2 * y)) + 0.5


@operation
def wrapped(point: Value, is_sphere: bool) -> Value:
    """Returns the coordinates on a sphere or a tube in the middle of the unit cube."""
    x, y, z = point - 0.5
    u, latitude = equirectangular(join(y, x, z))
    return join(u, latitude if is_sphere else z + 0.5)


@operation
def box_sides(point: Value, normal: Value) -> Value:
    """The coordinates on the sides that face along x, y and z."""
    x, y, z = point
    flipped = join(normal[0] < 0, normal[1] > 0, normal[2] > 0)
    across = where(flipped, 1 - join(y, x, y), join(y, x, y))
    return join(across[0], z, across[1], z, across[2], x)


@operation
def box_projection(point: Value, normal: Value) -> Value:
    """The coordinates on the side that the normal faces most."""
    size, sides = abs(normal), box_sides(point, normal)
    on_x = 1 - (size[0] < maximum(size[1], size[2]))
    return where(on_x, sides[:2], where(size[2] > size[1], sides[4:], sides[2:4]))


@operation
def box_weights(normal: Value, blend: float) -> Value:
    """Returns the three sides' weights. Two blend along an edge of the box, three at a corner."""
    size, limit = abs(normal) / abs(normal).fold("ADD"), (1 + blend) / 2
    weights = ((2 - limit) * size + (limit - 1)) / blend
    for a, b, third in ((0, 2, 1), (1, 2, 0), (0, 1, 2)):
        share = clip((size[a] / (size[a] + size[b]) - (1 - blend) / 2) / blend)
        pair = join(*(share if axis == a else 1 - share if axis == b else 0 for axis in range(3)))
        weights = where(size[third] < (1 - limit) * (size[a] + size[b]), pair, weights)
    for axis in range(3):
        others = maximum(size[(axis + 1) % 3], size[(axis + 2) % 3])
        alone = join(*(float(channel == axis) for channel in range(3)))
        weights = where(size[axis] > limit * (size[axis] + others), alone, weights)
    return weights


@operation
def cubic_taps(place: Value, width: int, height: int) -> Value:
    """A place and a weight for each of the four linear lookups that make a cubic B-spline."""
    size = join(width, height)
    scaled = place[:2] * size - 0.5
    cell = floor(scaled)
    t = scaled - cell
    upper = (1 + t * (3 + t * (3 - 2 * t))) / 6
    places = cell + 0.5 - (1 - t) ** 3 / (6 - 6 * upper), cell + 1.5 + t**3 / (6 * upper)
    sides = list(zip(places, (1 - upper, upper), strict=True))
    return join(*(join(join(u[0], v[1]) / size, a[0] * b[1]) for u, a in sides for v, b in sides))
