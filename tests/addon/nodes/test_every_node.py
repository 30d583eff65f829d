"""Every shader node, socket and mode of the running Blender is as in Cycles, or is listed."""

import contextlib

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.addon.nodes.test_closures_as_in_cycles import stage
from tests.support.blender import (
    Nodes,
    both_engines,
    image_of,
    look,
    material,
    report,
    voxlume_pixels,
)
from voxlume.demo.kit import add_object
from voxlume.nodes import graph

_SHARED = set(bpy.types.ShaderNode.bl_rna.properties.keys())
KINDS = [name for name in dir(bpy.types) if name.startswith("ShaderNode") and "Output" not in name]
KINDS = [name for name in KINDS if name[10:] not in ("", "Tree", "CustomGroup", "Group")]
# These tests use Bevel as a colour, which is a mask.
_ALWAYS_LISTED = "Bevel", "BsdfHairPrincipled", "LightFalloff", "TexSky"


def modes_of(node):
    yield {}
    for setting in node.bl_rna.properties:
        if setting.identifier in _SHARED or setting.is_readonly:
            continue
        now = getattr(node, setting.identifier)
        if setting.type == "BOOLEAN":
            yield {setting.identifier: not now}
        elif setting.type == "ENUM":
            for item in (item for item in setting.enum_items if item.identifier != now):
                with contextlib.suppress(TypeError):  # It is for another kind of tree.
                    setattr(node, setting.identifier, item.identifier)
                    yield {setting.identifier: item.identifier}
        elif setting.identifier == "projection_blend":
            yield {"projection": "BOX", "projection_blend": 0.6}


def other_value(socket, index):
    """Unlike its default, and unlike the other sockets'."""
    now = socket.default_value
    if socket.type in ("RGBA", "VECTOR"):
        return [0.75 - 0.03 * (index % 7), 0.35, 0.55 + 0.02 * (index % 5)][: len(now)]
    if socket.name == "Mortar Size":  # By default it is only two voxels wide.
        return 0.06
    if socket.type != "VALUE":
        return not now if socket.type == "BOOLEAN" else now
    return now * 0.83 if now else 0.3 + 0.07 * (index % 5)


def settable(node):
    plain = ("RGBA", "VECTOR", "VALUE", "BOOLEAN")
    return [s for s in node.inputs if s.enabled and s.type in plain and s.identifier != "Weight"]


def ball_in_view(scene):
    """Curved, mirrored, scaled and parented. Its middle fills the picture."""
    scene.render.resolution_x = scene.render.resolution_y = 16
    scene.voxlume.voxel_size, scene.voxlume.max_bounces, scene.world = 1 / 192, 0, None
    scene.voxlume.surface = "SMOOTH"
    bpy.ops.mesh.primitive_uv_sphere_add(location=(0.2, -0.1, 0.4), rotation=(0.3, -1.2, 0.7))
    (ball := bpy.context.object).scale = 0.7, -0.5, 0.6
    ball.data.shade_smooth()
    ball.parent = add_object(scene, "Parent", None, (0.5, 0.5, 0))
    ball.data.materials.append(material(lambda n: n("Emission")))
    look((1.3, 0.1, 3.4), (0.7, 0.4, 0.4)).data.lens = 150
    return ball.active_material.node_tree


def value_differences(tree, kind):
    n, picture = (
        Nodes(tree),
        np.random.default_rng(0).random((3, 4, 4)) * (1, 1, 1, 0) + (0, 0, 0, 1),
    )
    emission = tree.get_output_node("ALL").inputs[0].links[0].from_node
    for mode in list(modes_of(n(kind))):
        node = n(kind, **mode)
        if hasattr(node, "image"):
            node.image = image_of(picture)
        for index, socket in enumerate(settable(node)):
            if (
                socket.identifier == "Vector"
                and "White" not in kind
                and not getattr(node, "sky_type", 0)
            ):
                n.feed(socket, n("TexCoord").outputs["Object"])
            elif not socket.hide_value:
                n.feed(
                    socket,
                    1.5
                    if socket.name == "Scale" and socket.type == "VALUE"
                    else other_value(socket, index),
                )
        for output in (s for s in node.outputs if s.enabled and s.type != "CUSTOM"):
            n.feed(emission.inputs[0], n("VectorMath", {0: output}, operation="ABSOLUTE"))
            ours, theirs = (image[..., :3] for image in both_engines(samples=64))
            # A hard edge moves by up to half a voxel, so blocks of a few pixels are compared.
            apart = np.abs((ours - theirs).reshape(4, 4, 4, 4, 3).mean(axis=(1, 3))).mean()
            yield (mode, output.identifier), apart / max(theirs.mean(), 0.15) / 0.03


def shader_differences(scene, kind):
    tree = stage(scene, lambda n: n("BsdfDiffuse")).active_material.node_tree
    scene.render.resolution_x, scene.render.resolution_y = 24, 16
    scene.cycles.volume_bounces, n = 12, Nodes(tree)
    is_volume, is_glass = "Volume" in kind, "Glass" in kind or "Refraction" in kind
    output = tree.get_output_node("ALL")
    if is_volume:
        tree.links.remove(output.inputs[0].links[0])
    cases = [(mode, None) for mode in modes_of(n(kind))]
    for mode, index in cases + [({}, index) for index in range(len(settable(n(kind))))]:
        node = n(kind, **mode)
        if (
            "Roughness" in node.inputs and "Diffuse" not in kind
        ):  # Mirrors make caustics, and so noise.
            node.inputs["Roughness"].default_value = 0.5
        socket = None if index is None else settable(node)[index]
        if socket and not socket.hide_value:
            n.feed(socket, other_value(socket, index))
        n.feed(output.inputs[int(is_volume)], node)
        ours, theirs = both_engines(samples=256 if is_glass else 128)
        is_beneath = "Subsurface" in kind + (socket.name if socket else "")
        limit = 0.15 if is_beneath else 0.1 if is_volume else 0.08 if is_glass else 0.05
        yield (mode, socket and socket.name), block_difference(ours, theirs) / limit


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind[10:])
def test_a_node_is_as_in_cycles_or_is_listed(scene, kind):
    tree = material(lambda n: n("Emission")).node_tree
    with contextlib.suppress(RuntimeError):
        tree.nodes.new(kind)
    if tree.nodes[-1].bl_idname != kind:
        pytest.skip("a material cannot have it")
    if any(output.type == "SHADER" for output in tree.nodes[-1].outputs):
        found = shader_differences(scene, kind)
    else:
        found = value_differences(ball_in_view(scene), kind)
    results = [(case, round(float(share), 2), bool(report().warnings)) for case, share in found]
    silent = [
        (case, share) for case, share, is_listed in results if not is_listed and not share < 1
    ]
    assert not silent, str(silent)
    if kind in graph.TRANSLATORS and kind[10:] not in _ALWAYS_LISTED:
        assert not all(is_listed for _, _, is_listed in results)


def test_a_node_and_a_mode_that_voxlume_does_not_know_are_listed(square, monkeypatch):
    square.data.materials.append(material(lambda n: n("BsdfSheen", {"Color": n("TexChecker")})))
    monkeypatch.delitem(graph.TRANSLATORS, "ShaderNodeTexChecker")
    monkeypatch.setitem(
        graph.TRANSLATORS, "ShaderNodeBsdfSheen", lambda node: {}[node.b_node.distribution]
    )
    voxlume_pixels()
    assert [text.split('"')[3] for text in report().warnings] == ["Sheen BSDF", "Checker Texture"]
