"""Fills the cells of one glyph whose edges have been fitted."""

from dataclasses import dataclass

import numpy as np

from .outlines import is_inside

_SAMPLES = 5  # Along a cell's side. It is odd, so that one lies in the middle.
_LEAST_RUN = 2  # In samples. A shorter stretch is only the tip of a gap, or of a full stroke.


@dataclass(frozen=True, eq=False)
class Bitmap:
    ink: np.ndarray
    """(width, height) bool."""
    bottom: int
    sources: tuple[np.ndarray, np.ndarray]
    """Where the middle of each column and of each row lies on the outline."""


def draw(
    outline: np.ndarray,
    places: list[np.ndarray],
    fitted: list[np.ndarray],
    stem: float,
    fitted_stem: int,
) -> Bitmap:
    """Stretches the outline so that `places` come to lie at `fitted`, which both have two axes.

    The stems are the usual width of a stroke before and after.
    """
    xs, ys = (
        np.interp(np.arange(new[0] + 0.5 / _SAMPLES, new[-1], 1 / _SAMPLES, dtype=float), new, old)
        for old, new in zip(places, fitted, strict=True)
    )
    fine, middle = is_inside(outline, xs, ys), slice(_SAMPLES // 2, None, _SAMPLES)
    # Curves and diagonals have no edges to fit, and get the weight of the stems in this way.
    threshold = np.clip(0.5 + (stem - fitted_stem) / 2, 0.48, 0.7)
    ink = fine.reshape(-1, _SAMPLES, len(ys) // _SAMPLES, _SAMPLES).mean(axis=(1, 3)) > threshold
    for value, least in ((False, _LEAST_RUN), (True, min(_LEAST_RUN, stem * _SAMPLES // 2))):
        _keep_runs(ink, fine[:, middle], value, least)
        _keep_runs(ink.T, fine[middle].T, value, least)
    return Bitmap(ink, int(fitted[1][0]), (xs[middle], ys[middle]))


def _keep_runs(ink: np.ndarray, scans: np.ndarray, value: bool, least: float) -> None:
    """Gives a cell to each stroke or gap that a scan line crosses and no cell shows."""
    padded = np.pad(scans.T, ((0, 0), (1, 1)))
    lines, changes = np.nonzero(padded[:, 1:] != padded[:, :-1])
    for line, other, start, end in zip(lines, lines[1:], changes, changes[1:], strict=False):
        if line != other or scans[start, line] != value or end - start < least:
            continue
        if value not in ink[start // _SAMPLES : (end - 1) // _SAMPLES + 1, line]:
            ink[(start + end - 1) // (2 * _SAMPLES), line] = value
