"""Sets up a shot as ordinary Blender data in one collection, in place of an earlier one."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from vox_backend.base.progress import warn
from vox_backend.base.srgb import SRGB_TO_LINEAR

from ..blender import versions
from ..blender.node_trees import add_feeders, background_of, surface_material
from ..demo.kit import add_object
from ..settings.resolved import UNLIT
from ..settings.scene import ENGINE_ID
from ..shot.camera import camera_cuts
from . import bloom
from .framing import Subject, add_camera, find_subject, view_turn, with_descendants
from .looks import LOOKS, Look

_MARK = "voxlume_shot"
"""A custom property of all that a set-up has made. The collection's holds the settings before."""
_GROUND_RADII, _PIXEL_ART_ROWS = 300, 180


def set_up_shot(
    context: Any,
    b_objects: Sequence[Any],
    frames: Sequence[int],
    look_name: str = "DAYLIGHT",
    *,
    is_isometric: bool = False,
    turns: bool = False,
) -> None:
    """Frames the objects, or without any, the scene."""
    b_scene, look = context.scene, LOOKS[look_name]
    b_ours = [*filter(is_of_shot, b_scene.objects)]
    b_objects = [b_object for b_object in b_objects if _MARK not in b_object]
    b_unused = _start_up_objects(b_scene, b_objects)
    left_out = {b_object.session_uid for b_object in (*b_ours, *b_unused)}
    subject = find_subject(context, frames, with_descendants(b_objects), left_out)

    b_collection = _emptied_collection(b_scene, b_ours)
    for b_object in b_unused:
        b_object.hide_render = True
        b_object.hide_set(b_object.name in context.view_layer.objects)
        warn(f'The start-up file\'s "{b_object.name}" was hidden')
    _change_settings(b_scene, b_collection, _settings_for(look, b_scene))
    b_camera = add_camera(
        b_scene,
        _marked(bpy.data.cameras.new("Camera")),
        subject,
        is_isometric=is_isometric,
        turns=turns,
    )
    b_rig = [b_camera, *add_suns(b_scene, look, subject, b_camera.rotation_euler.z)]
    b_made = [*b_rig, *_add_ground(b_scene, look, subject)]
    b_made += [_add_turntable(b_scene, subject, b_rig)] if turns else []
    for b_object in b_made:
        b_collection.objects.link(_marked(b_object))
        b_scene.collection.objects.unlink(b_object)
    b_scene.camera, b_scene.render.engine = b_camera, ENGINE_ID
    replace_sky(b_scene, look)
    bloom.remove_bloom(b_scene)
    if look.bloom:
        bloom.add_bloom(b_scene, look.bloom)
    if camera_cuts(b_scene):
        warn("Timeline markers switch to other cameras. Unbind them to render with the new one")


def is_of_shot(b_id: Any) -> bool:
    return _MARK in b_id and not b_id.library


def _marked(b_id: Any) -> Any:
    b_id[_MARK] = True
    return b_id


def _color(code: str) -> tuple[float, ...]:
    return tuple(SRGB_TO_LINEAR[list(bytes.fromhex(code))].tolist())


def _start_up_objects(b_scene: Any, b_chosen: Sequence[Any]) -> list[Any]:
    """The cube and the lamp of a new file, if they are untouched and the shot is not of them."""
    b_cube, b_lamp, b_found = b_scene.objects.get("Cube"), b_scene.objects.get("Light"), []
    if b_lamp and b_lamp.type == "LIGHT" and b_lamp.data.energy == 1000:
        b_found += [b_lamp] * np.allclose(b_lamp.location, (4.076, 1.005, 5.904), atol=1e-3)
    if b_cube and b_cube.type == "MESH" and len(b_cube.data.vertices) == 8:
        is_plain = not (b_cube.modifiers or b_cube.children or b_cube.animation_data)
        is_plain &= b_cube.matrix_world == Matrix() and b_cube.dimensions[:] == (2, 2, 2)
        is_plain &= [b_slot.name for b_slot in b_cube.material_slots] == ["Material"]
        has_rival = any(b.type not in ("CAMERA", "LIGHT") for b in b_chosen)
        b_found += [b_cube] * (is_plain and has_rival and b_cube not in b_chosen)
    return [b_object for b_object in b_found if not b_object.hide_render and not b_object.library]


def _emptied_collection(b_scene: Any, b_ours: Sequence[Any]) -> Any:
    """The collection of the last set-up, without what that had made; or a new one."""
    b_theirs = [b for b_own in b_ours for b in b_own.children if _MARK not in b]
    for b_child, place in [(b, b.matrix_world.copy()) for b in b_theirs]:
        b_child.parent, b_child.matrix_world = None, place
    b_listed = (b for b in b_scene.collection.children_recursive if _MARK in b and not b.library)
    b_collection = next(b_listed, None)
    b_shared = [b for b in b_ours if len(b.users_scene) > 1]
    if b_collection and b_shared:  # A linked copy of the scene still uses it.
        for b_parent in (b_scene.collection, *b_scene.collection.children_recursive):
            if b_collection in b_parent.children[:]:
                b_parent.children.unlink(b_collection)
        before, b_collection = b_collection[_MARK], None
    else:
        before = b_collection[_MARK] if b_collection else "{}"
    bpy.data.batch_remove([b for b in b_ours if b not in b_shared])
    for _ in range(2):  # A mesh holds its material.
        kinds = (
            bpy.data.meshes,
            bpy.data.lights,
            bpy.data.cameras,
            bpy.data.actions,
            bpy.data.materials,
        )
        bpy.data.batch_remove([b for kind in kinds for b in kind if _MARK in b and not b.users])
    if b_collection is None:
        b_scene.collection.children.link(b_collection := bpy.data.collections.new("Shot"))
    b_collection[_MARK] = before
    return b_collection


def _settings_for(look: Look, b_scene: Any) -> dict[str, Any]:
    values = dict(look.settings)
    if values.get("voxlume.palette_pixels"):
        b_render = b_scene.render
        rows = min(b_render.resolution_x, b_render.resolution_y)
        values["render.resolution_percentage"] = min(round(100 * _PIXEL_ART_ROWS / rows) or 1, 100)
    return values


def _change_settings(b_scene: Any, b_collection: Any, values: Mapping[str, Any]) -> None:
    """Undoes the last look's settings, unless the user has changed them since, and sets these."""

    def swap(path: str, value: Any) -> Any:
        owner, _, name = path.rpartition(".")
        old = b_scene.path_resolve(path)
        try:
            setattr(b_scene.path_resolve(owner), name, value)
        except TypeError:  # Another colour configuration has other views.
            warn(f'This Blender has no "{value}", so colours may look different')
        return old

    for path, (old, new) in json.loads(b_collection[_MARK]).items():
        if b_scene.path_resolve(path) == new:
            swap(path, old)
    settings, values = b_scene.voxlume, dict(values)
    if "voxlume.lighting" not in values and settings.lighting in UNLIT:
        values["voxlume.lighting"] = "AUTO"
    if values.get("voxlume.palette_pixels") and settings.palette == "OFF":
        values["voxlume.palette"] = "COUNT"
    olds = {path: b_scene.path_resolve(path) for path in values}
    for path, value in values.items():
        swap(path, value)
    b_collection[_MARK] = json.dumps({p: (old, b_scene.path_resolve(p)) for p, old in olds.items()})


def add_suns(b_scene: Any, look: Look, subject: Subject, azimuth: float) -> list[Any]:
    b_suns = []
    for sun in look.suns:
        b_light = _marked(bpy.data.lights.new(sun.name, "SUN"))
        b_light.color, b_light.energy = _color(sun.color), sun.strength
        b_light.angle = math.radians(sun.width)
        turn = view_turn(azimuth + math.radians(sun.azimuth), math.radians(sun.elevation))
        place = subject.middle + 2 * subject.radius * np.array(turn.to_matrix())[:, 2]
        b_suns.append(_marked(add_object(b_scene, sun.name, b_light, place.tolist())))
        b_suns[-1].rotation_euler = turn
    return b_suns


def _add_ground(b_scene: Any, look: Look, subject: Subject) -> list[Any]:
    if not look.ground or subject.floor is None:
        return []
    b_mesh = bpy.data.meshes.new("Ground")
    corners = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)], float)
    b_mesh.from_pydata((corners * _GROUND_RADII * subject.radius).tolist(), [], [(0, 1, 2, 3)])
    b_material, b_bsdf = surface_material("Ground")
    b_bsdf.inputs["Base Color"].default_value = b_material.diffuse_color = *_color(look.ground), 1
    b_bsdf.inputs["Specular IOR Level"].default_value = 0
    b_mesh.materials.append(_marked(b_material))
    # Just below, as a flat model would otherwise lie in its very plane.
    place = *subject.middle[:2], subject.floor - 1e-3 * subject.radius
    b_ground = add_object(b_scene, "Ground", _marked(b_mesh), place)
    b_ground.voxlume.voxelize, b_ground.hide_select = False, True
    return [b_ground]


def _add_turntable(b_scene: Any, subject: Subject, b_rig: Sequence[Any]) -> Any:
    """Turns the camera and the lamps round the subject, which so stays untouched."""
    b_table = add_object(b_scene, "Turntable", None, subject.middle.tolist())
    b_table.empty_display_size = subject.radius / 4
    for b_object in b_rig:
        b_object.parent, b_object.location = b_table, b_object.location - b_table.location
    for frame, angle in ((b_scene.frame_end + 1, -math.tau), (b_scene.frame_start, 0)):
        b_table.rotation_euler.z = angle
        b_table.keyframe_insert("rotation_euler", index=2, frame=frame)
    _marked(b_table.animation_data.action)
    for b_curve in versions.own_curves(b_table):
        b_curve.extrapolation = "LINEAR"
        for b_point in b_curve.keyframe_points:
            b_point.interpolation = "LINEAR"
    return b_table


def replace_sky(b_scene: Any, look: Look) -> None:
    b_old, b_scene.world = b_scene.world, _marked(bpy.data.worlds.new(look.label))
    if b_old and not b_old.users:
        if _MARK in b_old:
            bpy.data.worlds.remove(b_old)
        else:
            b_old.use_fake_user = True  # Blender would drop it on saving.
    b_background = background_of(b_scene.world)
    b_tree, b_inputs = b_scene.world.node_tree, b_background.inputs
    b_inputs[0].default_value = *_color(look.sky[0]), 1
    b_inputs[1].default_value = look.sky_strength
    if len(look.sky) > 1:
        b_place, b_axes, b_ramp = add_feeders(b_background, "TexCoord", "SeparateXYZ", "ValToRGB")
        for b_stop, code, height in zip(
            b_ramp.color_ramp.elements, look.sky, (0, 0.6), strict=True
        ):
            b_stop.color, b_stop.position = (*_color(code), 1), height
        b_tree.links.new(b_place.outputs["Generated"], b_axes.inputs[0])
        b_tree.links.new(b_axes.outputs["Z"], b_ramp.inputs[0])
        b_tree.links.new(b_ramp.outputs[0], b_inputs[0])
