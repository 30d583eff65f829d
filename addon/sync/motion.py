"""Guesses whether an object will move.

The backend sees every change by comparing frames, so a wrong guess costs one rebuild of the static
tree and never a wrong picture.
"""

from typing import Any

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
        b_modifiers, b_nodes = getattr(b_id, "modifiers", ()), getattr(b_id, "nodes", ())
        b_rigid_body = getattr(b_id, "rigid_body", None)
        if (
            (b_rigid_body and b_rigid_body.type == "ACTIVE")
            or any(b_modifier.type in _SELF_MOVING_MODIFIERS for b_modifier in b_modifiers)
            or any(b_node.bl_idname in _TIME_NODES for b_node in b_nodes)
        ):
            return True
        pending += [getattr(b_id, name, None) for name in ("parent", "data", "shape_keys")]
        pending += [getattr(b_node, "node_tree", None) for b_node in b_nodes]
        for b_follower in (*b_modifiers, *getattr(b_id, "constraints", ())):
            b_targets = (getattr(b_follower, name, None) for name in _TARGETS)
            pending += [b_target for b_target in b_targets if hasattr(b_target, "session_uid")]
    return False
