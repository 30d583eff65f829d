"""What Cycles would render otherwise is either rendered, or named."""

import bpy
import pytest

from tests.support.blender import (
    add_box,
    add_light,
    both_engines,
    material,
    report,
    shade,
    voxlume_pixels,
)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("BsdfPrincipled", "Anisotropic"),
        ("BsdfPrincipled", "Thin Film Thickness"),
        ("BsdfAnisotropic", "Anisotropy"),
        ("BsdfDiffuse", "Roughness"),
    ],
)
def test_an_input_that_is_not_rendered_is_named(scene, kind, name):
    add_box(material=material(lambda n: n(kind, {name: 0.5})))
    voxlume_pixels()
    (warning,) = report().warnings
    assert f'input "{name}"' in warning


def hide_lamp_from_gloss(scene):
    add_light("POINT").visible_glossy = False


def hold_out_a_collection(scene):
    scene.collection.children.link(bpy.data.collections.new("Mask"))
    bpy.context.view_layer.layer_collection.children["Mask"].holdout = True


def grow_hair(scene):
    scene.objects["Box"].modifiers.new(
        "Fur", "PARTICLE_SYSTEM"
    ).particle_system.settings.type = "HAIR"


def displace(scene):
    own = material(lambda n: n("BsdfDiffuse"))
    own.displacement_method, tree = "BOTH", own.node_tree
    tree.links.new(
        tree.nodes.new("ShaderNodeDisplacement").outputs[0], tree.get_output_node("ALL").inputs[2]
    )
    scene.objects["Box"].data.materials.append(own)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (hide_lamp_from_gloss, '"Point": ray visibility'),
        (hold_out_a_collection, 'Collection "Mask": holdout'),
        (grow_hair, '"Box": particle hair'),
        (displace, "Displace modifier"),
        (lambda scene: setattr(scene.view_layers[0], "use_pass_mist", True), "not rendered: mist"),
        (lambda scene: setattr(scene.view_layers[0], "use_sky", False), "Environment is off"),
        (lambda scene: setattr(scene.render, "use_multiview", True), "stereoscopy"),
    ],
)
def test_a_setting_that_is_not_rendered_is_named(scene, change, words):
    add_box()
    change(scene)
    bpy.ops.render.render()
    (warning,) = report().warnings
    assert words in warning


def test_a_layers_world_override_is_its_sky(scene):
    red = shade(bpy.data.worlds.new("Red"), lambda n: n("Background", {"Color": (1, 0, 0)}))
    scene.view_layers[0].world_override = red
    ours, theirs = both_engines()
    assert ours[0, 0] == pytest.approx(theirs[0, 0], abs=1e-3)
    assert ours[0, 0, 1] < 0.01


def test_film_exposure_scales_the_light(scene):
    scene.cycles.film_exposure = 3
    ours, theirs = both_engines()
    assert ours[0, 0] == pytest.approx(theirs[0, 0])
    assert ours[0, 0, 0] == pytest.approx(3)
