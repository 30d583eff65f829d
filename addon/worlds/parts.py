"""Lists, finds and copies the parts of meshes."""

import base64
import secrets
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import bpy
import numpy as np

from vox_backend.base.fingerprint import fingerprint
from vox_backend.voxels.grid import Grid

from ..settings.retag import unheard
from .properties import WORLD_VERSION, VoxlumePart


def is_voxel_mesh(b_mesh: Any) -> bool:
    """Whether a mesh has voxels. It avoids reading unset settings, which would store them."""
    return bool(b_mesh.is_property_set("voxlume") and b_mesh.voxlume.source != "NONE")


def is_voxel_object(b_object: Any) -> bool:
    return bool(b_object and b_object.type == "MESH" and is_voxel_mesh(b_object.data))


def is_editable(b_id: Any) -> bool:
    """Whether a data-block is local. A library override loses unlisted changes on loading."""
    return not b_id.library and not b_id.override_library


def stored_parts(b_mesh: Any) -> list[Any]:
    """Returns all stored parts. The first is `mesh.voxlume` itself, whose source may be NONE."""
    return [b_mesh.voxlume, *b_mesh.voxlume.parts] if b_mesh.is_property_set("voxlume") else []


def parts_of(b_mesh: Any) -> list[Any]:
    return [b_part for b_part in stored_parts(b_mesh) if b_part.source != "NONE"]


def all_parts() -> Iterator[Any]:
    return (b_part for b_mesh in bpy.data.meshes for b_part in parts_of(b_mesh))


class PartFinder:
    """Finds parts by their token, while no mesh changes. Parts with the same token are alike.

    It looks in one mesh first. Modifiers and Join bring in the faces of others.
    """

    def __init__(self, b_home: Any | None) -> None:
        self._home_parts = {b.token: b for b in stored_parts(b_home)[::-1]} if b_home else {}

    @cached_property
    def _all(self) -> dict[int, Any]:
        return {b_part.token: b_part for b_part in list(all_parts())[::-1]}

    def __call__(self, token: int) -> Any | None:
        return self._home_parts[token] if token in self._home_parts else self._all.get(token)


def new_token() -> int:
    return 1 + secrets.randbelow(2**31 - 1)


def matrix_of(b_part: Any) -> np.ndarray:
    return np.array(b_part.matrix, float).reshape(4, 4)


def values_of(b_group: Any, like: Any = VoxlumePart) -> dict[str, Any]:
    """Returns the properties that are set, as plain data that outlives changes to the mesh."""
    values: dict[str, Any] = {}
    for item in like.bl_rna.properties:
        if item.identifier == "rna_type" or not b_group.is_property_set(item.identifier):
            continue
        value = getattr(b_group, item.identifier)
        if item.type == "COLLECTION":
            value = [values_of(b_item, b_item) for b_item in value]
        values[item.identifier] = value[:] if getattr(item, "is_array", False) else value
    return values


def set_values(b_group: Any, values: dict[str, Any], like: Any = VoxlumePart) -> None:
    """Sets the given properties, and resets all others to their defaults."""
    with unheard():
        for item in like.bl_rna.properties:
            name = item.identifier
            if item.type == "COLLECTION":
                getattr(b_group, name).clear()
                for item_values in values.get(name, ()):
                    set_values(b_item := getattr(b_group, name).add(), item_values, b_item)
            elif name in values:
                setattr(b_group, name, values[name])
            elif name != "rna_type" and b_group.is_property_set(name):
                if item.type == "POINTER":  # Unsetting alone would leave its user counted.
                    setattr(b_group, name, None)
                b_group.property_unset(name)


def set_parts(b_mesh: Any, parts: list[dict[str, Any]]) -> None:
    set_values(b_mesh.voxlume, parts[0])
    b_mesh.voxlume.parts.clear()
    for values in parts[1:]:
        set_values(b_mesh.voxlume.parts.add(), values)


def use_source(b_part: Any, source: str, grid: Grid) -> None:
    with unheard():
        b_part.source, b_part.version = source, WORLD_VERSION
        b_part.voxel_size, b_part.origin = grid.voxel_size, grid.origin
        b_part.packed = b_part.packed_hash = b_part.identity = b_part.blends = ""
        if b_part.is_property_set("file"):
            b_part.file = None


def use_packed(b_part: Any, data: bytes, grid: Grid) -> None:
    use_source(b_part, "PACKED", grid)
    b_part.packed = base64.b64encode(data).decode()
    b_part.packed_hash = fingerprint(np.frombuffer(data, np.uint8)).hex()
