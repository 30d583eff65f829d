"""Guesses whether an object will move.

The backend sees every change by comparing frames, so a wrong guess costs one rebuild of the static
tree and never a wrong picture.
"""

from collections.abc import Callable, Iterator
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


def is_animated(b_object: Any, known: dict[int, bool] | None = None) -> bool:
    """Whether the object, or anything that it follows, has keys, drivers or a simulation.

    `known` keeps the answers by session_uid, so that no chain is walked twice.
    """
    known = {} if known is None else known
    followers: dict[int, int | None] = {}
    for b_id, follower in _followed(b_object, lambda uid: uid not in known):
        uid: int | None = b_id.session_uid
        followers[b_id.session_uid] = follower
        if known.get(b_id.session_uid) or _moves_itself(b_id):
            while uid is not None:
                known[uid], uid = True, followers[uid]
            return True
    known.update(dict.fromkeys(followers, False))
    return False


def keyed_frames(b_object: Any) -> tuple[float, float] | None:
    """The first and last frame with a key or a strip, on the object or anything it follows."""
    frames: list[float] = []
    for b_id, _ in _followed(b_object):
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


def _followed(
    b_object: Any, is_open: Callable[[int], bool] = lambda _: True
) -> Iterator[tuple[Any, int | None]]:
    """Yields the object and then all that it follows, each with its follower's session_uid."""
    seen: set[int] = set()
    pending: list[tuple[Any, int | None]] = [(b_object, None)]
    while pending:
        b_id, follower = pending.pop()
        if b_id is None or (uid := b_id.session_uid) in seen:
            continue
        seen.add(uid)
        yield b_id, follower
        pending += [(b_target, uid) for b_target in _targets(b_id)] if is_open(uid) else []


def _targets(b_id: Any) -> list[Any]:
    if isinstance(b_id, bpy.types.Object):
        b_followers = *b_id.modifiers[:], *b_id.constraints[:]
        b_named = (getattr(b, name, None) for b in b_followers for name in _TARGETS)
        return [b_id.parent, b_id.data, *(b for b in b_named if isinstance(b, bpy.types.ID))]
    if isinstance(b_id, bpy.types.NodeTree):
        return [getattr(b_node, "node_tree", None) for b_node in b_id.nodes]
    return [getattr(b_id, "shape_keys", None)]
