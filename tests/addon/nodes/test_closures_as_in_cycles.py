"""Each way to scatter light, on boxes whose voxels have their very shape."""

import math

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    assert_like_cycles,
    both_engines,
    diffuse,
    look,
    match_bounces,
    material,
    shade,
    voxlume_pixels,
)
from tests.support.cases import slow_except
from voxlume.blender.versions import scaled_subsurface_methods

BLUE, RED = (0.2, 0.4, 0.8), (0.9, 0.3, 0.2)


def node(kind, inputs=None, **settings):
    return lambda n: n(kind, inputs, **settings)


def principled(**inputs):
    named = {name.replace("_", " "): value for name, value in inputs.items()}
    return node("BsdfPrincipled", {"Base Color": BLUE} | named)


def mixed(factor, first, second):
    return lambda n: n(
        "MixShader", {0: factor(n) if callable(factor) else factor, 1: first(n), 2: second(n)}
    )


def added(first, *others):
    return lambda n: n("AddShader", {0: first(n), 1: added(*others)(n)}) if others else first(n)


def light_path(name):
    return lambda n: n("LightPath").outputs[name]


def stage(scene, build):
    """The boxes fill the picture, and only they have light to give."""
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    match_bounces(scene)
    shade(scene.world, node("Background", {"Color": (0.1, 0.1, 0.1)}))
    look((3, -4.5, 2.5), (0, 0, -0.2))
    add_light("SUN", (-2, 3, 3), energy=2, angle=0.5)
    add_light("AREA", (4, -1, 2), energy=100, size=3)
    own = material(build)
    add_box("Step", (-2, -2, -2), (2, 2, -1.25), own)
    return add_box(material=own)


CLOSURES = {
    "coat": principled(Coat_Weight=1, Coat_Roughness=0.2),
    "tinted coat": principled(Coat_Weight=0.8, Coat_Tint=RED, Coat_IOR=1.8, Coat_Roughness=0.3),
    "specular tint": principled(Base_Color=(0, 0, 0), Specular_Tint=RED, IOR=2.5),
    "principled sheen": principled(Sheen_Weight=1, Sheen_Tint=RED),
    "sheen": node("BsdfSheen", {"Roughness": 0.7}, distribution="MICROFIBER"),
    "velvet": node("BsdfSheen", {"Roughness": 0.7}, distribution="ASHIKHMIN"),
    "translucent": node("BsdfTranslucent", {"Color": RED}),
    "leaf": mixed(
        0.4, node("BsdfDiffuse", {"Color": BLUE}), node("BsdfTranslucent", {"Color": RED})
    ),
    "diffuse toon": node("BsdfToon", {"Size": 0.6, "Smooth": 0.2}),
    "glossy toon": node("BsdfToon", {"Size": 0.4, "Smooth": 0.1}, component="GLOSSY"),
    **{
        f"{name} gloss of {roughness}": node(
            "BsdfAnisotropic", {"Roughness": roughness}, distribution=name
        )
        for name in ("BECKMANN", "GGX", "ASHIKHMIN_SHIRLEY", "MULTI_GGX")
        for roughness in (0.4, 1)
    },
    **{
        f"{name} glass": node("BsdfGlass", {"Roughness": 0.6}, distribution=name)
        for name in ("BECKMANN", "GGX", "MULTI_GGX")
    },
    "brushed metal": principled(Metallic=1, Anisotropic=0.9, Anisotropic_Rotation=0.1),
    **{
        f"{name} gloss with an anisotropy of {amount}": node(
            "BsdfAnisotropic", {"Roughness": 0.4, "Anisotropy": amount}, distribution=name
        )
        for name in ("BECKMANN", "GGX")
        for amount in (-0.6, 0.6)
    },
    "refraction": node("BsdfRefraction", {"Roughness": 0.4, "IOR": 1.2}),
    "glass of its parts": mixed(
        node("Fresnel", {"IOR": 1.3}),
        node("BsdfRefraction", {"Roughness": 0.3, "IOR": 1.3}),
        node("BsdfAnisotropic", {"Roughness": 0.3}),
    ),
    "glass that is partly not there": mixed(
        0.5, node("BsdfGlass", {"Roughness": 0.4}), node("BsdfTransparent", {"Color": RED})
    ),
    "glass with a rim of metal": mixed(
        node("LayerWeight"), node("BsdfGlass", {"Roughness": 0.5}), principled(Metallic=1)
    ),
    "glass thinner than air": node("BsdfGlass", {"Roughness": 0, "IOR": 0.8}),
    "two kinds of glass": mixed(
        0.5,
        node("BsdfGlass", {"Roughness": 0, "IOR": 1.05, "Color": RED}),
        node("BsdfGlass", {"Roughness": 0.5, "IOR": 2}),
    ),
    "dispersion": added(
        *(
            node("BsdfGlass", {"Roughness": 0.2, "Color": np.eye(3)[n], "IOR": 1.2 + n / 5})
            for n in range(3)
        )
    ),
    "glass and gloss added": added(
        node("BsdfGlass", {"Roughness": 0.2, "Color": (0.8,) * 3}),
        node("BsdfAnisotropic", {"Color": (0.2,) * 3}),
    ),
    "five at once": added(
        *(
            node("BsdfAnisotropic", {"Roughness": 0.15 + n / 5, "Color": np.roll(RED, n) / 3})
            for n in range(5)
        )
    ),
    "two textures": mixed(
        0.5,
        lambda n: n("BsdfDiffuse", {"Color": n("TexChecker", {"Scale": 2, "Color1": RED})}),
        lambda n: n("BsdfAnisotropic", {"Color": n("TexMagic", {"Scale": 1}), "Roughness": 0.2}),
    ),
    "a coated glow in a mix": mixed(
        0.3,
        principled(Coat_Weight=1, Coat_Tint=RED, Emission_Strength=2),
        node("BsdfAnisotropic"),
    ),
    "a bevel": lambda n: n("BsdfPrincipled", {"Normal": n("Bevel", {"Radius": 0.001})}),
    "glass that casts no shadow": mixed(
        light_path("Is Shadow Ray"), node("BsdfGlass", {"Roughness": 0}), node("BsdfTransparent")
    ),
    **{
        name: mixed(light_path(name), principled(Metallic=0.5), node("Emission", {"Color": RED}))
        for name in (
            "Is Camera Ray",
            "Is Diffuse Ray",
            "Is Glossy Ray",
            "Ray Depth",
            "Diffuse Depth",
        )
    },
    "ambient occlusion": lambda n: n(
        "Emission", {"Color": n("Gamma", {0: n("AmbientOcclusion"), 1: 1.5})}
    ),
}


def samples_for(scene, name, usual):
    """More for rough glass, and for closures that choose one kind of glass by chance."""
    if name == "dispersion":  # Each bounce triples the variance, in Cycles too.
        scene.cycles.max_bounces = scene.voxlume.max_bounces = 3
    if name.endswith("GGX glass"):  # At the usual count, noise adds a tenth to its difference.
        return 1024
    return 2048 if name in ("dispersion", "glass and gloss added", "two kinds of glass") else usual


_FALLOFF = bpy.types.ShaderNodeSubsurfaceScattering.bl_rna.properties["falloff"]
_METHODS = _FALLOFF.enum_items.keys()
SUBSURFACE = {
    "shallow": principled(Subsurface_Weight=1),
    "deep": node(
        "BsdfPrincipled",
        {"Base Color": BLUE, "Subsurface Weight": 1, "Subsurface Scale": 2},
        subsurface_method=scaled_subsurface_methods()[-1],
    ),
    "half": principled(Subsurface_Weight=0.5, Subsurface_Scale=1),
    **{
        name: node("SubsurfaceScattering", {"Color": RED, "Scale": 0.5}, falloff=name)
        for name in _METHODS
    },
}
_EVERYDAY = (
    "coat",
    "sheen",
    "leaf",
    "brushed metal",
    "BECKMANN glass",
    "glass that is partly not there",
    "Is Camera Ray",
    "ambient occlusion",
    "deep",
)


@pytest.mark.parametrize("name", slow_except(CLOSURES, *_EVERYDAY))
def test_a_closure_gives_cycles_light(scene, name):
    stage(scene, CLOSURES[name])
    assert_like_cycles(0.05, samples=samples_for(scene, name, 128))


@pytest.mark.parametrize("name", slow_except(SUBSURFACE, *_EVERYDAY))
def test_subsurface_scattering_is_near_cycles(scene, name):
    scene.voxlume.voxel_size = 1 / 32
    stage(scene, SUBSURFACE[name])
    assert_like_cycles(0.15, samples=64)


@pytest.mark.parametrize(
    "name", ["coat", "principled sheen", "BECKMANN gloss of 1", "brushed metal"]
)
def test_the_stage_would_show_a_closure_that_was_left_out(scene, name):
    scene.voxlume.samples, box = 64, stage(scene, CLOSURES[name])
    own = voxlume_pixels()
    plain = principled(Metallic="metal" in name)
    shade(box.active_material, CLOSURES["GGX gloss of 1"] if "gloss" in name else plain)
    assert block_difference(voxlume_pixels(), own) > 0.05


def test_what_is_inside_a_lamps_sphere_is_lit_from_all_round(scene):
    scene.world = None
    match_bounces(scene)
    add_box("Floor", (-4, -4, -2), (4, 4, -1)), add_box()
    add_light("POINT", (0, 0, 2), energy=500, shadow_soft_size=3.5, use_soft_falloff=False)
    assert_like_cycles(0.04, samples=64)


def test_glass_absorbs_with_its_depth(scene):
    box = stage(scene, node("BsdfGlass", {"Roughness": 0.2}, distribution="MULTI_GGX"))
    shade(scene.world, node("Background", {"Color": (1, 1, 1)}))
    tree = box.active_material.node_tree
    absorption = tree.nodes.new("ShaderNodeVolumeAbsorption")
    absorption.inputs["Color"].default_value = (*RED, 1)
    tree.links.new(absorption.outputs[0], tree.get_output_node("ALL").inputs["Volume"])
    middle = assert_like_cycles(0.05, samples=64)[0][12:20, 20:28].mean(axis=(0, 1))
    assert middle[0] > 2 * middle[2]


@pytest.mark.parametrize("surface", ["CUBES", "SMOOTH", "MESH"])
def test_a_lamp_shines_through_a_slanted_translucent_sheet(scene, surface):
    scene.world, scene.voxlume.surface, scene.voxlume.voxel_size = None, surface, 1 / 16
    corners = [
        (x, y, 0.3 * x * (surface != "CUBES")) for x, y in ((-9, -9), (9, -9), (9, 9), (-9, 9))
    ]
    add_mesh("Sheet", corners, [(0, 1, 2, 3)], material(CLOSURES["translucent"]))
    add_light("SUN", (1, 2, -3), energy=3)
    assert_like_cycles(0.05, samples=8)


@pytest.mark.parametrize(("surface", "structure"), [("CUBES", "DAG"), ("MESH", "OCTREE")])
def test_the_back_of_a_face_can_have_its_own_look(scene, surface, structure):
    scene.voxlume.surface, scene.voxlume.structure = surface, structure

    def sided(n):
        return mixed(
            lambda n: n("NewGeometry").outputs["Backfacing"],
            node("BsdfDiffuse", {"Color": BLUE}),
            node("Emission", {"Color": RED}),
        )(n)

    for x, order in ((-3, (0, 1, 2, 3)), (0.5, (3, 2, 1, 0))):
        corners = [(x, -2, 0), (x + 2.5, -2, 0), (x + 2.5, 2, 0), (x, 2, 0)]
        add_mesh("Sheet", corners, [order], material(sided))
    add_box("Beside", (-1, 2, -1), (1, 3, 0), diffuse(*RED))
    scene.voxlume.voxel_size = 1 / 32
    assert_like_cycles(0.03, samples=8)


@pytest.mark.parametrize("surface", ["CUBES", "SMOOTH", "MESH"])
@pytest.mark.parametrize("height", [3, -3])
def test_a_plane_of_glass_is_the_surface_of_water(scene, surface, height):
    """From above, the bed is refracted once. From below, the rim of the view mirrors it."""
    slope, scene.voxlume.surface = 0.2 * (surface != "CUBES"), surface
    corners = [(x, y, slope * x) for x, y in ((-9, -9), (9, -9), (9, 9), (-9, 9))]
    water = node("BsdfGlass", {"IOR": 1.33, "Roughness": 0})
    add_mesh("Water", corners, [(0, 1, 2, 3)], material(water))
    squares = material(
        lambda n: n("Emission", {"Color": n("TexChecker", {"Scale": 4, "Color1": RED})})
    )
    add_box("Bed", (-12, -12, -4.5), (12, 12, -4), squares)
    look((0, -3, height)).data.lens = 35
    assert_like_cycles(0.05, samples=16)


@pytest.mark.skipif(bpy.app.version < (4, 5), reason="an older Cycles dims grazing light more")
@pytest.mark.parametrize(("degrees", "limit"), [(15, 0.035), (30, 0.085), (45, 0.18), (55, 0.18)])
@pytest.mark.parametrize("sun", [None, (0, 0, 5), (5, 0, 2)], ids=["sky", "high sun", "low sun"])
def test_a_tilted_normal_takes_about_the_light_that_it_does_in_cycles(scene, degrees, limit, sun):
    tilt = math.radians(degrees)
    color = 0.5 + math.sin(tilt) / 2, 0.5, 0.5 + math.cos(tilt) / 2

    def build(n):
        normal = n("NormalMap", {"Color": color}, space="WORLD")
        return principled(Base_Color=(0.6, 0.6, 0.6), Normal=normal)(n)

    add_box("Floor", (-4, -4, -1), (4, 4, 0), material(build))
    scene.render.resolution_x = scene.render.resolution_y = 16
    scene.voxlume.surface = "SMOOTH"
    look((0, -2, 5), ortho_scale=1)
    if sun:
        shade(scene.world, node("Background", {"Strength": 0}))
        add_light("SUN", sun, energy=3)
    ours, theirs = (image[..., :3].mean() for image in both_engines(32))
    assert ours == pytest.approx(theirs, rel=limit)
