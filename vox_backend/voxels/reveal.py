"""Shows a share of some voxels, in an order that depends only on where each lies in its object."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Order = Literal["x", "y", "z", "point", "random"]
_RAGGEDNESS = 1.5  # In cells. A level front would add whole layers at once.
_OFF_STEP = 0.237  # This offset keeps round positions away from the sides of cells.


@dataclass(frozen=True)
class Reveal:
    share: float
    order: Order = "z"
    is_reversed: bool = False
    point: tuple[float, ...] = (0.0, 0.0, 0.0)
    """In object space."""
    axis: tuple[float, ...] | None = None
    """A unit vector along the object's axes, in place of the axis that the order names."""
    style: Literal["pop", "drop", "grow"] = "pop"
    """How each voxel arrives."""

    def ranks(self, places: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The (n,) ranks of (n, 3) `places`; lower shows sooner. Both arguments are in cells."""
        ranks = _noise(places)
        if self.order != "random":
            ranks = ranks * _RAGGEDNESS + self._depths(places - point)
        return -ranks if self.is_reversed else ranks

    def rank_ranges(
        self, centres: np.ndarray, width: float, point: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest rank within cubes."""
        middles, reach = np.full(len(centres), 0.5), 0.5
        if self.order != "random":
            middles = self._depths(centres - point) + _RAGGEDNESS / 2
            reach = (
                _RAGGEDNESS + width * (3**0.5 if self.order == "point" or self.axis else 1)
            ) / 2
        middles = -middles if self.is_reversed else middles
        return middles - reach, middles + reach

    def threshold(self, ranks: np.ndarray) -> float:
        """The rank below which `share` of the `ranks` lie."""
        count = round(self.share * len(ranks))
        if 0 < count < len(ranks):
            return float(np.partition(ranks, count)[count])
        return np.inf if count else -np.inf

    def _depths(self, offsets: np.ndarray) -> np.ndarray:
        if self.order == "point":
            return np.asarray(np.linalg.norm(offsets, axis=1))
        if self.axis:
            return np.asarray(offsets @ np.array(self.axis, float))
        return offsets[:, "xyz".index(self.order)]


def _noise(places: np.ndarray) -> np.ndarray:
    hashes = np.zeros(len(places), np.uint64)
    for column in np.floor(places + _OFF_STEP).astype(np.int64).view(np.uint64).T:
        hashes = (hashes + column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    return (hashes * np.uint64(0xBF58476D1CE4E5B9) >> np.uint64(11)) / 2.0**53
