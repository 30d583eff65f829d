"""Finishes a picture as pixel art: a line round objects, hard alpha, and a palette's colours."""

from functools import lru_cache

import numpy as np

from ..base.srgb import SRGB_TO_LINEAR, to_srgb_bytes
from ..bodies.palette import ShownPalette
from ..kernels.source import constant
from ..shading.palette import Palette, lookup_index, reduced
from ..voxels.attributes import unpack_colors
from .film import Film

_TONES = [1, *(constant(f"TONE_{side}") / 100 for side in ("ABOVE", "LEFT", "RIGHT", "BELOW"))]
_TONE_WEIGHTS, _SKY_WEIGHT = (6, 1, 2, 2, 0.3), 50
_BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]], np.int64)
_NOTHING = np.uint64(2**64 - 1)


def stylized(
    pixels: np.ndarray, film: Film, palette: ShownPalette | None, corner: tuple[int, ...]
) -> np.ndarray:
    """Applies the film's settings to its (height, width, 4) premultiplied picture.

    `corner` is the picture's place in the whole frame, so that the dither of regions joins up.
    """
    settings = film.settings
    if settings.has_hard_pixels:
        alpha = pixels[..., 3:]
        pixels = np.where(alpha >= 0.5, pixels / np.maximum(alpha, np.float32(0.5)), np.float32(0))
    line = _outline(film) if settings.outline else None
    if settings.has_hard_pixels and palette:
        line_color = settings.outline_color if settings.outline else None
        colors = _pixel_palette(palette, line_color, has_sky=not settings.transparent)
        pixels = _with_line(pixels, line, settings.outline_color)
        return _in_palette(pixels, colors, settings.dither, corner, line)
    if line is not None and not settings.has_hard_pixels:
        line = _softened(line)
    return _with_line(pixels, line, settings.outline_color)


def _with_line(pixels: np.ndarray, line: np.ndarray | None, color: tuple[float, ...]) -> np.ndarray:
    if line is None:
        return pixels
    share = line[..., None].astype(np.float32)
    return np.asarray(pixels * (1 - share) + np.array([*color, 1], np.float32) * share)


def _outline(film: Film) -> np.ndarray:
    """(height, width) bool: the pixels near another object that is in front of their own.

    All that has one topmost parent counts as one object.
    """
    names = [item.compositing.asset_name or item.name for item in film.labels.renderables]
    numbers = np.unique(np.array(["", *names]), return_inverse=True)[1].astype(np.uint64)
    labels = film.read("label")[..., 0].astype(np.int64)
    objects = numbers[film.labels.renderable_numbers(labels) + 1]
    depths = np.maximum(film.read("depth")[..., 0], np.float32(0)).view(np.uint32)
    own = np.where(labels < 0, _NOTHING, depths.astype(np.uint64) << np.uint64(32) | objects)
    # Each pixel looks for the nearest of the others, as its own object may be nearer still.
    nearest_own, nearest_other = own, np.full_like(own, _NOTHING)
    for step in range(film.settings.outline):
        # Alternate steps take the corners too, which makes a wide line about round.
        shifts = [(y, x) for y in range(3) for x in range(3) if (x + y) % 2 or step % 2]
        fronts = [np.pad(a, 1, constant_values=_NOTHING) for a in (nearest_own, nearest_other)]
        for front in fronts[: 1 + bool(step)]:
            for y, x in shifts:
                near = front[y : y + own.shape[0], x : x + own.shape[1]]
                is_own = near.astype(np.uint32) == own.astype(np.uint32)
                nearest_own = np.where(is_own, np.minimum(nearest_own, near), nearest_own)
                nearest_other = np.where(is_own, nearest_other, np.minimum(nearest_other, near))
    return np.asarray(nearest_other < own)


def _softened(line: np.ndarray) -> np.ndarray:
    """Blurs a line a little, so that it covers the blended pixels at the object's edge."""
    shares = np.pad(line, 1, mode="edge").astype(np.float32)
    shares = shares[:-2] + 2 * shares[1:-1] + shares[2:]
    return np.minimum((shares[:, :-2] + 2 * shares[:, 1:-1] + shares[:, 2:]) / 10, np.float32(1))


@lru_cache(maxsize=2)
def _pixel_palette(
    shown: ShownPalette, line_color: tuple[float, ...] | None, *, has_sky: bool
) -> Palette:
    """As many colours as the scene's palette has, chosen among its colours, lit and in shade."""
    colors = shown.palette.colors
    if shown.is_given:
        return shown.palette
    options = (SRGB_TO_LINEAR[colors][:, None] * np.array(_TONES)[:, None]).reshape(-1, 3)
    weights = np.tile(_TONE_WEIGHTS, len(colors))
    if has_sky and shown.sky:
        options = np.vstack([options, np.broadcast_to(shown.sky[:3], 3)])
        weights = np.hstack([weights, _SKY_WEIGHT])
    fixed = [to_srgb_bytes(np.array([line_color]))] if line_color and shown.count > 1 else []
    chosen = reduced(to_srgb_bytes(options), weights, shown.count - len(fixed))
    return Palette(np.concatenate([chosen, *fixed]))


def _in_palette(
    pixels: np.ndarray,
    palette: Palette,
    dither: float,
    corner: tuple[int, ...],
    line: np.ndarray | None,
) -> np.ndarray:
    places = lookup_index(to_srgb_bytes(pixels[..., :3]))
    packed = palette.table[places]
    if dither:
        others = palette.dither_table(dither)[places]
        rows, columns = (
            (start + np.arange(count, dtype=np.int64)) % 4
            for start, count in zip(corner[1::-1], places.shape, strict=True)
        )
        is_other = others >> np.uint32(24) > 16 * _BAYER[rows[:, None], columns] + 8
        packed = np.where(is_other if line is None else is_other & ~line, others, packed)
    colors = SRGB_TO_LINEAR[unpack_colors(packed.ravel().astype(np.uint64))]
    alpha = pixels[..., 3:]
    return np.dstack([colors.reshape(*places.shape, 3).astype(np.float32) * alpha, alpha])
