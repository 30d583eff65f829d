"""Names data by its content, so that caches need no word from Blender about what changed."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np

_SMALL = 1 << 14  # Copying this much is quicker than making a view.
_SEQUENCES = list, tuple


@lru_cache(maxsize=1024)
def _header(dtype: np.dtype, shape: tuple[int, ...]) -> bytes:
    """An array's type and shape. Spelling them takes longer than hashing a small array."""
    return f"{dtype.str}{shape}".encode()


def _bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def fingerprint(*parts: Any) -> bytes:
    """Hashes arrays, nested lists and tuples, and anything else whose `repr` is its value."""
    digest = hashlib.sha1(usedforsecurity=False)  # The fastest that hashlib always has.
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(_header(part.dtype, part.shape))
            digest.update(part.tobytes() if part.nbytes < _SMALL else _bytes_of(part))
        elif isinstance(part, _SEQUENCES):
            digest.update(fingerprint(*part))
        else:
            digest.update(repr(part).encode() + b",")
    return digest.digest()
