"""What hides, masks and links objects and lights, beside Cycles."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    assert_like_cycles,
    diffuse,
    material,
    report,
    shade,
    voxlume_pixels,
)


@pytest.fixture
def still_life(scene):
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    shade(scene.world, lambda n: n("Background", {"Color": (0.1, 0.15, 0.2)}))
    shiny = {"Metallic": 0.5, "Roughness": 0.3}
    add_box("Floor", (-4, -4, -1.5), (4, 4, -1), material(lambda n: n("BsdfPrincipled", shiny)))
    add_box("Red", material=diffuse(0.8, 0.1, 0.1))
    add_box("Green", (1.5, -2, -1), (2.5, -1, 0), diffuse(0.1, 0.8, 0.1))
    add_light("AREA", (-3, 4, 3), energy=200, size=2)
    add_light("SUN", (3, 1, 4), energy=2, angle=0.2)
    return scene.objects


def in_collection(*objects, linked=True):
    collection = bpy.data.collections.new("Some")
    for own in objects:
        collection.objects.link(own)
    if not linked:
        return collection
    bpy.context.scene.collection.children.link(collection)
    for own in objects:
        bpy.context.scene.collection.objects.unlink(own)
    return bpy.context.view_layer.layer_collection.children[collection.name]


def link(emitter, kind, member, state):
    collection = in_collection(member, linked=False)
    collection.collection_objects[0].light_linking.link_state = state
    setattr(emitter.light_linking, f"{kind}_collection", collection)


def glow_on_the_floor_alone(objects):
    glow = material(lambda n: n("Emission", {"Strength": 20}))
    link(
        add_box("Glow", (1, -3, 1), (1.5, -2.5, 1.5), glow), "receiver", objects["Floor"], "INCLUDE"
    )


def hide_smoke(objects):
    smoke = material(lambda n: n("BsdfTransparent"))
    tree = smoke.node_tree
    tree.links.new(
        tree.nodes.new("ShaderNodeVolumeAbsorption").outputs[0],
        tree.get_output_node("ALL").inputs[1],
    )
    tree.nodes["Volume Absorption"].inputs["Color"].default_value = 0, 0, 0, 1
    tree.links.remove(tree.get_output_node("ALL").inputs[0].links[0])
    add_box("Smoke", (0, -3, 1.5), (4, 1, 2.5), smoke).visible_camera = False


def lamp_in_view(objects):
    add_light("AREA", (-2, -2, 1), (6, -8, 5), energy=10, size=1.5).visible_camera = True


def setting(owner, name, value):
    return lambda objects: setattr(objects[owner], name, value)


def layer_setting(name, value):
    return lambda objects: setattr(bpy.context.view_layer, name, value)


CHANGES = {
    "lamp without gloss": setting("Area", "visible_glossy", False),
    "sun without diffuse": setting("Sun", "visible_diffuse", False),
    "lamp in view": lamp_in_view,
    "hidden smoke": hide_smoke,
    "holdout": setting("Red", "is_holdout", True),
    "holdout shader": lambda objects: shade(objects["Red"].active_material, lambda n: n("Holdout")),
    "holdout collection": lambda objects: setattr(in_collection(objects["Red"]), "holdout", True),
    "indirect only": lambda objects: setattr(in_collection(objects["Red"]), "indirect_only", True),
    "shadow catcher": setting("Floor", "is_shadow_catcher", True),
    "lamp for one": lambda objects: link(objects["Area"], "receiver", objects["Red"], "INCLUDE"),
    "sun not for one": lambda objects: link(
        objects["Sun"], "receiver", objects["Floor"], "EXCLUDE"
    ),
    "glow for one": glow_on_the_floor_alone,
    "one casts no shadow": lambda objects: link(
        objects["Area"], "blocker", objects["Red"], "EXCLUDE"
    ),
    "no environment": layer_setting("use_sky", False),
    "no surfaces": layer_setting("use_solid", False),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_switch_does_what_it_does_in_cycles(scene, still_life, name):
    scene.voxlume.samples = 32
    before = voxlume_pixels()
    CHANGES[name](still_life)
    ours, theirs = assert_like_cycles(0.03)
    assert np.abs(ours - theirs)[..., 3].mean() < 0.01
    assert block_difference(before, theirs) > 0.03


@pytest.mark.parametrize("structure", ["OCTREE", "DAG", "BRICKMAP"])
def test_a_shadow_catcher_puts_its_shadows_into_alpha(scene, still_life, structure):
    scene.render.film_transparent = still_life["Floor"].is_shadow_catcher = True
    scene.voxlume.structure = structure
    ours, theirs = assert_like_cycles(0.06, samples=64)
    assert block_difference(*(image[..., [3] * 3] for image in (ours, theirs))) < 0.04
    assert ((ours[..., 3] > 0.2) & (ours[..., :3].max(axis=2) == 0)).sum() > 30


def test_more_linking_collections_than_the_limit_are_named(scene):
    for index in range(15):
        box = add_box(f"Box {index}", index, index + 0.5)
        link(add_light("POINT"), "receiver", box, "INCLUDE")
    voxlume_pixels()
    (warning,) = report().warnings
    assert "light linking is ignored, as 14 different collections are the limit" in warning


def test_a_layer_can_have_its_own_samples(scene, still_life):
    scene.voxlume.samples = 2
    two = voxlume_pixels()
    scene.voxlume.samples, scene.view_layers[0].samples = 9, 2
    assert np.array_equal(voxlume_pixels(), two)
