"""A refusal is one line for the user, at whichever step of an operator it comes."""

import bpy
import pytest

from tests.support.blender import add_box, material
from tests.support.voxel_objects import imported
from vox_backend.base.errors import VoxlumeError

pytestmark = pytest.mark.usefixtures("scene")


def refuse(*_args, **_options):
    raise VoxlumeError("It is too large")


def unsupported(n):
    detail = n("ObjectInfo").outputs["Random"]
    return n("BsdfDiffuse", {"Color": n("TexVoronoi", {"Detail": detail}).outputs["Color"]})


def test_a_task_reports_a_refusal_of_its_last_step(monkeypatch):
    imported()
    monkeypatch.setattr("voxlume.worlds.objects.set_stand_in", refuse)
    with pytest.raises(RuntimeError, match=r"^Error: It is too large"):
        bpy.ops.voxlume.update_stand_in()


def test_a_bake_reports_a_refused_fit_and_needs_none_for_nothing(scene, monkeypatch):
    scene.voxlume.voxel_size, b_box = 0, add_box()
    monkeypatch.setattr("voxlume.operators.scene.size_as_rendered", refuse)
    assert bpy.ops.voxlume.bake_materials() == {"CANCELLED"}
    b_box.data.materials.append(material(unsupported))
    with pytest.raises(RuntimeError, match=r"^Error: It is too large"):
        bpy.ops.voxlume.bake_materials()
