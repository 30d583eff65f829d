"""The sidebar has the buttons that the guides name."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import bpy

from tests.support.blender import add_box
from tests.support.voxel_objects import select
from voxlume.ui.render_panels import VOXLUME_PT_sidebar


def test_a_mesh_can_go_to_a_game_under_another_engine(scene):
    scene.render.engine = "CYCLES"
    select(add_box())
    layout = MagicMock()
    VOXLUME_PT_sidebar.draw(SimpleNamespace(layout=layout, form=lambda: layout), bpy.context)
    assert {"To Mesh", "To Game Mesh"} <= {call.kwargs.get("text") for call in layout.mock_calls}
