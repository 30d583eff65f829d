"""Plays named actions for a while, and leaves each object with the animation that it had."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import bpy

from vox_backend.base.errors import VoxlumeError

from ..timeline.keys import keeping_unkeyed


class Playback(NamedTuple):
    """An action, and the animation data of the object that plays it."""

    b_animation: Any
    b_action: Any
    b_slot: Any
    """None before Blender 4.4."""


def find_action(name: str, b_objects: Sequence[Any]) -> list[Playback]:
    """Finds an action by its name, or by that of an NLA track, as a glTF file's have."""
    b_animations = [b_object.animation_data for b_object in b_objects if b_object.animation_data]
    b_strips = [
        (b_animation, b_track.strips[0])
        for b_animation in b_animations
        for b_track in b_animation.nla_tracks
        if b_track.name == name and b_track.strips
    ]
    playbacks = [Playback(b, b_strip.action, _slot_of(b_strip)) for b, b_strip in b_strips]
    b_named = [b for b in bpy.data.actions if b.name == name or b.name.endswith(f"|{name}")]
    for b_animation in () if playbacks or not b_named else b_animations:
        b_object = b_animation.id_data
        b_own = (b for b in b_named if b.name.startswith(f"{b_object.name}|"))
        b_action = next(b_own, b_named[0])
        b_slots = getattr(b_action, "slots", ())
        b_slot = next((b for b in b_slots if b.name_display == b_object.name), None)
        if b_slot or b_object.type == "ARMATURE" or len(b_animations) == 1:
            playbacks.append(Playback(b_animation, b_action, b_slot or next(iter(b_slots), None)))
    if not playbacks:
        known = {b_track.name for b in b_animations for b_track in b.nla_tracks}
        names = sorted(known or {b.name.rpartition("|")[2] for b in bpy.data.actions})
        raise VoxlumeError(
            f'The model has no action "{name}". It has: {", ".join(names) or "none"}'
        )
    return playbacks


def frames_of(playbacks: Sequence[Playback], step: int) -> range:
    ends = [end for playback in playbacks for end in playback.b_action.frame_range]
    return range(round(min(ends)), round(max(ends)) + 1, step)


@contextmanager
def playing(context: Any, playbacks: Sequence[Playback]) -> Iterator[None]:
    with keeping_unkeyed(), ExitStack() as undo:
        undo.callback(context.view_layer.update)
        for b_animation, b_action, b_slot in playbacks:
            undo.callback(
                _play, b_animation, b_animation.action, _slot_of(b_animation), b_animation.use_nla
            )
            _play(b_animation, b_action, b_slot, uses_nla=False)
        yield


def _slot_of(b_player: Any) -> Any:
    return getattr(b_player, "action_slot", None)


def _play(b_animation: Any, b_action: Any, b_slot: Any, uses_nla: bool) -> None:
    b_animation.action, b_animation.use_nla = b_action, uses_nla
    if b_action and hasattr(b_animation, "action_slot"):
        b_animation.action_slot = b_slot
