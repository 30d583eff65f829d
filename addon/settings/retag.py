"""The callbacks of settings.

Blender never lets go of such a callback. If its module imported `bpy`, Blender as a Python module
could not shut down, and version 4.2 would crash on exit.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

world_listeners: list[Callable[[Any], None]] = []
"""Callbacks that get the settings of a world whose source the user has changed."""
pauses: list[Callable[[], Any]] = []
"""What `pause` waits for. render/write_flag.py has the reason."""


def pause(_owner: Any) -> bool:
    for wait in pauses:
        wait()
    return False


def retag(settings: Any, _context: Any) -> None:
    """Tags the owner, as Blender tells a viewport engine of a panel's change, not a script's."""
    settings.id_data.update_tag()


def has_fit_frame(settings: Any) -> bool:
    return bool(settings.is_property_set("fit_frame"))


def use_fit_frame(settings: Any, is_used: bool) -> None:
    if is_used:
        settings.fit_frame = settings.id_data.frame_current
    else:
        settings.property_unset("fit_frame")


def reshape(settings: Any, _context: Any) -> None:
    for listener in world_listeners:
        listener(settings)


@contextmanager
def unheard() -> Iterator[None]:
    """Mutes the world listeners during our changes, which set several settings and the stand-in."""
    listeners, world_listeners[:] = world_listeners[:], []
    try:
        yield
    finally:
        world_listeners[:] = listeners
