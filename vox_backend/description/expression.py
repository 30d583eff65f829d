"""A shader as a graph of operations."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..fingerprint import fingerprint


@dataclass(frozen=True, eq=False)
class Texture:
    name: str
    pixels: np.ndarray
    """(height, width, 4), bottom row first, alpha not multiplied in: uint8, or linear float32."""
    is_srgb: bool = False

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.pixels, self.is_srgb)

    def __repr__(self) -> str:
        return f"Texture({self.digest.hex()})"


@dataclass(frozen=True, eq=False)
class Expression:
    """One of `shading.operations`, or a source: a value that a program is given."""

    operation: str
    inputs: tuple["Expression", ...] = ()
    parameters: tuple[Any, ...] = ()
    digest: bytes = field(init=False)

    def __post_init__(self) -> None:
        digests = [part.digest for part in self.inputs]
        object.__setattr__(self, "digest", fingerprint(self.operation, digests, self.parameters))

    @property
    def value(self) -> tuple[float, ...] | None:
        """The channels of a constant, otherwise None."""
        return self.parameters if self.operation == "constant" else None


def constant(*channels: float) -> Expression:
    return Expression("constant", parameters=tuple(float(channel) for channel in channels))


def walk(*roots: Expression, known: Container[bytes] = ()) -> Iterator[Expression]:
    """Each distinct expression once, after its inputs, leaving out those of `known` digests."""
    seen: set[bytes] = set()
    stack = [(root, False) for root in roots]
    while stack:
        expression, is_ready = stack.pop()
        if is_ready:
            yield expression
        elif expression.digest not in seen and expression.digest not in known:
            seen.add(expression.digest)
            stack.append((expression, True))
            stack.extend((part, False) for part in expression.inputs)


ZERO, ONE = constant(0), constant(1)
OBJECT_POSITION, OBJECT_NORMAL = Expression("object_position"), Expression("object_normal")
NORMAL = Expression("normal_to_world", (OBJECT_NORMAL,))
HIT_SOURCES = VOXEL_COLOR, HIT_NORMAL, INCOMING, BACKFACING = tuple(
    map(Expression, ("voxel_color", "hit_normal", "incoming", "backfacing"))
)
"""Known only once a ray has hit. Both directions are in world space, and on the ray's side."""
