"""Guesses whether an object will move.

The backend sees every change by comparing frames, so a wrong guess costs one rebuild of the static
tree and never a wrong picture.
"""

from collections.abc import Iterator
from typing import Any

import bpy

_SELF_MOVING_MODIFIERS = frozenset(
    {
        "BUILD",
        "CLOTH",
        "DYNAMIC_PAINT",
        "EXPLODE",
        "FLUID",
        "MESH_CACHE",
        "MESH_SEQUENCE_CACHE",
        "PARTICLE_SYSTEM",
        "SOFT_BODY",
        "WAVE",
    }
)
_TIME_NODES = frozenset({"GeometryNodeInputSceneTime", "GeometryNodeSimulationOutput"})
_TARGETS = ("object", "target", "offset_object", "mirror_object", "origin", "node_group")


def is_animated(b_object: Any) -> bool:
    """Whether the object, or anything that it follows, has keys, drivers or a simulation."""
    return any(map(_moves_itself, _followed(b_object)))


def keyed_frames(b_object: Any) -> tuple[float, float] | None:
    """The first and last frame at which it, or anything that it follows, has a key or a strip."""
    frames: list[float] = []
    for b_id in _followed(b_object):
        if b_animation := getattr(b_id, "animation_data", None):
            frames += b_animation.action.frame_range[:] if b_animation.action else ()
            b_strips = (b_strip for b_track in b_animation.nla_tracks for b_strip in b_track.strips)
            frames += (end for b in b_strips for end in (b.frame_start, b.frame_end))
    return (min(frames), max(frames)) if frames and min(frames) + 1 < max(frames) else None


def _moves_itself(b_id: Any) -> bool:
    b_animation = getattr(b_id, "animation_data", None)
    if b_animation and (b_animation.action or b_animation.drivers or b_animation.nla_tracks):
        return True
    if isinstance(b_id, bpy.types.Object):
        is_falling = b_id.rigid_body and b_id.rigid_body.type == "ACTIVE"
        return bool(is_falling) or any(b.type in _SELF_MOVING_MODIFIERS for b in b_id.modifiers[:])
    is_tree = isinstance(b_id, bpy.types.NodeTree)
    return is_tree and any(b_node.bl_idname in _TIME_NODES for b_node in b_id.nodes)


def _followed(b_object: Any) -> Iterator[Any]:
    """It comes first itself."""
    seen, pending = set(), [b_object]
    while pending:
        b_id = pending.pop()
        if b_id is None or b_id.session_uid in seen:
            continue
        seen.add(b_id.session_uid)
        yield b_id
        if isinstance(b_id, bpy.types.Object):
            pending += b_id.parent, b_id.data
            for b_follower in (*b_id.modifiers[:], *b_id.constraints[:]):
                b_targets = (getattr(b_follower, name, None) for name in _TARGETS)
                pending += [
                    b_target for b_target in b_targets if isinstance(b_target, bpy.types.ID)
                ]
        elif isinstance(b_id, bpy.types.NodeTree):
            pending += [getattr(b_node, "node_tree", None) for b_node in b_id.nodes]
        else:
            pending.append(getattr(b_id, "shape_keys", None))
