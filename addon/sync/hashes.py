"""The random numbers that Cycles gives to objects, islands, strands and points."""

from typing import Any

import numpy as np

_WORD = 0xFFFFFFFF


def random_of(*words: Any) -> np.ndarray:
    """Hashes up to three numbers, or arrays of them, to the range 0 to 1 with Jenkins' lookup3."""
    start = 0xDEADBEEF + 4 * len(words) + 13
    state = [(np.asarray(word, np.int64) + start) & _WORD for word in (*words, 0, 0)[:3]]
    for step, turn in enumerate((14, 11, 25, 16, 4, 14, 24)):
        target, source = (step + 2) % 3, state[(step + 1) % 3]
        turned = (source << turn | source >> 32 - turn) & _WORD
        state[target] = ((state[target] ^ source) - turned) & _WORD
    return np.asarray(state[2] / _WORD)


def random_of_name(name: str) -> float:
    total = 0
    for byte in name.encode(errors="surrogateescape"):
        total = (37 * total + byte) & _WORD
    return float(random_of(total, 0))
