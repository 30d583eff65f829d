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
        """float32 by x, y and z, and then by channel for a colour. The box lies within bounds."""


class Field(ABC):
    """Cheap to make and to compare: the work is done by `open`, which any thread may call."""

    @property
    @abstractmethod
    def digest(self) -> bytes: ...

    @abstractmethod
    def open(self, wanted: frozenset[str]) -> Samples:
        """With those of the wanted grids that it has; if that is none, with any."""
