import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import add_box, both_engines, diffuse, material, report, voxlume_pixels
from tests.support.cases import slow_except
from vox_backend.shading.atlas import pack_faces
from voxlume.demo.kit import add_object


def cells(n, **inputs):
    """A Detail that is not constant is not supported."""
    none = n("Math", {0: n("ObjectInfo").outputs["Random"], 1: 0}, operation="MINIMUM")
    color = n("TexVoronoi", {"Scale": 3, "Detail": none}).outputs["Color"]
    return n("BsdfPrincipled", {"Base Color": color, "Emission Color": color} | inputs)


def census():
    kinds = ("objects", "meshes", "materials", "scenes", "images")
    trees = [(m.node_tree.nodes.keys(), len(m.node_tree.links)) for m in bpy.data.materials]
    return {kind: set(getattr(bpy.data, kind).keys()) - {"Render Result"} for kind in kinds}, trees


@pytest.mark.parametrize(
    "inputs", slow_except([{}, {"Metallic": 1}, {"Emission Strength": 3}], {}), ids=str
)
def test_a_bake_gives_the_colours_of_cycles_and_survives_saving(scene, tmp_path, inputs):
    cube = add_box(low=-2, high=2, material=material(lambda n: cells(n, **inputs)))
    cube.modifiers.new("Subdivide", "SUBSURF").subdivision_type = "SIMPLE"  # Finer when rendered.
    scene.voxlume.voxel_size, scene.camera.data.lens = 1 / 16, 90
    assert block_difference(*both_engines(samples=16)) > 0.12
    assert bpy.ops.voxlume.bake_materials() == {"FINISHED"}
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "baked.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "baked.blend"))
    assert block_difference(*both_engines(samples=16)) < 0.04
    assert not report().warnings


def test_a_bake_adds_only_an_image_and_a_uv_map_and_can_be_freed(scene):
    cube, plain = add_box(material=material(cells)), add_box("Plain", 2, 3, diffuse(1, 0, 0))
    cube.data.uv_layers.new(name="Own")
    before, picture = census(), voxlume_pixels()
    for _ in range(2):
        bpy.ops.voxlume.bake_materials()
    assert census() == (before[0] | {"images": {"Box Baked Color"}}, before[1])
    assert [(uv.name, uv.active_render) for uv in cube.data.uv_layers] == [
        ("Own", True),
        ("Voxlume Bake", False),
    ]
    assert not plain.data.uv_layers
    bpy.context.view_layer.objects.active = cube
    assert bpy.ops.voxlume.free_bake() == {"FINISHED"}
    assert census() == before
    assert cube.data.uv_layers.keys() == ["Own"]
    assert np.array_equal(voxlume_pixels(), picture)


def test_what_cannot_be_baked_stays_listed(scene):
    text = add_object(scene, "Words", bpy.data.curves.new("Words", "FONT"))
    text.data.body = "a"
    text.data.materials.append(material(cells))
    assert bpy.ops.voxlume.bake_materials() == {"CANCELLED"}
    voxlume_pixels()
    assert any("Voronoi" in warning for warning in report().warnings)


@pytest.mark.parametrize("edit", ["colour", "scale", "link", "place"])
def test_an_edit_outdates_a_bake(scene, edit):
    b_tree = add_box(material=material(cells)).active_material.node_tree
    bpy.ops.voxlume.bake_materials()
    b_bsdf, b_cells = b_tree.nodes[-1], b_tree.nodes["Voronoi Texture"]
    if edit == "colour":
        b_tree.links.remove(b_bsdf.inputs["Base Color"].links[0])
        b_bsdf.inputs["Base Color"].default_value = 0, 0, 1, 1
    elif edit == "scale":
        b_cells.inputs["Scale"].default_value = 9
    elif edit == "link":
        b_tree.links.new(b_cells.outputs["Distance"], b_bsdf.inputs["Base Color"])
    else:
        b_cells.location.x, b_cells.select = 99, False
    red, _, blue, _ = voxlume_pixels()[32, 48]
    assert any("Bake again" in text for text in report().warnings) == (edit != "place")
    assert edit != "colour" or blue > 4 * red


def test_ten_times_the_faces_take_about_ten_times_the_texels():
    square = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], float)
    few, many = (
        pack_faces("", np.tile(square, (count, 1)), np.arange(0, 4 * count, 4))[1] ** 2
        for count in (10_000, 100_000)
    )
    assert many < 10.5 * few
