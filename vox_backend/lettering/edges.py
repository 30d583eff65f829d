"""Moves the edges of a glyph onto the grid, so that stems are even and counters stay open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .outlines import is_inside

_STEEPEST = 0.2  # The slope up to which a segment is part of an edge.
_SAME_EDGE = 0.2  # In cells.
_BINS = 64  # Along an edge, to tell which edges face each other.
_MOST_EDGES, _BEAM = 32, 128
# What a cell's error costs, where that in an ordinary edge's place costs 1.
_PINNED, _UNEVEN, _CLOSED = 8.0, 4.0, 40.0


def _is_buried(segments: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """Whether each segment has ink on both sides, as where a font's strokes overlap."""
    ways = segments[:, 1] - segments[:, 0]
    outward = ways[:, ::-1] * np.array([1, -1], float) / np.linalg.norm(ways, axis=1, keepdims=True)
    points = segments.mean(axis=1) + outward * _SAME_EDGE / 2
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in points.T)
    return np.asarray(is_inside(outline, xs, ys)[columns, rows])


@dataclass(frozen=True, eq=False)
class Edges:
    """The stretches of an outline that run across one axis, in order along it."""

    places: np.ndarray
    sides: np.ndarray
    """-1 where ink begins, and 1 where it ends."""
    spans: np.ndarray
    """(n, bins) bool: where each lies along the other axis."""

    @staticmethod
    def of(outline: np.ndarray, axis: int) -> "Edges":
        along, across = outline[..., axis], outline[..., 1 - axis]
        runs = (across[:, 1] - across[:, 0]) * (1 - 2 * axis)
        # A long stroke that leans, as in italics, has no one place.
        leans = np.abs(along[:, 1] - along[:, 0])
        is_straight = leans < np.minimum(_STEEPEST * np.abs(runs), 2 * _SAME_EDGE)
        is_straight[is_straight] = ~_is_buried(outline[is_straight], outline)
        bins = np.linspace(across.min(), across.max(), _BINS + 1)
        covers = (across.min(axis=1)[:, None] < bins[1:]) & (
            across.max(axis=1)[:, None] > bins[:-1]
        )
        found = []
        for side in (-1, 1):
            rows = np.flatnonzero(is_straight & (runs * side > 0))
            rows = rows[np.argsort(along[rows].mean(axis=1), kind="stable")]
            middles, groups = along[rows].mean(axis=1), []
            for group in np.split(rows, np.flatnonzero(np.diff(middles) > _SAME_EDGE) + 1):
                if len(group):
                    place = np.average(along[group].mean(axis=1), weights=np.abs(runs[group]))
                    groups.append((place, side, covers[group].any(axis=0)))
            # A glyph that ends in a point needs an edge there all the same.
            end = (along * side).max()
            if not any(end - place * side < 2 * _SAME_EDGE for place, _, _ in groups):
                groups.append((end * side, side, np.zeros(_BINS, bool)))
            found += groups
        found.sort(key=lambda edge: edge[0])
        inner = sorted(found[1:-1], key=lambda edge: -np.count_nonzero(edge[2]))[: _MOST_EDGES - 2]
        kept = [found[0], *sorted(inner, key=lambda edge: edge[0]), found[-1]]
        return Edges(*map(np.array, zip(*kept, strict=True)))

    @cached_property
    def facing(self) -> np.ndarray:
        """(n, n): along how many bins an edge has a later one of the other side next to it."""
        counts = np.zeros((len(self.places),) * 2, np.int64)
        bins, rows = np.nonzero(self.spans.T)
        is_pair = (bins[1:] == bins[:-1]) & (self.sides[rows[1:]] != self.sides[rows[:-1]])
        np.add.at(counts, (rows[:-1][is_pair], rows[1:][is_pair]), 1)
        return counts

    @property
    def stem_widths(self) -> np.ndarray:
        """The width of the ink between two edges, once for each bin along which they face."""
        widths = self.places - self.places[:, None]
        return np.repeat(widths[self.sides < 0], self.facing[self.sides < 0].ravel())

    def fitted(self, pins: np.ndarray, stem: float, fitted_stem: int) -> np.ndarray:
        """Returns each edge's whole place. `pins` has the wanted place of some, and else NaN.

        A stem may span edges that belong to other strokes, so this is a beam search and no chain.
        """
        is_pinned, widths = np.isfinite(pins), self.places - self.places[:, None]
        targets = np.interp(self.places, self.places[is_pinned], pins[is_pinned])
        wanted = np.maximum(np.floor(widths * fitted_stem / stem + 0.5), 1)
        is_stem = (self.facing > 0) & (self.sides[:, None] < 0) & (widths < 2 * stem)
        beam, costs = np.zeros((1, 0)), np.zeros(1)
        for edge, target in enumerate(targets.tolist()):
            options = np.rint(target) + np.arange(-2, 3, dtype=float)
            gaps = options[:, None] - beam[:, None]
            errors = _UNEVEN * is_stem[:edge, edge] * (gaps - wanted[:edge, edge]) ** 2
            errors += _CLOSED * (self.facing[:edge, edge] > 0) * (gaps < 1)
            errors[gaps < 0] = np.inf
            weight = _PINNED if is_pinned[edge] else 1
            totals = costs[:, None] + errors.sum(axis=2) + weight * (options - target) ** 2
            best = np.argsort(totals, axis=None, kind="stable")[:_BEAM]
            rows, columns = np.divmod(best, len(options))
            beam, costs = np.column_stack([beam[rows], options[columns]]), totals.ravel()[best]
        places = np.maximum.accumulate(beam[0])
        places[-1] = max(places[-1], places[0] + 1)
        return np.asarray(places)
