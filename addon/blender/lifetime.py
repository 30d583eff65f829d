"""Ties what the add-on sets up in Blender to the time for which it is enabled.

Whatever sets a thing up says there how to undo it, so disabling the add-on needs no list.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import bpy

_undoings: dict[tuple[Any, ...], None] = {}


def on_disable(undo: Callable[..., object], *arguments: Any) -> None:
    """Has `undo` called once when the add-on is disabled, before all that was asked for earlier."""
    _undoings[undo, *arguments] = None


def end() -> None:
    with ExitStack() as stack:
        for undo, *arguments in _undoings:
            stack.callback(undo, *arguments)
        _undoings.clear()


def add_class(cls: type) -> None:
    bpy.utils.register_class(cls)
    on_disable(bpy.utils.unregister_class, cls)


def add_property(owner: type, name: str, definition: Any) -> None:
    setattr(owner, name, definition)
    on_disable(delattr, owner, name)


def add_handler(event: str, handler: Callable[..., None]) -> None:
    getattr(bpy.app.handlers, event).append(bpy.app.handlers.persistent(handler))
    on_disable(_remove_handler, event, handler)


def start_timer(function: Callable[[], float | None], **options: Any) -> None:
    """Starts a timer, unless it is running."""
    if not bpy.app.timers.is_registered(function):
        bpy.app.timers.register(function, **options)
        on_disable(_stop_timer, function)


def _remove_handler(event: str, handler: Callable[..., None]) -> None:
    getattr(bpy.app.handlers, event).remove(handler)


def _stop_timer(function: Callable[[], float | None]) -> None:
    if bpy.app.timers.is_registered(function):
        bpy.app.timers.unregister(function)
