"""Applies a bump or a normal map to a voxel, which stores one normal and not also the mesh's."""

from .operations.vectors import dot, largest, normalize
from .values import Value, maximum, minimum, sqrt, where

# Fitted to Cycles, between a sky, which needs more, and a high sun, which needs none.
_MEAN_SHADOWING = 0.6
_BELOW_THAT_ALL_HITS = 0.2  # The share of rays below the horizon, at a tilt of 53 degrees.
_LEVEL = 0.999  # The cosine within which a wall lies along the grid.


def relief_axis(base: Value) -> Value:
    """Returns 1 + the axis that a wall along the grid faces, and 0 for a wall with steps."""
    x, y, z = (where(abs(part) > _LEVEL, 1, 0) for part in base)
    return x + 2 * y + 3 * z


def _least_cosine(base: Value) -> Value:
    """Returns the cosine of the steepest tilt: 45 degrees, or 58 where the wall has no steps.

    A steeper normal could be taken for the back of a thin wall.
    """
    return where(largest(abs(base)) > _LEVEL, 0.53, 0.5**0.5)


def limited_normal(normal: Value, base: Value) -> Value:
    limit, normal = _least_cosine(base), normalize(normal)
    cosine = dot(normal, base)
    held = base * limit + normalize(normal - base * cosine) * sqrt(1 - limit * limit)
    return where(cosine < limit, held, normal)


def shadowed_color(color: Value, diffuse_share: Value, normal: Value, base: Value) -> Value:
    """Takes from the colour what the tilt takes from the light in Cycles, on average.

    Cycles loses the rays that go below the horizon, where ours find the lit wall itself. It also
    dims grazing light, as if the bumps were GGX facets (Conty Estevez et al. 2019).
    """
    limit, cosine = _least_cosine(base), dot(normalize(normal), base)
    past_limit = minimum((1 + cosine) / (1 + limit), 1)
    below = (1 - maximum(cosine, limit)) / 2
    # The rays of a slight tilt only graze, and mostly pass a wall that is small or curved.
    self_lighting = 1 + color * below * minimum(below / _BELOW_THAT_ALL_HITS, 1)
    steepest = maximum(cosine, 1 / 3)
    shadowing = 1 + _MEAN_SHADOWING * (1 / (steepest * steepest) - 1) / 8
    return color * past_limit / (1 + diffuse_share * (self_lighting * shadowing - 1))
