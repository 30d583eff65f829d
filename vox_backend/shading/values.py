"""Symbolic values. Computing with them records the instructions of a program.

What is constant is worked out at once, so an operation needs only one definition.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import count
from typing import Any, TypeAlias

import numpy as np


class Stage(IntEnum):
    """The earliest time at which a value that is not constant can be known."""

    VOXEL = 1
    HIT = 2


@dataclass(eq=False, slots=True)
class Node:
    """One float at each point: an opcode's result, an INPUT, or a CHANNEL of an IMAGE."""

    opcode: str
    operands: tuple["Scalar", ...]
    stage: Stage
    data: Any = None
    """An input's key, a channel's number, a table or a texture."""
    serial: int = field(default_factory=count().__next__)
    """A number that grows with each new node, so sorting by it puts a node after its operands."""


Scalar: TypeAlias = Node | float
Operand: TypeAlias = "Value | float"

# What kernels/shading/interpreter.h does for each opcode that can be folded.
FOLDS: dict[str, Callable[..., Any]] = {
    "ADD": np.add,
    "SUBTRACT": np.subtract,
    "MULTIPLY": np.multiply,
    "DIVIDE": np.divide,
    "MIN": min,
    "MAX": max,
    "LESS": np.less,
    "EQUAL": np.equal,
    "POWER": np.power,
    "ARCTAN2": np.arctan2,
    "SELECT": lambda holds, a, b: a if holds else b,
    "ABS": abs,
    "FLOOR": np.floor,
    "SQRT": np.sqrt,
    "EXP": lambda a: np.exp(min(a, 80)),
    "LOG": np.log,
    "SIN": np.sin,
    "COS": np.cos,
}
_NEUTRAL = {"ADD": 0, "SUBTRACT": 0, "MULTIPLY": 1, "DIVIDE": 1, "POWER": 1}


def is_at_hit(scalar: Scalar) -> bool:
    return isinstance(scalar, Node) and scalar.stage == Stage.HIT


def instruction(opcode: str, *operands: Scalar, data: Any = None) -> Scalar:
    stages = [operand.stage for operand in operands if isinstance(operand, Node)]
    if not stages and opcode in FOLDS:
        with np.errstate(all="ignore"):
            result = np.float32(FOLDS[opcode](*np.array(operands, np.float32)))
        return float(result) if np.isfinite(result) else 0.0
    if opcode == "SELECT" and not isinstance(operands[0], Node):
        return operands[1 if operands[0] else 2]
    if opcode == "MULTIPLY" and 0 in operands:
        return 0.0
    if opcode in _NEUTRAL and operands[1] == _NEUTRAL[opcode]:
        return operands[0]
    if opcode in ("ADD", "MULTIPLY") and operands[0] == _NEUTRAL[opcode]:
        return operands[1]
    return Node(opcode, operands, max(stages, default=Stage.VOXEL), data)


def _operator(opcode: str, *, is_reversed: bool = False) -> Callable[["Value", Operand], "Value"]:
    return lambda a, b: each(opcode, b, a) if is_reversed else each(opcode, a, b)


class Value:
    """Some channels. Operators work channel by channel, and spread a single one over all."""

    def __init__(self, channels: Iterable[Scalar]) -> None:
        self.channels = tuple(channels)

    def __len__(self) -> int:
        return len(self.channels)

    def __getitem__(self, index: int | slice) -> "Value":
        return Value(self.channels[index] if isinstance(index, slice) else [self.channels[index]])

    def __iter__(self) -> Iterator["Value"]:
        return (Value([channel]) for channel in self.channels)

    def fit(self, size: int) -> "Value":
        """Returns the first `size` channels, or the only channel `size` times."""
        return Value(self.channels * size if len(self) == 1 else self.channels[:size])

    def fold(self, opcode: str) -> "Value":
        result = self[0]
        for channel in self[1:]:
            result = each(opcode, result, channel)
        return result

    def __neg__(self) -> "Value":
        return 0 - self

    def __abs__(self) -> "Value":
        return each("ABS", self)

    __add__ = __radd__ = _operator("ADD")
    __mul__ = __rmul__ = _operator("MULTIPLY")
    __sub__, __rsub__ = _operator("SUBTRACT"), _operator("SUBTRACT", is_reversed=True)
    __truediv__, __rtruediv__ = _operator("DIVIDE"), _operator("DIVIDE", is_reversed=True)
    __lt__, __gt__ = _operator("LESS"), _operator("LESS", is_reversed=True)
    __pow__ = _operator("POWER")


def lift(operand: Operand) -> Value:
    return operand if isinstance(operand, Value) else Value([float(operand)])


def each(opcode: str, *operands: Operand) -> Value:
    values = [lift(operand) for operand in operands]
    size = max(map(len, values))
    columns = zip(*(value.fit(size).channels for value in values), strict=True)
    return Value(instruction(opcode, *scalars) for scalars in columns)


def join(*operands: Operand) -> Value:
    return Value(channel for operand in operands for channel in lift(operand).channels)


def where(holds: Operand, a: Operand, b: Operand) -> Value:
    """Returns `a` where `holds` is not zero, and `b` elsewhere."""
    return each("SELECT", holds, a, b)


def equal(a: Operand, b: Operand) -> Value:
    return each("EQUAL", a, b)


def minimum(a: Operand, b: Operand) -> Value:
    return each("MIN", a, b)


def maximum(a: Operand, b: Operand) -> Value:
    return each("MAX", a, b)


def clip(value: Operand, low: Operand = 0, high: Operand = 1) -> Value:
    """Clamps a value. NaN becomes `low`."""
    return minimum(maximum(value, low), high)


def floor(value: Operand) -> Value:
    return each("FLOOR", value)


def fract(value: Value) -> Value:
    return value - floor(value)


def sqrt(value: Operand) -> Value:
    return each("SQRT", value)


def sign(value: Value) -> Value:
    return (value > 0) - (value < 0)
