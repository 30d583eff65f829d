"""An operator is not misled by what the one before it has left behind."""

import bpy
import pytest

from tests.support.blender import add_box
from tests.support.voxel_objects import select
from voxlume.timeline import as_rendered

pytestmark = pytest.mark.usefixtures("scene")


@pytest.mark.parametrize("name", ["set_up_shot", "to_mesh", "make_voxel_object"])
def test_no_view_is_shown_an_object_that_was_just_deleted(monkeypatch, name):
    """Adjust Last Operation undoes and runs again with no update between, and so does a macro."""
    add_box("Kept")
    select(add_box("Deleted"))
    depsgraph, found = bpy.context.evaluated_depsgraph_get(), []
    copy_scene = as_rendered.copy_scene

    def note_names(b_scene):
        found.append({b.name for b in depsgraph.ids if isinstance(b, bpy.types.Object)})
        return copy_scene(b_scene)

    class Steps(bpy.types.Macro):
        bl_idname, bl_label = "test.steps", "Steps"

    monkeypatch.setattr(as_rendered, "copy_scene", note_names)
    bpy.utils.register_class(Steps)
    try:
        Steps.define("OBJECT_OT_delete")
        Steps.define("OBJECT_OT_select_all").properties.action = "SELECT"
        Steps.define(f"VOXLUME_OT_{name}")
        bpy.ops.test.steps()
    finally:
        bpy.utils.unregister_class(Steps)
    assert "Kept" in found[0]
    assert "Deleted" not in found[0]


@pytest.mark.parametrize("option", ["kind", "colors", "keep_rig"])
def test_a_conversion_does_not_pass_its_kind_on_to_the_next(option):
    """Blender would remember it, and To Game Mesh would give points, or drop a rig."""
    assert bpy.ops.voxlume.to_mesh.get_rna_type().properties[option].is_skip_save
