"""What one object shows, wherever Blender puts it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vox_backend.description.scene import Body, Volume, VoxelObject
from vox_backend.voxelizer.displacement import displaced

from .properties import ObjectProperties


@dataclass
class Group:
    """The instances that one object makes of one thing. `make` turns their matrices into items."""

    make: Callable[[np.ndarray], list[Any]]
    warnings: tuple[str, ...] = ()
    name: str = ""
    is_volatile: bool = False
    """It may change without the depsgraph saying so."""
    properties: ObjectProperties | None = None
    _made: tuple[bytes, list[Any]] | None = None

    def joined(self, other: "Group") -> "Group":
        """Both are of one object. Its properties then serve the materials of both."""
        wanted = [own for own in (self.properties, other.properties) if own]
        return Group(
            lambda matrices: [*self.make(matrices), *other.make(matrices)],
            is_volatile=self.is_volatile,
            properties=wanted[0].joined(wanted[-1]) if wanted else None,
        )

    def items(self, matrices: np.ndarray, ids: np.ndarray | None) -> list[Any]:
        """The same objects while nothing moves, so that what they have cached stays."""
        if self._made is None or self._made[0] != matrices.tobytes():
            items = self.make(matrices.astype(float))
            if self.properties and ids is not None:
                values = self.properties.values(matrices, ids)
                items = [own for item in items for own in _with_properties(item, values)]
            items = [displaced(item) if isinstance(item, Body) else item for item in items]
            self._made = matrices.tobytes(), items
        return self._made[1]


def _with_properties(item: Any, values: dict[str, np.ndarray]) -> list[Any]:
    if isinstance(item, Body):
        return [replace(item, properties=values)]
    if isinstance(item, VoxelObject):  # Each of the object's copies may show it several times.
        repeated = {n: v.repeat(len(item.matrices) // len(v), axis=0) for n, v in values.items()}
        return [replace(item, properties=repeated)]
    if not isinstance(item, Volume) or not item.medium.property_names:
        return [item]
    # A volume's shader runs when its tree is built, so copies that differ cannot share one.
    return [
        replace(
            item,
            matrices=matrix[None],
            properties={n: values[n][[i]] for n in item.medium.property_names},
        )
        for i, matrix in enumerate(item.matrices)
    ]
