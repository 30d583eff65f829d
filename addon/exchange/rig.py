"""Ties converted voxels to the armature that moved their meshes, each to one bone."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.geometry import transformed
from vox_backend.base.progress import report
from vox_backend.motion.joints import BoneFinder

from ..blender.arrays import read_array
from ..blender.versions import curves_of
from ..sync.skin import read_weights
from ..timeline import keys
from ..timeline.motion import TRANSFORMS

NO_BONE = -1
_PLACING = "parent", "parent_type", "parent_bone", "matrix_parent_inverse", "rotation_mode"


def _holder_of(b_object: Any) -> tuple[Any, str] | None:
    """Returns the armature and the bone that an object hangs from."""
    while b_object.parent:
        if b_object.parent_type == "BONE" and b_object.parent.type == "ARMATURE":
            return b_object.parent, b_object.parent_bone
        b_object = b_object.parent
    return None


def _armature_of(b_object: Any) -> Any | None:
    holder = _holder_of(b_object)
    return b_object.find_armature() or (holder[0] if holder else None)


def shared_armature(b_objects: Sequence[Any]) -> Any | None:
    b_armatures = {_armature_of(b_object) for b_object in b_objects} - {None}
    if len(b_armatures) > 1:
        names = " and ".join(
            sorted(f'"{b_armature.name}"' for b_armature in b_armatures if b_armature)[:2]
        )
        raise VoxlumeError(f"The selection follows both {names}. Convert one rig at a time")
    return next(iter(b_armatures), None)


class Skin:
    """The surfaces at rest, with their weights. It keeps none of Blender's data."""

    def __init__(self, depsgraph: Any, b_objects: Sequence[Any], b_armature: Any) -> None:
        self.bone_names = [b_bone.name for b_bone in b_armature.data.bones]
        parts = [_read_skin(b.evaluated_get(depsgraph), b_armature) for b in b_objects]
        self._columns = [np.concatenate(column) for column in zip(*parts, strict=True)]

    def bones_at(self, points: np.ndarray) -> np.ndarray:
        """Returns (n,): the strongest bone where the surface is nearest to each world point."""
        if not len(self._columns[0]):
            return np.full(len(points), NO_BONE, np.int64)
        report("Finding bones", 0)
        bones = BoneFinder(*self._columns).bones_at(points)
        return np.where(bones < len(self.bone_names), bones, NO_BONE)


def _read_skin(b_object: Any, b_armature: Any) -> tuple[np.ndarray, ...]:
    """For each corner of each triangle: its place in the world, its bones and their weights."""
    has_mesh = b_object.type in ("MESH", "CURVE", "SURFACE", "FONT", "META")
    b_mesh = b_object.to_mesh() if has_mesh else None
    try:
        b_vertices, b_bones = b_mesh.vertices if b_mesh else (), b_armature.data.bones
        points = transformed(np.array(b_object.matrix_world), read_array(b_vertices, "co", 3))
        triangles = read_array(b_mesh.loop_triangles if b_mesh else (), "vertices", 3, np.int32)
        is_skinned = b_object.original.find_armature()
        names = [b_bone.name if b_bone.use_deform and is_skinned else "" for b_bone in b_bones]
        weights = read_weights(b_object, b_vertices, names)
        if not is_skinned and (holder := _holder_of(b_object.original)):
            weights.bones[:, 0] = b_bones.find(holder[1])
        triangles = triangles[np.isfinite(points[triangles]).all(axis=(1, 2))]
        return points[triangles], weights.bones[triangles], weights.shares[triangles]
    finally:
        if has_mesh:
            b_object.to_mesh_clear()


def bind(b_object: Any, b_armature: Any, names: Sequence[str], bones: np.ndarray) -> None:
    """Binds an object to an armature. `bones` has one bone for each vertex."""
    for bone in np.unique(bones[bones != NO_BONE]).tolist():
        b_group = b_object.vertex_groups.new(name=names[bone])
        b_group.add(np.flatnonzero(bones == bone).tolist(), 1, "REPLACE")
    b_object.modifiers.new("Armature", "ARMATURE").object = b_armature
    b_object.parent = b_armature
    b_object.matrix_parent_inverse = b_armature.matrix_world.inverted_safe()


def follow_keys(b_object: Any, b_sources: Sequence[Any]) -> list[str]:
    """Gives the result the space and the keys of a lone source that moves. Returns warnings."""
    b_moving = [b for b in b_sources if _has_moving_transform(b)]
    if b_moving and len(b_sources) == 1 and b_moving[0].find_armature():
        b_source = b_moving[0]
        bpy.context.view_layer.update()
        to_source = b_source.matrix_world.inverted_safe() @ b_object.matrix_world
        b_object.data.transform(to_source)
        if to_source.determinant() < 0:
            b_object.data.flip_normals()
        for name in (*_PLACING, *TRANSFORMS):
            setattr(b_object, name, getattr(b_source, name))
        keys.copy_keys(b_source, b_object, TRANSFORMS)
        return []
    return [f'"{b.name}" has keys of its own, which the joined mesh cannot keep' for b in b_moving]


def _has_moving_transform(b_object: Any) -> bool:
    return any(b.data_path in TRANSFORMS for b in curves_of(b_object.animation_data))
