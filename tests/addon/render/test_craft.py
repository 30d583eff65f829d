"""What an artist looks for in voxels: gaps, faces, letters, highlights and the right light."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    look,
    material,
    report,
    shade,
    voxlume_pixels,
)
from tests.support.needs import data_file
from tests.support.shapes import box, sphere
from vox_backend import load


@pytest.fixture
def front(scene):
    """An unlit view of 40 by 20 voxels, with four pixels to a voxel."""
    scene.render.resolution_x, scene.render.resolution_y = 160, 80
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 0.1
    scene.voxlume.lighting, scene.cycles.max_bounces = "FLAT", 0
    look((0, -10, 0), ortho_scale=4)
    return scene


def seen_cells():
    return voxlume_pixels()[2::4, 2::4]


def principled(**inputs):
    named = {name.replace("_", " "): value for name, value in inputs.items()}
    return material(lambda n: n("BsdfPrincipled", named))


def set_sky(scene, strength):
    shade(scene.world, lambda n: n("Background", {"Color": (1, 1, 1), "Strength": strength}))


@pytest.mark.parametrize("shift", [0, 0.03, 0.05, 0.08])
def test_gaps_of_one_voxel_stay_open(front, shift):
    for left in np.arange(5) * 0.6 - 1.5 + shift:
        add_box("Tile", (left, 0, -0.3), (left + 0.5, 0.2, 0.3))
    row = seen_cells()[10, :, 3] > 0.5
    assert (np.count_nonzero(row[1:] & ~row[:-1]), row.sum()) == (5, 25)


def test_a_ball_has_its_own_outline(front):
    add_mesh("Ball", *sphere(0.5, (0.03, 0, 0.01), rings=24))
    assert seen_cells()[..., 3].sum() == pytest.approx(np.pi * 5**2, rel=0.1)


def test_a_chain_of_cubes_gets_those_very_cubes(front):
    cubes = [
        box((step / 10, 0, step / 10), (step / 10 + 0.1, 0.1, step / 10 + 0.1)) for step in range(6)
    ]
    faces = np.concatenate([faces + 8 * step for step, (_, faces) in enumerate(cubes)])
    add_mesh("Antler", np.concatenate([vertices for vertices, _ in cubes]), faces)
    assert np.array_equal(seen_cells()[10:16, 20:26, 3].round(), np.eye(6))
    assert report().statistics.voxel_count == 6


def test_a_cube_of_one_voxel_stays_one_on_its_own_grid(front):
    add_box(low=-0.05, high=0.05).voxlume.grid = "OBJECT"
    voxlume_pixels()
    assert report().statistics.voxel_count == 1


def test_an_eye_just_before_a_face_shows_wherever_the_head_is(front):
    head = add_box("Head", -0.8, 0.8, diffuse(0, 1, 0))
    eye = add_box("Eye", (-0.3, -0.83, -0.3), (0.3, -0.815, 0.3), diffuse(1, 0, 0))
    with bpy.context.temp_override(active_object=head, selected_editable_objects=[head, eye]):
        bpy.ops.object.join()
    for head.location.y in np.arange(8) * 0.0125:
        assert seen_cells()[..., 0].sum() == pytest.approx(36, rel=0.05)


@pytest.mark.parametrize("extrude", [0, 0.09, 0.1])
def test_small_letters_have_flat_faces_and_about_their_own_ink(front, extrude):
    bpy.ops.object.text_add(location=(-1.7, 0, -0.4), rotation=(np.pi / 2, 0, 0))
    text = bpy.context.object.data
    text.body, text.size, text.extrude, text.offset = "oea", 1.9, extrude, 0.005
    ours, theirs = (pixels[..., 3] for pixels in both_engines(4))
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.2)
    look((0, 0, 10), ortho_scale=4)
    assert np.count_nonzero(seen_cells()[..., 3].max(axis=1) > 0.5) == (2 if extrude else 1)


def test_polished_metal_keeps_its_highlight(scene):
    set_sky(scene, 0)
    bpy.ops.mesh.primitive_uv_sphere_add(radius=1.5)
    bpy.ops.object.shade_smooth()
    bpy.context.object.data.materials.append(principled(Metallic=1, Roughness=0.3))
    add_light("POINT", (4, -3, 4), energy=1000)
    look((0, -6, 1))
    ours, theirs = (pixels[..., :3].sum() for pixels in both_engines(16))
    scene.voxlume.gloss = "FACES"
    assert voxlume_pixels()[..., :3].sum() < 0.6 * theirs
    # Steps of the staircase shade a part of each face.
    assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize("turn", [0, 0.4])
def test_a_screen_is_dark_from_behind_its_thin_back(scene, turn):
    set_sky(scene, 0)
    scene.voxlume.voxel_size = 0.05
    add_box("Back", (-2.1, 0.01, -1.6), (2.1, 0.03, 1.6), diffuse(0.05, 0.05, 0.05))
    corners = [(x, 0.035, z) for x, z in ((-2, -1.5), (-2, 1.5), (2, 1.5), (2, -1.5))]
    add_mesh("Screen", corners, [(0, 1, 2, 3)], material(lambda n: n("Emission", {1: 5})))
    for name in ("Back", "Screen"):
        scene.objects[name].rotation_euler.z = turn
    middles = []
    for side in (-1, 1):
        look((1, 8 * side, 0.5))
        middles.append(voxlume_pixels()[26:38, 42:54, 0].mean())
    assert middles == pytest.approx([0, 5], abs=0.1)


@pytest.mark.parametrize("structure", ["OCTREE", "DAG", "BRICKMAP"])
def test_wine_in_a_glass_is_red(scene, structure):
    set_sky(scene, 1)
    scene.voxlume.voxel_size, scene.voxlume.structure = 0.05, structure
    glass = {"Transmission_Weight": 1, "Roughness": 0}
    add_box("Wine", -0.92, 0.92, principled(Base_Color=(1, 0.05, 0.05), IOR=1.33, **glass))
    cup = add_box("Cup", -1, 1, principled(Base_Color=(1, 1, 1), **glass))
    cup.modifiers.new("Wall", "SOLIDIFY").thickness = 0.1
    look((0, -5, 0), ortho_scale=1)
    ours, theirs = (pixels[..., :3].mean(axis=(0, 1)) for pixels in both_engines(16))
    assert theirs[1] < 0.2
    # In Cycles, the two faces between cup and wine reflect 4% each at most.
    assert ours == pytest.approx(theirs, abs=0.08)


def test_a_lamp_is_moved_out_of_an_objects_own_larger_voxels(scene):
    set_sky(scene, 0)
    scene.voxlume.voxel_size = 0.02
    add_box("Floor", (-3, -3, -1), (3, 3, 0), diffuse(0.5, 0.5, 0.5)).voxlume.voxel_size = 0.25
    corners = [(x, y, 2.7) for x, y in ((-3, -3), (3, -3), (3, 3), (-3, 3))]
    add_mesh("Ceiling", corners, [(0, 1, 2, 3)], diffuse(0.5, 0.5, 0.5)).voxlume.voxel_size = 0.25
    add_light("POINT", (0, 0, 2.66), energy=100, shadow_soft_size=0.01)
    look((0, -2.5, 1.5), (0, 0, 0))
    ours, theirs = (pixels[..., :3].mean() for pixels in both_engines(16))
    assert ours == pytest.approx(theirs, rel=0.2)


def test_a_lamp_keeps_its_power_in_a_bulb_that_shadow_linking_leaves_out(scene):
    set_sky(scene, 0)
    add_box("Floor", (-4, -4, -1), (4, 4, 0), diffuse(0.5, 0.5, 0.5))
    lamp = add_light("POINT", (0.03, 0.03, 1.53), energy=200, shadow_soft_size=0.001)
    lamp.light_linking.blocker_collection = blockers = bpy.data.collections.new("Blockers")
    blockers.objects.link(add_mesh("Bulb", *sphere(0.06, (0.03, 0.03, 1.53))))
    blockers.collection_objects[0].light_linking.link_state = "EXCLUDE"
    look((0, -7, 4))
    ours, theirs = (pixels[..., :3].mean() for pixels in both_engines(16))
    assert ours == pytest.approx(theirs, rel=0.05)


def test_a_fox_of_three_colours_exports_with_few(scene, tmp_path):
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    scene.voxlume.voxel_size, scene.voxlume.resolution = 0, 48
    bpy.ops.voxlume.export_vox(filepath=str(path := tmp_path / "fox.vox"))
    counts = np.sort(np.unique(load(path).colors(), axis=0, return_counts=True)[1])
    assert len(counts) < 12
    assert counts[-3:].sum() > 0.99 * counts.sum()


def test_a_smooth_fox_under_direct_light_has_no_black_specks(scene):
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    look((150, -120, 80), (0, 0, 40)).data.clip_end = 1000
    settings, scene.render.filter_size = scene.voxlume, 0
    settings.voxel_size, settings.surface, settings.samples = 2, "SMOOTH", 32
    lit, plain = (voxlume_pixels()[..., :3].sum(axis=2) for settings.lighting in ("DIRECT", "FLAT"))
    assert (plain < 2.9).mean() > 0.05
    assert (lit > 0.02 * plain).all()


def test_studs_point_up_on_a_model_that_its_importer_has_turned(front):
    front.voxlume.shape = "BRICK"
    wall = add_box("Wall", -0.5, 0.5)
    wall.voxlume.grid = "OBJECT"
    upright = voxlume_pixels()
    wall.rotation_euler.x = np.pi / 2
    assert voxlume_pixels() == pytest.approx(upright, abs=1e-3)
    # Only the top row has gaps, between its studs.
    assert upright[59, :, 3].sum() < 0.8 * upright[20, :, 3].sum()


def test_a_small_lamp_under_the_ceiling_of_a_wide_room_lights_it_with_the_size_fitted(scene):
    set_sky(scene, 0)
    scene.voxlume.voxel_size = 0
    add_box("Room", (-4, -4, 0), (4, 4, 2.7), diffuse(0.5, 0.5, 0.5))
    add_light("POINT", (0.2, 0.5, 2.68), energy=200, shadow_soft_size=0.01)
    look((0, -3.8, 1.5), (0, 0, 0.3))
    ours, theirs = (pixels[..., :3].mean() for pixels in both_engines(32))
    assert ours == pytest.approx(theirs, rel=0.15)
