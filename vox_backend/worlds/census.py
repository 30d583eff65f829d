"""Measures a world from a sample of it, in the same short time whatever its size."""

import numpy as np

from .nodes import (
    BRICK_CELLS,
    BURIED,
    EMPTY,
    NO_KEYS,
    existing_children,
    root_around,
)
from .ram_cache import RAM_CACHE
from .source import BATCH, BrickSource

_SAMPLED_NODES = 256


def sample_bricks(source: BrickSource) -> tuple[np.ndarray, np.ndarray, float]:
    """The ascending keys and coarse attributes of sampled bricks, and each one's weight."""
    if source.bounds is None:
        return NO_KEYS, np.empty(0, np.uint64), 1.0
    root_level, root_key = root_around(source.bounds)
    keys, weight, random = np.array([root_key], np.int64), 1.0, np.random.default_rng(0)
    for level in range(root_level, 0, -1):
        if len(keys) > _SAMPLED_NODES:  # Keys lie in Morton order, so this spreads them in space.
            step = len(keys) / _SAMPLED_NODES
            places = (
                np.arange(_SAMPLED_NODES, dtype=np.int64) + random.random(_SAMPLED_NODES)
            ) * step
            chosen = np.unique(places.astype(np.int64))
            keys, weight = keys[chosen], weight * len(keys) / len(chosen)
        values = (
            source.coarse_attributes(level, keys) if len(keys) else np.empty((0, 64), np.uint64)
        )
        keys, coarse_attributes = existing_children(keys, values)
    return keys, coarse_attributes, weight


def count_voxels(source: BrickSource) -> tuple[int, bool]:
    """The number of voxels, and whether that number is exact."""
    if source.voxel_count is not None:
        return source.voxel_count, True
    census: tuple[int, bool] | None = RAM_CACHE.get(("count", source.digest))
    if census is None:
        keys, coarse_attributes, weight = sample_bricks(source.overview)
        is_rough = source.overview is not source
        is_full = (coarse_attributes & BURIED != 0) | is_rough
        count, keys = BRICK_CELLS * np.count_nonzero(is_full), keys[~is_full]
        for part in np.split(keys, range(BATCH, len(keys), BATCH)) if len(keys) else ():
            count += np.count_nonzero(source.bricks(part, np.zeros(len(part), bool)) != EMPTY)
        census = round(count * weight), weight == 1 and not is_rough
        RAM_CACHE.put(("count", source.digest), census, 0)
    return census
