"""Each pass, as the compositor gets it from either engine."""

import json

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
    composite,
    diffuse,
    key,
    match_bounces,
    material,
)
from tests.support.shapes import sphere
from tests.support.voxel_objects import BLUE, GREEN, RED, imported
from vox_backend.render.mattes import metadata, name_hash
from voxlume.blender.versions import compositor_tree
from voxlume.render import passes

BY_NAME = {item.film_name: item for item in (*passes.PASSES, *passes.MATTES)}
LIGHT = [name for name in BY_NAME if name.startswith(("diffuse", "glossy", "transmission"))]
EXACT = "depth position normal mist diffuse_color environment emission object_index material_index"


def show(scene, *names):
    scene.render.engine, layer = "VOXLUME", scene.view_layers[0]
    for item in map(BY_NAME.get, names):
        setattr(layer if hasattr(layer, item.toggle) else layer.cycles, item.toggle, True)
    composite(scene, BY_NAME[names[0]].name + "00" * names[0].startswith("crypto"))


def two_boxes():
    inputs = {"Base Color": (0.2, 0.4, 0.8), "Specular IOR Level": 0, "Emission Strength": 2}
    first = add_box(low=-1.5, high=1.5, material=material(lambda n: n("BsdfPrincipled", inputs)))
    second = add_box("Own", (2, -1, -1), (3, 1, 1), diffuse(0.8, 0.1, 0.1))
    first.pass_index, second.pass_index, second.voxlume.grid = 7, 3, "OBJECT"
    first.data.materials.append(diffuse(0.5, 0.5, 0.1))
    first.data.polygons.foreach_set(
        "material_index", [p.normal.z > 0.5 for p in first.data.polygons]
    )
    for index, own in enumerate(bpy.data.materials):
        own.pass_index = 4 + index
    return first, second


@pytest.mark.parametrize("name", EXACT.split())
def test_a_pass_has_cycles_pixels(scene, name):
    two_boxes()
    if name not in ("depth", "position", "object_index"):  # Those are never filtered.
        scene.render.filter_size = scene.cycles.filter_width = 0.01
    scene.world.mist_settings.start, scene.world.mist_settings.depth = 8, 4
    show(scene, name)
    ours, theirs = (image[..., :3] for image in both_engines(samples=4))
    # A voxel on an edge has the material of either side.
    assert np.isclose(ours, theirs, atol=0.01).all(axis=2).mean() > 0.985
    assert np.ptp(theirs) > 0.5


def test_ambient_occlusion_is_cycles_without_its_falloff(scene):
    two_boxes()
    scene.voxlume.ao_distance = 0
    show(scene, "ambient_occlusion")
    assert block_difference(*both_engines(samples=64)) < 0.005


def shiny_things(scene):
    match_bounces(scene)
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    floor = {"Base Color": (0.8, 0.5, 0.2), "Metallic": 0.3, "Roughness": 0.4}
    add_box("Floor", (-4, -4, -1.5), (4, 4, -1), material(lambda n: n("BsdfPrincipled", floor)))
    add_box(material=diffuse(0.2, 0.3, 0.9))
    frosted = material(lambda n: n("BsdfGlass", {"Roughness": 0.4}, distribution="MULTI_GGX"))
    add_box("Glass", (1.5, -3, -0.75), (3, -1.5, 1), frosted)
    add_light("AREA", (-3, 4, 3), energy=200, size=2)


@pytest.mark.parametrize("name", [name for name in LIGHT if name != "transmission_direct"])
def test_a_light_pass_is_cycles(scene, name):
    shiny_things(scene)
    show(scene, name, "diffuse_direct")
    assert block_difference(*both_engines(samples=128)) < (0.15 if "indirect" in name else 0.08)


@pytest.mark.parametrize("structure", ["OCTREE", "BRICKMAP"])
def test_the_light_passes_add_up_to_the_picture(scene, structure):
    shiny_things(scene)
    scene.voxlume.structure = structure
    plain = both_engines(samples=4)[0]
    show(scene, "environment", *LIGHT)
    tree = compositor_tree(scene)
    nodes, layers = Nodes(tree), next(node for node in tree.nodes if node.type == "R_LAYERS")
    kind = "ShaderNodeMixRGB" if bpy.app.version >= (5, 0) else "CompositorNodeMixRGB"
    total = layers.outputs[BY_NAME["environment"].name]
    target = total.links[0].to_socket
    for first in range(0, 9, 3):
        direct, indirect, color = (
            layers.outputs[BY_NAME[n].name] for n in LIGHT[first : first + 3]
        )
        light = nodes(kind, {0: 1, 1: direct, 2: indirect}, blend_type="ADD")
        light = nodes(kind, {0: 1, 1: light, 2: color}, blend_type="MULTIPLY")
        total = nodes(kind, {0: 1, 1: total, 2: light}, blend_type="ADD")
    nodes.feed(target, total)
    assert np.allclose(both_engines(samples=4)[0][..., :3], plain[..., :3], rtol=0.01, atol=0.003)


def test_the_shadow_catcher_pass_is_cycles(scene):
    shiny_things(scene)
    scene.objects["Floor"].is_shadow_catcher = True
    show(scene, "shadow_catcher")
    ours, theirs = both_engines(samples=64)
    assert block_difference(ours, theirs) < 0.03
    assert theirs[..., :3].min() < 0.6


def bend(ball):
    ball.shape_key_add()
    shape = ball.shape_key_add()
    for point in shape.data:
        point.co.x += point.co.z * 0.5
    for frame in (0, 2):
        shape.value = frame / 2
        shape.keyframe_insert("value", frame=frame)


MOTIONS = {
    "turning": lambda scene, ball: key(ball, "rotation_euler", (0, 0, 0), (0, 0.3, 0.6)),
    "camera": lambda scene, ball: key(scene.camera, "location", (6, -8, 5), (6.5, -8, 5.3)),
    "deforming": lambda scene, ball: bend(ball),
}


@pytest.mark.parametrize("name", MOTIONS)
def test_the_vector_pass_follows_each_point(scene, name):
    scene.voxlume.voxel_size, scene.cycles.filter_width = 1 / 32, 0.01
    MOTIONS[name](scene, add_mesh("Ball", *sphere(2)))
    show(scene, "vector")
    ours, theirs = (image[..., :3] for image in both_engines())
    is_in_both = ours.any(axis=2) & theirs.any(axis=2)
    assert is_in_both.sum() > 500
    assert np.abs(ours - theirs)[is_in_both].mean() < 0.06 * np.abs(theirs)[is_in_both].mean()


@pytest.mark.parametrize("kind", ["object", "material", "asset"])
def test_cryptomatte_picks_what_it_picks_in_cycles(scene, kind):
    _, second = two_boxes()
    second.name, second.parent = "Zoë 体素", bpy.data.objects.new("Rig", None)
    show(scene, f"cryptomatte_{kind}")
    tree = compositor_tree(scene)
    node = tree.nodes.new("CompositorNodeCryptomatteV2")
    node.scene, node.layer_name = scene, f"ViewLayer.Crypto{kind.title()}"
    node.matte_id = {
        "object": second.name,
        "material": second.active_material.name,
        "asset": "Rig",
    }[kind]
    tree.links.new(node.outputs["Matte"], tree.links[0].to_socket)
    ours, theirs = (image[..., 0] for image in both_engines(samples=16))
    assert np.abs(ours - theirs).sum() < 0.03 * theirs.sum()
    assert ((ours > 0.1) & (ours < 0.9)).sum() > 20


def test_an_exr_names_its_mattes(scene, tmp_path):
    two_boxes()
    scene.view_layers[0].use_pass_cryptomatte_object = True
    if hasattr(scene.render.image_settings, "media_type"):
        scene.render.image_settings.media_type = "MULTI_LAYER_IMAGE"
    scene.render.image_settings.file_format = "OPEN_EXR_MULTILAYER"
    scene.render.filepath = str(tmp_path / "all.exr")
    bpy.ops.render.render(write_still=True)
    stored = (tmp_path / "all.exr").read_bytes()
    assert b"ViewLayer.CryptoObject02.a" in stored
    assert f'"Own": "{name_hash("Own"):08x}"'.encode() in stored
    assert name_hash("hello") == 0x248BFA47


@pytest.mark.parametrize("name", ["Cube.181", "Würfel 体素", 'a "b"'])
def test_a_manifest_has_the_names_and_the_ids_that_the_pixels_have(scene, name):
    add_box(name)
    show(scene, "cryptomatte_object")
    ours, theirs = (image[32, 48, :1].view(np.uint32)[0] for image in both_engines())
    manifest = next(v for k, v in metadata("Layer", [name]).items() if k.endswith("manifest"))
    assert json.loads(manifest) == {name: f"{theirs:08x}"}
    assert ours == theirs
    assert "\\u" not in manifest


@pytest.mark.parametrize("name", ["cryptomatte_material", "material_index"])
def test_each_colour_of_a_voxel_object_has_its_material(scene, name):
    b_model = imported(
        {cell: (RED, GREEN, BLUE)[cell[2] // 2] for cell in np.ndindex(6, 6, 6)}, voxel_size=0.5
    )
    for index, b_material in enumerate(b_model.data.materials, start=1):
        b_material.pass_index = index
    b_model.data.materials[1].voxlume.finish = "METAL"
    show(scene, name)
    ours, theirs = (image[..., 0] for image in both_engines())
    assert len(np.unique(ours)) == 4
    assert (ours == theirs).mean() > 0.97
