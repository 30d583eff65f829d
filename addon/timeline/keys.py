"""Reads and copies keyframes, and keeps the changes that have none yet."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import bpy

from ..blender import versions
from ..blender.arrays import read_array

_LAST_STEP = re.compile(r'(.*?)(?:\.?(\w+)|\["((?:[^"\\]|\\.)*)"\])')
_POINT_VALUES = "co", "handle_left", "handle_right"
_POINT_MODES = "interpolation", "easing", "handle_left_type", "handle_right_type"


@contextmanager
def keeping_unkeyed() -> Iterator[None]:
    """Puts back the values that a change of frame replaces with their keyed ones."""
    before = [(b_id, path, _value(b_id, path)) for b_id in _animated() for path in _paths(b_id)]
    try:
        yield
    finally:
        for b_id, path, value in before:
            if _value(b_id, path) != value:
                _set_value(b_id, path, value)


def take_keyed_values(b_id: Any, paths: Sequence[str], frame: float) -> None:
    for b_curve in versions.curves_of(b_id.animation_data):
        if b_curve.data_path in paths:
            old, new = _value(b_id, b_curve.data_path), b_curve.evaluate(frame)
            if isinstance(old, tuple):
                value = (*old[: b_curve.array_index], new, *old[b_curve.array_index + 1 :])
                _set_value(b_id, b_curve.data_path, value)
            elif not isinstance(old, str):
                _set_value(b_id, b_curve.data_path, type(old)(new))


def copy_keys(b_source: Any, b_target: Any, paths: Sequence[str]) -> None:
    """Gives the target the source's keys and drivers on these paths, in place of its own."""
    b_from, b_to = b_source.animation_data, b_target.animation_data
    b_curves = [b for b in versions.curves_of(b_from) if b.data_path in paths]
    b_old = [b for b in versions.curves_of(b_to) if b.data_path in paths]
    if b_curves != b_old:  # They may share an action.
        if b_to and b_to.action and b_to.action.users - b_to.action.use_fake_user > 1:
            b_to.action = b_to.action.copy()
        for b_curve in [b for b in versions.curves_of(b_to) if b.data_path in paths]:
            versions.remove_curve(b_to, b_curve)
        for b_curve in b_curves:
            _copy_curve(b_curve, b_target)
    for path in paths if b_to else ():
        b_target.driver_remove(path)
    for b_driver in b_from.drivers if b_from else ():
        if b_driver.data_path in paths:
            b_target.animation_data_create().drivers.from_existing(src_driver=b_driver)


def _copy_curve(b_curve: Any, b_target: Any) -> None:
    path, index, b_points = b_curve.data_path, b_curve.array_index, b_curve.keyframe_points
    b_target.keyframe_insert(path, index=index if isinstance(_value(b_target, path), tuple) else -1)
    b_curves = versions.curves_of(b_target.animation_data)
    b_copy = next(b for b in b_curves if (b.data_path, b.array_index) == (path, index))
    b_copy.keyframe_points.clear()
    b_copy.keyframe_points.add(len(b_points))
    for name in _POINT_MODES:
        b_copy.keyframe_points.foreach_set(name, read_array(b_points, name, 1, "i4").ravel())
    for name in _POINT_VALUES:
        b_copy.keyframe_points.foreach_set(name, read_array(b_points, name, 2).ravel())
    b_copy.extrapolation, b_copy.mute = b_curve.extrapolation, b_curve.mute
    b_copy.update()


def _animated() -> Iterator[Any]:
    names = (b.identifier for b in bpy.data.bl_rna.properties if b.type == "COLLECTION")
    for b_owner in (
        b_id for name in names if name != "all_ids" for b_id in getattr(bpy.data, name)
    ):
        for b_id in (b_owner, versions.embedded_tree(b_owner)):
            if getattr(b_id, "animation_data", None):
                yield b_id


def _paths(b_id: Any) -> set[str]:
    b_animation = b_id.animation_data
    b_players = [b_animation, *(b for b_track in b_animation.nla_tracks for b in b_track.strips)]
    return {b.data_path for b_player in b_players for b in versions.curves_of(b_player)}


def _value(b_id: Any, path: str) -> Any:
    try:
        value = b_id.path_resolve(path)
    except ValueError:  # The curve is of something that is gone.
        return None
    return value if isinstance(value, int | float | str) else tuple(value)


def _set_value(b_id: Any, path: str, value: Any) -> None:
    if not (match := _LAST_STEP.fullmatch(path)):
        return
    b_owner = b_id.path_resolve(match[1]) if match[1] else b_id
    with suppress(AttributeError, TypeError):  # It is read-only.
        if match[2]:
            setattr(b_owner, match[2], value)
        else:
            b_owner[bpy.utils.unescape_identifier(match[3])] = value
            b_id.update_tag()
