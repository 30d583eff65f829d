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
    "u16": "u2",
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
_KERNEL = re.compile(r"^(BATCH_|BLOCK_|HOST_|CUDA_)?KERNEL\((\w+), (\w+)\)", re.MULTILINE)
_VARIANT = re.compile(r"^(CPU|CUDA)_VARIANT\((\w+),\s+(\w+),([\w\s|]+)\)", re.MULTILINE)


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
    only_on: str = ""
    """The one device that has it, CPU or CUDA; empty for both."""
    function: str = ""
    """The integrator's function, if it is a variant of one."""
    features: int = 0
    """That variant's feature mask."""


@cache
def source_text() -> str:
    return read_source(Path(__file__).parent)


@cache
def kernels() -> dict[str, Kernel]:
    only_on = {"HOST_": "CPU", "CUDA_": "CUDA"}
    declared = {
        name: Kernel(struct, kind == "BATCH_", kind in ("BLOCK_", "HOST_"), only_on.get(kind, ""))
        for kind, name, struct in _KERNEL.findall(source_text())
    }
    for device, name, function, mask in _VARIANT.findall(source_text()):
        features = sum(map(constant, re.findall(r"WITH_\w+", mask)))
        struct = "RenderPaths" if device == "CPU" else "RunStage"
        declared[name] = Kernel(struct, device == "CPU", False, device, function, features)
    return declared


@cache
def kernels_on(device: str) -> dict[str, Kernel]:
    """The kernels of "CPU" or "CUDA"."""
    return {name: kernel for name, kernel in kernels().items() if kernel.only_on in ("", device)}


@cache
def variant_for(function: str, features: int) -> str:
    """Returns the name of a function's first variant that has all features that matter to it."""
    masks = {name: k.features for name, k in kernels().items() if k.function == function}
    needed = features & [*masks.values()][-1]
    return next(name for name, mask in masks.items() if not needed & ~mask)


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
