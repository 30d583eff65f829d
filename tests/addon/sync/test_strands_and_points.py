"""Geometry that is no ready mesh: hair, points, and surfaces that a material displaces."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    Nodes,
    add_box,
    add_light,
    add_mesh,
    assert_like_cycles,
    both_engines,
    material,
    node_group,
    overlap,
    report,
    voxlume_pixels,
)
from tests.support.shapes import sphere
from vox_backend.voxelizer import primitives
from voxlume.demo.kit import add_object


def shown(build):
    return material(lambda n: n("Emission", {"Color": build(n)}))


def hair_info(*outputs):
    return lambda n: n("CombineXYZ", dict(enumerate(n("HairInfo").outputs[o] for o in outputs)))


@pytest.fixture(autouse=True)
def _dark(scene):
    scene.world, scene.voxlume.voxel_size, scene.voxlume.max_bounces = None, 1 / 128, 0
    scene.cycles_curves.shape = "THICK"


def add_curves(scene, look_of_it):
    curves, random = bpy.data.hair_curves.new("Hair"), np.random.default_rng(0)
    curves.add_curves([5] * 12)
    roots = random.uniform(-2, 2, (12, 1, 3)) * (1, 1, 0) - (0, 0, 2)
    points = roots + np.cumsum(
        random.uniform((-0.4, -0.4, 0.5), (0.4, 0.4, 0.9), (12, 5, 3)), axis=1
    )
    curves.attributes["position"].data.foreach_set("vector", points.ravel())
    radii = curves.attributes.get("radius") or curves.attributes.new("radius", "FLOAT", "POINT")
    radii.data.foreach_set("value", np.tile(np.linspace(0.2, 0.1, 5), 12))
    tints = curves.attributes.new("Tint", "FLOAT_COLOR", "CURVE")
    tints.data.foreach_set("color", random.random(48))
    curves.materials.append(look_of_it)
    return add_object(scene, "Hair", curves, (0.2, 0, 0))


@pytest.mark.parametrize(
    "build",
    [
        hair_info("Intercept", "Random", "Thickness"),
        lambda n: n("Attribute", attribute_name="Tint"),
    ],
    ids=["info", "attribute"],
)
def test_hair_curves_become_voxels_with_their_attributes(scene, build):
    add_curves(scene, shown(build))
    assert_like_cycles(0.1, samples=8)


@pytest.mark.parametrize(("children", "shows_emitter"), [("NONE", True), ("INTERPOLATED", False)])
def test_particle_hair_becomes_voxels_with_the_emitters_uvs(scene, children, shows_emitter):
    bpy.ops.mesh.primitive_plane_add(size=4, location=(0, 0.3, -1), rotation=(0.2, 0, 0.3))
    emitter = bpy.context.object
    emitter.data.materials.append(shown(lambda n: (0.1, 0.1, 0.3)))
    emitter.data.materials.append(shown(lambda n: n("TexCoord").outputs["UV"]))
    settings = emitter.modifiers.new("Fur", "PARTICLE_SYSTEM").particle_system.settings
    settings.type, settings.count, settings.hair_length, settings.material = "HAIR", 12, 2.5, 2
    settings.radius_scale, settings.child_type, settings.rendered_child_count = 0.4, children, 2
    emitter.show_instancer_for_render = shows_emitter
    assert_like_cycles(0.1, samples=8)
    scene.view_layers[0].use_strand = False
    assert voxlume_pixels()[..., 0].max() < 0.11


def test_fine_hair_hides_about_as_much_as_in_cycles(scene):
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 1 / 16
    emitter = add_mesh("Head", *sphere(0.5))
    settings = emitter.modifiers.new("Fur", "PARTICLE_SYSTEM").particle_system.settings
    settings.type, settings.count, settings.hair_length = "HAIR", 2000, 2
    ours, theirs = (image[..., 3].mean() for image in both_engines(samples=8))
    assert 0.6 < ours / theirs < 1.6


def add_points(look_of_it):
    def scatter(n, geometry):
        radius = n("FunctionNodeRandomValue", {"Min": 0.2, "Max": 0.6})
        points = n("GeometryNodeMeshToPoints", {0: geometry, "Radius": radius})
        return n("GeometryNodeSetMaterial", {0: points, "Material": look_of_it})

    host = add_box(low=-1.5, high=1.5)
    host.data.attributes.new("Tint", "FLOAT_COLOR", "POINT").data.foreach_set(
        "color", np.random.default_rng(0).random(32)
    )
    host.modifiers.new("Points", "NODES").node_group = node_group(scatter)
    host.location, host.scale = (0.3, 0, 0), (1.1, 1.1, 1.1)


@pytest.mark.parametrize(
    "build",
    [
        lambda n: n("Attribute", attribute_name="Tint"),
        lambda n: n("CombineXYZ", dict(enumerate(n("PointInfo").outputs[1:]))),
        lambda n: n("VectorMath", {0: n("PointInfo")}, operation="ABSOLUTE"),
    ],
    ids=["attribute", "radius and random", "position"],
)
def test_a_point_cloud_becomes_balls_of_voxels(scene, build):
    add_points(shown(build))
    assert_like_cycles(0.07, samples=8)


def test_too_much_hair_is_left_out_by_name(scene, monkeypatch):
    add_curves(scene, shown(lambda n: (1, 1, 1)))
    monkeypatch.setattr(primitives, "TRIANGLE_LIMIT", 300)
    assert not voxlume_pixels()[..., :3].any()
    assert report().warnings == (
        '"Hair" is left out: it has 60 points of hair, and the limit is 50',
    )


@pytest.mark.parametrize(
    ("method", "space"), [("DISPLACEMENT", "OBJECT"), ("BOTH", "WORLD"), ("DISPLACEMENT", "vector")]
)
def test_true_displacement_moves_the_voxels(scene, method, space):
    scene.render.film_transparent, scene.voxlume.surface = True, "SMOOTH"
    add_light("SUN", (3, -2, 3), energy=3)
    ball = add_mesh("Ball", *sphere(1, rings=48), material(lambda n: n("BsdfDiffuse")))
    ball.scale, ball.rotation_euler, ball.location = (1.6, 1.2, 1.4), (0.3, 0.2, 1), (0.2, 0, 0.1)
    ball.data.shade_smooth()
    plain, n = voxlume_pixels(), Nodes(ball.active_material.node_tree)
    noise = n("TexNoise", {"Scale": 2.5, "Detail": 0})
    if space == "vector":
        offset = n(
            "VectorDisplacement", {"Vector": noise.outputs["Color"], "Scale": 0.6}, space="OBJECT"
        )
    else:
        offset = n("Displacement", {"Height": noise, "Midlevel": 0.2, "Scale": 1}, space=space)
    n.feed(n.tree.get_output_node("ALL").inputs["Displacement"], offset)
    ball.active_material.displacement_method = method
    ours, theirs = assert_like_cycles(0.08, samples=8)
    assert overlap(ours, theirs) > 0.96 > 0.85 > overlap(plain, theirs)


def test_hair_counts_toward_the_memory_limit_before_it_is_made(scene, monkeypatch):
    b_hair = add_curves(scene, None)
    b_hair.data.add_curves([5] * 2000)
    voxlume_pixels()
    assert report().statistics.memory_bytes > 10_000 * 6 * 100
    scene.voxlume.memory_limit_mb = 8
    monkeypatch.setattr(primitives, "_assembled", None)
    with pytest.raises(RuntimeError, match='With "Hair", hair and points need about'):
        voxlume_pixels()
