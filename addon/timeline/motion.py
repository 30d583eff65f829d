"""Tells from the file what may move, so that all frames agree on it."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any

import bpy
import numpy as np

from ..blender import versions
from ..blender.arrays import read_array

TRANSFORMS = (
    *("location", "rotation_euler", "rotation_quaternion", "rotation_axis_angle", "scale"),
    *("delta_location", "delta_rotation_euler", "delta_rotation_quaternion", "delta_scale"),
)
_SELF_MOVING_MODIFIERS = frozenset(
    {"BUILD", "CLOTH", "DYNAMIC_PAINT", "EXPLODE", "FLUID", "MESH_CACHE", "MESH_SEQUENCE_CACHE"}
    | {"SOFT_BODY", "WAVE"}
)
_TIME_NODES = frozenset({"GeometryNodeInputSceneTime", "GeometryNodeSimulationOutput"})
_FOLLOWED_TYPES = "Object", "Collection", "NodeTree", "Texture", "CacheFile"


def is_animated(b_object: Any, known: dict[int, bool] | None = None) -> bool:
    """Whether the object, or anything that it follows, has keys, drivers or a simulation.

    `known` keeps the answers by session_uid, so that no chain is walked twice.
    """
    known = {} if known is None else known
    if _is_still_mesh(b_object, known):
        known[b_object.session_uid] = False
        return False
    followers: dict[int, int | None] = {}
    for b_id, follower in _followed([b_object], lambda uid: uid not in known):
        uid: int | None = b_id.session_uid
        followers[b_id.session_uid] = follower
        if known[uid] if uid in known else _has_keys(b_id) or _runs_by_itself(b_id):
            while uid is not None:
                known[uid], uid = True, followers[uid]
            return True
    known.update(dict.fromkeys(followers, False))
    return False


def _is_still_mesh(b_object: Any, known: dict[int, bool]) -> bool:
    """Whether a bare mesh object follows only what is known to be still, which needs no walk."""
    if b_object.type != "MESH" or b_object.modifiers or b_object.constraints:
        return False
    if b_object.animation_data or b_object.rigid_body or b_object.instance_collection:
        return False
    if (b_mesh := b_object.data).animation_data or b_mesh.shape_keys:
        return False
    for b_id in (b_object.parent, *[b_slot.material for b_slot in b_object.material_slots[:]]):
        if b_id and known.get(b_id.session_uid, True):
            return False
    return True


def moves_in_parent(b_object: Any, known: dict[int, bool]) -> bool:
    """Whether an object's transform changes against its parent's, or its parent bone's."""
    if not is_animated(b_object, known):
        return False
    b_animation, b_parent = b_object.animation_data, b_object.parent
    if b_animation:
        b_placing = filter(_places_object, _all_curves(b_animation))
        if any(map(_changes, b_placing)) or any(map(_places_object, b_animation.drivers)):
            return True
    if b_object.constraints or _is_simulated_body(b_object):
        return True
    is_on_shape = b_parent and (
        b_object.parent_type.startswith("VERTEX") or b_parent.type == "CURVE"
    )
    return bool(is_on_shape and is_animated(b_parent, known))


def _places_object(b_curve: Any) -> bool:
    return b_curve.data_path in TRANSFORMS or b_curve.data_path.startswith("constraints")


def active_frames(b_objects: Iterable[Any]) -> tuple[tuple[float, float] | None, bool]:
    """The first and last frame with a key, on the objects or anything that they follow.

    Also returns whether any of that changes without keys.
    """
    frames, is_unkeyed = list[float](), False
    for b_id, _ in _followed(b_objects):
        is_unkeyed = is_unkeyed or _runs_by_itself(b_id)
        for b_settings in (b.settings for b in getattr(b_id, "particle_systems", ())):
            frames += (b_settings.frame_start, b_settings.frame_end) * (b_settings.type != "HAIR")
        if _has_keys(b_id):
            b_animation = b_id.animation_data
            frames += b_animation.action.frame_range[:] if b_animation.action else ()
            frames += (end for b in _strips(b_animation) for end in (b.frame_start, b.frame_end))
    return (min(frames), max(frames)) if frames else None, is_unkeyed


def fullest_frames(b_object: Any) -> Iterator[float]:
    """The keyed frames at which an object is largest, and at which it is shown."""
    for b_curve in versions.curves_of(b_object.animation_data):
        if b_curve.data_path in ("scale", "hide_render") and _changes(b_curve):
            frames, values = read_array(b_curve.keyframe_points, "co", 2).T
            if len(frames):
                is_scale = b_curve.data_path == "scale"
                yield float(frames[np.abs(values).argmax() if is_scale else values.argmin()])


def is_unbaked(b_modifier: Any) -> bool:
    """Whether a modifier simulates particles as the frames come."""
    if b_modifier.type != "PARTICLE_SYSTEM" or b_modifier.particle_system.point_cache.is_baked:
        return False
    b_settings = b_modifier.particle_system.settings
    return b_settings.type == "EMITTER" and b_settings.physics_type not in ("NO", "KEYED")


def unbaked_systems(b_object: Any) -> list[Any]:
    b_modifiers = b_object.modifiers if b_object.particle_systems else ()
    return [b.particle_system for b in b_modifiers if is_unbaked(b)]


def _strips(b_animation: Any) -> list[Any]:
    return [
        b_strip
        for b_track in b_animation.nla_tracks
        if not b_track.mute
        for b_strip in b_track.strips
    ]


def _all_curves(b_animation: Any) -> Iterator[Any]:
    return (
        b for b_player in (b_animation, *_strips(b_animation)) for b in versions.curves_of(b_player)
    )


def _changes(b_curve: Any) -> bool:
    b_points = b_curve.keyframe_points
    if b_curve.modifiers or b_curve.sampled_points:
        return True
    return len(b_points) > 1 and bool(np.ptp(read_array(b_points, "co", 2)[:, 1]))


def _has_keys(b_id: Any) -> bool:
    b_animation = getattr(b_id, "animation_data", None)
    if not b_animation:
        return False
    return len(_strips(b_animation)) > 1 or any(map(_changes, _all_curves(b_animation)))


def _is_simulated_body(b_object: Any) -> bool:
    return bool(b_object.rigid_body and b_object.rigid_body.type == "ACTIVE")


def _drivers(b_id: Any) -> list[Any]:
    b_animation = getattr(b_id, "animation_data", None)
    return [b_curve.driver for b_curve in b_animation.drivers] if b_animation else []


def _runs_by_itself(b_id: Any) -> bool:
    for b_driver in _drivers(b_id):
        paths = (b_target.data_path for b in b_driver.variables for b_target in b.targets)
        is_opaque = b_driver.type == "SCRIPTED" and not b_driver.is_simple_expression
        if is_opaque or any("frame" in text for text in (b_driver.expression, *paths)):
            return True
    if isinstance(b_id, bpy.types.Object):
        return (
            _is_simulated_body(b_id)
            or any(b.type in _SELF_MOVING_MODIFIERS for b in b_id.modifiers[:])
            or any(
                b.settings.type != "HAIR" or b.use_hair_dynamics for b in b_id.particle_systems[:]
            )
        )
    if isinstance(b_id, bpy.types.NodeTree):
        return any(b_node.bl_idname in _TIME_NODES for b_node in b_id.nodes)
    return isinstance(b_id, bpy.types.CacheFile)


def _followed(
    b_objects: Iterable[Any], is_open: Callable[[int], bool] = lambda _: True
) -> Iterator[tuple[Any, int | None]]:
    """Yields the objects and all that they follow, each with its follower's session_uid."""
    seen: set[int] = set()
    pending: list[tuple[Any, int | None]] = [(b_object, None) for b_object in b_objects]
    while pending:
        b_id, follower = pending.pop()
        if b_id is None or (uid := b_id.session_uid) in seen:
            continue
        seen.add(uid)
        yield b_id, follower
        pending += [(b_target, uid) for b_target in _targets(b_id)] if is_open(uid) else []


@cache
def _pointers(b_rna: Any) -> list[str]:
    """The names by which a modifier, a constraint or a node points to other data."""
    b_pointers = (b for b in b_rna.properties if b.type == "POINTER")
    return [b.identifier for b in b_pointers if b.fixed_type.identifier in _FOLLOWED_TYPES]


def _targets(b_id: Any) -> list[Any]:
    b_targets = [b.id for b_driver in _drivers(b_id) for v in b_driver.variables for b in v.targets]
    b_users: Iterable[Any] = ()
    if isinstance(b_id, bpy.types.Object):
        b_modifiers, b_settings = b_id.modifiers[:], [b.settings for b in b_id.particle_systems[:]]
        b_of_bones = (
            [b for b_bone in b_id.pose.bones for b in b_bone.constraints] if b_id.pose else []
        )
        b_users = *b_modifiers, *b_id.constraints[:], *b_of_bones, *b_settings
        b_targets += b_id.parent, b_id.data, b_id.instance_collection
        b_targets += [b_slot.material for b_slot in b_id.material_slots[:]]
        b_targets += [
            b for m in b_modifiers if m.type == "NODES" for b in versions.modifier_inputs(m)
        ]
    elif isinstance(b_id, bpy.types.NodeTree):
        b_users = b_id.nodes[:]
        if b_id.type == "GEOMETRY":
            b_inputs = (b for b_node in b_users for b in b_node.inputs)
            b_targets += [b.default_value for b in b_inputs if b.type in ("OBJECT", "COLLECTION")]
    elif isinstance(b_id, bpy.types.Collection):
        b_targets += b_id.all_objects[:]
    elif not isinstance(b_id, bpy.types.Scene):
        b_targets += getattr(b_id, "shape_keys", None), versions.embedded_tree(b_id)
        b_targets += getattr(b_id, "bevel_object", None), getattr(b_id, "taper_object", None)
    b_targets += [getattr(b_user, name) for b_user in b_users for name in _pointers(b_user.bl_rna)]
    return [b_target for b_target in b_targets if isinstance(b_target, bpy.types.ID)]
