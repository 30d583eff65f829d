"""Where one structure is shown, and what each of those instances is to rays and to shaders."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fingerprint import fingerprint


@dataclass(frozen=True, eq=False)
class Instances:
    matrices: np.ndarray
    """(n, 4, 4), invertible."""
    visibility: np.ndarray
    """(n,) masks of ray types."""
    pass_indices: np.ndarray | None = None
    """(n,), if each instance is an object. None if the voxels name theirs."""
    properties: np.ndarray | None = None
    """(n, columns) float32, for the hit programs of one slot after the other."""

    @staticmethod
    def identity(visibility: int) -> "Instances":
        return Instances(np.eye(4)[None], np.array([visibility], np.int64))

    def __len__(self) -> int:
        return len(self.matrices)

    @cached_property
    def digest(self) -> bytes:
        return fingerprint(self.matrices, self.visibility, self.pass_indices, self.properties)
