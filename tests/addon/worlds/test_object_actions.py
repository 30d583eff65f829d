"""What a user can do to a mesh object acts on a voxel object's voxels, or is reported."""

import bpy
import numpy as np
import pytest
from mathutils import Matrix

import voxlume
from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    diffuse,
    report,
    voxlume_pixels,
)
from tests.support.voxel_objects import (
    BLUE,
    GREEN,
    HOOK,
    RED,
    editing,
    enclosed_volume,
    imported,
    moved,
    reopen,
    scene_warnings,
    select,
    shown,
    warnings_of,
)

pytestmark = pytest.mark.usefixtures("scene")
ops = bpy.ops.object
PAIR = {(x, y, z): RED if x < 3 else GREEN for x, y, z in np.ndindex(8, 3, 3) if x not in (3, 4)}
APPLYING = {
    "scale": lambda: ops.transform_apply(location=False, rotation=False),
    "rotation": lambda: ops.transform_apply(location=False, scale=False),
    "all": lambda: ops.transform_apply(),
    "to deltas": lambda: ops.transforms_to_deltas(),
    "origin to cursor": lambda: ops.origin_set(type="ORIGIN_CURSOR"),
    "origin to volume": lambda: ops.origin_set(type="ORIGIN_CENTER_OF_VOLUME"),
    "geometry to mesh": lambda: ops.convert(target="MESH"),
}


def askew(b_object):
    b_object.location, b_object.rotation_euler = (0.5, -0.3, 0.2), (0.3, 0.5, 0.7)
    b_object.scale = 2, -2, 2
    bpy.context.view_layer.update()
    return b_object


@pytest.mark.parametrize("action", APPLYING)
def test_applying_leaves_the_picture_and_the_brush_as_they_were(tmp_path, action):
    hook = askew(imported())
    before, picture = shown(), voxlume_pixels()
    APPLYING[action]()
    assert block_difference(voxlume_pixels(), picture) < 0.002
    assert shown() == before
    place = next(centre for centre, color in before.items() if color == GREEN)
    bpy.ops.voxlume.dab(location=place, mode="PAINT", radius=0, color=(0, 0, 1))
    assert enclosed_volume(hook) == pytest.approx(len(HOOK) * 0.5**3, rel=1e-4)
    reopen(tmp_path / "a.blend")
    assert shown() == before | {place: BLUE}
    assert not scene_warnings()


def test_scale_is_applied_to_a_terrain_that_can_still_be_changed():
    bpy.ops.voxlume.add_terrain(width=64, height=32, scale=40, voxel_size=0.05)
    terrain = askew(bpy.context.object)
    terrain.data.voxlume.seed = 2
    expected, terrain.data.voxlume.seed = voxlume_pixels(), 1
    ops.transform_apply()
    terrain.data.voxlume.seed = 2
    assert block_difference(voxlume_pixels(), expected) < 0.002


@pytest.mark.parametrize("is_aligned", [True, False])
def test_a_join_keeps_both_through_saving_and_painting(tmp_path, is_aligned):
    first, second = imported(), imported(PAIR, "Pair", (0, 2, 0))
    select(first, second if is_aligned else askew(second))
    second.location.z += 3
    before, picture = shown(), voxlume_pixels()
    ops.join()
    assert block_difference(voxlume_pixels(), picture) < 0.002
    reopen(tmp_path / "a.blend")
    assert (shown(), len(bpy.data.meshes)) == (before, 1)
    for color in (GREEN, RED):
        place = max((c for c in before if before[c] == color), key=lambda centre: centre[2])
        bpy.ops.voxlume.dab(location=place, mode="ERASE", radius=0)
        del before[place]
    assert shown() == before
    assert not scene_warnings()


def test_a_duplicate_is_edited_alone_and_joined_again():
    hook, before = imported(), shown()
    ops.duplicate()
    (twin := bpy.context.object).location.y = 2
    bpy.ops.voxlume.dab(location=(0, 2, 0), mode="PAINT", radius=20, color=(0, 0, 1))
    expected = before | dict.fromkeys(moved(before, Matrix.Translation((0, 2, 0))), BLUE)
    assert shown() == expected
    select(hook, twin)
    ops.join()
    assert shown() == expected


def test_linked_duplicates_are_joined_into_two_that_are_edited_apart():
    hook = imported()
    ops.duplicate(linked=True)
    (twin := bpy.context.object).location.y = 2.1
    select(hook, twin)
    before = shown()
    ops.join()
    bpy.ops.voxlume.dab(location=(place := max(before)), mode="ERASE", radius=0)
    assert shown().keys() == before.keys() - {place}


@pytest.mark.parametrize("is_mesh_active", [True, False])
def test_an_ordinary_mesh_is_joined_and_separated(tmp_path, is_mesh_active):
    hook, box = imported(), add_box("Box", (-1, 1, 0), (0, 2, 1), diffuse(0.9, 0.6, 0.1))
    box.data.uv_layers.new(name="Kept")
    before, picture = shown(), voxlume_pixels()
    select(*[hook, box][:: -1 if is_mesh_active else 1])
    ops.join()
    reopen(tmp_path / "a.blend")
    assert block_difference(voxlume_pixels(), picture) < 0.002
    bpy.ops.voxlume.dab(location=(place := max(before)), mode="ERASE", radius=0)
    del before[place]
    both = bpy.context.object
    assert "Kept" in both.data.uv_layers
    assert enclosed_volume(both) == pytest.approx(1 + len(before) * 0.25**3)
    with editing(both, lambda face: face.center.y > 0.9):
        bpy.ops.mesh.separate(type="SELECTED")
    assert (shown(both), shown()) == (before, before)
    sources = {item.data.voxlume.source for item in bpy.data.objects if item.type == "MESH"}
    assert sources == {"NONE", "PACKED"}
    assert not scene_warnings()


@pytest.mark.parametrize("kind", ["LOOSE", "MATERIAL", "SELECTED"])
def test_separating_shares_the_voxels_out(tmp_path, kind):
    pair, before = imported(PAIR, "Pair"), shown()
    with editing(pair, lambda face: face.center.x > 0):
        bpy.ops.mesh.separate(type=kind)
    reopen(tmp_path / "a.blend")
    halves = [item for item in bpy.data.objects if item.type == "MESH"]
    assert sorted({*shown(half).values()} == {RED} for half in halves) == [False, True]
    assert shown() == before
    select(halves[1])
    bpy.ops.voxlume.update_stand_in()
    assert shown() == before
    assert enclosed_volume(halves[1]) == pytest.approx(27 * 0.25**3)
    assert not scene_warnings()


def test_any_faces_are_separated_without_losing_or_doubling_a_voxel():
    hook, before = imported(), shown()
    with editing(hook, lambda face: face.index % 3 == 0):
        bpy.ops.mesh.separate(type="SELECTED")
    assert 0 < len(shown(hook)) < len(before)
    assert shown() == before


def test_the_voxels_follow_all_faces_in_edit_mode():
    hook, before = imported(), shown()
    with editing(hook):
        bpy.ops.transform.translate(value=(1, 0, 0))
        assert shown() == moved(before, Matrix.Translation((1, 0, 0)))
        bpy.ops.mesh.subdivide()
        bpy.ops.mesh.quads_convert_to_tris()
        bpy.ops.mesh.remove_doubles()
        bpy.ops.mesh.duplicate()
        bpy.ops.transform.translate(value=(-1, 0, 2))
    places = ((1, 0, 0), (0, 0, 2))
    assert shown() == {
        c: v for p in places for c, v in moved(before, Matrix.Translation(p)).items()
    }
    assert not scene_warnings()


def test_a_loose_part_is_moved_alone_in_edit_mode():
    pair, before = imported(PAIR, "Pair"), shown()
    with editing(pair, lambda face: face.center.x > 0):
        bpy.ops.transform.translate(value=(0, 0, 0.3))
    expected = {(x, y, round(z + 0.3 * (x > 0), 3)): color for (x, y, z), color in before.items()}
    assert (shown(), scene_warnings()) == (expected, ())


def _pull_a_face(b_object):
    with editing(b_object, lambda face: face.index == 0):
        bpy.ops.transform.translate(value=(0.1, 0.3, 0.2))


def _paint_a_corner(b_object):
    b_object.data.color_attributes[0].data[0].color = 1, 1, 1, 1


def _remesh(b_object):
    b_object.modifiers.new("Remesh", "REMESH")
    ops.modifier_apply(modifier="Remesh")


@pytest.mark.parametrize("change", [_pull_a_face, _paint_a_corner, _remesh])
def test_what_voxels_cannot_follow_is_reported_and_can_be_put_right(change):
    hook = imported()
    before = shown()
    change(hook)
    voxlume_pixels()
    (warning,) = report().warnings
    assert warning.startswith('"Hook": its faces were')
    is_painted = change is _paint_a_corner
    assert ("To Mesh" if is_painted else "Make Voxel Object") in warning
    assert shown() == (before if is_painted else {})  # The new shape is voxelized as a mesh.
    bpy.ops.voxlume.update_stand_in()
    assert (shown(), scene_warnings()) == (before, ())
    assert enclosed_volume(hook) == pytest.approx(len(HOOK) * 0.25**3)


def test_a_reshaped_object_still_follows_its_applied_scale():
    hook, before = askew(imported()), shown()
    _pull_a_face(hook)
    ops.transform_apply()
    (warning,) = warnings_of(bpy.ops.voxlume.dab, location=(9, 9, 9), mode="ERASE")
    assert "made anew" in warning
    assert (shown(), scene_warnings()) == (before, ())


def test_deleting_all_faces_hides_the_voxels_until_they_are_asked_for():
    hook, before = imported(), shown()
    with editing(hook):
        bpy.ops.mesh.delete()
    assert not shown()
    assert "Refresh Solid View" in scene_warnings()[0]
    bpy.ops.voxlume.update_stand_in()
    assert shown() == before


def test_an_object_that_is_erased_whole_can_be_filled_again():
    askew(imported())
    ops.transform_apply()
    place = next(iter(shown()))
    bpy.ops.voxlume.dab(location=place, mode="ERASE", radius=20)
    assert (shown(), scene_warnings()) == ({}, ())
    bpy.ops.voxlume.dab(location=place, radius=0, color=(0, 1, 0))
    assert shown() == {place: GREEN}


def test_what_is_done_without_the_add_on_holds(tmp_path):
    askew(imported())
    before = shown()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    voxlume.unregister()
    try:
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "a.blend"))
        ops.transform_apply()
        reopen(tmp_path / "a.blend")
    finally:
        voxlume.register()
    assert shown() == before


def test_shape_keys_are_not_dropped_by_a_stroke():
    hook = imported()
    hook.shape_key_add()
    with pytest.raises(RuntimeError, match="has shape keys"):
        bpy.ops.voxlume.dab()
    assert not hook.data.voxlume.edits


def test_linked_voxels_show_and_are_edited_once_they_are_local(tmp_path):
    imported()
    before = shown()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "library.blend"))
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.wm.link(directory=str(tmp_path / "library.blend/Object"), filename="Hook")
    select(bpy.data.objects["Hook"])
    for step in (
        lambda: None,
        lambda: bpy.context.object.data.override_create(remap_local_usages=True),
    ):
        step()
        assert shown() == before
        with pytest.raises(RuntimeError, match="Make Local"):
            bpy.ops.voxlume.dab()
        with pytest.raises(RuntimeError, match="Make Local"):
            bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
        if bpy.context.object.library:
            bpy.context.object.make_local()
    bpy.context.object.data.make_local()
    bpy.ops.voxlume.dab(mode="PAINT", radius=30, color=(0, 1, 0))
    assert shown() == dict.fromkeys(before, GREEN)
