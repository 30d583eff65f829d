"""What earlier releases stored opens as it was, however it gets into a file."""

import json
import shutil

import bpy
import pytest

from scripts.places import ROOT
from tests.support.needs import shared_file
from tests.support.voxel_objects import imported, reopen
from voxlume.blender import versions
from voxlume.sync.scene import SceneSync

FORMAT_2 = {
    "Resolution": ("SCENE", True),
    "Coverage": ("CAMERA", False),
    "Chosen": ("CAMERA", True),
    "Defaults": ("CAMERA", True),
    "Other engine": ("SCENE", True),
}


def bring_in(source, names, how, folder):
    path = str(shutil.copyfile(source, folder / "old.blend"))
    if how == "open":
        bpy.ops.wm.open_mainfile(filepath=path)
        return
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
    files = [{"name": name} for name in names]
    getattr(bpy.ops.wm, how)(directory=f"{path}/Scene/", files=files)
    for name in names:
        bpy.data.scenes[name].use_fake_user = True


def stored(name):
    settings = bpy.data.scenes[name].voxlume
    assert settings.format_version == 3
    return settings.fit, settings.keep_proportions


def test_a_new_file_keeps_its_defaults(scene, tmp_path):
    scene.voxlume.resolution, scene.voxlume.coverage = 40, "THIN"
    reopen(tmp_path / "new.blend")
    assert stored(bpy.context.scene.name) == ("CAMERA", True)


@pytest.mark.parametrize("how", ["open", "append", "link"])
def test_format_1_keeps_its_size_through_saving(how, tmp_path):
    bring_in(shared_file("released-0.1.0/scene.blend"), ["Picture"], how, tmp_path)
    assert stored("Picture") == ("SCENE", False)
    reopen(tmp_path / "again.blend")
    assert stored("Picture") == ("SCENE", False)


def test_a_file_without_a_version_is_of_format_1(tmp_path):
    bring_in(ROOT / "tests/released/version-1.blend", [], "open", tmp_path)
    assert stored("Scene") == ("SCENE", False)


@pytest.mark.parametrize("how", ["open", "append", "link"])
def test_format_2_keeps_what_its_settings_implied(how, tmp_path):
    # Before 4.3 nothing tells of an append, so a scene that had no version passes for a new one.
    names = list(FORMAT_2)[: None if how == "open" or versions.HAS_IMPORT_HANDLER else -1]
    bring_in(ROOT / "tests/released/version-2.blend", names, how, tmp_path)
    for _ in range(2):
        assert [stored(name) for name in names] == [FORMAT_2[name] for name in names]
        reopen(tmp_path / "again.blend")


def test_format_2_keeps_its_matte_stamps_and_its_childrens_sizes(tmp_path):
    bring_in(ROOT / "tests/released/version-2.blend", [], "open", tmp_path)
    scene, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
    assert {body.name: body.style.voxel_size for body in scene.bodies} == {
        "Parent": 0.5,
        "Child": 0,
    }
    assert not scene.voxel_objects[0].world.materials["emission"].any()


def test_the_paths_that_version_2_stored_become_hashes(scene, tmp_path):
    (other := tmp_path / "private pitch.blend").touch()
    b_mesh = imported().data
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
    b_mesh.voxlume.blends = json.dumps({str(other): str(tmp_path / "a.vxlm")})
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"), compress=False)
    assert b"private pitch" not in (tmp_path / "a.blend").read_bytes()
    bpy.ops.voxlume.save_world()  # It still knows that another .blend reads the file.
    assert (tmp_path / "a.001.vxlm").exists()
