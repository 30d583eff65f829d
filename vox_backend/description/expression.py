"""A shader as a graph of operations."""

from collections.abc import Callable, Container, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..base.fingerprint import fingerprint


@dataclass(frozen=True, eq=False)
class Deferred:
    """Pixels that are slow to get, and that any thread may ask for. `key` names their content."""

    key: Hashable
    load: Callable[[], np.ndarray]
    shape: tuple[int, int]
    is_float: bool = False


@dataclass(frozen=True, eq=False)
class Texture:
    name: str
    source: np.ndarray | Deferred
    is_srgb: bool = False
    _loaded: list[np.ndarray] = field(default_factory=list, init=False)

    @property
    def is_waiting(self) -> bool:
        return isinstance(self.source, Deferred) and not self._loaded

    def load(self) -> None:
        # A cached property would hold one lock for all textures, up to Python 3.11.
        if isinstance(self.source, Deferred) and not self._loaded:
            self._loaded.append(self.source.load())

    @property
    def pixels(self) -> np.ndarray:
        """(height, width, 4), bottom row first, alpha not multiplied in: uint8 or linear float."""
        self.load()
        return self._loaded[0] if isinstance(self.source, Deferred) else self.source

    @property
    def is_float(self) -> bool:
        source = self.source
        return source.is_float if isinstance(source, Deferred) else source.dtype != np.uint8

    @property
    def nbytes(self) -> int:
        """The size in bytes, with the smaller mip levels."""
        return int(self.source.shape[0] * self.source.shape[1] * (64 if self.is_float else 16) // 3)

    @cached_property
    def digest(self) -> bytes:
        source = self.source
        return fingerprint(
            repr(source.key) if isinstance(source, Deferred) else source, self.is_srgb
        )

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


def is_all(expression: Expression, number: float) -> bool:
    """Whether the expression is a constant with this number in every channel."""
    return expression.value is not None and set(expression.value) == {number}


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


def _at_hit(name: str, *typical: float) -> Expression:
    """Returns a hit source. With no ray, `typical` stands in: what a camera ray might find."""
    return Expression(name, parameters=(name, typical))


SURFACE_SOURCES = VOXEL_COLOR, HIT_NORMAL, INCOMING, BACKFACING, IS_BEHIND = (
    _at_hit("voxel_color", 0.8, 0.8, 0.8),
    _at_hit("hit_normal", 0, 0, 1),
    _at_hit("incoming", 0, 0, 1),
    _at_hit("backfacing", 0),
    _at_hit("is_behind", 0),
)
"""The surface at a hit. Both directions are in world space, and on the ray's side."""
RAY_SOURCES = HIT_POSITION, RAY_TRAITS, RAY_LENGTH, RAY_DEPTHS, OCCLUSION, RANDOM = (
    _at_hit("hit_position", 0, 0, 1),
    _at_hit("ray_traits", 1),
    _at_hit("ray_length", 1),
    _at_hit("ray_depths", 0, 0, 0, 0, 0),
    _at_hit("occlusion", 0),
    _at_hit("random", -1),
)
"""What a program can read of the ray.

The depths count all bounces, and the diffuse, glossy, transmitted and see-through ones.
The random number is from 0 to 1, and negative where there is no ray.
"""
CAMERA_SOURCES = TO_CAMERA, TO_WINDOW = (
    _at_hit("to_camera", *np.eye(3, 4).ravel().tolist()),
    _at_hit("to_window", *np.eye(3, 4).ravel().tolist()),
)
"""3 x 4 matrices from world space. As in Cycles, the camera looks along +Z. Window z divides."""
HIT_SOURCES = frozenset((*SURFACE_SOURCES, *RAY_SOURCES, *CAMERA_SOURCES))
"""The sources that are known only once a ray has hit."""


def sun_disc(direction: tuple[float, ...], radius: float) -> Expression:
    """Returns 1 in a disc and 0 elsewhere. In a sky it becomes a sun, as no image could hold it."""
    return Expression("sun_disc", parameters=((*direction, radius), (0,)))
