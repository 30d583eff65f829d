"""Names data by its content, so that caches need no word from Blender about what changed."""

import hashlib
from typing import Any

import numpy as np

_SMALL = 1 << 14  # Copying this much is quicker than making a view.


def _bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def fingerprint(*parts: Any) -> bytes:
    """Hashes arrays, nested lists and tuples, and anything else whose `repr` is its value."""
    digest = hashlib.sha1(usedforsecurity=False)  # The fastest that hashlib always has.
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype.str}{part.shape}".encode())
            digest.update(part.tobytes() if part.nbytes < _SMALL else _bytes_of(part))
        elif isinstance(part, list | tuple):
            digest.update(fingerprint(*part))
        else:
            digest.update(repr(part).encode() + b",")
    return digest.digest()
