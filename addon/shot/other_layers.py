"""What renders show and one depsgraph lacks, so that all layers and viewports are fitted alike.

That is the other view layers, and what is hidden only in the viewport. A hidden emitter stands for
its unbaked particles. Those objects are taken as they are stored: without modifiers or
constraints, and placed by their keys and their parents'.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mathutils import Euler, Matrix, Quaternion

from vox_backend.description.scene import Body

from ..blender.versions import own_curves
from ..nodes.shaders import DEFAULT_MATERIAL
from ..sync.compositing import visibility_of
from ..sync.mesh import read_stored_mesh
from ..timeline.motion import TRANSFORMS, unbaked_systems
from ..worlds.parts import is_voxel_object


def unseen_bodies(depsgraph: Any) -> list[Body]:
    b_scene, name = depsgraph.scene, depsgraph.view_layer.name
    is_render = depsgraph.mode == "RENDER"
    b_emitters = {
        b for b in b_scene.objects if unbaked_systems(b) and not b.show_instancer_for_render
    }
    if len(b_scene.view_layers) < 2 and is_render and not b_emitters:
        return []
    b_shown = {
        b_layer.name: dict.fromkeys(_rendered_objects(b_layer.layer_collection))
        for b_layer in b_scene.view_layers
    }
    b_here = {
        b for b in b_shown[name] if is_render or b.visible_get(view_layer=depsgraph.view_layer)
    } - b_emitters
    b_absent = dict.fromkeys(b for b_all in b_shown.values() for b in b_all if b not in b_here)
    meshes, frame = {}, depsgraph.scene_eval.frame_current
    for b_object in b_absent:
        if b_object.data not in meshes:
            meshes[b_object.data] = read_stored_mesh(b_object.data)
    return [
        Body(
            b_object.session_uid,
            b_object.name_full,
            meshes[b_object.data],
            (DEFAULT_MATERIAL,),
            np.array(_matrix_at(b_object, frame), float)[None],
            visibility=visibility_of(b_object, None),
        )
        for b_object in b_absent
    ]


def _rendered_objects(b_layer_collection: Any) -> Iterator[Any]:
    b_collection = b_layer_collection.collection
    if b_collection.hide_render:
        return
    for b_object in () if b_layer_collection.exclude else b_collection.objects:
        if b_object.type == "MESH" and not b_object.hide_render and not is_voxel_object(b_object):
            yield from () if b_object.data.is_editmode else (b_object,)
    for b_child in b_layer_collection.children:
        yield from _rendered_objects(b_child)


def _matrix_at(b_object: Any, frame: int) -> Matrix:
    matrix = Matrix()
    while b_object:
        basis = _basis_at(b_object, frame)
        matrix = (b_object.matrix_parent_inverse @ basis if b_object.parent else basis) @ matrix
        b_object = b_object.parent
    return matrix


def _basis_at(b_object: Any, frame: int) -> Matrix:
    """The object's `matrix_basis` at a frame, which includes its delta transforms."""
    b_curves = [b_curve for b_curve in own_curves(b_object) if b_curve.data_path in TRANSFORMS]
    if not b_curves:
        return b_object.matrix_basis
    values = {name: list(getattr(b_object, name)) for name in TRANSFORMS}
    for b_curve in b_curves:
        values[b_curve.data_path][b_curve.array_index] = b_curve.evaluate(frame)
    return Matrix.LocRotScale(
        np.add(values["location"], values["delta_location"]),
        _rotation(values, b_object.rotation_mode),
        np.multiply(values["scale"], values["delta_scale"]),
    )


def _rotation(values: dict[str, list[float]], mode: str) -> Quaternion:
    if mode == "AXIS_ANGLE":  # Blender offers no delta for this mode.
        angle, *axis = values["rotation_axis_angle"]
        return Quaternion(axis, angle)
    if mode == "QUATERNION":
        delta, own = (Quaternion(values[f"{p}rotation_quaternion"]) for p in ("delta_", ""))
        return delta.normalized() @ own.normalized()
    delta, own = (Euler(values[f"{p}rotation_euler"], mode) for p in ("delta_", ""))
    return delta.to_quaternion() @ own.to_quaternion()
