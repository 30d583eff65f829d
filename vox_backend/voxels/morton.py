"""Morton codes on the host: 21 bits of x, y and z, interleaved with x lowest."""

import numpy as np

X_BITS = 0x1249249249249249
_TABLE_BITS = 11
_NUMBERS = np.arange(1 << _TABLE_BITS, dtype=np.int64)
_SPREAD = np.sum([(_NUMBERS >> bit & 1) << 3 * bit for bit in range(_TABLE_BITS)], axis=0)
_COMPACTING_STEPS = (
    (2, X_BITS),
    (4, 0x10C30C30C30C30C3),
    (8, 0x100F00F00F00F00F),
    (16, 0x001F0000FF0000FF),
    (32, 0x001F00000000FFFF),
)


def morton_encode(places: np.ndarray) -> np.ndarray:
    """Returns the (n,) int64 codes of (n, 3) places, which are not negative."""
    bits = _SPREAD.take(places & len(_SPREAD) - 1)
    if places.max(initial=0) >= len(_SPREAD):
        bits |= _SPREAD.take(places >> _TABLE_BITS & 1023) << 3 * _TABLE_BITS
    return np.asarray(bits[:, 0] | bits[:, 1] << 1 | bits[:, 2] << 2)


def morton_decode(keys: np.ndarray) -> np.ndarray:
    """Returns the (n, 3) places of (n,) int64 codes."""
    bits = keys[:, None] >> np.arange(3, dtype=np.int64)
    for shift, mask in _COMPACTING_STEPS:
        bits &= mask
        bits |= bits >> shift
    return bits & 0x1FFFFF
