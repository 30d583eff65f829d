"""Objects' own values, ray visibility, tinted transparency and view-dependent nodes.

All boxes lie on the grid, so Cycles renders the same shapes.
"""

from functools import reduce

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    Nodes,
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    look,
    material,
    node_group,
    report,
    shade,
    voxlume_pixels,
)
from voxlume.blender.versions import ensure_node_tree
from voxlume.demo.kit import add_object
from voxlume.render.session import session

PLACES = [(x, y, 0) for x in (-2, 0, 2) for y in (-2, 0, 2)]
RED = {"Color": (0.8, 0.1, 0.1)}


@pytest.fixture
def stage(scene):
    scene.render.resolution_x, scene.render.resolution_y = 64, 48
    scene.voxlume.voxel_size, scene.cycles.blur_glossy = 1 / 16, 0
    scene.camera.data.lens = 60
    shade(scene.world, lambda n: n("Background", {0: (0.2, 0.25, 0.3)}))
    add_box("Floor", (-4, -4, -1.5), (4, 4, -1), diffuse(0.6, 0.6, 0.6))
    add_light("SUN", (-2, -1, 4), energy=2, angle=0.1)
    return scene


def assert_as_in_cycles(samples=32, limit=0.03):
    ours, theirs = both_engines(samples)
    assert not report().warnings
    assert block_difference(ours, theirs) < limit
    return ours, theirs


def glowing(output):
    return material(lambda n: n("Emission", {"Color": output(n)}))


def assert_colours_from_above(output_count=9):
    """Of the boxes at PLACES, each of which must have its own."""
    scene = bpy.context.scene
    scene.render.resolution_x = scene.render.resolution_y = 9
    scene.render.filter_size = scene.cycles.filter_width = 0.01
    scene.voxlume.max_bounces = scene.cycles.max_bounces = 0
    scene.world = None
    look((0, 0, 9), ortho_scale=6).rotation_euler = 0, 0, 0
    ours, theirs = (image[1::3, 1::3] for image in both_engines())
    assert not report().warnings
    assert np.allclose(ours, np.maximum(theirs, 0), rtol=0.02, atol=0.002)
    assert len(np.unique(theirs.reshape(9, 4).round(4), axis=0)) == output_count


def attribute(kind, name):
    return lambda n: n("Attribute", attribute_type=kind, attribute_name=name)


OBJECT_VALUES = {
    **{
        name: lambda n, name=name: n("ObjectInfo").outputs[name]
        for name in ("Color", "Alpha", "Object Index", "Random")
    },
    "Location": lambda n: n("VectorMath", {0: n("ObjectInfo"), 1: (3, 3, 1)}),
    "custom number": attribute("OBJECT", "age"),
    "custom colour": attribute("INSTANCER", "shade"),
    "a property of Blender's": attribute("OBJECT", "color"),
    "noise moved by Random": lambda n: n(
        "TexNoise",
        {
            0: n(
                "VectorMath",
                {0: n("TexCoord").outputs["Normal"], 1: n("ObjectInfo").outputs["Random"]},
            )
        },
    ),
}


@pytest.mark.parametrize("grid", ["WORLD", "OBJECT"])
@pytest.mark.parametrize("name", OBJECT_VALUES)
def test_objects_that_share_a_mesh_have_their_own_values(scene, name, grid):
    first = add_box("Zoë 体素", -0.5, 0.5, glowing(OBJECT_VALUES[name]))
    for index, place in enumerate(PLACES):
        box = add_object(scene, "Zoë", first.data) if index else first
        box.location, box.pass_index, box.voxlume.grid = place, index, grid
        box.color = index / 9, 0.5, 1 - index / 9, 0.1 + index / 10
        box["age"], box["shade"] = index, [0.2, index / 9, 0.7]
    assert_colours_from_above()


def test_material_index_and_view_layer_attributes(scene):
    def build(n):
        index = n("ObjectInfo").outputs["Material Index"]
        return n("CombineXYZ", {0: index, 1: attribute("VIEW_LAYER", "mood")(n).outputs[2]})

    scene["mood"] = 0.25
    add_box(low=(-3, -3, 0), high=(3, 3, 1), material=glowing(build)).active_material.pass_index = 3
    assert_colours_from_above(output_count=1)


def scatter_boxes(b_material, has_ids=False, is_nested=False):
    def build(n, points):
        if has_ids:
            ids = n(
                "Math", {0: n("GeometryNodeInputIndex"), 1: -7, 2: 99}, operation="MULTIPLY_ADD"
            )
            points = n("GeometryNodeSetID", {0: points, "ID": ids})
        cube = n("GeometryNodeSetMaterial", {0: n("GeometryNodeMeshCube"), "Material": b_material})
        boxes = n("GeometryNodeInstanceOnPoints", {0: points, "Instance": cube})
        return n("GeometryNodeGeometryToInstance", {0: boxes}) if is_nested else boxes

    points = add_mesh("Points", PLACES, [])
    colors = points.data.attributes.new("tint", "FLOAT_COLOR", "POINT")
    colors.data.foreach_set("color", np.random.default_rng(0).random(36))
    points.modifiers.new("Scatter", "NODES").node_group = node_group(build)
    return points


@pytest.mark.parametrize("grid", ["WORLD", "OBJECT"])
def test_each_instance_has_its_own_random_number(scene, grid):
    scatter_boxes(glowing(OBJECT_VALUES["Random"])).voxlume.grid = grid
    assert_colours_from_above()


@pytest.mark.parametrize("grid", ["WORLD", "OBJECT"])
@pytest.mark.parametrize("options", [{}, {"has_ids": True}, {"is_nested": True}], ids=str)
def test_instances_show_their_attributes(scene, grid, options):
    scatter_boxes(glowing(attribute("INSTANCER", "tint")), **options).voxlume.grid = grid
    if bpy.app.version >= (4, 5):
        assert_colours_from_above()
    else:
        voxlume_pixels()
        assert 'the instance attribute "tint"' in report().warnings[0]


def test_instances_that_share_their_voxels_light_the_floor_in_their_own_colours(stage):
    def build(n):
        color = n("CombineColor", {0: OBJECT_VALUES["Random"](n), 1: 1, 2: 3}, mode="HSV")
        return n("Emission", {"Color": color})

    scatter_boxes(material(build)).voxlume.grid = "OBJECT"
    assert_as_in_cycles()


@pytest.mark.parametrize("ray", ["camera", "diffuse", "glossy", "shadow"])
def test_an_object_is_hidden_from_one_type_of_ray(stage, ray):
    """It reaches into its neighbour, and stands before a mirror."""
    ghost = add_box("Ghost", (-1, -1.5, -0.5), (1, 0.5, 1.5), diffuse(0.9, 0.1, 0.1))
    add_box("Neighbour", (0.5, -1, -1), (2, 1, 0.5), diffuse(0.1, 0.3, 0.8))
    mirror = material(lambda n: n("BsdfAnisotropic", {"Roughness": 0}))
    add_box("Mirror", (-3, -4, -1), (-2.5, 4, 3), mirror)
    shown = voxlume_pixels()
    setattr(ghost, f"visible_{ray}", False)
    ours, _ = assert_as_in_cycles()
    assert block_difference(ours, shown) > 0.03


@pytest.mark.parametrize(
    "options", [{}, {"structure": "DAG"}, {"structure": "BRICKMAP"}, {"surface": "MESH"}], ids=str
)
@pytest.mark.parametrize("grid", ["WORLD", "OBJECT"])
def test_a_hidden_object_casts_its_shadow_and_cuts_no_hole(stage, options, grid):
    for name, value in options.items():
        setattr(stage.voxlume, name, value)
    stage.voxlume.lighting, stage.voxlume.voxel_size = "FLAT", 1 / 4
    add_box("Wall", (-1, -1, -1), (1, 1, 1), diffuse(0.1, 0.3, 0.8))
    alone = voxlume_pixels()
    ghost = add_box("Ghost", (-0.5, -2, -1), (1, 0, 1), diffuse(0.9, 0.1, 0.1))
    ghost.visible_camera, ghost.voxlume.grid = False, grid
    assert np.array_equal(voxlume_pixels(), alone)
    stage.voxlume.lighting = "PATH"
    shadowed = voxlume_pixels()
    ghost.hide_render = True
    assert shadowed[..., :3].mean() < 0.97 * voxlume_pixels()[..., :3].mean()


def test_a_glowing_box_that_the_camera_cannot_see_gives_light(stage):
    lamp = add_box("Lamp", 0, 0.5, material(lambda n: n("Emission", {"Strength": 30})))
    lamp.visible_camera = False
    assert_as_in_cycles()


def test_a_voxel_object_can_be_hidden_from_the_camera(stage):
    empty = voxlume_pixels()
    bpy.context.view_layer.objects.active = (box := add_box(material=diffuse(1, 0, 0)))
    box.select_set(True)
    bpy.ops.voxlume.make_voxel_object()
    bpy.context.object.visible_camera = False
    assert voxlume_pixels()[..., 1].mean() < 0.97 * empty[..., 1].mean()
    stage.voxlume.lighting = "FLAT"
    assert np.ptp(voxlume_pixels()[..., :3], axis=2).max() < 0.2, "nothing is red"


def mixed(factor, first, second):
    return lambda n: n("MixShader", {0: factor(n), 1: n(*first), 2: n(*second)})


def facing(blend):
    return lambda n: n("LayerWeight", {"Blend": blend}).outputs["Facing"]


GLOSS, PINK = ("BsdfAnisotropic", {"Roughness": 0.15}), ("BsdfTransparent", {0: (1, 0.3, 0.4)})
SURFACES = {
    "tinted": lambda n: n(*PINK),
    "tinted and diffuse": mixed(lambda n: 0.4, PINK, ("BsdfDiffuse", {0: (0.1, 0.8, 0.2)})),
    "added to emission": lambda n: n(
        "AddShader", {0: n("BsdfTransparent"), 1: n("Emission", {0: (0, 0.2, 0.3)})}
    ),
    "fresnel gloss": mixed(lambda n: n("Fresnel", {"IOR": 3}), ("BsdfDiffuse", RED), GLOSS),
    "facing holes": mixed(facing(0.4), PINK, ("BsdfDiffuse", RED)),
    "facing glow": mixed(facing(0.7), ("BsdfDiffuse", RED), ("Emission", {0: (0, 2, 4)})),
    "two glosses": mixed(
        lambda n: 0.5, GLOSS, ("BsdfPrincipled", {"Base Color": (0, 0.4, 1), "Roughness": 0.7})
    ),
}


@pytest.mark.parametrize("name", SURFACES)
def test_a_surface_and_its_shadow_are_as_in_cycles(stage, name):
    stage.voxlume.voxel_size, stage.camera.data.lens = 1 / 32, 80
    add_box(low=(-1, -1, -0.5), high=1.5, material=material(SURFACES[name]))
    assert_as_in_cycles(samples=48)


@pytest.mark.parametrize("surface", ["CUBES", "MESH"])
def test_a_tinted_pane_on_a_transparent_film(scene, surface):
    scene.render.film_transparent, scene.voxlume.surface = True, surface
    add_box(low=(-9, -9, 0), high=(9, 9, 0.01), material=material(lambda n: n(*PINK)))
    look((0, 0, 5), ortho_scale=2)
    crossed = np.array(PINK[1][0]) ** (2 if surface == "MESH" else 1)  # One voxel is one surface.
    assert np.allclose(voxlume_pixels(), (0, 0, 0, 1 - crossed.mean()), atol=1e-4)


VIEW_NODES = {
    "fresnel": lambda n: n("Fresnel", {"IOR": 2.5}),
    "thin fresnel": lambda n: n("Fresnel", {"IOR": 0.8}),
    "fresnel of a texture": lambda n: n(
        "Fresnel", {"IOR": n("Math", {0: n("TexGradient"), 1: 1.5})}
    ),
    "fresnel of a normal": lambda n: n("Fresnel", {"Normal": n("CombineXYZ", {2: 1})}),
    "layer fresnel": lambda n: n("LayerWeight", {"Blend": 0.7}),
    "facing": facing(0.5),
    "sharp facing": facing(0.2),
    "wide facing": facing(0.8),
    "incoming": lambda n: n(
        "VectorMath", {0: n("NewGeometry").outputs["Incoming"]}, operation="ABSOLUTE"
    ),
}


@pytest.mark.parametrize("name", VIEW_NODES)
def test_a_node_follows_the_view(scene, name):
    scene.world, scene.voxlume.voxel_size = None, 1 / 32
    look((2, -3, 1.8)).data.lens = 28
    add_box(material=glowing(VIEW_NODES[name]))
    assert_as_in_cycles(samples=8)


def test_a_glowing_box_without_a_shadow_gives_the_same_light(stage):
    """Its far faces must not shine through it."""
    lamp = add_box("Lamp", 0, 0.5, material(lambda n: n("Emission", {"Strength": 30})))
    stage.objects["Sun"].hide_render, stage.voxlume.samples = True, 16
    with_shadow = voxlume_pixels()
    lamp.visible_shadow = False
    assert block_difference(voxlume_pixels(), with_shadow) < 0.01


@pytest.mark.parametrize("name", ["", 'a"b\\c', "data", "matrix_world", "name", "体素", "a" * 200])
def test_an_attribute_that_is_no_number_is_black(scene, name):
    add_box(low=(-3, -3, 0), high=(3, 3, 1), material=glowing(attribute("OBJECT", name)))
    scene.world = None
    assert not voxlume_pixels()[..., :3].any()
    assert not report().warnings


def test_a_rim_of_light_on_a_texture_needs_few_rows(scene):
    def build(n):
        share = n("Math", {0: n("TexNoise"), 1: facing(0.5)(n)}, operation="MULTIPLY")
        return n("ValToRGB", {0: share})

    scene.world, scene.voxlume.voxel_size = None, 1 / 64
    add_box(material=glowing(build))
    assert_as_in_cycles(samples=8)
    assert len(session.renderer.idle_builder.pool.materials) < report().statistics.voxel_count / 20


def test_a_volume_reads_its_objects_colour(scene):
    def build(n):
        return n("Emission", {"Color": n("ObjectInfo").outputs["Color"]})

    b_material = bpy.data.materials.new("Fog")
    nodes = Nodes(ensure_node_tree(b_material))
    b_output = nodes.tree.get_output_node("ALL")
    nodes.tree.links.remove(b_output.inputs[0].links[0])
    nodes.feed(b_output.inputs["Volume"], build(nodes))
    first = add_box("Fog", -0.5, 0.5, b_material)
    for index, place in enumerate(PLACES):
        box = add_object(scene, "Fog", first.data) if index else first
        box.location, box.color = place, (0.1 + index / 9, 0.5, 0.2, 1)
    scene.world = None
    look((0, 0, 9), ortho_scale=6).rotation_euler = 0, 0, 0
    ours, theirs = both_engines(samples=16)
    assert block_difference(ours, theirs) < 0.05


@pytest.mark.parametrize("name", ["tinted", "tinted and diffuse"])
@pytest.mark.parametrize("high", [(1.5, 1.5, 1.5), (1.5, 1.5, 0)], ids=["box", "pane"])
def test_coarse_voxels_tint_as_often_as_the_mesh(stage, name, high):
    """The pane is two voxels thick."""
    stage.voxlume.voxel_size, stage.camera.data.lens = 1 / 4, 80
    add_box(low=(-1.5, -1.5, -0.5), high=high, material=material(SURFACES[name]))
    assert_as_in_cycles(samples=48)


@pytest.mark.parametrize("side", [1, -1])
def test_a_sheet_tints_once_from_either_side(scene, side):
    bpy.ops.mesh.primitive_plane_add(size=20, rotation=(0.3, 0.2, 0))
    bpy.context.object.data.materials.append(material(lambda n: n(*PINK)))
    look((0, 0, 5 * side), ortho_scale=2)
    assert np.allclose(voxlume_pixels()[..., :3], PINK[1][0], atol=1e-4)


def test_a_normal_that_follows_the_view_is_listed(scene):
    incoming = VIEW_NODES["incoming"]
    add_box(material=material(lambda n: n("BsdfDiffuse", {"Normal": incoming(n)})))
    voxlume_pixels()
    assert "depends on the view is not supported" in report().warnings[0]


def test_nodes_that_need_too_many_numbers_at_once_are_listed(scene):
    def build(n):
        # Every colour is needed on the way out and again on the way back.
        layers = [
            [n("VectorMath", {0: n("TexCoord"), 1: [i + j / 9 + 1] * 3}) for i in range(10)]
            for j in range(10)
        ]

        def total(nodes, operation):
            return reduce(lambda a, b: n("VectorMath", {0: a, 1: b}, operation=operation), nodes)

        ends = [
            total([total(row, kind) for row in layers], kind) for kind in ("MINIMUM", "MAXIMUM")
        ]
        return total(ends, "ADD")

    add_box(material=glowing(build))
    assert voxlume_pixels()[32, 48, :3].min() > 0.5
    assert "more than 256 numbers at once, so its plain colour is used" in report().warnings[0]


def voxel_box(b_material):
    bpy.context.view_layer.objects.active = (box := add_box(material=diffuse(0.8, 0.4, 0.1)))
    box.select_set(True)
    bpy.ops.voxlume.make_voxel_object()
    bpy.context.object.data.materials[0] = b_material
    return bpy.context.object


def own_colour_times_the_objects(n):
    inputs = {0: n("VertexColor"), 1: n("ObjectInfo").outputs["Color"]}
    return n("BsdfDiffuse", {"Color": n("VectorMath", inputs, operation="MULTIPLY")})


@pytest.mark.parametrize(
    "build", [SURFACES["fresnel gloss"], SURFACES["two glosses"], own_colour_times_the_objects]
)
def test_a_voxel_object_takes_a_material_that_runs_at_the_hit(stage, build):
    """Cycles renders its stand-in."""
    first = voxel_box(material(build))
    first.color, first.location.x = (0.2, 1, 1, 1), -1.25
    add_object(stage, "Twin", first.data, (1.25, 0, 0)).color = 1, 0.2, 1, 1
    assert_as_in_cycles()


def test_a_voxel_object_follows_a_change_that_only_its_program_sees(scene):
    b_material = glowing(VIEW_NODES["facing"])
    voxel_box(b_material)
    for blend in (0.3, 0.8):
        b_material.node_tree.nodes["Layer Weight"].inputs["Blend"].default_value = blend
        assert_as_in_cycles(samples=8)
