"""Finds the part of a picture that needs denoising. A plain or evenly shaded sky does not."""

import numpy as np

_STEP = 64
"""A part's corners lie on multiples of so many pixels, so that the network's own grid stays put."""
_CONTEXT = 32  # The pixels round the noise that the network must see.
_SMOOTH = 1 / 256  # A pixel is smooth within this share of the mean of two neighbours.


def noisy_part(color: np.ndarray, normal: np.ndarray) -> tuple[slice, slice]:
    """Returns the rows and columns round all surfaces, and all else that is not smooth."""
    is_noisy = np.einsum("ijk,ijk->ij", normal, normal) > 0
    if color[_padded_bounds(is_noisy)].shape != color.shape:
        light = np.einsum("ijk->ij", color[..., :3])
        bends = np.abs(light[:, 1:-1] - (light[:, :-2] + light[:, 2:]) / 2)
        is_noisy[:, 1:-1] |= bends > _SMOOTH * light[:, 1:-1]
    return _padded_bounds(is_noisy)


def _padded_bounds(is_noisy: np.ndarray) -> tuple[slice, slice]:
    """Returns the rows and columns round the marked pixels, with the context that they need."""

    def span(axis: int) -> slice:
        if not len(places := np.flatnonzero(is_noisy.any(axis=1 - axis))):
            return slice(0, 0)
        first, last = max(places[0] - _CONTEXT, 0), places[-1] + _CONTEXT
        return slice(first // _STEP * _STEP, (last // _STEP + 1) * _STEP)

    return span(0), span(1)
