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
_KERNEL = re.compile(r"^(BATCH_|BLOCK_)?KERNEL\((\w+), (\w+)\)", re.MULTILINE)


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
    has_large_items: bool


@cache
def source_text() -> str:
    return read_source(Path(__file__).parent)


@cache
def kernels() -> dict[str, Kernel]:
    found = _KERNEL.findall(source_text())
    return {
        name: Kernel(struct, kind == "BATCH_", kind == "BLOCK_") for kind, name, struct in found
    }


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
    fields = structs()[struct]
    if wrong := values.keys() ^ {field.name for field in fields}:
        raise TypeError(f"{struct}: missing or unknown fields {sorted(wrong)}")
    packed = []
    for field in fields:
        value = values[field.name]
        if field.is_pointer and value is None:
            value = 0
        elif field.is_pointer:
            _check_array(struct, field, value)
            value = address_of(value)
        elif field.type_name not in _SCALARS:
            value = _as_tuple(field.type_name, value, address_of)
        packed.append(value)
    return tuple(packed)


def _check_array(struct: str, field: Field, array: Any) -> None:
    element = dtype_of(field.type_name)
    if element.names:  # CuPy has no record arrays, so tables travel as rows of words.
        fits = array.dtype == np.uint32 and array.shape[-1] * 4 == element.itemsize
    else:
        fits = array.dtype == element
    if not fits or not array.flags.c_contiguous:
        raise TypeError(
            f"{struct}.{field.name} needs a contiguous array of {field.type_name}, "
            f"not {array.dtype} of shape {array.shape}"
        )
