"""Checks on callers' arguments, made before any kernel reads them."""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from .errors import VoxlumeError

_Choice = TypeVar("_Choice", bound=str)


def as_array(name: str, values: Any, shape: tuple[int | None, ...], dtype: Any) -> np.ndarray:
    """`values` as `dtype`, without rounding or wrapping integers. None in `shape` is any length."""
    if type(values) is np.ndarray and values.dtype == dtype and values.flags.c_contiguous:
        actual = values.shape
        if actual and shape in (actual, (None, *actual[1:])):
            return values
    shape_text = "(" + ", ".join("n" if size is None else str(size) for size in shape) + ")"
    try:
        array = np.asarray(values)  # Any width will do, as it is converted with a check.
    except (TypeError, ValueError) as error:
        raise VoxlumeError(f"{name} must be numbers of shape {shape_text}: {error}") from None
    if array.shape == (0,) and shape[0] in (None, 0):
        return np.empty((0, *(size or 0 for size in shape[1:])), dtype)
    if array.dtype.kind not in "iuf":
        raise VoxlumeError(f"{name} must be numbers, not {array.dtype}")
    if array.ndim != len(shape) or any(
        size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
    ):
        raise VoxlumeError(f"{name} must have shape {shape_text}, not {array.shape}")
    with np.errstate(invalid="ignore", over="ignore"):
        converted = np.ascontiguousarray(array, dtype)
    if converted.dtype.kind in "iu" and converted.dtype != array.dtype:
        changed = converted != array
        if changed.any():
            limits = np.iinfo(dtype)
            raise VoxlumeError(
                f"{name} must be whole numbers from {limits.min} to {limits.max}, "
                f"not {array[changed][0]}"
            )
    return converted


def one_of(name: str, value: Any, choices: Collection[_Choice]) -> _Choice:
    if not isinstance(value, str) or value.lower() not in choices:
        raise VoxlumeError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return next(choice for choice in choices if choice == value.lower())
