"""How the bodies that keep their voxels are built, which holds for every frame of a take."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..base.fingerprint import fingerprint
from .rig import Weights
from .scene import Body

_Entry = TypeVar("_Entry")


@dataclass(frozen=True, eq=False, kw_only=True)
class Rest:
    body: Body
    """The body as it was first seen. A skinned mesh is in its rest pose."""
    scales: np.ndarray
    """(copies, 3) or (1, 3): the scale of its carrier at which voxels have their true size."""
    largest: np.ndarray
    """The same shape: the largest scale that each copy was seen with."""
    ids: np.ndarray | None = None
    """The ascending IDs of the rows of `scales`; None if one row serves all copies."""
    boxes: np.ndarray
    """(n, 2, 3): its bounds at some frames."""
    places: np.ndarray
    """(copies, 3): where its copies were when it had the most."""
    moves: bool = True
    weights: Weights | None = None
    pieces: np.ndarray | None = None
    """(vertices,): the rigid piece of each vertex of a mesh that falls apart into some, or -1."""

    @cached_property
    def digest(self) -> bytes:
        arrays = self.scales, self.largest, self.ids, self.boxes, self.places, self.pieces
        return fingerprint(
            self.body.digest, arrays, self.moves, self.weights and self.weights.digest
        )


@dataclass(frozen=True, repr=False)
class Rests:
    """The rests of a take, under the names that `matched` looks for."""

    by_name: Mapping[Hashable, Rest] = field(default_factory=dict, compare=False)
    digest: bytes = b""

    @staticmethod
    def of(by_name: Mapping[Hashable, Rest]) -> "Rests":
        return Rests(by_name, fingerprint([rest.digest for rest in by_name.values()]))

    def __repr__(self) -> str:
        return f"Rests({self.digest.hex()})"


def names_of(bodies: Iterable[Body]) -> Iterator[tuple[Hashable, Hashable]]:
    """Two names for each body: one by its mesh, and its key.

    Geometry Nodes may list its meshes in another order in each frame, which changes their keys.
    """
    seen: Counter[Hashable] = Counter()
    for body in bodies:
        seen[alike := (body.owners, body.mesh.digest)] += 1
        yield (alike, seen[alike]) if body.owners else body.key, body.key


def matched(bodies: Sequence[Body], by_name: Mapping[Hashable, _Entry]) -> list[_Entry | None]:
    """Each body's entry, by its mesh if that is unchanged, and otherwise by its key."""
    if not by_name:
        return [None] * len(bodies)
    options = [(by_name.get(by_mesh), by_name.get(key)) for by_mesh, key in names_of(bodies)]
    taken = {id(sure) for sure, _ in options}
    return [sure or (None if id(likely) in taken else likely) for sure, likely in options]
