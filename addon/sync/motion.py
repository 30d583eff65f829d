"""Guesses whether an object will move.

The backend sees every change by comparing frames, so a wrong guess costs one rebuild of the static
tree and never a wrong picture.
"""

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
    seen, pending = set(), [b_object]
    while pending:
        b_id = pending.pop()
        if b_id is None or b_id.session_uid in seen:
            continue
        seen.add(b_id.session_uid)
        b_animation = getattr(b_id, "animation_data", None)
        if b_animation and (b_animation.action or b_animation.drivers or b_animation.nla_tracks):
            return True
        if isinstance(b_id, bpy.types.Object):
            b_rigid_body, b_modifiers = b_id.rigid_body, b_id.modifiers[:]
            if (b_rigid_body and b_rigid_body.type == "ACTIVE") or any(
                b_modifier.type in _SELF_MOVING_MODIFIERS for b_modifier in b_modifiers
            ):
                return True
            pending += b_id.parent, b_id.data
            for b_follower in (*b_modifiers, *b_id.constraints[:]):
                b_targets = (getattr(b_follower, name, None) for name in _TARGETS)
                pending += [
                    b_target for b_target in b_targets if isinstance(b_target, bpy.types.ID)
                ]
        elif isinstance(b_id, bpy.types.NodeTree):
            if any(b_node.bl_idname in _TIME_NODES for b_node in b_id.nodes):
                return True
            pending += [getattr(b_node, "node_tree", None) for b_node in b_id.nodes]
        else:
            pending.append(getattr(b_id, "shape_keys", None))
    return False
