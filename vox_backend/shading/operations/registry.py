"""The table of operations, and what they all use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...devices.base import Array

OPERATIONS: dict[str, Callable[..., Array]] = {}


def operation(function: Callable[..., Array]) -> Callable[..., Array]:
    OPERATIONS[function.__name__] = function
    return function


@operation
def channels(xp: Any, value: Array, first: int, count: int) -> Array:
    return value[first : first + count]


@operation
def combine(xp: Any, *rows: Array) -> Array:
    return xp.concatenate([row.reshape(1, -1) for row in xp.broadcast_arrays(*rows)])


@operation
def mix(xp: Any, a: Array, b: Array, share: Array) -> Array:
    return a + (b - a) * share


def divide(xp: Any, a: Array, b: Array) -> Array:
    """Zero where `b` is."""
    return a / xp.where(b != 0, b, np.float32(np.inf))
