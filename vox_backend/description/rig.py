"""What moves a body: a parent that carries it, or the bones of an armature."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.fingerprint import fingerprint

INFLUENCES = 4
"""Bones for each vertex. A weaker one cannot be the strongest anywhere near it."""


@dataclass(frozen=True, eq=False)
class Carrier:
    """The parent or armature in whose space a body stays put. Its bodies share one grid."""

    key: Hashable
    to_carrier: np.ndarray
    """(4, 4), invertible, from the body's object space."""


@dataclass(frozen=True, eq=False)
class Skin:
    """The pose of the armature that deforms a mesh, in the mesh's object space."""

    bones: np.ndarray
    """(bones, 4, 4), from rest to the pose. The last stands still, for what no bone moves."""
    heads: np.ndarray
    """(bones - 1, 3): the point that each bone turns about, at rest."""
    trail: np.ndarray | None = None
    """(bones, keys, 4, 4): the poses while the shutter is open, in place of `bones`."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The bones of each vertex of a skinned mesh, strongest first."""

    bones: np.ndarray
    """(vertices, INFLUENCES) int64."""
    shares: np.ndarray
    """(vertices, INFLUENCES). Each row sums to 1."""

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.bones, self.shares)
