"""Fills the cells of one glyph whose edges have been fitted."""

from dataclasses import dataclass

import numpy as np

from .outlines import is_inside

_SAMPLES = 5  # Along a cell's side. It is odd, so that one lies in the middle.
_LEAST_RUN = 2  # In samples. A shorter stretch of ink or of gap is only the tip of one.


@dataclass(frozen=True, eq=False)
class Bitmap:
    ink: np.ndarray
    """(width, height) bool."""
    bottom: int
    sources: tuple[np.ndarray, np.ndarray]
    """Where the middle of each column and of each row lies on the outline."""


def draw(
    outline: np.ndarray, places: list[np.ndarray], fitted: list[np.ndarray], threshold: float
) -> Bitmap:
    """Stretches the outline so that `places` come to lie at `fitted`, which both have two axes.

    A cell has ink if that covers more than `threshold` of it.
    """
    xs, ys = (
        np.interp(np.arange(new[0] + 0.5 / _SAMPLES, new[-1], 1 / _SAMPLES, dtype=float), new, old)
        for old, new in zip(places, fitted, strict=True)
    )
    fine, middle = is_inside(outline, xs, ys), slice(_SAMPLES // 2, None, _SAMPLES)
    ink = fine.reshape(-1, _SAMPLES, len(ys) // _SAMPLES, _SAMPLES).mean(axis=(1, 3)) > threshold
    for value in (False, True):
        _keep_runs(ink, fine[:, middle], value)
        _keep_runs(ink.T, fine[middle].T, value)
    return Bitmap(ink, int(fitted[1][0]), (xs[middle], ys[middle]))


def _keep_runs(ink: np.ndarray, scans: np.ndarray, value: bool) -> None:
    """Gives a cell to each stroke or gap that a scan line crosses and no cell shows."""
    padded = np.pad(scans.T, ((0, 0), (1, 1)))
    lines, changes = np.nonzero(padded[:, 1:] != padded[:, :-1])
    for line, other, start, end in zip(lines, lines[1:], changes, changes[1:], strict=False):
        if line != other or scans[start, line] != value or end - start < _LEAST_RUN:
            continue
        if value not in ink[start // _SAMPLES : (end - 1) // _SAMPLES + 1, line]:
            ink[(start + end - 1) // (2 * _SAMPLES), line] = value
