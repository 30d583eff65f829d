"""Finds the lines and glyphs of a flat or extruded mesh. All lengths are in cells."""

from dataclasses import dataclass

import numpy as np

from ..base.geometry import component_roots

_WELD = 1 / 1024
_MOST_BEVEL = 1  # A deeper one shapes the voxels, which a drawing would lose.
_ACCENT = 0.4  # A band of dots and accents has at most this share of its line's height.
OVERSHOOT = 0.04
"""Round letters reach past flat ones by at most this share of their height."""


@dataclass(frozen=True, eq=False)
class Line:
    baseline: float
    glyphs: list[np.ndarray]
    """From left to right, each as (n, 2, 2) segments that have the ink on their left."""


def outlines_of(corners: np.ndarray) -> list[np.ndarray]:
    """The outline of each island of (n, 3, 3) triangles along z, or none if they are no plate."""
    flat, depths = corners[..., :2], corners[..., 2]
    keys = np.rint(flat[..., 0] / _WELD).ravel() + 1j * np.rint(flat[..., 1] / _WELD).ravel()
    _, firsts, rows = np.unique(keys, return_index=True, return_inverse=True)
    points, rows = flat.reshape(-1, 2)[firsts], rows.reshape(-1, 3)
    (ax, ay), (bx, by) = ((points[rows[:, i]] - points[rows[:, 0]]).T for i in (1, 2))
    areas, back, front = ax * by - ay * bx, depths.min(), depths.max()
    is_seen = (rows != np.roll(rows, 1, axis=1)).all(axis=1)
    if (np.minimum(depths - back, front - depths)[is_seen] > _MOST_BEVEL).any():
        return []
    is_seen &= depths.mean(axis=1) >= (back + front) / 2 - _WELD
    # Slivers have no area to tell their way round, and take that of the rest.
    ways = np.where(np.abs(areas) > _WELD, np.sign(areas), np.sign(areas[is_seen].sum()) or 1)
    turned = np.where(ways[:, None] > 0, rows, rows[:, ::-1])[is_seen]
    starts, ends = turned.ravel(), np.roll(turned, -1, axis=1).ravel()
    # Inner edges are run along both ways, and cancel even where a font's strokes overlap.
    lower, higher = np.minimum(starts, ends), np.maximum(starts, ends)
    edges, which = np.unique(lower * len(points) + higher, return_inverse=True)
    net = np.bincount(which, np.sign(ends - starts)).astype(np.int64)
    lower, higher = np.divmod(edges.repeat(np.abs(net)), len(points))
    starts, ends = np.where(net.repeat(np.abs(net)) > 0, [lower, higher], [higher, lower])
    islands = component_roots(len(points), rows[:, :2].ravel(), rows[:, 1:].ravel())[starts]
    order = np.argsort(islands, kind="stable")
    segments = np.stack([points[starts], points[ends]], axis=1)[order]
    return np.split(segments, np.flatnonzero(np.diff(islands[order])) + 1) if len(order) else []


def box_of(outline: np.ndarray) -> np.ndarray:
    """The (2, 2) bounds of an outline."""
    return np.array([outline[:, 0].min(axis=0), outline[:, 0].max(axis=0)])


def is_inside(outline: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The (xs, ys) points round which the outline winds. Both ascend."""
    (x0, y0), (x1, y1) = outline.transpose(1, 2, 0)
    segments, rows = np.nonzero((y0[:, None] <= ys) != (y1[:, None] <= ys))
    x0, y0, x1, y1 = (values[segments] for values in (x0, y0, x1, y1))
    columns = np.searchsorted(xs, x0 + (x1 - x0) * (ys[rows] - y0) / (y1 - y0))
    windings = np.zeros((len(xs) + 1, len(ys)))
    np.add.at(windings, (columns, rows), np.sign(y0 - y1))
    return np.asarray(windings.cumsum(axis=0)[:-1] > 0)


def lines_of(outlines: list[np.ndarray]) -> list[Line]:
    boxes = np.array([box_of(outline) for outline in outlines])
    bands: list[list[int]] = []
    for band in _overlapping(boxes[..., 1], 0):
        low, high = boxes[band, 0, 1].min(), boxes[band, 1, 1].max()
        below = boxes[bands[-1], :, 1] if bands else np.zeros(1)
        if max(high - low, low - below.max()) < _ACCENT * np.ptp(below):
            bands[-1] += band
        else:
            bands.append(band)
    lines = []
    for band in bands:
        glyphs = [
            np.concatenate([outlines[band[row]] for row in rows])
            for rows in _overlapping(boxes[band, :, 0], 0.6)
        ]
        lines.append(Line(_baseline(np.array([box_of(g)[:, 1] for g in glyphs])), glyphs))
    return lines


def _overlapping(spans: np.ndarray, share: float) -> list[list[int]]:
    """Groups (n, 2) spans in order, where they have that share of the shorter in common."""
    groups: list[list[int]] = []
    start = end = -np.inf
    for row in np.argsort(spans[:, 0], kind="stable").tolist():
        low, high = spans[row].tolist()
        if groups and min(end, high) - low > share * min(end - start, high - low):
            groups[-1].append(row)
            end = max(end, high)
        else:
            groups.append([row])
            start, end = low, high
    return groups


def _baseline(spans: np.ndarray) -> float:
    """The height on which most of the glyphs with these (n, 2) spans stand."""
    bottoms, reach = np.sort(spans[:, 0]), OVERSHOOT * np.ptp(spans, axis=1).max()
    counts = np.searchsorted(bottoms, bottoms, "right") - np.searchsorted(bottoms, bottoms - reach)
    return float(bottoms[::-1][counts[::-1].argmax()])
