"""Cryptomatte (Friedman and Jones 2015): for each pixel, the names that cover most of it."""

import json
from collections.abc import Sequence

import numpy as np

from .film import Film

_WORD = 0xFFFFFFFF


def _rotated_left(word: int, bits: int) -> int:
    return (word << bits | word >> 32 - bits) & _WORD


def name_hash(name: str) -> int:
    """MurmurHash3 of 32 bits, with a seed of zero."""
    data, state = name.encode(errors="surrogateescape"), 0
    for first in range(0, len(data), 4):
        word = int.from_bytes(data[first : first + 4], "little")
        state ^= _rotated_left(word * 0xCC9E2D51 & _WORD, 15) * 0x1B873593 & _WORD
        if first + 4 <= len(data):
            state = (_rotated_left(state, 13) * 5 + 0xE6546B64) & _WORD
    state ^= len(data)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> shift) * factor & _WORD
    return state


def _as_float_bits(hashed: int) -> int:
    """Returns a hash as the bits of an ordinary float, whose exponent is neither 0 nor 255."""
    return hashed & 0x807FFFFF | min(max(hashed >> 23 & 255, 1), 254) << 23


def metadata(layer_name: str, names: Sequence[str]) -> dict[str, str]:
    ids = {name: f"{_as_float_bits(name_hash(name)):08x}" for name in sorted(set(names))}
    fields = {
        "name": layer_name,
        "hash": "MurmurHash3_32",
        "conversion": "uint32_to_float32",
        "manifest": json.dumps(ids, ensure_ascii=False),  # Blender reads no escapes there.
    }
    key = f"{name_hash(layer_name):08x}"[:7]
    return {f"cryptomatte/{key}/{field}": text for field, text in fields.items()}


def ranked_mattes(film: Film, names: Sequence[str], count: int) -> np.ndarray:
    """Returns (count, height, width, 4) layers of two ids and shares. `names` are by label."""
    labels, shares = film.read_mattes()
    id_of_name = {name: _as_float_bits(name_hash(name)) for name in set(names)}
    ids = np.array([*map(id_of_name.get, names), 0], np.uint32)[labels]
    entries = labels.shape[2]
    for later in range(1, entries):
        for earlier in range(later if shares[..., later].any() else 0):
            is_same = ids[..., later] == ids[..., earlier]
            shares[..., earlier] += shares[..., later] * is_same
            shares[..., later] *= ~is_same
    order = np.argsort(-shares, axis=2, kind="stable")[..., : 2 * count]
    shares = np.take_along_axis(shares, order, 2)
    pairs = np.zeros((*labels.shape[:2], 2 * count, 2), np.float32)
    pairs[:, :, :entries, 0] = (np.take_along_axis(ids, order, 2) * (shares > 0)).view(np.float32)
    pairs[:, :, :entries, 1] = shares
    return np.ascontiguousarray(np.moveaxis(pairs.reshape(*labels.shape[:2], count, 4), 2, 0))
