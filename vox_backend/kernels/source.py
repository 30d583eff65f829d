"""Reads the kernel headers: one text to compile, and the structs that Python shares with it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .compiler import read_source

_SCALARS = {
    "u8": "u1",
    "i32": "i4",
    "u32": "u4",
    "i64": "i8",
    "u64": "u8",
    "float": "f4",
    "double": "f8",
}
_STRUCT = re.compile(r"^SHARED struct (\w+) \{(.*?)\};", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"(?:const )?(\w+) (\*?)(\w+)(?:\[(\d+)\])?")
_ENUM = re.compile(r"^enum (\w+) \{([\w\s,]*)\};", re.MULTILINE)
_CONSTANT = re.compile(r"^constexpr i32 (\w+) = (\d+);", re.MULTILINE)
_KERNEL = re.compile(r"^(BATCH_|BLOCK_)?KERNEL\((\w+), (\w+)\)", re.MULTILINE)
_PATH_KERNEL = re.compile(r"^PATH_KERNEL\((\w+),\s+\w+,([\w\s|]+)\)", re.MULTILINE)


@dataclass(frozen=True)
class Field:
    name: str
    type_name: str
    is_pointer: bool
    length: int | None


@dataclass(frozen=True)
class Kernel:
    arguments: str
    is_batched: bool
    has_large_items: bool = False
    features: int | None = None
    """The feature mask, if it is a variant of the integrator."""


@cache
def source_text() -> str:
    return read_source(Path(__file__).parent)


@cache
def kernels() -> dict[str, Kernel]:
    declared = {
        name: Kernel(struct, kind == "BATCH_", kind == "BLOCK_")
        for kind, name, struct in _KERNEL.findall(source_text())
    }
    for name, mask in _PATH_KERNEL.findall(source_text()):
        features = sum(map(constant, re.findall(r"WITH_\w+", mask)))
        declared[name] = Kernel("RenderPaths", True, features=features)
    return declared


@cache
def structs() -> dict[str, tuple[Field, ...]]:
    code = re.sub(r"//.*", "", source_text())
    return {
        name: tuple(_parse_field(" ".join(line.split())) for line in body.split(";")[:-1])
        for name, body in _STRUCT.findall(code)
    }


@cache
def enum(name: str) -> dict[str, int]:
    """The numbers of an enum that leaves them to the compiler."""
    members = dict(_ENUM.findall(source_text()))[name]
    return {member.strip(): number for number, member in enumerate(members.split(","))}


@cache
def constant(name: str) -> int:
    """A whole number that a header defines by `constexpr`."""
    return int(dict(_CONSTANT.findall(source_text()))[name])


def _parse_field(declaration: str) -> Field:
    match = _FIELD.fullmatch(declaration)
    if match is None:
        raise ValueError(
            f"A SHARED struct takes one plain field a declaration, not {declaration!r}"
        )
    type_name, star, name, length = match.groups()
    return Field(name, type_name, bool(star), int(length) if length else None)


@cache
def dtype_of(type_name: str) -> np.dtype[Any]:
    """The NumPy layout of a scalar type or a SHARED struct. Pointers are 64-bit addresses."""
    if type_name in _SCALARS:
        return np.dtype(_SCALARS[type_name])
    fields = [
        (f.name, dtype_of("u64" if f.is_pointer else f.type_name), (f.length,) if f.length else ())
        for f in structs()[type_name]
    ]
    return np.dtype(fields, align=True)


def pack(struct: str, values: Mapping[str, Any], address_of: Callable[[Any], int]) -> np.ndarray:
    """One struct, as an array of length 1. Arrays are checked against their pointer's type."""
    return np.array([_as_tuple(struct, values, address_of)], dtype_of(struct))


def _as_tuple(
    struct: str, values: Mapping[str, Any], address_of: Callable[[Any], int]
) -> tuple[Any, ...]:
    plan = _packing_plan(struct)
    if values.keys() != plan.keys():
        raise TypeError(
            f"{struct}: missing or unknown fields {sorted(values.keys() ^ plan.keys())}"
        )
    packed = []
    for name, (field, element, row_words) in plan.items():
        value = values[name]
        if field.is_pointer and value is None:
            value = 0
        elif field.is_pointer:
            fits = value.dtype == element and (not row_words or value.shape[-1] == row_words)
            if not fits or not value.flags.c_contiguous:
                raise TypeError(
                    f"{struct}.{name} needs a contiguous array of {field.type_name}, "
                    f"not {value.dtype} of shape {value.shape}"
                )
            value = address_of(value)
        elif row_words:
            value = _as_tuple(field.type_name, value, address_of)
        packed.append(value)
    return tuple(packed)


@cache
def _packing_plan(struct: str) -> dict[str, tuple[Field, np.dtype[Any], int]]:
    """Returns each field with the type of its arrays, and its size in words if it is a struct.

    CuPy has no record arrays, so tables travel as rows of words.
    """
    plan = {}
    for field in structs()[struct]:
        element = dtype_of(field.type_name)
        words = element.itemsize // 4 if element.names else 0
        plan[field.name] = field, np.dtype(np.uint32) if words else element, words
    return plan
