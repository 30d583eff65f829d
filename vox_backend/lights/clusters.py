"""Groups an object's emissive voxels into clusters, each of which is a light of the light tree."""

from dataclasses import dataclass

import numpy as np

from ..base.geometry import enclosing_boxes
from ..devices.base import new_records
from ..kernels.source import constant
from ..voxels.morton import morton_encode
from .distributions import distributions

_BLOCK_BITS = constant("BLOCK_BITS")
_LEAST_BLOCK_SHIFT = 3  # Voxels that are closer together light most things alike.
_WIDEST_PANEL = 128  # In cells: about a frame's width.


@dataclass(frozen=True, eq=False)
class Clusters:
    emitters: np.ndarray
    """`Emitter` records, cluster by cluster."""
    lights: np.ndarray
    """`Light` records, with all that is the same in each copy of the object."""
    bounds: np.ndarray
    """(clusters, 2, 3), in the emitters' space."""

    @staticmethod
    def of(
        emitters: np.ndarray, weights: np.ndarray, firsts: np.ndarray, bounds: np.ndarray
    ) -> "Clusters":
        """Makes a cluster of the emitters from each of `firsts` on, and samples them by weight."""
        lights, counts = new_records("Light", len(firsts)), np.diff(firsts, append=len(emitters))
        emitters["cdf"], emitters["guide"] = distributions(weights, firsts)
        lights["brightness"] = np.add.reduceat(weights.astype(float), firsts)
        lights["first_emitter"], lights["emitter_count"] = firsts, counts
        lights["cluster_count"] = len(firsts)
        return Clusters(emitters, lights, bounds)


def cluster_cells(
    emitters: np.ndarray, cells: np.ndarray, most: int, fineness: int = 0
) -> Clusters:
    """Splits the voxels as an octree would, into at most `most` clusters.

    A panel or a bulb stays whole: choosing among its parts would cost more than it gains. A cell
    counts as 2^`fineness` voxels across.
    """
    least_shift, widest = max(_LEAST_BLOCK_SHIFT - fineness, 0), _WIDEST_PANEL >> fineness
    origin = cells.min(axis=0)
    offsets = cells.astype(np.int64) - origin
    shift = max(int(offsets.max()).bit_length() - _BLOCK_BITS, least_shift)
    keys = morton_encode(offsets >> shift)
    order = np.argsort(keys, kind="stable")
    emitters, cells, keys = emitters[order], cells[order], keys[order]
    boxes, firsts = np.stack([cells, cells + 1], axis=1), np.zeros(1, np.int64)
    bounds = enclosing_boxes(boxes, firsts)
    for level in reversed(range(-(-int(keys[-1]).bit_length() // 3))):
        widths = (bounds[:, 1] - bounds[:, 0]).max(axis=1).astype(np.int64)
        counts = np.diff(firsts, append=len(cells))
        is_split = (widths > widest) | (4 * counts < widths**2)
        is_split &= widths > 1 << least_shift
        starts_part = np.diff(keys >> 3 * level, prepend=0) != 0
        finer = np.union1d(firsts, np.flatnonzero(starts_part & is_split.repeat(counts)))
        if len(finer) > most or not is_split.any():
            break
        firsts, bounds = finer, enclosing_boxes(boxes, finer)
    clusters = Clusters.of(emitters, emitters["radiance"].sum(axis=1), firsts, bounds)
    clusters.lights["block_origin"], clusters.lights["block_shift"] = origin, shift
    clusters.lights["last_cell"] = cells.max(axis=0)
    clusters.lights["last_block"] = keys[np.roll(firsts, -1) - 1]
    return clusters
