"""Boxes on the grid are the same geometry in both engines, so the pictures must match Cycles'."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    image_of,
    match_bounces,
    material,
    shade,
)
from tests.support.cases import slow_except


@pytest.fixture
def stage(scene):
    add_box("Floor", (-4, -4, -2), (4, 4, -1), diffuse(0.7, 0.7, 0.7))
    add_box("Wall", (-4, -3, -1), (-3, 4, 2), diffuse(0.7, 0.2, 0.1))
    scene.world.node_tree.nodes["Background"].inputs["Strength"].default_value = 0
    scene.cycles.diffuse_bounces = scene.cycles.glossy_bounces = scene.cycles.max_bounces = 8
    scene.cycles.blur_glossy = 0
    return scene


def scaled(light, scale):
    light.scale = scale


def sky_image(_):
    pixels = np.ones((32, 64, 4))
    pixels[..., :3] = np.linspace(0, 0.4, 64)[:, None] * (1, 0.8, 0.5)
    pixels[23:25, 40:42, :3] = 150, 170, 200
    image = image_of(pixels, float_buffer=True)

    def build(nodes):
        turned = nodes("Mapping", {0: nodes("TexCoord"), "Rotation": (0.1, 0, 0.4)})
        return nodes("Background", {0: nodes("TexEnvironment", {0: turned}, image=image)})

    shade(bpy.context.scene.world, build)


def many_lamps(_):
    for x, y, z, *color in np.random.default_rng(0).random((200, 6)):
        add_light(
            "POINT", (7 * x - 3, 7 * y - 3, 1.5 + z), energy=4, color=color, shadow_soft_size=0.05
        )


def glowing_box(_):
    glow = material(lambda n: n("Emission", {"Color": (1, 0.6, 0.2), "Strength": 30}))
    add_box("Glow", (1, -2, 2), (2, -1, 2.5), glow)


def tinted_by_nodes(light):
    shade(light.data, lambda n: n("Emission", {"Color": (1, 0.5, 0.2), "Strength": 2}))


HIGH = (2, -2, 4)
LIGHTS = {
    "point": lambda _: add_light("POINT", HIGH, energy=600, color=(1, 0.9, 0.7)),
    "soft point": lambda _: add_light("POINT", (1, -2, 2), energy=300, shadow_soft_size=0.8),
    "sphere": lambda _: add_light(
        "POINT", (1, -2, 2), energy=300, shadow_soft_size=0.8, use_soft_falloff=False
    ),
    "spot": lambda _: add_light(
        "SPOT", HIGH, energy=900, spot_size=1, spot_blend=0.4, shadow_soft_size=0.2
    ),
    "oval spot": lambda _: scaled(add_light("SPOT", HIGH, energy=900, spot_blend=0.2), (2, 1, 1)),
    "rectangle": lambda _: scaled(
        add_light("AREA", HIGH, energy=200, shape="RECTANGLE", size=1, size_y=2), (2, 1, 1)
    ),
    "narrow ellipse": lambda _: add_light(
        "AREA", HIGH, energy=60, shape="ELLIPSE", size=2, size_y=1, spread=1
    ),
    "mirrored area": lambda _: scaled(add_light("AREA", HIGH, energy=200), (-1, 1, 1)),
    "sun": lambda _: add_light("SUN", HIGH, energy=3, angle=0),
    "wide sun": lambda _: add_light("SUN", HIGH, energy=3, angle=0.8),
    "two suns": lambda _: [
        add_light("SUN", (x, -2, 3), energy=2, color=(x > 0, 0.5, x < 0)) for x in (3, -1)
    ],
    "light with nodes": lambda _: tinted_by_nodes(add_light("POINT", HIGH, energy=300)),
    "sky": lambda scene: shade(scene.world, lambda n: n("Background", {0: (0.5, 0.7, 1)})),
    "sky image": sky_image,
    "glowing box": glowing_box,
    "many lamps": many_lamps,
}


@pytest.mark.parametrize(
    "name", slow_except(LIGHTS, "point", "spot", "rectangle", "sun", "sky", "glowing box")
)
def test_each_kind_of_light_is_within_3_percent(stage, name):
    add_box(material=diffuse(0.1, 0.4, 0.8))
    LIGHTS[name](stage)
    assert block_difference(*both_engines(samples=48)) < 0.03


@pytest.mark.skipif(bpy.app.version < (4, 5), reason="lights have no exposure before 4.5")
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("POINT", {}),
        ("POINT", {"shadow_soft_size": 0.5}),
        ("AREA", {"size": 2}),
        ("SUN", {"angle": 0.5}),
    ],
)
def test_exposure_temperature_and_unnormalized_lights(stage, kind, size):
    add_light(
        kind,
        HIGH,
        energy=5,
        exposure=1,
        use_temperature=True,
        temperature=4000,
        normalize=False,
        **size,
    )
    assert block_difference(*both_engines(samples=16)) < 0.03


def principled(**inputs):
    values = {"Base Color": (0.9, 0.6, 0.3)} | {k.replace("_", " "): v for k, v in inputs.items()}
    return lambda n: n("BsdfPrincipled", values)


def mixed(first, second, factor=0.3):
    return lambda n: n("MixShader", {0: factor, 1: n(*first), 2: n(*second)})


RED = "BsdfDiffuse", {"Color": (0.8, 0.1, 0.1)}
SURFACES = {
    "no material": (None, 0.03),
    "plastic": (principled(Roughness=0.25), 0.03),
    "glowing": (principled(Emission_Color=(0.2, 1, 0.4), Emission_Strength=1.5), 0.03),
    "half clear": (principled(Alpha=0.5), 0.05),
    "mirror": (principled(Metallic=1, Roughness=0), 0.1),
    "rough metal": (principled(Metallic=1, Roughness=0.6), 0.1),
    "glass": (principled(Transmission_Weight=1, Roughness=0), 0.1),
    "frosted glass": (principled(Transmission_Weight=1, Roughness=0.4, IOR=1.33), 0.1),
    "glossy shader": (
        lambda n: n("BsdfAnisotropic", {"Color": (0.3, 0.6, 0.9), "Roughness": 0.3}),
        0.1,
    ),
    "glass shader": (
        lambda n: n("BsdfGlass", {"Color": (0.7, 0.9, 0.8), "IOR": 1.7, "Roughness": 0}),
        0.1,
    ),
    "diffuse and glossy": (mixed(RED, ("BsdfAnisotropic", {"Roughness": 0.2})), 0.05),
    "diffuse and emission": (mixed(RED, ("Emission", {"Color": (0, 0, 2)})), 0.03),
    "diffuse and transparent": (mixed(RED, ("BsdfTransparent",)), 0.05),
    "added emission": (
        lambda n: n("AddShader", {0: n(*RED), 1: n("Emission", {"Color": (0, 0.5, 0)})}),
        0.03,
    ),
}


@pytest.mark.parametrize("name", slow_except(SURFACES, "no material", "plastic", "mirror", "glass"))
def test_each_kind_of_surface(stage, name):
    build, tolerance = SURFACES[name]
    add_box(low=(-1.5, -1.5, -0.75), high=1.5, material=build and material(build))
    add_light("AREA", (-1, 4, 5), energy=300, size=4)
    shade(stage.world, lambda n: n("Background", {0: (0.2, 0.25, 0.3)}))
    stage.camera.data.lens = 80  # The box fills the frame, so that the floor cannot hide an error.
    assert block_difference(*both_engines(samples=96)) < tolerance


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        ("BsdfAnisotropic", {"Roughness": 1}),
        ("BsdfAnisotropic", {"Roughness": 0.6}),
        ("BsdfPrincipled", {"Roughness": 0.8, "Metallic": 1}),
        ("BsdfGlass", {"Roughness": 0, "IOR": 0.8}),
    ],
)
def test_plain_ggx_and_an_index_below_one(scene, kind, inputs):
    add_box("Ground", (-40, -40, -3), (40, 40, -2), diffuse(0.1, 0.1, 0.1))
    add_box(
        "Slab", (-4, -4, -1), (4, 4, 0), material(lambda n: n(kind, inputs, distribution="GGX"))
    )
    scene.render.resolution_x, scene.render.resolution_y, scene.voxlume.voxel_size = 48, 32, 0.5
    assert block_difference(*both_engines(samples=64)) < 0.05


@pytest.mark.parametrize("thickness", [0.5, 0])
def test_sand_under_glass_is_as_bright_as_in_cycles(scene, thickness):
    match_bounces(scene)
    add_box("Sand", (-8, -8, -2), (8, 8, -1), diffuse(0.7, 0.6, 0.4))
    glass = material(lambda n: n("BsdfGlass", {"Roughness": 0, "IOR": 1.33}))
    if thickness:
        add_box("Slab", (-8, -8, 0), (8, 8, thickness), glass)
    else:
        add_mesh("Plane", [(-8, -8, 0), (8, -8, 0), (8, 8, 0), (-8, 8, 0)], [(0, 1, 2, 3)], glass)
    scene.render.resolution_x, scene.render.resolution_y, scene.voxlume.voxel_size = 48, 32, 0.25
    assert block_difference(*both_engines(samples=64)) < 0.03
