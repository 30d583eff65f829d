"""Where one structure is shown, and what each of those instances is to rays and to shaders."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..description import rays
from ..description.scene import Body, VoxelObject
from ..fingerprint import fingerprint
from ..shading.surface_shader import SurfaceShader
from .objects import User, user_key


@dataclass(frozen=True, eq=False)
class Instances:
    matrices: np.ndarray
    """(n, 4, 4), invertible."""
    visibility: np.ndarray
    """(n,) masks of ray types."""
    shapes: np.ndarray
    """(n,), by their numbers."""
    users: Sequence[User] = ()
    user_numbers: np.ndarray | None = None
    """(n,), if each instance is an object. None if the voxels name theirs."""
    properties: np.ndarray | None = None
    """(n, columns) float32, for the hit programs of one slot after the other."""

    @staticmethod
    def identity(visibility: int, shape: int = 0) -> "Instances":
        return Instances(np.eye(4)[None], *np.array([[visibility], [shape]], np.int64))

    @staticmethod
    def of(
        users: Sequence[Body] | Sequence[VoxelObject],
        matrices: np.ndarray,
        shaders: Iterable[SurfaceShader],
        masks: Sequence[int],
        shapes: Sequence[int],
        kept: np.ndarray | slice = slice(None),
    ) -> "Instances":
        """For the shown copies of one user after the other. Each user has a mask and a shape."""
        counts = np.array([len(user.shown_matrices) for user in users], np.int64)
        numbers = np.arange(len(users), dtype=np.int64).repeat(counts)[kept]
        visibility, own_shapes = np.array([masks, shapes], np.int64)[:, numbers]
        properties = _property_columns(shaders, users)[kept]
        return Instances(matrices[kept], visibility, own_shapes, users, numbers, properties)

    def __len__(self) -> int:
        return len(self.matrices)

    @cached_property
    def has_shapes(self) -> bool:
        return bool(self.shapes.any())

    @cached_property
    def digest(self) -> bytes:
        users = repr([user_key(user) for user in self.users])
        return fingerprint(
            self.matrices, self.visibility, self.shapes, users, self.user_numbers, self.properties
        )


def visibility_of(mask: int, glows: bool) -> int:
    return mask | rays.TO_SHADOWLESS if glows and not mask & rays.SHADOW else mask


def _property_columns(
    shaders: Iterable[SurfaceShader], users: Sequence[Body] | Sequence[VoxelObject]
) -> np.ndarray:
    wanted = [item for shader in shaders for item in shader.properties]
    columns = np.empty((sum(len(user.shown_matrices) for user in users), len(wanted)), np.float32)
    first = 0
    for user in users:
        rows = columns[first : (first := first + len(user.shown_matrices))]
        for column, (source, channel) in enumerate(wanted):
            name, typical = source.parameters
            found = user.shown_properties.get(name)
            rows[:, column] = typical[channel] if found is None else found[:, channel]
    return columns
