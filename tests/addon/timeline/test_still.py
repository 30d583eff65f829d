"""An animation reads again only what may have changed, and misses no change."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.scenes import load_pixels
from tests.support.blender import add_box, diffuse, material, node_group, voxlume_pixels
from voxlume.demo.kit import add_object
from voxlume.sync.readers import bodies, context


def animation(scene, folder):
    scene.frame_end, scene.render.filepath = 3, f"{folder}/#"
    scene.render.image_settings.file_format = "OPEN_EXR"
    bpy.ops.render.render(animation=True)
    return [load_pixels(folder / f"{frame}.exr") for frame in (1, 2, 3)]


def key(owner, path, last):
    owner.keyframe_insert(path, frame=1)
    setattr(owner, path, last)
    owner.keyframe_insert(path, frame=3)


def test_a_moving_mesh_and_its_material_are_read_once(scene, tmp_path, monkeypatch):
    reads = []
    for module, name in ((bodies, "read_mesh"), (context, "read_material")):
        read = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda b, *rest, read=read: (reads.append(b.name), read(b, *rest))[1]
        )
    key(add_box("Moving", material=diffuse(1, 0, 0)), "location", (1, 0, 0))
    add_box("Bevelled", 2, 3).modifiers.new("Bevel", "BEVEL")
    add_box("Waving", -3, -2).modifiers.new("Wave", "WAVE")
    scene.voxlume.attach = False  # Then no other frames are looked at.
    first, _, last = animation(scene, tmp_path)
    assert sorted(reads) == ["Bevelled", "Material", "Moving", "Waving", "Waving", "Waving"]
    assert not np.array_equal(first, last)


def by_a_handler(box, request):
    def move(scene, *_):
        box.data.vertices[7].co.z = scene.frame_current

    bpy.app.handlers.frame_change_pre.append(move)
    request.addfinalizer(lambda: bpy.app.handlers.frame_change_pre.remove(move))


def moving_empty():
    key(empty := add_object(bpy.context.scene, "Empty", None), "location", (1, 1, 0))
    return empty


def by_a_shape_key(box, _):
    box.shape_key_add()
    (shape := box.shape_key_add()).data[7].co.z, shape.value = 3, 0
    key(shape, "value", 1)


def in_a_group(box, _):
    options = {"kind": "ShaderNodeTree", "socket": "NodeSocketColor"}
    tree = node_group(lambda n, _: n("Value", name="Keyed"), **options)
    key(tree.nodes["Keyed"].outputs[0], "default_value", 1)
    box.data.materials[0] = material(lambda n: n("Group", node_tree=tree))


def by_coordinates(box, _):
    box.data.materials[0] = material(
        lambda n: n("TexCoord", object=moving_empty()).outputs["Object"]
    )


def by_object_colour(box, _):
    box.data.materials[0] = material(lambda n: n("ObjectInfo").outputs["Color"])
    key(box, "color", (0, 0, 1, 1))


def by_simplify(box, _):
    box.modifiers.new("Smooth", "SUBSURF")
    bpy.context.scene.render.simplify_subdivision_render = 0
    key(bpy.context.scene.render, "use_simplify", True)


CHANGES = {
    "a handler": by_a_handler,
    "a shape key": by_a_shape_key,
    "a keyed vertex": lambda box, _: key(box.data.vertices[7], "co", (1, 1, 3)),
    "a keyed modifier": lambda box, _: key(box.modifiers.new("Bevel", "BEVEL"), "width", 0.8),
    "another object": lambda box, _: setattr(
        box.modifiers.new("M", "MIRROR"), "mirror_object", moving_empty()
    ),
    "a keyed colour": lambda box, _: key(
        box.active_material.node_tree.nodes["Diffuse BSDF"].inputs[0], "default_value", (0, 0, 1, 1)
    ),
    "a node group": in_a_group,
    "coordinates": by_coordinates,
    "the object's colour": by_object_colour,
    "simplify": by_simplify,
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_last_frame_is_as_if_it_were_rendered_alone(scene, tmp_path, request, name):
    scene.voxlume.samples = 1
    CHANGES[name](add_box(material=diffuse(1, 0, 0)), request)
    first, _, last = animation(scene, tmp_path)
    scene.frame_set(3)
    assert np.allclose(last, voxlume_pixels(), atol=1e-3)
    assert not np.allclose(last, first, atol=1e-2)
