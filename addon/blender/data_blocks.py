"""Questions about the data-blocks of the open file."""

from collections import defaultdict
from typing import Any

import bpy

_TOOLS = "BRUSH", "PALETTE", "PAINTCURVE"


def views_3d() -> list[Any]:
    """Returns the 3D views of all screens, shown or not."""
    b_areas = (b_area for b_screen in bpy.data.screens for b_area in b_screen.areas)
    return [b_space for b_area in b_areas for b_space in b_area.spaces if b_space.type == "VIEW_3D"]


def used_by(b_scene: Any) -> set[Any]:
    """All that a scene refers to, directly or not, other than its painting tools."""
    uses = defaultdict(list)
    for b_id, b_users in bpy.data.user_map().items():
        for b_user in b_users if b_id.id_type not in _TOOLS else ():
            uses[b_user].append(b_id)
    b_used, b_waiting = set(), [b_scene]
    while b_waiting:
        if (b_id := b_waiting.pop()) not in b_used:
            b_used.add(b_id)
            b_waiting += uses[b_id]
    return b_used
