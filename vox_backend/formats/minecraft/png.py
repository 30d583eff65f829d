"""Decodes the PNG images of packs. Blender's own reader takes neither bytes nor other threads."""

import struct
from collections import defaultdict

import numpy as np

from ...devices.cpu import host
from .nbt import CUT_OFF, inflated, require

PIXEL_LIMIT = 1 << 25
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTED = 3
_CHANNELS = {0: 1, 2: 3, _PALETTED: 1, 4: 2, 6: 4}
_ADAM7 = (
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
)
"""The first x and y, and the steps, of each pass of an interlaced image."""


def decode_png(data: bytes) -> np.ndarray:
    """Returns (height, width, 4) RGBA bytes, from the top left."""
    require(data.startswith(_SIGNATURE), "it is not a PNG image")
    parts, at = defaultdict[bytes, bytearray](bytearray), len(_SIGNATURE)
    while at + 8 <= len(data) and b"IEND" not in parts:
        size, kind = struct.unpack_from(">I4s", data, at)
        parts[kind] += data[at + 8 : at + 8 + size]
        at += size + 12
    require(len(parts[b"IHDR"]) == 13, "its header is damaged")
    width, height, bits, kind, _, _, is_interlaced = struct.unpack(">IIBBBBB", parts[b"IHDR"])
    require(kind in _CHANNELS and bits in (1, 2, 4, 8, 16), "its header is damaged")
    require(0 < width * height <= PIXEL_LIMIT, f"it has {width:,} x {height:,} pixels")
    samples: np.ndarray = np.empty(
        (height, width, _CHANNELS[kind]), np.uint16 if bits == 16 else np.uint8
    )
    rest = np.frombuffer(inflated(bytes(parts[b"IDAT"]), 2 * samples.nbytes + 64), np.uint8)
    for x, y, x_step, y_step in _ADAM7 if is_interlaced else [(0, 0, 1, 1)]:
        if (target := samples[y::y_step, x::x_step]).size:
            rest = _read_rows(rest, target, bits)

    clear = np.frombuffer(parts[b"tRNS"], np.uint8)
    if kind == _PALETTED:
        palette = np.full((256, 4), 255, np.uint8)
        colors = np.frombuffer(parts[b"PLTE"][:768], np.uint8)
        palette[: len(colors) // 3, :3] = colors[: len(colors) // 3 * 3].reshape(-1, 3)
        palette[: len(clear), 3] = clear[:256]
        return palette[samples[..., 0].astype(np.uint8)]
    levels = (samples >> 8 if bits == 16 else samples * (255 // (2**bits - 1))).astype(np.uint8)
    pixels, has_alpha = np.empty((height, width, 4), np.uint8), kind >= 4
    pixels[..., :3] = levels[..., : -1 if has_alpha else None]
    pixels[..., 3] = levels[..., -1] if has_alpha else 255
    if not has_alpha and len(clear) == 2 * _CHANNELS[kind]:
        pixels[(samples == clear.view(">u2")).all(axis=2), 3] = 0
    return pixels


def _read_rows(data: np.ndarray, samples: np.ndarray, bits: int) -> np.ndarray:
    """Fills (height, width, channels) samples, and returns the rest of the data."""
    height, count = len(samples), samples[0].size
    row_bytes = 1 + -(-count * bits // 8)
    require(len(data) >= height * row_bytes, CUT_OFF)
    rows = data[: height * row_bytes].reshape(height, row_bytes)
    pixel_bytes = -(-samples.shape[2] * bits // 8)
    host().launch(
        "unfilter_rows",
        1,
        rows=rows,
        row_count=height,
        row_bytes=row_bytes,
        pixel_bytes=pixel_bytes,
    )
    values = np.ascontiguousarray(rows[:, 1:])
    if bits < 8:
        values = values[..., None] >> np.arange(0, 8, bits, dtype=np.uint8)[::-1] & 2**bits - 1
    values = values.view(">u2") if bits == 16 else values
    samples[:] = values.reshape(height, -1)[:, :count].reshape(samples.shape)
    return data[height * row_bytes :]
