"""Tables from which kernels draw an entry by its weight (`sample_cdf` in render/sampler.h)."""

import numpy as np

from ..voxels.runs import expand_runs


def distributions(weights: np.ndarray, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the cdf and the guides of the runs of weights that begin at `firsts`."""
    counts, weights = np.diff(firsts, append=len(weights)), weights.astype(float)
    runs, slots = expand_runs(counts)
    # All runs make one rising table, in which each takes up one unit.
    shares = weights / np.add.reduceat(weights, firsts).clip(1e-300)[runs]
    running = np.cumsum(shares)
    before = (running - shares)[firsts][runs]
    guides = np.searchsorted(running, before + slots / counts[runs], "right") - firsts[runs]
    return (running - before).astype(np.float32), guides.clip(0, counts[runs] - 1).astype(np.int32)
