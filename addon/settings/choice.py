"""An enum whose items have fixed numbers, and which cannot be animated."""

from typing import Any

from bpy.props import EnumProperty


def choice(name: str, description: str, *items: tuple[str, str, str, int], **more: Any) -> Any:
    return EnumProperty(name=name, description=description, items=items, options=set(), **more)
