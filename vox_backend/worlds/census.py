"""Measures a world from a sample of it, in the same short time whatever its size."""

import numpy as np

from .ground import BATCH, Ground
from .nodes import BRICK_CELLS, BURIED, EMPTY, NO_KEYS, children_of, root_around
from .ram_cache import RAM_CACHE

_SAMPLED_NODES = 256


def sample_bricks(ground: Ground) -> tuple[np.ndarray, np.ndarray, float]:
    """Ascending keys, their outlines, and how many bricks each stands for: 1 if these are all."""
    if ground.bounds is None:
        return NO_KEYS, np.empty(0, np.uint64), 1.0
    root_level, root_key = root_around(ground.bounds)
    keys, weight, random = np.array([root_key], np.int64), 1.0, np.random.default_rng(0)
    for level in range(root_level, 0, -1):
        if len(keys) > _SAMPLED_NODES:  # Keys lie in Morton order, so this spreads them in space.
            step = len(keys) / _SAMPLED_NODES
            places = (
                np.arange(_SAMPLED_NODES, dtype=np.int64) + random.random(_SAMPLED_NODES)
            ) * step
            chosen = np.unique(places.astype(np.int64))
            keys, weight = keys[chosen], weight * len(keys) / len(chosen)
        outlines = ground.outlines(level, keys) if len(keys) else np.empty((0, 64), np.uint64)
        keys, outlines = children_of(keys)[outlines != EMPTY], outlines[outlines != EMPTY]
    return keys, outlines, weight


def count_voxels(ground: Ground) -> tuple[int, bool]:
    """The number, and whether it is exact."""
    if ground.voxel_count is not None:
        return ground.voxel_count, True
    found: tuple[int, bool] | None = RAM_CACHE.get(("count", ground.digest))
    if found is None:
        keys, outlines, weight = sample_bricks(ground)
        count, keys = (
            BRICK_CELLS * np.count_nonzero(outlines & BURIED),
            keys[outlines & BURIED == 0],
        )
        for part in np.split(keys, range(BATCH, len(keys), BATCH)) if len(keys) else ():
            count += np.count_nonzero(ground.bricks(part, np.zeros(len(part), bool)) != EMPTY)
        found = round(count * weight), weight == 1
        RAM_CACHE.put(("count", ground.digest), found, 0)
    return found
