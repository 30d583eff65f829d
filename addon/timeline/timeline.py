"""Takes a depsgraph to other frames and poses, and back. Nothing else in the add-on does."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import bpy

from .as_rendered import copy_scene, handlers_muted, keeping_view_cameras
from .keys import keeping_unkeyed
from .motion import is_unbaked, unbaked_systems

_CHANGE_HANDLERS = [
    f"{event}_{when}" for event in ("frame_change", "depsgraph_update") for when in ("pre", "post")
]


class Timeline:
    """A depsgraph that can go to other frames. Leaving a `with` block takes it back."""

    def __init__(self, depsgraph: Any, set_frame: Callable[[int, float], None]) -> None:
        self.depsgraph, self._set_frame, b_scene = depsgraph, set_frame, depsgraph.scene
        self._present = self._shown = b_scene.frame_current, b_scene.frame_subframe

    def __enter__(self) -> "Timeline":
        return self

    def __exit__(self, *_: object) -> None:
        self.go_to(*self._present)

    def go_to(self, frame: int, subframe: float = 0.0) -> None:
        """Evaluates that frame, which frees all evaluated data of the last."""
        if (frame, subframe) != self._shown:
            self._shown = frame, subframe
            self._set_frame(frame, subframe)

    @contextmanager
    def skimming(self) -> Iterator[None]:
        """A `with` block for jumps to far frames, in which unbaked particles are switched off.

        Blender would simulate them across each jump, and write that into the user's cache.
        """
        shown = "show_render" if self.depsgraph.mode == "RENDER" else "show_viewport"
        with self, ExitStack() as undo:
            for b_modifiers in [b.modifiers for b in self.depsgraph.objects if unbaked_systems(b)]:
                flags = [getattr(b, shown) for b in b_modifiers]
                # These are evaluated copies. Unlike an assignment, this tags no cache as outdated.
                undo.callback(b_modifiers.foreach_set, shown, flags)
                b_modifiers.foreach_set(
                    shown, [getattr(b, shown) and not is_unbaked(b) for b in b_modifiers]
                )
            yield

    def go_from_present(self, frames: float) -> None:
        frame, subframe = divmod(sum(self._present) + frames, 1)
        self.go_to(int(frame), subframe)


def of_render(engine: Any, depsgraph: Any) -> Timeline:
    """The timeline of a render, whose depsgraph is its own."""
    return Timeline(depsgraph, engine.frame_set)


@contextmanager
def of_copy(depsgraph: Any, frame: int) -> Iterator[Timeline]:
    """The timeline of a copy of the scene, at `frame`. It is for operators and timers.

    The copy shares the objects. Its depsgraph is not the active one, so what it evaluates is not
    written back to them.
    """
    with handlers_muted(_CHANGE_HANDLERS), keeping_view_cameras():
        b_copy = copy_scene(depsgraph.scene)
        try:
            b_copy.frame_set(frame)
            yield _of_layer(b_copy, b_copy.view_layers[depsgraph.view_layer.name])
        finally:
            bpy.data.scenes.remove(b_copy)


@contextmanager
def of_scene(context: Any) -> Iterator[Timeline]:
    """The timeline of the user's scene, the only one in which simulations advance.

    The scene is left at its frame, with the changes that have no key yet.
    """
    context.evaluated_depsgraph_get()
    with keeping_unkeyed(), _of_layer(context.scene, context.view_layer) as timeline:
        yield timeline


def _of_layer(b_scene: Any, b_layer: Any) -> Timeline:
    return Timeline(b_layer.depsgraph, lambda frame, part: b_scene.frame_set(frame, subframe=part))


def show_new_keys(b_scene: Any) -> None:
    """Evaluates the present frame again. Call it within `keeping_unkeyed`."""
    b_scene.frame_set(b_scene.frame_current, subframe=b_scene.frame_subframe)


@contextmanager
def at_rest(context: Any, b_armature: Any | None) -> Iterator[None]:
    """Puts an armature, if there is one, into its rest pose for a while."""
    if b_armature is None:
        yield
        return
    position, b_armature.data.pose_position = b_armature.data.pose_position, "REST"
    try:
        context.view_layer.update()
        yield
    finally:
        b_armature.data.pose_position = position
        context.view_layer.update()
