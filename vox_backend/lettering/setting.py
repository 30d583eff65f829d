"""Sets lines of glyphs on the grid, with common heights, one weight and a gap after each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.progress import checkpoint
from .bitmaps import Bitmap, draw
from .edges import Edges
from .outlines import OVERSHOOT, Line, box_of

# In cells. Smaller letters cannot be read anyway, and heavier ones need no help.
LEAST_HEIGHT, _MOST_HEIGHT, _LEAST_STEM, _MOST_STEM = 4.5, 96, 0.25, 6
_MOST_SEGMENTS = 4096  # Of a glyph, whose cost grows with their square.
_MOST_DRIFT = 2  # How far a glyph may move along its line, to get clear of the one before.
_SPACE = 0.25  # Of a line's height: so far apart, the nearest cells of two glyphs are in two words.


@dataclass(frozen=True, eq=False)
class _Glyph:
    outline: np.ndarray
    """From its left side, and from the baseline."""
    edges: tuple[Edges, Edges]


class _Typeface:
    """What the glyphs of a text have in common."""

    def __init__(self, glyphs: list[_Glyph], gap: float) -> None:
        self._ends = np.array([glyph.edges[1].places[[0, -1]] for glyph in glyphs])
        self._height, self._narrowing = float(self._ends[:, 1].max()), 1 - gap if 0 < gap < 1 else 0
        widths = np.concatenate([glyph.edges[0].stem_widths for glyph in glyphs])
        self._stem = float(np.median(widths)) if len(widths) else 0
        # A B needs three bars and two counters.
        self._fitted_stem = max(int(min(self._stem + 0.4, (self._height - 2) / 3)), 1)

    @property
    def needs_hints(self) -> bool:
        is_stroke = _LEAST_STEM < self._stem < min(_MOST_STEM, self._height / 2)
        return is_stroke and LEAST_HEIGHT < self._height < _MOST_HEIGHT

    def drawn(self, glyph: _Glyph) -> Bitmap:
        checkpoint()
        across, up = glyph.edges
        sides = np.full(len(across.places), np.nan)
        width = across.places[-1] - across.places[0]
        sides[[0, -1]] = (
            0,
            self._fitted_stem if width < 1.3 * self._stem else width - self._narrowing,
        )
        pins = sides, np.array([*map(self._common_height, up.places, up.sides)])
        fitted = [
            edges.fitted(wanted, self._stem, self._fitted_stem)
            for edges, wanted in zip(glyph.edges, pins, strict=True)
        ]
        return draw(
            glyph.outline, [across.places, up.places], fitted, self._stem, self._fitted_stem
        )

    def _common_height(self, place: float, side: int) -> float:
        """The whole height for an edge at which some glyphs begin or end, and else NaN."""
        ends = self._ends[:, int(side > 0)]
        near = ends[np.abs(ends - place) <= 1.5 * OVERSHOOT * self._height]
        return float(np.rint(np.median(near))) if len(near) else np.nan


def set_lines(lines: list[Line]) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns the (n, 2) cells that have ink, and the point of the outlines that each stands for.

    It returns None for lettering that is too small or too large to gain.
    """
    known: dict[bytes, _Glyph] = {}
    rows, gaps = [], []
    all_boxes = [np.array([box_of(outline) for outline in line.glyphs]) for line in lines]
    width, height = np.ptp(np.concatenate(all_boxes), axis=1).max(axis=0)
    is_ornate = max(len(outline) for line in lines for outline in line.glyphs) > _MOST_SEGMENTS
    if is_ornate or height < LEAST_HEIGHT or max(width, height) > 2 * _MOST_HEIGHT:
        return None
    for line, boxes in zip(lines, all_boxes, strict=True):
        gaps += (boxes[1:, 0, 0] - boxes[:-1, 1, 0]).tolist()
        row = []
        for outline, left in zip(line.glyphs, boxes[:, 0, 0].tolist(), strict=True):
            origin = np.array([left, line.baseline])
            key = np.rint(16 * (moved := outline - origin)).astype(np.int16).tobytes()
            if key not in known:
                checkpoint()
                known[key] = _Glyph(moved, (Edges.of(moved, 0), Edges.of(moved, 1)))
            row.append((known[key], origin))
        rows.append(row)
    gap = float(np.median(gaps)) if gaps else 1
    if not (face := _Typeface([*known.values()], gap)).needs_hints:
        return None
    bitmaps = {glyph: face.drawn(glyph) for glyph in known.values()}
    # The letters of a script touch, and must go on doing so.
    drift = _MOST_DRIFT * (gap > 0)
    placed = [p for row in rows for p in _placed([(bitmaps[g], at) for g, at in row], drift)]
    cells, sources = map(np.concatenate, zip(*placed, strict=True))
    cells, firsts = np.unique(cells, axis=0, return_index=True)
    return cells, sources[firsts]


def _placed(
    row: list[tuple[Bitmap, np.ndarray]], drift: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the cells of each glyph of a line, and their points on the outlines."""
    low = min(bitmap.bottom for bitmap, _ in row) - 1
    high = max(bitmap.bottom + bitmap.ink.shape[1] for bitmap, _ in row) + 1
    first_free, last_end = np.full(high - low, -np.inf), np.inf
    for bitmap, origin in row:
        xs, ys = np.nonzero(bitmap.ink)
        columns, heights = bitmap.sources
        left = np.rint(origin[0] + columns.mean() - len(columns) / 2)
        rows = ys + bitmap.bottom - low
        if origin[0] + columns[0] - last_end > _SPACE * (high - low):
            first_free[:] = first_free.max() + 1
        last_end = origin[0] + columns[-1]
        left = np.clip((first_free[rows] - xs).max(initial=-np.inf), left, left + drift)
        for step in (-1, 0, 1):
            np.maximum.at(first_free, rows + step, left + xs + 2)
        cells = np.column_stack([left + xs, np.rint(origin[1]) + bitmap.bottom + ys])
        yield cells.astype(np.int64), np.column_stack([columns[xs], heights[ys]]) + origin
