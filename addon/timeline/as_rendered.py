"""Evaluates a scene as a render does: with its visibility, its modifiers and their levels.

Blender hands such a depsgraph only to a render engine. So a copy of the scene is rendered, and our
engine passes the depsgraph on and draws nothing. The user's last render stays as it is.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import bpy

from vox_backend.base.errors import VoxlumeError

from ..blender.data_blocks import views_3d
from ..blender.versions import set_image_format
from ..settings.scene import ENGINE_ID

_Result = TypeVar("_Result")
_PIXELS = 4  # Along the shorter side of the picture that nobody looks at.
_RENDER_HANDLERS = [
    f"render_{name}" for name in ("init", "pre", "post", "stats", "write", "complete", "cancel")
]
_readers: list[Callable[[Any, Any], None]] = []
is_rendering = threading.Event()
"""Set from the start of any engine's render to its end."""


def is_available() -> bool:
    """Whether a render can start now. Blender cannot start one within another."""
    return not is_rendering.is_set() and not bpy.app.is_job_running("RENDER")


def pass_on(engine: Any, depsgraph: Any) -> bool:
    """Hands the depsgraph to a waiting `read_as_rendered`, and returns whether there was one."""
    if _readers:
        _readers[-1](engine, depsgraph)
    return bool(_readers)


def read_as_rendered(context: Any, read: Callable[[Any, Any], _Result]) -> _Result:
    """Returns `read(engine, depsgraph)` from within a render. Both are valid only in that call."""
    outcomes: list[Any] = []

    def reader(engine: Any, depsgraph: Any) -> None:
        try:
            outcomes.append(read(engine, depsgraph))
        except BaseException as error:  # Blender would print it, and go on.
            outcomes.append(error)

    # Adjust Last Operation leaves the depsgraph pointing at what its undo has freed, and a render
    # makes Blender hand that depsgraph to each rendered view.
    context.view_layer.update()
    layer = context.view_layer.name
    with (
        _scratch_scenes(context.scene, layer) as (b_copy, b_empty),
        handlers_muted(_RENDER_HANDLERS),
        keeping_view_cameras(),
    ):
        _readers.append(reader)
        try:
            # Afterwards Blender evaluates the context's scene, which would drop unkeyed changes.
            with context.temp_override(scene=b_empty):
                bpy.ops.render.render(scene=b_copy.name, layer=layer)
        finally:
            _readers.pop()
    if not outcomes:
        raise VoxlumeError("Blender did not evaluate the scene")
    if isinstance(outcomes[0], BaseException):
        raise outcomes[0]
    return outcomes[0]


@contextmanager
def _scratch_scenes(b_scene: Any, layer: str) -> Iterator[tuple[Any, Any]]:
    had_result = any(b_image.type == "RENDER_RESULT" for b_image in bpy.data.images)
    b_copy, b_empty = copy_scene(b_scene), bpy.data.scenes.new("Voxlume")
    b_made = [b_copy, b_empty]
    try:
        b_empty.frame_current = b_scene.frame_current  # The operator takes the context's frame.
        if b_copy.camera is None:
            b_made.append(bpy.data.cameras.new("Voxlume"))
            b_made.append(bpy.data.objects.new("Voxlume", b_made[-1]))
            b_copy.camera = b_made[-1]
        b_render, b_layer = b_copy.render, b_copy.view_layers[layer]
        if b_render.engine != ENGINE_ID:
            b_render.engine = ENGINE_ID
        set_image_format(b_render.image_settings, "PNG")  # A movie refuses so small a picture.
        shorter_side = min(b_render.resolution_x, b_render.resolution_y)
        b_render.resolution_percentage = math.ceil(100 * _PIXELS / shorter_side)
        for name in ("border", "compositing", "sequencer", "freestyle", "multiview", "stamp"):
            setattr(b_render, f"use_{name}", False)
        b_render.use_persistent_data, b_layer.use = False, True
        if hasattr(b_layer, "use_grease_pencil"):
            b_layer.use_grease_pencil = False
        yield b_copy, b_empty
    finally:
        b_results = [i for i in bpy.data.images if i.type == "RENDER_RESULT" and not had_result]
        bpy.data.batch_remove(b_made + b_results)


def copy_scene(b_scene: Any) -> Any:
    """Returns a copy that shares the objects. Its rigid bodies stay where playback has put them."""
    b_copy = b_scene.copy()
    if (b_world := b_copy.rigidbody_world) and not b_world.point_cache.is_baked:
        with bpy.context.temp_override(point_cache=b_world.point_cache):
            bpy.ops.ptcache.bake_from_cache()
    return b_copy


@contextmanager
def keeping_view_cameras() -> Iterator[None]:
    """Restores the 3D views' cameras, which Blender sets when any scene passes a camera marker."""
    before = [(b_space, b_space.camera) for b_space in views_3d()]
    try:
        yield
    finally:
        for b_space, b_camera in before:
            if b_space.camera != b_camera:
                b_space.camera = b_camera


@contextmanager
def handlers_muted(names: Iterable[str]) -> Iterator[None]:
    """Mutes the named handlers, with which add-ons might save, send a message or shut down."""
    with ExitStack() as cleanup:
        for name in names:
            handlers = getattr(bpy.app.handlers, name)
            cleanup.callback(handlers.extend, handlers[:])
            handlers.clear()
        yield
