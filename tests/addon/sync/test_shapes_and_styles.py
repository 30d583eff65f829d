"""Shapes against the same solids as meshes in Cycles, and what each object has its own way."""

import bmesh
import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import render_pixels
from tests.addon.nodes.test_closures_as_in_cycles import (
    CLOSURES,
    node,
    principled,
    samples_for,
    stage,
)
from tests.addon.nodes.test_nodes import GRAPHS
from tests.support.blender import (
    Nodes,
    add_box,
    add_light,
    assert_like_cycles,
    assert_same,
    diffuse,
    key,
    look,
    match_bounces,
    material,
    report,
    save_picture,
    voxlume_pixels,
)
from tests.support.cases import slow_except
from tests.support.needs import data_file
from tests.support.voxel_objects import imported, select, shown
from voxlume.demo.kit import add_object

LOOKS = {
    "plastic": principled(Roughness=0.3),
    "metal": principled(Metallic=1, Roughness=0.4),
    "glass": node("BsdfGlass", {"Roughness": 0, "Color": (0.8, 0.9, 1)}),
    "glow": node("Emission", {"Strength": 3}),
    "half clear": principled(Alpha=0.5),
}


def solid(shape, side):
    b_form, b_mesh = bmesh.new(), bpy.data.meshes.new(shape)
    if shape == "SPHERE":
        bmesh.ops.create_icosphere(b_form, subdivisions=5, radius=side / 2)
    elif shape == "CYLINDER":
        bmesh.ops.create_cone(
            b_form, cap_ends=True, segments=64, radius1=side / 2, radius2=side / 2, depth=side
        )
    else:
        bmesh.ops.create_cube(b_form, size=side)
    if shape == "ROUNDED":
        bmesh.ops.bevel(
            b_form,
            geom=b_form.edges[:],
            offset=0.18 * side,
            segments=12,
            profile=0.5,
            affect="EDGES",
        )
    b_form.to_mesh(b_mesh)
    return b_mesh


def stay_meshes(scene):
    for b_object in scene.objects:
        b_object.voxlume.voxelize = False


@pytest.mark.parametrize("look", slow_except(LOOKS, "plastic"))
@pytest.mark.parametrize(
    ("shape", "gap"), [("SPHERE", 0.1), ("CYLINDER", 0.2), ("ROUNDED", 0.05), ("CUBE", 0.3)]
)
def test_shapes_are_what_cycles_makes_of_them_as_meshes(scene, shape, gap, look):
    match_bounces(scene)
    scene.cycles.transparent_max_bounces, scene.cycles.transmission_bounces = 64, 12
    scene.voxlume.samples = scene.cycles.samples = 128 if look in ("glass", "glow") else 32
    scene.voxlume.voxel_size, scene.voxlume.gap, scene.camera.data.lens = 1, gap, 70
    add_light("SUN", (3, -1, 4), energy=3, angle=0.3)
    add_box("Floor", (-5, -5, -2), (5, 5, -1), diffuse(0.5, 0.5, 0.5)).voxlume.voxelize = False
    block = add_box("Block", (-2, -1, -1), (1, 1, 1), own := material(LOOKS[look]))
    block.voxlume.shape = shape
    ours = voxlume_pixels()
    block.hide_render, scene.render.engine = True, "CYCLES"
    (b_mesh := solid(shape, 1 - gap)).materials.append(own)
    for cell in np.ndindex(3, 2, 2):
        add_object(scene, shape, b_mesh, np.add(cell, (-1.5, -0.5, -0.5)))
    save_picture(np.hstack([ours, theirs := render_pixels(scene)]), f"pairs/{shape} of {look}")
    assert block_difference(ours, theirs) < 0.03


@pytest.mark.parametrize("shape", ["SPHERE", "BRICK"])
def test_a_solid_looks_the_same_in_every_structure(scene, shape):
    add_box(material=diffuse(0.8, 0.5, 0.2)).voxlume.solid = True
    scene.voxlume.shape, scene.voxlume.gap, images = shape, 0.4, []
    for structure in ("OCTREE", "DAG", "BRICKMAP"):
        scene.voxlume.structure = structure
        images.append(voxlume_pixels())
    assert max(block_difference(images[0], other) for other in images[1:]) < 1e-3


def test_edges_darken_only_the_rim_of_each_face(square, scene):
    square.data.materials.append(diffuse(1, 1, 1))
    scene.voxlume.voxel_size, scene.voxlume.lighting, scene.voxlume.edges = 1, "FLAT", 0.75
    expected = np.ones(16)
    expected[[0, -1]] = 0.25
    assert np.allclose(voxlume_pixels()[8, :, 0], np.tile(expected, 2), atol=0.01)


@pytest.mark.parametrize("kind", ["WORLD", "OBJECT", "stored"])
def test_colour_variation_moves_with_its_object(square, scene, kind):
    square.data.materials.append(diffuse(0.4, 0.4, 0.4))
    scene.voxlume.lighting, scene.voxlume.color_variation = "FLAT", 0.5
    if kind == "stored":
        bpy.ops.voxlume.make_voxel_object()
    else:
        square.voxlume.grid = kind
    still = voxlume_pixels()[..., :3]
    assert still.mean() == pytest.approx(0.4, rel=0.05)
    assert 0.05 < still.std() < 0.12
    for moved in (bpy.context.object, scene.camera):
        moved.location, moved.rotation_euler.z = np.add(moved.location, (7.25, -3.5, 1)), np.pi / 2
    assert np.allclose(voxlume_pixels()[..., :3], still, atol=1e-3)


@pytest.mark.parametrize("name", slow_except(CLOSURES, "leaf", "glass of its parts", "coat"))
def test_a_closure_on_real_meshes_gives_cycles_light(scene, name):
    stage(scene, CLOSURES[name]).rotation_euler.z = 0.4
    stay_meshes(scene)
    assert_like_cycles(
        0.05 if "GGX glass" in name or name == "dispersion" else 0.03,
        samples=samples_for(scene, name, 256),
    )
    assert report().statistics.voxel_count == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
def test_a_node_on_a_real_mesh_gives_what_cycles_gives(square, name):
    square.voxlume.voxelize = False
    assert_same(square, GRAPHS[name], share=0.97)


def test_a_textured_glow_and_a_cut_out_light_a_room_of_real_meshes(scene):
    match_bounces(scene)
    scene.world = None
    add_box(
        "Floor",
        (-4, -4, -2),
        (4, 4, -1),
        material(lambda n: n("BsdfDiffuse", {"Color": n("TexChecker")})),
    )
    bpy.ops.mesh.primitive_monkey_add()
    bpy.context.object.data.shade_smooth()
    holes = lambda n: n("TexChecker", {"Scale": 3}).outputs[1]  # noqa: E731
    bpy.context.object.data.materials.append(
        material(lambda n: n("BsdfPrincipled", {"Alpha": holes(n), "Metallic": n("TexNoise")}))
    )
    lamp = add_box(
        "Lamp",
        material=material(lambda n: n("Emission", {"Color": n("TexMagic"), "Strength": 300})),
    )
    lamp.location, lamp.scale = (1, -2, 4), (0.5, -0.2, 0.1)
    stay_meshes(scene)
    assert_like_cycles(0.03, samples=512)


@pytest.mark.parametrize("real", ["Floor", "Box"])
@pytest.mark.parametrize("surface", ["CUBES", "MESH"])
def test_voxels_and_a_real_mesh_light_and_shadow_each_other(scene, real, surface):
    add_box("Floor", (-4, -4, -2), (4, 4, -1), material(principled(Metallic=0.5, Roughness=0.2)))
    add_box(material=diffuse(0.9, 0.1, 0.1))
    add_light("SUN", (-3, -2, 3), energy=4)
    scene.objects[real].voxlume.voxelize, scene.voxlume.surface = False, surface
    assert_like_cycles(0.03)


def test_a_keyed_size_and_reveal_render_the_same_alone_as_in_turn(scene):
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    fox = next(b for b in scene.objects if b.modifiers)
    scene.voxlume.keep_proportions = scene.voxlume.attach = False  # Joints would add voxels.
    look((300, -100, 120), (0, 0, 40)).data.clip_end = 1000
    key(fox.voxlume, "voxel_size", 8, 2)
    key(fox.voxlume, "reveal", 0.2, 1)
    images, counts = [], []
    for frame in (0, 1, 2):
        scene.frame_set(frame)
        images.append(voxlume_pixels())
        counts.append(report().statistics.voxel_count)
    assert counts[2] / counts[0] == pytest.approx(16 / 0.2, rel=0.15)
    bpy.ops.voxlume.clear()
    scene.frame_set(1)
    assert np.array_equal(voxlume_pixels(), images[1])


def test_a_voxel_object_builds_up_over_time(scene):
    imported()
    everything, scene.frame_end = shown(), 5
    bpy.ops.voxlume.add_reveal()
    for frame, count in ((1, 0), (3, 14), (5, 28)):
        scene.frame_set(frame)
        assert len(shown()) == count
        assert shown().items() <= everything.items()


def test_a_floor_in_cascades_is_revealed_as_one_thing(scene):
    floor = add_box("Floor", (-2000, -2000, -2), (2000, 2000, -1))
    add_box()
    scene.voxlume.voxel_size, scene.render.film_transparent = 0, True
    floor.voxlume.reveal, floor.voxlume.reveal_order = 0.7, "X"
    look((0, -8, 3), (0, 0, 0)).data.clip_end = 1e4
    assert voxlume_pixels()[:30, :, 3].all()
    floor.voxlume.reveal = 0.3
    assert not voxlume_pixels()[:, :12, 3].any()


def test_settings_are_copied_to_the_selection_and_an_instancer_passes_its_own_on(scene):
    first, second, third = (add_box(name) for name in "ABC")
    first.voxlume.shape, first.voxlume.voxel_size, first.voxlume.reveal = "BRICK", 0.5, 0.5
    select(first, second)
    bpy.ops.voxlume.copy_settings()
    assert [b.voxlume.shape for b in (second, third)] == ["BRICK", "SCENE"]
    first.instance_type, first.show_instancer_for_render, third.parent = "FACES", False, first
    second.hide_render = True
    counts = []
    for share in (0.5, 1):
        first.voxlume.reveal = share
        voxlume_pixels()
        counts.append(report().statistics.voxel_count)
    assert counts[0] == pytest.approx(counts[1] / 2, abs=1)
    assert counts[1] < 1000


@pytest.mark.parametrize("transmission", [0, 1])
def test_a_volume_stays_within_its_real_mesh(scene, transmission):
    match_bounces(scene)
    bpy.ops.mesh.primitive_uv_sphere_add(radius=2)
    (ball := bpy.context.object).data.materials.append(
        material(principled(Transmission_Weight=transmission, Roughness=0))
    )
    n = Nodes(ball.active_material.node_tree)
    tea = n(
        "VolumeAbsorption", {"Color": (0.9, 0.5, 0.1), "Density": 40 if not transmission else 0.5}
    )
    n.feed(n.tree.get_output_node("ALL").inputs[1], tea)
    ball.voxlume.voxelize = False
    assert_like_cycles(0.03)
