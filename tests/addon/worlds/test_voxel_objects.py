import shutil
from pathlib import Path

import bpy
import numpy as np
import pytest

import vox_backend as vb
from scripts.fixtures.measure import block_difference
from scripts.places import ROOT
from tests.support.blender import (
    add_box,
    add_light,
    diffuse,
    look,
    material,
    node_group,
    overlap,
    report,
    save_picture,
    voxlume_pixels,
)
from tests.support.worlds import block
from voxlume.demo.kit import add_object
from voxlume.render.session import session
from voxlume.worlds.properties import WORLD_VERSION

GREEN = (0, 1, 0)


def select(*objects):
    for item in bpy.context.scene.objects:
        item.select_set(item in objects)
    bpy.context.view_layer.objects.active = objects[0]


def red_cube():
    select(add_box(material=diffuse(0.8, 0.1, 0.1)))
    bpy.context.object.voxlume.solid = True
    bpy.ops.voxlume.make_voxel_object()
    return bpy.context.object


def greens():
    return int(
        (
            np.ptp(pixels := voxlume_pixels()[..., :3], axis=2) * (pixels.argmax(axis=2) == 1) > 0.3
        ).sum()
    )


def reopened(path):
    bpy.ops.wm.save_as_mainfile(filepath=str(path))
    bpy.ops.wm.open_mainfile(filepath=str(path))
    return voxlume_pixels()


def test_a_voxel_object_looks_as_its_meshes_did_and_leaves_them_hidden(scene):
    add_box("Floor", (-4, -4, -2), (4, 4, -1))
    glass = add_box("Glass", (1.5, -1, -1), (2.5, 1, 0), material(lambda n: n("BsdfGlass")))
    lamp = add_box("Lamp", (-1, -2, -1), (0, -1.5, 0), material(lambda n: n("Emission", {1: 5})))
    bpy.ops.mesh.primitive_monkey_add(location=(0.3, 0.2, 0.1), rotation=(0, 0, 0.4))
    sources = bpy.context.object, glass, lamp
    scene.voxlume.samples = 32
    before = voxlume_pixels()
    select(*sources)
    assert bpy.ops.voxlume.make_voxel_object() == {"FINISHED"}
    assert block_difference(voxlume_pixels(), before) < 0.01
    assert all(source.hide_render for source in sources)
    assert bpy.context.object.name == "Suzanne Voxels"
    assert 100 < len(bpy.context.object.data.polygons) < 40_000
    assert not report().warnings


def test_it_can_be_keyed_duplicated_and_instanced(scene):
    scene.render.film_transparent = True
    look((0, -20, 0), ortho_scale=12)
    cube = red_cube()
    one, bricks = voxlume_pixels()[..., 3].sum(), report().statistics.bricks
    for frame, x in ((1, 0), (2, -4)):
        cube.location.x = x
        cube.keyframe_insert("location", frame=frame)
    scene.frame_set(2)
    scene.collection.objects.link(twin := cube.copy())
    twin.animation_data_clear()
    twin.data, twin.location = cube.data.copy(), (4, 0, 0)

    empty = add_object(scene, "Instancer", None, (4, 0, 2.5))
    empty.instance_type, empty.instance_collection = "COLLECTION", bpy.data.collections.new("Set")
    empty.instance_collection.objects.link(cube)

    def instancing(n, _):
        info = n("GeometryNodeObjectInfo", {"Object": twin, "As Instance": True})
        return n(
            "GeometryNodeInstanceOnPoints",
            {0: n("GeometryNodePoints"), "Instance": info.outputs["Geometry"]},
        )

    add_box("Host").modifiers.new("Nodes", "NODES").node_group = node_group(instancing)
    alpha = voxlume_pixels()[..., 3]
    assert alpha.sum() == pytest.approx(4 * one, rel=0.01)
    assert alpha[32, [16, 48, 80]].tolist() == [1, 1, 1]
    assert (report().statistics.bricks, report().statistics.voxel_count) == (bricks, 16**3)


def test_dabs_are_undone_redone_and_saved(scene, tmp_path):
    red_cube()
    bpy.ops.ed.undo_push()
    plain = voxlume_pixels()
    pictures = [plain]
    for mode, shape, place in (
        ("ADD", "SPHERE", (0, 0, 1)),
        ("ERASE", "BOX", (1, -1, 1)),
        ("PAINT", "BOX", (1, 0, 0)),
    ):
        bpy.ops.voxlume.dab(location=place, mode=mode, shape=shape, radius=5, color=GREEN)
        bpy.ops.ed.undo_push()
        pictures.append(voxlume_pixels())
        assert block_difference(*pictures[-2:]) > 0.001
    save_picture(np.hstack(pictures), "pairs/dabs")
    for step, expected in (
        (bpy.ops.ed.undo, 2),
        (bpy.ops.ed.undo, 1),
        (bpy.ops.ed.redo, 2),
        (bpy.ops.ed.redo, 3),
    ):
        step()
        assert np.array_equal(voxlume_pixels(), pictures[expected])
    assert np.array_equal(reopened(tmp_path / "edited.blend"), pictures[3])
    assert sum(len(edit.data) for edit in bpy.context.object.data.voxlume.edits) == 3 * 16


def test_a_dab_lands_at_its_place_in_world_space(scene):
    cube = red_cube()
    cube.location, cube.rotation_euler, cube.scale = (5, 0, 0), (1, 2, 3), (2, -1, 1)
    bpy.context.view_layer.update()
    bpy.ops.voxlume.dab(location=(0, 0, 0), radius=2, color=GREEN)
    assert voxlume_pixels()[32, 48, :3].argmax() == 1
    with pytest.raises(RuntimeError, match="within 1,048,576 voxels"):
        bpy.ops.voxlume.dab(location=(1e9, 0, 0))
    assert len(cube.data.voxlume.edits) == 1


def test_a_mesh_is_stamped_and_carved(scene, tmp_path):
    cube, tool = red_cube(), add_box("Tool", (0, 0, 0), (2, 1, 1), diffuse(*GREEN))
    tool.hide_render = True
    counts = []
    for mode in ("ADD", "PAINT", "ERASE"):
        select(cube, tool)
        bpy.ops.voxlume.stamp(mode=mode)
        counts.append(greens())
        bpy.ops.voxlume.save_world(filepath=str(tmp_path / mode))
    assert counts[1] > counts[0] > counts[2] == 0
    assert [len(vb.load(tmp_path / f"{mode}.vxlm")) for mode in ("ADD", "ERASE")] == [
        16**3 + 8**3,
        16**3 - 8**3,
    ]


@pytest.fixture
def project(scene, tmp_path):
    """A folder with a world file that the unsaved scene has open, and an edit on that."""
    (folder := tmp_path / "Zoë 体素").mkdir()
    vb.save(folder / "World.VXLM", vb.Voxels.from_coords(block(-8, 8), (200, 30, 30), 1 / 8))
    bpy.ops.voxlume.open_world(filepath=str(folder / "World.VXLM"))
    bpy.ops.voxlume.dab(location=(0, 0, 1.5), radius=3, color=GREEN)
    return folder


def test_a_world_file_changes_only_on_save_world(project):
    original, picture = (project / "World.VXLM").read_bytes(), voxlume_pixels()
    assert np.array_equal(reopened(project / "shot.blend"), picture)
    assert (project / "World.VXLM").read_bytes() == original
    bpy.ops.voxlume.save_world()
    assert len(vb.load(project / "World.VXLM")) > 16**3
    assert not bpy.context.object.data.voxlume.edits
    assert block_difference(voxlume_pixels(), picture) < 0.002


def test_paths_survive_moving_the_project_and_saving_elsewhere(project, tmp_path):
    picture = voxlume_pixels()
    bpy.ops.wm.save_as_mainfile(filepath=str(project / "shot.blend"))
    moved = Path(shutil.move(project, tmp_path / "moved"))
    bpy.ops.wm.open_mainfile(filepath=str(moved / "shot.blend"))
    assert np.array_equal(voxlume_pixels(), picture)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "copy.blend"), copy=True)
    assert bpy.context.object.data.voxlume.filepath == "//World.VXLM"
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "copy.blend"))
    assert np.array_equal(voxlume_pixels(), picture)


def test_a_missing_file_keeps_the_object_and_its_edits(project):
    picture, green = voxlume_pixels(), greens()
    (project / "World.VXLM").rename(project / "away")
    # The edit now stands on no ground, so more of it shows.
    assert greens() == pytest.approx(green, rel=0.15)
    (warning,) = report().warnings
    assert f'"World": There is no file {project / "World.VXLM"}' in warning
    with pytest.raises(RuntimeError, match="There is no file"):
        bpy.ops.voxlume.save_world()
    reopened(project / "shot.blend")
    (project / "away").rename(project / "World.VXLM")
    assert np.array_equal(voxlume_pixels(), picture)


def test_what_cannot_be_opened_or_made_changes_nothing(scene, tmp_path):
    (tmp_path / "bad.vxlm").write_text("Not a world.")
    for operator, options, message in (
        (
            bpy.ops.voxlume.open_world,
            {"filepath": str(tmp_path / "bad.vxlm")},
            "not a Voxlume world",
        ),
        (bpy.ops.voxlume.open_world, {}, "Choose a .vxlm file"),
        (bpy.ops.voxlume.make_voxel_object, {}, "Select a mesh"),
    ):
        with pytest.raises(RuntimeError, match=message):
            operator(**options)
    assert not bpy.data.meshes


def test_voxels_of_a_newer_version_are_named_and_left_alone(scene):
    red_cube().data.voxlume.version = WORLD_VERSION + 1
    assert np.allclose(voxlume_pixels(), 1)
    assert "newer Voxlume" in report().warnings[0]


def small_terrain(scene):
    bpy.ops.voxlume.add_terrain(width=192, height=64, scale=90, voxel_size=0.04)
    add_light("SUN", (3, -1, 4), energy=2)
    scene.voxlume.max_bounces = 1
    return bpy.data.objects["Terrain"]


def test_a_terrain_follows_its_settings_with_its_stand_in(scene):
    terrain, scene.render.film_transparent = small_terrain(scene), True
    first = voxlume_pixels()
    terrain.data.voxlume.seed, terrain.data.voxlume.width = 1, 128
    second = voxlume_pixels()
    assert block_difference(first, second) > 0.2
    terrain.data.voxlume.source = "NONE"
    assert overlap(voxlume_pixels(), second) > 0.85 > overlap(first, second)


def test_snow_follows_the_timeline_and_any_frame_renders_alone(scene):
    small_terrain(scene)
    scene.frame_end = 4
    bpy.ops.voxlume.add_snow(depth=0.8)
    frames = [scene.frame_set(frame) or voxlume_pixels() for frame in range(1, 5)]
    assert (np.diff([frame.sum() for frame in frames]) > 0).all()
    session.clear()
    scene.frame_set(2)
    assert np.array_equal(voxlume_pixels(), frames[1])


@pytest.mark.parametrize("version", [1, 3])
def test_a_blend_of_an_earlier_version_opens_whole(version):
    path = ROOT / "tests" / "released" / f"version-{version}.blend"
    bpy.ops.wm.open_mainfile(filepath=str(path))
    expected = np.load(path.with_suffix(".npy"))
    assert np.isclose(voxlume_pixels(), expected, atol=0.01).all(axis=2).mean() > 0.99
    assert not report().warnings


def test_save_world_without_a_voxel_object_saves_the_scene(scene, tmp_path):
    select(box := add_box(material=diffuse(1, 0, 0)))
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "scene"))
    voxels = vb.load(tmp_path / "scene.vxlm")
    assert len(voxels) == 16**3 - 14**3
    assert (voxels.colors() == (255, 0, 0)).all()
    assert box.data.voxlume.source == "NONE"
