"""Holds the poses of objects whose Step is over 1, as an animator does "on twos"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from vox_backend.description.scene import Body, Lamp, Scene, Volume, VoxelObject

from ..sync.scene import SceneSync
from ..timeline.timeline import Timeline

Held = Mapping[int, list[Any]]
"""The items to show, by the session_uid of their placer."""
_KINDS = {"bodies": Body, "voxel_objects": VoxelObject, "volumes": Volume, "lamps": Lamp}


def _held_frame(frame: int, step: int) -> int:
    return frame - (frame - 1) % step


def read_held(timeline: Timeline, sync: SceneSync) -> Held:
    """Reads each held object at the frame of its pose. `sync` has just read the present."""
    present, held = timeline.depsgraph.scene.frame_current, dict[int, list[Any]]()
    frames = {placer: _held_frame(present, step) for placer, step in sync.steps().items()}
    with timeline:
        for frame in sorted(set(frames.values()), reverse=True):
            timeline.go_to(frame)
            sync.read_again(timeline.depsgraph)
            placers = {placer for placer in frames if frames[placer] == frame}
            held |= {placer: [] for placer in placers} | sync.items_by_placer(placers)
    return held


def with_held(scene: Scene, placed: Held, held: Held) -> Scene:
    """The scene with the `held` items in place of those that their placers have `placed` in it."""
    if not held:
        return scene
    dropped = {id(item) for placer in held for item in placed.get(placer, ())}
    items = [item for listed in held.values() for item in listed]
    parts: Any = {
        name: (
            *(i for i in getattr(scene, name) if id(i) not in dropped),
            *(i for i in items if isinstance(i, kind)),
        )
        for name, kind in _KINDS.items()
    }
    return replace(scene, **parts)


class ViewportHold:
    """Holds poses in a viewport, which cannot read other frames: it keeps what it has shown."""

    def __init__(self) -> None:
        self._held: dict[int, tuple[int, list[Any]]] = {}
        self._last: tuple[Scene, int, Scene] | None = None

    def shown(self, sync: SceneSync, scene: Scene, frame: int) -> Scene:
        if not (steps := sync.steps()):
            return scene
        if self._last and self._last[:2] == (scene, frame):
            return self._last[2]
        placed, is_edit = sync.items_by_placer(set(steps)), self._last and self._last[1] == frame
        frames = {placer: _held_frame(frame, step) for placer, step in steps.items()}
        self._held = {placer: (frames[placer], items) for placer, items in placed.items()} | {
            placer: pose
            for placer, pose in self._held.items()
            if pose[0] == frames.get(placer) != frame and not is_edit
        }
        held = {placer: items for placer, (_, items) in self._held.items()}
        self._last = scene, frame, with_held(scene, placed, held)
        return self._last[2]
