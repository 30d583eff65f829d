"""Finds where the voxels of a shattered model come to rest. Lengths are in voxels."""

import numpy as np

from ..voxels.runs import expand_runs

_PITCH = 1.22  # Of the columns. Turned cubes need more room than their edge.
# With this, cubes overlap a little, but no pattern shows.
_JITTER = np.array([0.42, 0.42, 0.2])
_STEEPNESS = 0.6  # The heap's height over its standard deviation.
_REACH = 4.5  # In standard deviations: so far out, hardly a voxel lies.


def heap_of(
    places: np.ndarray, turns: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a spot for each of the (n, 3) `places`, and the share that lands before it.

    A spot is x and y from the heap's middle, and a height in layers. It lies on the side that its
    voxel came from, and lands after the one below it. Voxels with low `turns` land first.
    """
    count = len(places)
    columns, heights = _columns(count, random)
    column, layers = expand_runs(heights)
    spots = np.column_stack([columns[column], layers]) + random.uniform(-1, 1, (count, 3)) * _JITTER
    spots[layers == 0, 2] = 0
    # The heap grows from within, so the last to land are its skin and the strays round it.
    depths = heights[column] - layers
    stages, by_turn = np.empty(count, np.int64), np.argsort(turns, kind="stable")
    stages[by_turn] = np.sort(-depths)
    spot_of = np.empty(count, np.int64)
    spot_of[_round_each_stage(places, stages)] = _round_each_stage(spots, -depths)
    shares = np.empty(count)
    shares[by_turn] = np.arange(count, dtype=float) / count
    return spots[spot_of], shares


def _round_each_stage(points: np.ndarray, stages: np.ndarray) -> np.ndarray:
    return np.lexsort((np.arctan2(points[:, 1], points[:, 0]), stages))


def _columns(count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Returns (m, 2) columns and their heights, which make a bell of `count` voxels."""
    deviation = max((count * _PITCH**2 / (2 * np.pi * _STEEPNESS)) ** (1 / 3), _PITCH)
    # The columns stand as a sunflower's seeds do, which lie evenly.
    seeds = np.arange(int(np.pi * (_REACH * deviation / _PITCH) ** 2), dtype=float)
    radii, angles = _PITCH * np.sqrt((seeds + 0.5) / np.pi), seeds * np.pi * (3 - 5**0.5)
    bell = np.exp(-0.5 * (radii / deviation) ** 2)
    wanted = bell * (count / bell.sum())
    heights = np.floor(wanted).astype(np.int64)
    # What is left over goes to columns by chance, in proportion to what each lacks.
    lots = (wanted - heights) / random.random(len(seeds)).clip(1e-12)
    heights[np.argsort(-lots)[: count - heights.sum()]] += 1
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), heights
