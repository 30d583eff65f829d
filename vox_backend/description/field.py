"""The samples of a volume, whatever their source."""

from abc import ABC, abstractmethod

import numpy as np


class Samples(ABC):
    """Named grids on one lattice."""

    names: tuple[str, ...]
    bounds: np.ndarray
    """(2, 3): the lowest index, and the one past the highest."""
    to_object: np.ndarray
    """(4, 4), from an index to the place of its sample."""

    @abstractmethod
    def read(self, name: str, low: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """Returns a box within `bounds`, as float32 by x, y, z and, for a colour, channel."""


class Field(ABC):
    """A source of samples, cheap to make and compare. `open` does the work, on any thread."""

    @property
    @abstractmethod
    def digest(self) -> bytes: ...

    @abstractmethod
    def open(self, grid_names: frozenset[str]) -> Samples:
        """Returns the samples of the named grids, or of any grids if the field has none of them."""
