"""No save changes what it was not asked to, applies an edit twice, or loses a file."""

import shutil
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace

import bpy
import numpy as np
import pytest

import vox_backend as vb
from scripts.places import ROOT
from tests.support.voxel_objects import (
    BLUE,
    GREEN,
    imported,
    reopen,
    scene_warnings,
    select,
    shown,
    warnings_of,
)
from tests.support.worlds import block
from voxlume.demo.kit import add_object

save_world = bpy.ops.voxlume.save_world


@pytest.fixture
def world(scene, tmp_path):
    """A file that the saved scene reads."""
    (folder := tmp_path / "Zoë 体素").mkdir()
    vb.save(path := folder / "w.vxlm", vb.Voxels.from_coords(block(-4, 4), (200, 30, 30), 0.25))
    bpy.ops.voxlume.open_world(filepath=str(path))
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "a.blend"))
    return path


def paint_then_add():
    """Done twice, the paint would also reach what was added."""
    bpy.ops.voxlume.dab(location=(1, 0, 0), mode="PAINT", radius=3, color=(0, 1, 0))
    bpy.ops.voxlume.dab(location=(1, 0, 0), mode="ADD", radius=2, color=(0, 0, 1))
    assert {GREEN, BLUE} < set(shown().values())
    return shown()


def test_saving_a_duplicate_leaves_the_original_whole(world):
    original, before, data = bpy.context.object, shown(), world.read_bytes()
    bpy.ops.object.duplicate()
    (twin := bpy.context.object).location.y = 5
    bpy.ops.voxlume.dab(location=(1, 5, 0), mode="ERASE", radius=4)
    erased = shown(twin)
    with pytest.raises(RuntimeError, match=r'because "w" reads it.*Overwrite Shared File'):
        save_world(filepath=str(world))
    save_world()
    assert (shown(original), shown(twin), world.read_bytes()) == (before, erased, data)
    assert twin.data.voxlume.filepath == "//w.001.vxlm"
    save_world(filepath=str(world), overwrite_shared=True)
    assert len(shown(original)) == len(erased)
    assert len(original.data.polygons) == len(twin.data.polygons) > 6


def test_no_other_writer_replaces_what_an_object_reads(world):
    data = world.read_bytes()
    select(add_object(bpy.context.scene, "Empty", None))
    with pytest.raises(RuntimeError, match='"w" reads it'):
        save_world(filepath=str(world))
    imported(name="w")
    bpy.context.object.name = "w"
    save_world()
    assert world.read_bytes() == data


def test_a_world_that_an_earlier_blend_reads_is_kept_for_it(world):
    before = shown()
    bpy.ops.wm.save_as_mainfile(filepath=str(world.with_name("b.blend")))
    paint_then_add()
    save_world()
    bpy.ops.wm.open_mainfile(filepath=str(world.with_name("a.blend")))
    assert shown() == before


def test_a_copied_project_saves_into_its_own_file(world, tmp_path):
    copy = shutil.copytree(world.parent, tmp_path / "copy")
    bpy.ops.wm.open_mainfile(filepath=str(copy / "a.blend"))
    expected = paint_then_add()
    assert not warnings_of(save_world)
    assert [len(vb.load(path)) for path in (copy / "w.vxlm", world)] == [len(expected), 8**3]


def test_a_blend_that_is_changed_on_purpose_is_named(world):
    bpy.ops.wm.save_as_mainfile(filepath=str(world.with_name("b.blend")))
    (warning,) = warnings_of(save_world, filepath=str(world))
    assert warning.startswith("a.blend reads w.vxlm too")


@pytest.mark.parametrize("later_saves", [0, 2])
def test_edits_that_the_file_has_taken_are_not_applied_again(world, later_saves):
    expected = paint_then_add()
    bpy.ops.wm.save_mainfile()
    save_world()
    for step in range(later_saves):
        bpy.ops.voxlume.dab(location=(0, step, 1), mode="ERASE", radius=1)
        save_world()
        expected = shown()
    assert len(vb.load(world)) == len(expected)
    bpy.ops.wm.open_mainfile(filepath=bpy.data.filepath)
    assert (shown(), scene_warnings()) == (expected, ())
    assert not bpy.context.object.data.voxlume.edits


def test_copies_are_not_saved_into_the_file_that_they_repeat(world):
    bpy.context.object.modifiers.new("Array", "ARRAY")
    bpy.ops.object.modifier_apply(modifier="Array")
    expected = shown()
    bpy.ops.wm.save_mainfile()
    with pytest.raises(RuntimeError, match="would do that a second time"):
        save_world(filepath=str(world))
    save_world()
    bpy.ops.wm.open_mainfile(filepath=bpy.data.filepath)
    assert shown() == expected


def test_the_same_stroke_after_a_save_is_a_new_one(world):
    once = paint_then_add()
    save_world()
    bpy.ops.voxlume.dab(location=(1, 0, 0), mode="PAINT", radius=3, color=(0, 1, 0))
    reopen(world.with_name("a.blend"))
    assert shown() == {c: GREEN if color == BLUE else color for c, color in once.items()}


def test_a_blend_of_version_1_does_not_repeat_edits_that_were_saved_since(scene, tmp_path):
    for name in ("version-1.blend", "version-1.vxlm"):
        shutil.copyfile(ROOT / "tests" / "released" / name, tmp_path / name)

    def opened():
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "version-1.blend"))
        return next(o for o in bpy.data.objects if o.type == "MESH" and o.data.voxlume.filepath)

    select(reader := opened())
    expected = shown(reader)
    assert reader.data.voxlume.edits
    save_world()
    reader = opened()
    assert shown(reader) == expected
    assert not reader.data.voxlume.edits


def test_undo_goes_back_past_a_save_and_that_state_can_be_kept(world):
    bpy.ops.ed.undo_push()
    states = [shown()]
    for step in (paint_then_add, save_world):
        step()
        bpy.ops.ed.undo_push()
        states.append(shown())
    for expected in states[1::-1]:
        bpy.ops.ed.undo()
        assert shown() == expected
    reopen(world.with_name("a.blend"))
    assert shown() == states[0]


def test_a_read_only_file_is_refused(world):
    data, expected = world.read_bytes(), paint_then_add()
    world.chmod(0o444)
    with pytest.raises(RuntimeError, match=r"w\.vxlm was not saved: the file is read-only"):
        save_world()
    assert (world.read_bytes(), shown()) == (data, expected)


def test_a_world_too_large_for_the_disk_is_refused_with_its_size(scene, tmp_path, monkeypatch):
    bpy.ops.voxlume.add_terrain(width=65536)
    usage = namedtuple("usage", "free")(20 * 2**30)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(RuntimeError, match=r"needs about [56]\d\.?\d? GB, and the disk has 20 GB"):
        save_world(filepath=str(tmp_path / "huge.vxlm"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("way", ["append", "make local"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_path_is_rebased_for_a_file_in_another_folder(world, tmp_path, way, version):
    library = world.with_name("a.blend")
    if version == 1:
        shutil.copyfile(
            ROOT / "tests" / "released" / "version-1.vxlm", world.with_name("version-1.vxlm")
        )
        shutil.copyfile(ROOT / "tests" / "released" / "version-1.blend", library)
    bpy.ops.wm.open_mainfile(filepath=str(library))
    reader = next(o for o in bpy.data.objects if o.type == "MESH" and o.data.voxlume.filepath)
    name, expected = reader.name, shown(reader)
    assert reader.data.voxlume.filepath.startswith("//")
    bpy.ops.wm.read_homefile(use_empty=True)
    (folder := tmp_path / "shots" / "one").mkdir(parents=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "b.blend"))
    bring = bpy.ops.wm.append if way == "append" else bpy.ops.wm.link
    bring(directory=str(library / "Object"), filename=name)
    assert shown() == expected
    if way == "make local":
        bpy.ops.object.make_local(type="ALL")
    reopen(folder / "b.blend")
    assert (shown(), scene_warnings(), bpy.data.objects.keys()) == (expected, (), [name])
    assert bpy.data.meshes[0].voxlume.filepath.startswith(f"//../../{world.parent.name}/")


def test_blender_finds_packs_and_unpacks_world_files(world, tmp_path):
    expected = paint_then_add()
    (folder := tmp_path / "elsewhere").mkdir()
    moved = Path(shutil.move(world, folder))
    assert "Find Missing Files" in scene_warnings()[0]
    bpy.ops.file.find_missing_files(directory=str(tmp_path))
    assert (shown(), scene_warnings()) == (expected, ())
    assert bpy.context.object.data.voxlume.filepath == "//../elsewhere/w.vxlm"
    bpy.ops.file.pack_all()
    data = moved.read_bytes()
    moved.unlink()
    reopen(tmp_path / "packed.blend")
    assert (shown(), scene_warnings()) == (expected, ())
    bpy.ops.file.unpack_all(method="WRITE_ORIGINAL")
    assert (shown(), moved.read_bytes()) == (expected, data)


def test_another_path_brings_its_own_voxels_and_faces(world):
    vb.save(other := world.with_name("other.vxlm"), vb.Voxels.from_coords(block(0, 2), GREEN, 1))
    original, before = bpy.context.object, shown()
    bpy.ops.object.duplicate()
    (twin := bpy.context.object).data.voxlume.filepath = str(other)
    assert (list(shown(twin).values()), shown(original)) == ([GREEN] * 8, before)
    assert twin.dimensions[:] == (2, 2, 2)


def test_a_joined_and_scaled_object_is_saved_as_it_stands(scene, tmp_path):
    select(imported(), imported(location=(0, 2, 1)))
    bpy.ops.object.join()
    bpy.context.object.scale = 3, 3, 3
    bpy.ops.object.transform_apply()
    before = shown()
    assert not warnings_of(save_world, filepath=str(tmp_path / "a.vxlm"))
    saved = vb.load(tmp_path / "a.vxlm")
    centres = (saved.coords() + 0.5) * saved.voxel_size + saved.origin
    assert np.allclose(sorted(centres.round(4).tolist()), sorted(before), atol=1e-3)
    assert (shown(), bpy.context.object.data.voxlume.source) == (before, "FILE")


def test_parts_on_different_grids_stay_as_they_are_when_saved(scene, tmp_path):
    select(imported(), imported(location=(0, 2.1, 1)))
    bpy.ops.object.join()
    before = shown()
    (warning,) = warnings_of(save_world, filepath=str(tmp_path / "a.vxlm"))
    assert "resampled" in warning
    assert (shown(), len(vb.load(tmp_path / "a.vxlm"))) == (before, len(before))


WRITERS = {
    "save_world": ".vxlm",
    "export_vox": ".vox",
    "export_vdb": ".vdb",
    "export_minecraft": ".schem",
    "render_sprites": ".png",
}


@pytest.mark.parametrize(("name", "suffix"), WRITERS.items())
def test_the_file_browser_is_told_the_name_that_will_be_written(scene, tmp_path, name, suffix):
    """It warns of overwriting only the name that it shows."""
    b_class = bpy.types.Operator.bl_rna_get_subclass_py(f"VOXLUME_OT_{name}")
    assert getattr(bpy.ops.voxlume, name).get_rna_type().properties["check_existing"].default
    for typed, shown_name in (
        ("castle", f"castle{suffix}"),
        ("castle.2", f"castle.2{suffix}"),
        (f"castle{suffix.upper()}", f"castle{suffix.upper()}"),
        ("", ""),
    ):
        operator = SimpleNamespace(filepath=f"{tmp_path}/{typed}", suffixes=b_class.suffixes)
        assert b_class.check(operator, bpy.context) == (typed != shown_name)
        assert operator.filepath == f"{tmp_path}/{shown_name}"


@pytest.mark.parametrize("name", ["save_world", "export_vox", "export_minecraft", "render_sprites"])
def test_a_folder_without_a_name_overwrites_no_file_beside_it(scene, tmp_path, name):
    imported()
    (tmp_path / "castle").mkdir()
    (beside := tmp_path / f"castle{WRITERS[name]}").write_bytes(b"kept")
    with pytest.raises(RuntimeError, match="is a folder"):
        getattr(bpy.ops.voxlume, name)(filepath=f"{tmp_path}/castle/")
    assert beside.read_bytes() == b"kept"
