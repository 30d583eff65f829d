"""The flight of a shattered model's voxels, as a function of one number from 0 to 1."""

import numpy as np

from ..base.geometry import determinants, quaternion_matrices
from .heap import heap_of

_FALL = 0.42  # The time in which a voxel would drop from the model's top to the floor.
_FIRST_LANDING, _LAST_LANDING = 0.24, 0.74
_HOPS = (0.24, 0.09)  # The time of each, over that of the flight.
_LATEST_START = 0.06
_HOLDING = 2  # The higher, the longer a crumbling voxel keeps its place and its turn.
_MOST_TILT = 0.7  # The slope of a voxel that lies on others.


class Flights:
    """Each voxel flies on a parabola to its spot in a heap, hops twice, and rests."""

    def __init__(self, matrices: np.ndarray, drop: float) -> None:
        """`matrices` place unit cubes round the origin. The floor is `drop` below the lowest."""
        random, count = np.random.default_rng(0), len(matrices)
        self._starts, self._linear = matrices[:, :3, 3], matrices[:, :3, :3]
        heights, reaches = self._starts[:, 2], _half_heights(self._linear)
        self._floor = (heights - reaches).min() - drop
        tall = (heights + reaches).max() - self._floor
        self._gravity = 2 * tall / _FALL**2
        edges = np.abs(determinants(self._linear)) ** (1 / 3)
        edge, middle = np.median(edges), self._starts.mean(axis=0)
        turns = heights + random.normal(0, 0.12 * np.ptp(heights), count)
        spots, shares = heap_of(self._starts - middle, turns, random)
        self._ends = spots * edge + np.array([middle[0], middle[1], self._floor])
        self._leaves = random.uniform(0, _LATEST_START, count)
        self._flight = _FIRST_LANDING + (_LAST_LANDING - _FIRST_LANDING) * shares - self._leaves
        self._axes, self._angles = _tumbles(matrices, spots[:, 2] > 0, random)
        self._ends[:, 2] += np.where(spots[:, 2] > 0, edges / 2, _half_heights(self._turned(1)))

    def _turned(self, shares: np.ndarray | float) -> np.ndarray:
        halves = (self._angles * shares / 2)[:, None]
        turns = quaternion_matrices(np.hstack([np.cos(halves), np.sin(halves) * self._axes]))
        return np.asarray(turns @ self._linear)

    def matrices_at(self, share: float, burst: float = 1) -> np.ndarray:
        """The (n, 4, 4) matrices of the cubes. Without `burst`, they start from rest."""
        flight, rest = self._flight, sum(_HOPS)
        times = np.clip((share - self._leaves) / flight, 0, 1 + rest)
        # Sliding and spinning are even in the air, and die away during the hops.
        late = np.maximum(times - 1, 0)
        gone = (times - late**2 / (2 * rest)) / (1 + rest / 2)
        gone **= 1 + (1 - burst) * _HOLDING
        matrices = np.zeros((len(times), 4, 4))
        matrices[:, :3, :3], matrices[:, 3, 3] = (linear := self._turned(gone)), 1
        way = self._ends - self._starts
        matrices[:, :2, 3] = self._starts[:, :2] + way[:, :2] * gone[:, None]
        fallen = np.minimum(times, 1) ** (2 - burst)
        heights, begins = self._starts[:, 2] + way[:, 2] * fallen, 0.0
        for length, throw in ((1, burst), *((hop, (1 + burst) / 2) for hop in _HOPS)):
            within = np.clip(times - begins, 0, length)
            heights += throw * self._gravity / 2 * flight**2 * within * (length - within)
            begins += length
        matrices[:, 2, 3] = np.maximum(heights, self._floor + _half_heights(linear))
        return matrices


def _half_heights(linear: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("nj->n", np.abs(linear[:, 2])) / 2)


def _tumbles(
    matrices: np.ndarray, is_on_others: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the axes and the angles of turns that leave each cube lying on a side."""
    count, sides = len(matrices), matrices[:, :3, :3]
    # One of the cube's own axes ends up vertical, or nearly so on other cubes.
    down = sides[np.arange(count, dtype=np.int64), :, random.integers(0, 3, count, np.int64)]
    down *= np.sign(down[:, 2:] + 1e-9) / np.linalg.norm(down, axis=1, keepdims=True)
    up = random.uniform(-_MOST_TILT, _MOST_TILT, (count, 3)) * is_on_others[:, None]
    up[:, 2] = 1
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    # Each axis that makes equal angles with the two can turn one into the other.
    between, across = down + up, np.cross(down, up) + 1e-9 * np.cross(down, [0.6, 0.8, 0.0])
    between /= np.linalg.norm(between, axis=1, keepdims=True)
    across /= np.linalg.norm(across, axis=1, keepdims=True).clip(1e-300)
    lean = random.uniform(-1.2, 1.2, (count, 1))
    axes = np.cos(lean) * between + np.sin(lean) * across
    before, after = (v - axes * np.einsum("ni,ni->n", v, axes)[:, None] for v in (down, up))
    sines = np.einsum("ni,ni->n", np.cross(before, after), axes)
    angles = np.arctan2(sines, np.einsum("ni,ni->n", before, after))
    # A cube that already stands on that side only spins.
    is_upright = np.einsum("ni,ni->n", down, up) > 1 - 1e-9
    angles = np.where(is_upright, random.uniform(-np.pi, np.pi, count), angles)
    axes = np.where(is_upright[:, None], up, axes)
    return axes, angles + 2 * np.pi * random.choice(np.array([-1, 1], float), count)
