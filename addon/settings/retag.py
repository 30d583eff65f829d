"""The `update` callbacks of object and mesh settings.

Blender never lets go of such a callback. If its module imported `bpy`, Blender as a Python module
could not shut down, and version 4.2 would crash on exit.
"""

from typing import Any


def retag(settings: Any, _context: Any) -> None:
    """Blender tells a viewport engine of a change made in a panel, but not of one by a script."""
    settings.id_data.update_tag()


def reshape(settings: Any, _context: Any) -> None:
    """A terrain's stand-in follows its settings."""
    from ..worlds.objects import refresh_stand_in

    if settings.source == "TERRAIN":
        refresh_stand_in(settings.id_data)
