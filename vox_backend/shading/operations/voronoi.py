"""The Voronoi Texture: each cell of a lattice has one random site (Worley 1996).

The search through the cells nearby is written out, so a program holds only what its outputs need.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from ..values import Value, clip, floor, join, lift, minimum, sqrt, where
from .fractals import octaves
from .hashes import hashed, random_vector
from .registry import mix, operation
from .vectors import dot, normalize

_FAR = 1e30


@dataclass(frozen=True)
class VoronoiMode:
    feature: str
    metric: str
    detail: float
    normalize: bool
    uses_pcg: bool
    """Blender 5 places the sites by another hash."""


class _Cells:
    """The cells round one point. Positions count from the corner of the point's cell."""

    def __init__(self, point: Value, controls: Value, mode: VoronoiMode) -> None:
        self.corner, self._mode = floor(point), mode
        self._within = point - self.corner
        self._smoothness, self._exponent, self._randomness = controls

    def distance(self, way: Value) -> Value:
        metric = self._mode.metric
        if len(way) == 1 or metric in ("MANHATTAN", "CHEBYCHEV"):
            return abs(way).fold("MAX" if metric == "CHEBYCHEV" else "ADD")
        if metric == "MINKOWSKI":
            return (abs(way) ** self._exponent).fold("ADD") ** (1 / self._exponent)
        return sqrt(dot(way, way))

    def _random(self, step: Value, size: int) -> Value:
        cell = self.corner + step
        if not self._mode.uses_pcg or len(cell) == 1:
            return random_vector(cell, size)
        cell = join(cell, 0)[: max(size, len(cell))]
        return join(*(hashed("PCG", cell, channel=channel) for channel in range(size)))

    def _sites(self, reach: int = 1, centre: Value | float = 0) -> Iterator[tuple[Value, Value]]:
        """The step to each cell, and its site."""
        for steps in product(range(-reach, reach + 1), repeat=len(self.corner)):
            step = join(*steps[::-1]) + centre
            yield step, step + self._random(step, len(step)) * self._randomness

    def _nearest_two(self) -> tuple[Value, Value]:
        """Returns the two nearest sites, each as a distance, a step and a site."""
        first = second = join(_FAR, *[0] * (2 * len(self.corner)))
        for step, site in self._sites():
            candidate = join(self.distance(site - self._within), step, site)
            is_first = candidate[0] < first[0]
            second = where(is_first, first, where(candidate[0] < second[0], candidate, second))
            first = where(is_first, candidate, first)
        return first, second

    def feature(self) -> Value:
        """A distance, a colour and a position."""
        size, name = len(self.corner), self._mode.feature
        if name == "SMOOTH_F1":
            return self._smooth()
        nearest = self._nearest_two()[name == "F2"]
        return join(nearest[0], self._random(nearest[1 : 1 + size], 3), nearest[1 + size :])

    def _smooth(self) -> Value:
        smoothness, result = self._smoothness + 1e-9, None
        for step, site in self._sites(2):
            feature = join(self.distance(site - self._within), self._random(step, 3), site)
            if result is not None:
                share = clip(0.5 + 0.5 * (result[0] - feature[0]) / smoothness)
                share = share * share * (3 - 2 * share)
                dip = smoothness * share * (1 - share)
                feature = mix(result, feature, share) - join(
                    dip, (dip / (1 + 3 * smoothness)).fit(len(feature) - 1)
                )
            result = feature
        return result or lift(0)

    def to_edge(self) -> Value:
        nearest, result = self._nearest_two()[0][1 + len(self.corner) :], lift(_FAR)
        for _, site in self._sites():
            across = site - nearest
            distance = dot((site + nearest) / 2 - self._within, normalize(across))
            result = where(dot(across, across) > 1e-4, minimum(result, distance), result)
        return result

    def radius(self) -> Value:
        """Half the way from the nearest site to its own nearest."""
        nearest, size, result = self._nearest_two()[0], len(self.corner), lift(_FAR)
        centre = nearest[1 : 1 + size]
        for number, (_, site) in enumerate(self._sites(1, centre)):
            if number != 3**size // 2:
                result = minimum(result, self.distance(site - nearest[1 + size :]))
        return result / 2


@operation
def voronoi(point: Value, scale: Value, controls: Value, mode: VoronoiMode) -> Value:
    """A distance or radius, then a colour and a position if the feature has them.

    `controls` are the roughness, lacunarity, smoothness, exponent and randomness.
    """
    roughness, lacunarity = clip(controls[0]), controls[1]
    cell_controls = join(clip(controls[2] / 2, 0, 0.5), controls[3], clip(controls[4]))
    if mode.feature == "N_SPHERE_RADIUS":
        return _Cells(point * scale, cell_controls, mode).radius()
    widest = 0.5 + 0.5 * cell_controls[2]
    amplitude = frequency = lift(1)
    is_edge = mode.feature == "DISTANCE_TO_EDGE"
    # The last channel is what the others are normalized by.
    result = join(8, widest) if is_edge else lift(0).fit(5 + len(point))
    for _, share in octaves(mode.detail):
        cells = _Cells(point * scale * frequency, cell_controls, mode)
        if is_edge:
            finer = join(minimum(result[0], cells.to_edge() / frequency), widest / frequency)
            deeper = mix(result, finer, amplitude)
        else:
            feature = cells.feature()
            position = mix(result[4:-1], (cells.corner + feature[4:]) / frequency, amplitude)
            deeper = join(result[:4] + feature[:4] * amplitude, position, result[-1] + amplitude)
        result = mix(result, deeper, share)
        amplitude, frequency = amplitude * roughness, frequency * lacunarity
    total = result[-1] if mode.normalize else 1
    if is_edge:
        return result[0] / total
    furthest = cells.distance(widest.fit(len(point))) * (2 if mode.feature == "F2" else 1)
    distance = result[0] / (total * furthest if mode.normalize else 1)
    return join(distance, result[1:4] / total, result[4:-1] / scale)
