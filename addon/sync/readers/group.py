"""What one object shows, wherever Blender puts it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vox_backend.description.scene import Body, Volume, VoxelObject
from vox_backend.voxelizer.displacement import displaced

from ..properties import ObjectProperties, copy_ids


@dataclass
class Group:
    """The instances that one object makes of one thing. `make` turns their matrices into items."""

    make: Callable[[np.ndarray], list[Any]]
    warnings: tuple[str, ...] = ()
    name: str = ""
    is_volatile: bool = False
    """Whether the group may change without an update in the depsgraph."""
    is_animated: bool = False
    has_instances: bool = False
    properties: ObjectProperties | None = None
    _made: tuple[bytes, list[Any]] | None = None

    def joined(self, other: "Group") -> "Group":
        """Returns the union of two groups of one object, with the properties that either needs."""
        present = [properties for properties in (self.properties, other.properties) if properties]
        return Group(
            lambda matrices: [*self.make(matrices), *other.make(matrices)],
            is_volatile=self.is_volatile,
            properties=present[0].joined(present[-1]) if present else None,
        )

    def items(self, matrices: np.ndarray, ids: np.ndarray | None) -> list[Any]:
        """Returns the placed items. They are reused while nothing moves, so their caches stay."""
        place = matrices.tobytes()
        if self._made is None or self._made[0] != place:
            items = self.make(matrices.astype(float))
            if self.properties and ids is not None:
                values = self.properties.values(matrices, ids)
                items = [variant for item in items for variant in _with_properties(item, values)]
            if self.is_animated and self.has_instances and ids is not None:
                items = [_with_ids(item, copy_ids(ids)) for item in items]
            items = [displaced(item) if isinstance(item, Body) else item for item in items]
            self._made = place, items
        return self._made[1]


def _with_ids(item: Any, ids: np.ndarray) -> Any:
    if not isinstance(item, Body | VoxelObject):
        return item
    # Each of a voxel object's copies may show it several times.
    repeats = np.arange(len(item.matrices) // len(ids), dtype=np.int64)
    if item.ids is not None:  # Free voxels have their own, and their number may change.
        return replace(item, ids=(ids[:, None] << 32 ^ item.ids[: len(repeats)]).ravel())
    return replace(item, ids=(ids[:, None] * len(repeats) + repeats).ravel())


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
