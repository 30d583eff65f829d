"""What the Object Info and Attribute nodes read of an object, and of each of its instances."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from copy import copy
from typing import Any

import bpy
import numpy as np

from ..blender.arrays import read_array
from .hashes import random_of_name
from .mesh import attribute_values

ID_DEPTH = 8
"""`persistent_id` has this many entries, from the innermost level of instancing outward."""
_NO_ID = 2**31 - 1
_MISSING = (0.0, 0.0, 0.0, 0.0)
_ID_FACTORS = np.int64(0x1_9E37_79B1) ** np.arange(ID_DEPTH, dtype=np.int64)
_WORD = 0xFFFFFFFF


class ObjectProperties:
    """An object's shader properties, read from Blender at once and expanded later per copy."""

    def __init__(
        self,
        names: Iterable[str],
        b_object: Any,
        b_parent: Any,
        depsgraph: Any,
        warn: Callable[[str], None],
    ) -> None:
        self.names, self._is_instance = frozenset(names), b_parent is not None
        self._shared: dict[str, tuple[float, ...]] = {
            "Color": tuple(b_object.color),
            "Object Index": (b_object.pass_index,),
            "Random": (random_of_name(b_object.name),),
        }
        b_object_and_data = [b_object, b_object.data]
        b_scene = depsgraph.scene_eval
        holders = {
            "OBJECT": b_object_and_data,
            "INSTANCER": [b_parent, *b_object_and_data],
            "VIEW_LAYER": [depsgraph.view_layer_eval, b_scene, b_scene.world],
        }
        instanced = []
        for key in self.names:
            kind, _, name = key.partition(":")
            if kind in holders:
                candidates = (_look_up(b_holder, name) for b_holder in holders[kind] if b_holder)
                self._shared[key] = next(filter(None, candidates), _MISSING)
                instanced += [name] if kind == "INSTANCER" and b_parent else []
        self._instances: _InstanceLevel | None = None
        if instanced and any(b_modifier.type == "NODES" for b_modifier in b_parent.modifiers):
            if hasattr(b_parent, "evaluated_geometry"):
                self._instances = _InstanceLevel(b_parent.evaluated_geometry(), instanced, warn)
            else:
                warn(
                    f'the instance attribute "{instanced[0]}" can be read only from Blender 4.5 on'
                )

    def joined(self, other: "ObjectProperties") -> "ObjectProperties":
        """Returns a copy that also has the properties of `other`, which is of the same object."""
        both = copy(self)
        both.names, both._shared = self.names | other.names, self._shared | other._shared
        both._instances = self._instances or other._instances
        return both

    @property
    def reads_scene(self) -> bool:
        return any(key.startswith("VIEW_LAYER:") for key in self.names)

    def values(self, matrices: np.ndarray, ids: np.ndarray) -> dict[str, np.ndarray]:
        """Returns (copies, channels) float32 by name. `ids` has `random_id` and `persistent_id`."""
        values = {}
        for key in self.names:
            if key == "Location":
                rows = matrices[:, :3, 3]
            elif key == "Random" and self._is_instance:
                rows = ids[:, :1].astype(np.uint32) / _WORD
            else:
                rows = np.tile(np.array(self._shared[key], np.float32), (len(matrices), 1))
            if self._instances and key.startswith("INSTANCER:"):
                depths = (ids[:, 1:] != _NO_ID).sum(axis=1, dtype=np.int64)
                everyone = np.arange(len(rows), dtype=np.int64)
                self._instances.fill(key.partition(":")[2], rows, everyone, ids[:, 1:], depths - 1)
            values[key] = np.ascontiguousarray(rows, np.float32)
        return values


def read_instance_ids(depsgraph: Any, count: int, *, with_randoms: bool) -> np.ndarray:
    """Returns (count, 1 + ID_DEPTH) int32: each instance's `random_id` and `persistent_id`."""
    b_instances, randoms = depsgraph.object_instances, np.zeros((count, 1), np.int32)
    if with_randoms:
        randoms = read_array(b_instances, "random_id", 1, np.int32, count)
    return np.hstack([randoms, read_array(b_instances, "persistent_id", ID_DEPTH, np.int32, count)])


def copy_ids(ids: np.ndarray) -> np.ndarray:
    """One int64 for each row of `read_instance_ids`. Copies that nodes gave one ID are numbered."""
    hashes = np.einsum("ni,i->n", ids[:, 1:].astype(np.int64), _ID_FACTORS)
    order = np.argsort(hashes, kind="stable")
    repeats = np.arange(len(order), dtype=np.int64) - np.searchsorted(hashes[order], hashes[order])
    hashes[order] += repeats * _ID_FACTORS[-1] * 31
    return np.asarray(hashes)


class _InstanceLevel:
    """The attributes of the instances in one geometry, and of those nested in them."""

    def __init__(self, b_geometry: Any, names: list[str], warn: Callable[[str], None]) -> None:
        self._values: dict[str, np.ndarray] = {}
        self._nested: dict[int, _InstanceLevel] = {}
        self._ids = self._references = np.empty(0, np.int32)
        if (b_points := b_geometry.instances_pointcloud()) is None:
            return
        b_attributes = b_points.attributes
        for name in names:
            if (
                name in b_attributes
                and (values := attribute_values(b_attributes[name])) is not None
            ):
                self._values[name] = values
        self._references = read_array(b_attributes[".reference_index"].data, "value", 1, np.int32)[
            :, 0
        ]
        self._ids = np.arange(len(self._references), dtype=np.int32)
        if "id" in b_attributes and b_attributes["id"].data_type == "INT":
            self._ids = read_array(b_attributes["id"].data, "value", 1, np.int32)[:, 0]
        for index, b_inner in enumerate(b_geometry.instance_references()):
            if isinstance(b_inner, bpy.types.GeometrySet):
                self._nested[index] = _InstanceLevel(b_inner, names, warn)
        is_used = self._values or any(level._values for level in self._nested.values())
        if is_used and len(np.unique(self._ids)) < len(self._ids):
            warn("instances that repeat another's ID get no instance attributes. Use Set ID")

    def fill(
        self, name: str, rows: np.ndarray, which: np.ndarray, ids: np.ndarray, depths: np.ndarray
    ) -> None:
        """Sets the rows of some copies, whose id at this level is at `depths`. Inner levels win."""
        if not len(self._ids) or not len(which := which[depths[which] >= 0]):
            return
        ids_here, order = ids[which, depths[which]], np.argsort(self._ids, kind="stable")
        index = order[np.minimum(np.searchsorted(self._ids[order], ids_here), len(order) - 1)]
        which, index = (which[self._ids[index] == ids_here], index[self._ids[index] == ids_here])
        if name in self._values:
            rows[which] = self._values[name][index]
        for reference, level in self._nested.items():
            if len(level._ids):
                level.fill(name, rows, which[self._references[index] == reference], ids, depths - 1)


def _look_up(b_holder: Any, name: str) -> tuple[float, ...] | None:
    """A custom property, or else one of Blender's own, as RGBA."""
    for path in (f'["{bpy.utils.escape_identifier(name)}"]', name):
        with suppress(ValueError, TypeError):
            value = b_holder.path_resolve(path)
            if isinstance(value, int | float):
                return (*[float(value)] * 3, 1.0)
            if not isinstance(value, str) and 0 < len(value) <= 4:
                return (*map(float, value), *(0.0, 0.0, 0.0, 1.0)[len(value) :])
    return None
