"""Reads the armature that deforms a mesh: its pose in each frame, and the weights once."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import bpy
import numpy as np

from vox_backend.description.rig import INFLUENCES, Carrier, Skin, Weights
from vox_backend.description.scene import Body
from vox_backend.motion.tracks import WeightReader


def armature_of(b_object: Any, depsgraph: Any) -> Any | None:
    """The evaluated armature whose bones move an original object's vertex groups."""
    if b_object.type != "MESH" or not b_object.vertex_groups:
        return None
    shown = "show_render" if depsgraph.mode == "RENDER" else "show_viewport"
    b_rigs = [b.object for b in b_object.modifiers if b.type == "ARMATURE" and getattr(b, shown)]
    b_rigs += [b_object.parent] * (b_object.parent_type == "ARMATURE")
    b_rig = next((b for b in b_rigs if b and b.type == "ARMATURE"), None)
    return b_rig and b_rig.evaluated_get(depsgraph)


def _deforming(b_armature: Any) -> list[Any]:
    return [b_bone for b_bone in b_armature.pose.bones if b_bone.bone.use_deform]


def read_skin(b_object: Any, depsgraph: Any) -> tuple[Skin, Carrier] | None:
    """An original object's skin, and its armature as its carrier."""
    if (b_armature := armature_of(b_object, depsgraph)) is None:
        return None
    to_world = np.array(
        [b_armature.matrix_world, b_object.evaluated_get(depsgraph).matrix_world], float
    )
    if not (np.abs(np.linalg.det(np.nan_to_num(to_world))) > 1e-30).all():
        return None
    to_rig = np.linalg.solve(*to_world)
    pairs = [(b_bone.matrix, b_bone.bone.matrix_local) for b_bone in _deforming(b_armature)]
    posed, rest = np.linalg.inv(to_rig) @ np.array(pairs, float).reshape(-1, 2, 4, 4).swapaxes(0, 1)
    bones = np.concatenate([posed @ np.linalg.inv(rest), np.eye(4)[None]])
    return Skin(bones, rest[:, :3, 3]), Carrier(("skin", b_armature.original.session_uid), to_rig)


def read_weights(b_object: Any, b_vertices: Any, names: Sequence[str]) -> Weights:
    """The weights for the named bones. A vertex that has none gets the number after the last."""
    places = {name: number for number, name in enumerate(names)}
    numbers = {b.index: places[b.name] for b in b_object.vertex_groups if b.name in places}
    rows = [
        (b_vertex.index, numbers.get(b.group, -1), b.weight)
        for b_vertex in b_vertices
        for b in b_vertex.groups
    ]
    listed = np.array(rows, float).reshape(-1, 3)
    listed = listed[(listed[:, 1] >= 0) & (listed[:, 2] > 0)]
    listed = listed[np.lexsort((-listed[:, 2], listed[:, 0]))]
    vertices, groups = listed[:, :2].T.astype(np.int64)
    ranks = np.arange(len(listed), dtype=np.int64) - np.searchsorted(vertices, vertices)
    bones = np.full((len(b_vertices), INFLUENCES), len(names), np.int64)
    shares, is_kept = np.zeros(bones.shape), ranks < INFLUENCES
    at = vertices[is_kept], ranks[is_kept]
    bones[at], shares[at] = groups[is_kept], listed[is_kept, 2]
    shares[shares[:, 0] == 0, 0] = 1
    return Weights(bones, shares / shares.sum(axis=1, keepdims=True))


def weight_reader(depsgraph: Any) -> WeightReader:
    """Returns a function that reads the weights of the depsgraph's bodies, at its frame."""
    b_objects = cache(lambda: {b_object.session_uid: b_object for b_object in bpy.data.objects})

    def read(body: Body) -> Weights | None:
        assert isinstance(body.key, tuple)
        b_original = b_objects().get(body.key[0])
        if not b_original or not (b_armature := armature_of(b_original, depsgraph)):
            return None
        b_object = b_original.evaluated_get(depsgraph)
        try:
            names = [b_bone.name for b_bone in _deforming(b_armature)]
            return read_weights(b_object, b_object.to_mesh().vertices, names)
        finally:
            b_object.to_mesh_clear()

    return read
