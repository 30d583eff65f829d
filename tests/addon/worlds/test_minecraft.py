"""Minecraft's files as voxel objects: their look, their edits, and what a .blend keeps."""

import shutil

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import render_pixels
from tests.support import minecraft_files as mc
from tests.support.blender import (
    add_box,
    add_light,
    diffuse,
    look,
    match_bounces,
    material,
    report,
    save_picture,
    voxlume_pixels,
)
from tests.support.needs import data_file
from tests.support.voxel_objects import reopen, scene_warnings, select, warnings_of

pytestmark = pytest.mark.usefixtures("scene")
ops = bpy.ops.voxlume
RED_GRASS = {"textures/block/grass_block_top.png": (255, 0, 0)}


def imported(path, **options):
    ops.import_minecraft(filepath=str(path), use_game_jar=False, **options)
    return bpy.context.object


def exported(folder, **options):
    ops.export_minecraft(filepath=str(path := folder / "out.schem"), **options)
    return mc.read(path)


@pytest.fixture
def cottage(tmp_path):
    look((9, -17, 13), (0, 0, 2))
    return imported(mc.write_schem(tmp_path / "Cottage.schem", mc.cottage()))


def darken_sky():
    bpy.context.scene.world.node_tree.nodes["Background"].inputs[1].default_value = 0


@pytest.mark.parametrize("pack", [None, "pixel-perfection.zip"])
@pytest.mark.parametrize("is_night", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_blocks_look_as_their_mesh_does_in_cycles(cottage, scene, is_night, pack):
    """Cycles finds a torch's light in its texels, so this also shows that ours is unbiased."""
    if pack:
        ops.add_resource_pack(filepath=str(data_file(f"minecraft/{pack}")))
    darken_sky() if is_night else add_light("SUN", (-3, -2, 4), energy=3)
    match_bounces(scene)
    scene.voxlume.samples, scene.cycles.samples, scene.voxlume.lighting = (
        64,
        2048 if is_night else 64,
        "PATH",
    )
    ours = voxlume_pixels()
    assert not report().warnings
    ops.to_mesh()
    scene.render.engine = "CYCLES"
    theirs = render_pixels(scene)
    save_picture(np.hstack([ours, theirs]), f"pairs/cottage_{is_night}_{bool(pack)}")
    assert block_difference(ours, theirs) < 0.03


@pytest.mark.parametrize("is_save", [False, True])
def test_torches_light_a_hall_with_little_noise_however_it_is_lit(scene, is_save, tmp_path):
    blocks = mc.filled((0, 0, 0), (24, 1, 24), "stone")
    blocks |= {(2 + 5 * x, 1, 2 + 5 * z): "torch" for x, z in np.ndindex(5, 5)}
    if is_save:
        imported(mc.write_save(tmp_path, mc.chunks_of(blocks)), center=(12, 12))
    else:
        imported(mc.write_schem(tmp_path / "a.schem", blocks))
    darken_sky()
    look((0, -9, 12))
    scene.render.resolution_percentage, images = 200, []
    for scene.voxlume.lighting, scene.voxlume.samples in (
        ("PATH", 128),
        ("AUTO", 16),
        ("CACHED", 16),
    ):
        images.append(voxlume_pixels()[..., :3])
    exact, *others = images
    for image in others:
        assert abs(image.mean() / exact.mean() - 1) < 0.03
        # Rays that had to find a flame by chance would leave most pixels black.
        assert np.median(np.abs(image / exact.clip(1e-4) - 1)) < 0.1


def test_a_schematic_stands_on_the_cursor_with_minecrafts_north_along_y(scene, tmp_path):
    blocks = mc.filled((0, 0, 0), (4, 1, 4), "white_wool")
    blocks |= {(3, 0, 0): "red_concrete", (0, 1, 3): "blue_concrete"}
    scene.cursor.location = 10, 0, 0
    b_object = imported(mc.write_schem(tmp_path / "a.schem", blocks), voxel_size=0.5)
    assert (b_object.location[:], b_object.dimensions[:]) == ((10, 0, 0), (2, 2, 1))
    look((10, 0, 9), ortho_scale=3).rotation_euler = 0, 0, 0
    image = voxlume_pixels()[..., :3]
    assert (image[56, 72].argmax(), image[8, 24].argmax()) == (0, 2)


@pytest.mark.parametrize("suffix", [".schem", ".litematic"])
def test_an_export_at_the_defaults_has_the_imported_states(suffix, tmp_path):
    imported(original := data_file("minecraft/smallhouse1.schem"), voxel_size=0.3)
    ops.export_minecraft(filepath=str(path := tmp_path / f"a{suffix}"))
    assert mc.read(path) == mc.from_corner(mc.read(original))


def test_a_save_is_exported_as_far_as_its_radius_reaches(tmp_path):
    far = {(200, 0, 0): "stone"}
    b_object = imported(mc.write_save(tmp_path, mc.chunks_of(mc.cottage() | far)))
    assert exported(tmp_path) == mc.cottage() | far
    b_object.data.voxlume.radius = 64
    assert exported(tmp_path) == mc.cottage()


def test_meshes_become_blocks_beside_imported_ones(cottage, tmp_path):
    add_box("Red", (-6, -6, 8), (-4, -5, 9), diffuse(0.3, 0.01, 0.01))
    add_box("Lamp", (0, -6, 8), (1, -5, 9), material(lambda n: n("Emission", {"Strength": 5})))
    add_box("Pane", (2, -6, 8), (3, -5, 9), material(lambda n: n("BsdfGlass")))
    added = {(0, 8, 11): "red_concrete", (1, 8, 11): "red_concrete", (6, 8, 11): "sea_lantern"}
    blocks = exported(tmp_path, block_set="CONCRETE")
    assert blocks.pop((8, 8, 11)).endswith("glass")
    assert blocks == mc.cottage() | added
    select(bpy.data.objects["Red"])
    assert len(exported(tmp_path, use_selection=True, voxel_size=0.5)) == 16


def test_a_turned_object_and_a_turned_selection_turn_their_blocks(tmp_path):
    blocks = {(0, 0, 0): "oak_stairs[facing=east]", (1, 0, 0): "oak_log[axis=x]"}
    turned = {(0, 0, 1): "oak_stairs[facing=north]", (0, 0, 0): "oak_log[axis=z]"}
    b_object = imported(mc.write_schem(tmp_path / "a.schem", blocks))
    b_object.rotation_euler.z = np.pi / 2
    assert exported(tmp_path) == turned
    b_object.rotation_euler.z = 0
    ops.select_voxels(by="ALL")
    ops.edit_selection(action="TURN", axis="Z")
    reopen(tmp_path / "a.blend")
    assert exported(tmp_path) == turned


def test_the_brush_erases_and_paints_blocks_and_leaves_the_others(cottage, tmp_path):
    ops.dab(location=(-5.5, 5.5, 0.5), radius=0, mode="ERASE")
    ops.dab(location=(5.5, 5.5, 0.5), radius=0, mode="PAINT", color=(0.9, 0.9, 0.9))
    ops.dab(location=(5.5, 5.5, 2.5), radius=0, color=(0, 0, 0))
    expected = mc.cottage() | {(11, 0, 0): "white_wool", (11, 2, 0): "black_wool"}
    del expected[0, 0, 0]
    assert exported(tmp_path, block_set="WOOL") == expected


def test_a_schematic_is_kept_in_the_blend(cottage, tmp_path):
    before = voxlume_pixels()
    (tmp_path / "Cottage.schem").unlink()
    reopen(tmp_path / "a.blend")
    ops.clear()
    assert np.array_equal(voxlume_pixels(), before)


@pytest.mark.parametrize("folder", ["project", "game"])
def test_a_save_and_a_pack_are_found_whether_or_not_they_move_with_the_project(folder, tmp_path):
    imported(mc.write_save(tmp_path / folder / "Welt ü", mc.chunks_of(mc.cottage())))
    look((6, -6, 19), (6, -6, 0))
    plain = voxlume_pixels()
    ops.add_resource_pack(filepath=str(mc.write_pack(tmp_path / folder / "p.zip", RED_GRASS)))
    before = voxlume_pixels()
    assert before[..., 1].mean() < 0.9 * plain[..., 1].mean()
    (tmp_path / "project").mkdir(exist_ok=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "project" / "a.blend"))
    shutil.move(tmp_path / "project", moved := tmp_path / "farm" / "jobs" / "7")
    bpy.ops.wm.open_mainfile(filepath=str(moved / "a.blend"))
    assert block_difference(voxlume_pixels(), before) < 1e-3
    assert not report().warnings
    select(bpy.data.objects["Welt ü"])
    ops.remove_resource_pack()
    assert block_difference(voxlume_pixels(), plain) < 1e-3


def test_a_lost_save_or_pack_is_named(tmp_path):
    imported(mc.write_save(tmp_path / "World", mc.chunks_of(mc.cottage())))
    ops.add_resource_pack(filepath=str(pack := mc.write_pack(tmp_path / "p.zip", RED_GRASS)))
    pack.unlink()
    assert "p.zip cannot be read: there is no such file" in " ".join(scene_warnings())
    shutil.rmtree(tmp_path / "World")
    assert "level.dat. Choose it again" in " ".join(scene_warnings())


def test_bad_files_add_nothing_and_unknown_blocks_are_named(cottage, tmp_path):
    (bad := tmp_path / "bad.schem").write_bytes(b"PK")
    with pytest.raises(RuntimeError, match=r"bad\.schem cannot be read"):
        imported(bad)
    with pytest.raises(RuntimeError, match="no zip or jar"):
        ops.add_resource_pack(filepath=str(bad))
    assert (len(bpy.data.meshes), len(cottage.data.voxlume.packs)) == (1, 0)
    path = str(data_file("minecraft/compost-pile.nbt"))
    (warning,) = warnings_of(ops.import_minecraft, filepath=path, use_game_jar=False)
    assert "farmersdelight:rich_soil" in warning
    ops.add_resource_pack(filepath=str(data_file("minecraft/farmers-delight.zip")))
    assert not scene_warnings()


def test_the_games_jar_is_used_where_it_is_installed(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    stone = {"textures/block/stone.png": (255, 0, 0)}
    mc.write_pack(tmp_path / ".minecraft" / "versions" / "1.21" / "1.21.jar", stone)
    ops.import_minecraft(filepath=str(mc.write_schem(tmp_path / "a.schem", {(0, 0, 0): "stone"})))
    look((0.5, -0.5, 3), (0.5, -0.5, 0))
    red, green, _, _ = voxlume_pixels()[32, 48]
    assert red > 0.5 > 10 * green


def test_a_shot_of_a_wide_save_shows_what_stands_at_the_spawn_point(scene, tmp_path):
    roof = mc.filled((-8, 90, -8), (24, 91, 24), "barrier")
    imported(mc.write_save(tmp_path, mc.chunks_of(mc.cottage() | roof | {(900, 0, 0): "stone"})))
    assert bpy.context.object.data.voxlume.centre[1] == 2
    ops.set_up_shot()
    scene.voxlume.lighting = "FLAT"
    red, green, blue, _ = voxlume_pixels().T
    assert np.mean(green > 1.3 * np.maximum(red, blue)) > 0.05


def test_torches_are_as_bright_beside_other_objects(cottage, tmp_path):
    darken_sky()
    alone = voxlume_pixels()
    add_box("Below", (0, 0, -3), (1, 1, -2), diffuse(1, 0, 0))
    imported(mc.write_schem(tmp_path / "b.schem", {(0, 0, 0): "stone"})).location.z = -5
    ops.clear()
    assert block_difference(voxlume_pixels(), alone) < 0.01
