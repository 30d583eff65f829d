"""Chooses few colours to stand for many, by how different they look."""

import heapq
from functools import cache, cached_property

import numpy as np

from ..base.srgb import SRGB_TO_LINEAR
from ..voxels.attributes import pack_colors

LOOKUP_BITS = 6
# Ottosson's Oklab, in which equal distances look about equally large.
_TO_CONES = ((0.41222, 0.53633, 0.05145), (0.21190, 0.68070, 0.10740), (0.08830, 0.28172, 0.62998))
_TO_LAB = ((0.21045, 0.79362, -0.00407), (1.97800, -2.42859, 0.45059), (0.02590, 0.78277, -0.80868))
_MOST_POINTS = 1 << 15
_REFINEMENTS = 4
_BEYOND = 4  # Times its error: so far past a colour lies the one that it is mixed with.
_HUE, _FLAT_SHARE = 0.08, 0.25  # Points within `_HUE` of each other look much alike.


def oklab(colors: np.ndarray) -> np.ndarray:
    """Returns (n, 3) Oklab colours, from sRGB bytes."""
    cones = np.cbrt(np.einsum("ij,nj->ni", _TO_CONES, SRGB_TO_LINEAR[colors]))
    return np.asarray(np.einsum("ij,nj->ni", _TO_LAB, cones))


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    lengths = (centres**2).sum(axis=1) / 2
    parts = (points[first : first + 2048] for first in range(0, len(points) or 1, 2048))
    return np.concatenate([(lengths - part @ centres.T).argmin(axis=1) for part in parts])


def representatives(
    points: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of some weighted points, and for each point the one that stands for it."""
    if len(points) <= count:
        return np.arange(len(points), dtype=np.int64), np.arange(len(points), dtype=np.int64)
    indices = np.arange(0, len(points), -(-len(points) // _MOST_POINTS), dtype=np.int64)
    indices = np.union1d(indices, np.argsort(-weights.astype(float), kind="stable")[:count])
    some, weights = points[indices], weights[indices].astype(float)
    # The root keeps a common hue from taking the entries that small accents need.
    hues = np.einsum(
        "nj,j->n", np.floor(some / _HUE), np.pi ** np.arange(some.shape[1], dtype=float)
    )
    hues = np.unique(hues, return_inverse=True)[1]
    weights /= np.sqrt(np.bincount(hues, weights)[hues])
    centres = _split_means(some, weights, count)
    for _ in range(_REFINEMENTS):
        owners = nearest(some, centres)
        totals = np.bincount(owners, weights)
        sums = np.column_stack([np.bincount(owners, weights * column) for column in some.T])
        centres = sums[totals > 0] / totals[totals > 0, None]
    # A flat colour that makes up much of its group must come out exactly.
    owners = nearest(some, centres)
    errors = ((some - centres[owners]) ** 2).sum(axis=1)
    is_flat = weights > _FLAT_SHARE * np.bincount(owners, weights)[owners]
    order = np.lexsort((np.where(is_flat, -weights, errors), owners))
    chosen = indices[np.sort(order[np.unique(owners[order], return_index=True)[1]])]
    return chosen, nearest(points, points[chosen])


def _split_means(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Halves the group with the largest error, across its widest spread, until there are enough."""

    def described(members: np.ndarray) -> tuple[float, int, np.ndarray, int, np.ndarray]:
        mean = np.average(points[members], axis=0, weights=weights[members])
        errors = ((points[members] - mean) ** 2 * weights[members, None]).sum(axis=0)
        return -errors.sum(), int(members[0]), mean, int(errors.argmax()), members

    groups = [described(np.arange(len(points), dtype=np.int64))]
    while len(groups) < count and groups[0][0] < -1e-12:
        _, _, mean, axis, members = heapq.heappop(groups)
        is_low = points[members, axis] < mean[axis]
        for half in (members[is_low], members[~is_low]):
            heapq.heappush(groups, described(half))
    return np.array([group[2] for group in groups])


def reduced(colors: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Returns a palette of at most `count` colours, from (n, 3) sRGB bytes that may repeat."""
    _, firsts, inverse = np.unique(pack_colors(colors), return_index=True, return_inverse=True)
    return colors[firsts][
        representatives(oklab(colors[firsts]), np.bincount(inverse, weights), count)[0]
    ]


def limited(colors: np.ndarray, count: int, kept: np.ndarray) -> np.ndarray:
    """Replaces (n, 3) sRGB bytes by at most `count` different ones, among which are the `kept`."""
    packed, firsts, inverse = np.unique(pack_colors(colors), return_index=True, return_inverse=True)
    is_free, kept = ~np.isin(packed, pack_colors(kept)), kept[: count - 1]
    if not is_free.any():
        return colors
    chosen = reduced(colors[firsts][is_free], np.bincount(inverse)[is_free], count - len(kept))
    palette = np.concatenate([chosen, kept])
    return np.asarray(palette[nearest(oklab(colors[firsts]), oklab(palette))][inverse])


def lookup_index(colors: np.ndarray) -> np.ndarray:
    """The place of (..., 3) sRGB bytes in a table: the top bits of each channel, red lowest."""
    red, green, blue = np.moveaxis((colors >> 8 - LOOKUP_BITS).astype(np.int32), -1, 0)
    return np.asarray(red | green << LOOKUP_BITS | blue << 2 * LOOKUP_BITS)


@cache
def _table_colors() -> np.ndarray:
    dropped, shape = 8 - LOOKUP_BITS, (1 << LOOKUP_BITS,) * 3
    corners = np.indices(shape, dtype=np.int64).reshape(3, -1)[::-1].T << dropped
    return oklab(corners + (1 << dropped - 1)).astype(np.float32)


class Palette:
    """Some colours, and the tables that map any colour to them."""

    def __init__(self, colors: np.ndarray) -> None:
        """`colors` is (n, 3) sRGB bytes."""
        self.colors, self._points = colors, oklab(colors)
        self._packed = pack_colors(colors).astype(np.uint32)

    @cached_property
    def _nearest(self) -> np.ndarray:
        entries = nearest(_table_colors(), self._points)
        entries[lookup_index(self.colors)] = np.arange(len(self.colors), dtype=np.int64)
        return entries

    @cached_property
    def table(self) -> np.ndarray:
        """The nearest colour for each `lookup_index`, packed. Each of its own stays itself."""
        return np.asarray(self._packed[self._nearest])

    def dither_table(self, strength: float) -> np.ndarray:
        """Likewise, the colour to mix with the nearest. The top byte is its share, of 255."""
        others, shares = self._mixes
        return np.asarray(others | (shares * (255 * strength)).astype(np.uint32) << np.uint32(24))

    @cached_property
    def _mixes(self) -> tuple[np.ndarray, np.ndarray]:
        first = self._points[self._nearest]
        errors = _table_colors() - first
        others = nearest(first + _BEYOND * errors, self._points)
        ways = self._points[others] - first
        shares = (errors * ways).sum(axis=1) / np.maximum((ways**2).sum(axis=1), 1e-12)
        shares[lookup_index(self.colors)] = 0
        return self._packed[others], shares.clip(0, 0.5)
