"""Modifiers and materials act on the voxels of a voxel object as they do on a mesh."""

import bpy
import numpy as np
import pytest
from mathutils import Matrix

from scripts.fixtures.scenes import render_pixels
from tests.support.blender import (
    add_box,
    diffuse,
    material,
    node_group,
    overlap,
    report,
    voxlume_pixels,
)
from tests.support.voxel_objects import (
    BLUE,
    GREEN,
    RED,
    imported,
    moved,
    scene_warnings,
    select,
    shown,
)

pytestmark = pytest.mark.usefixtures("scene")
ops = bpy.ops.object


@pytest.mark.parametrize("is_applied", [False, True])
def test_array_and_mirror_repeat_the_voxels(is_applied):
    hook, one = imported(location=(0, 0, 0.5)), shown()
    ops.transform_apply()
    # It stands on the mirror's plane, where Blender welds faces and drops some.
    hook.modifiers.new("Mirror", "MIRROR").use_axis = False, False, True
    array = hook.modifiers.new("Array", "ARRAY")
    array.count, array.use_merge_vertices = 3, True
    if is_applied:
        ops.convert(target="MESH")
    both = one | moved(one, Matrix.Diagonal((1, 1, -1, 1)))
    copies = [moved(both, Matrix.Translation((1.5 * step, 0, 0))) for step in range(3)]
    assert shown() == copies[0] | copies[1] | copies[2]
    assert not scene_warnings()


def cells_of_a_new_voxel_object():
    bpy.ops.voxlume.make_voxel_object()
    return shown(bpy.context.object)


@pytest.mark.parametrize("kind", ["SUBSURF", "SOLIDIFY", "SMOOTH", "SIMPLE_DEFORM", "REMESH"])
def test_a_modifier_that_reshapes_is_shown_as_on_a_mesh_of_that_voxel_size(kind, scene):
    hook, scene.render.film_transparent = imported(), True
    plain = voxlume_pixels()
    modifier = hook.modifiers.new("Bender", kind)
    if kind == "SOLIDIFY":
        modifier.thickness = -0.4
    ours = voxlume_pixels()
    assert not report().warnings
    assert np.array_equal(ours[..., 3], plain[..., 3]) == (kind == "REMESH")
    scene.render.engine = "CYCLES"
    assert overlap(ours, render_pixels(scene)) > 0.5
    hook.modifiers.clear()
    assert np.array_equal(voxlume_pixels(), plain)


@pytest.mark.parametrize("is_applied", [False, True])
def test_a_boolean_cuts_exactly_the_voxels_in_its_cutter(is_applied):
    hook, before = imported(), shown()
    cutter = hook.modifiers.new("Boolean", "BOOLEAN").object = add_box("Cutter", (0.2, -2, -2), 2)
    cutter.hide_render = True
    cutter.hide_set(True)
    select(hook)
    if is_applied:
        ops.modifier_apply(modifier="Boolean")
    left = cells_of_a_new_voxel_object()
    assert left.keys() == {centre for centre in before if centre[0] < 0.2}
    assert all(left[centre] == before[centre] for centre in left if centre[0] < 0)


def test_geometry_nodes_move_and_realize_voxels():
    hook, before = imported(), shown()

    def realizing(n, _):
        info = n("GeometryNodeObjectInfo", {"Object": hook})
        return n("GeometryNodeTransform", {0: info.outputs["Geometry"], "Translation": (0, 3, 0)})

    (host := add_box("Host")).modifiers.new("Nodes", "NODES").node_group = node_group(realizing)
    assert shown(host) == moved(before, Matrix.Translation((0, 3, 0)))


@pytest.mark.parametrize("is_applied", [False, True])
@pytest.mark.parametrize(
    ("operation", "shift"), [("DIFFERENCE", 0), ("UNION", 0), ("DIFFERENCE", -2)]
)
def test_a_mesh_that_voxels_have_cut_is_an_ordinary_mesh(operation, shift, is_applied):
    """With the shift, the cutter lies wholly inside."""
    cutter = imported(dict.fromkeys(np.ndindex(4, 4, 4), RED))
    before = shown()
    block = add_box(
        "Block",
        tuple(np.mean([*before], axis=0) + 0.013 + shift),
        2,
        bpy.data.materials.new("Clay"),
    )
    b_boolean = block.modifiers.new("Boolean", "BOOLEAN")
    b_boolean.object, b_boolean.operation = cutter, operation
    if is_applied:
        select(block)
        ops.modifier_apply(modifier="Boolean")
    assert len(block.evaluated_get(bpy.context.evaluated_depsgraph_get()).data.polygons) > 6
    assert shown() == before
    assert not scene_warnings()
    if is_applied:
        bpy.data.meshes.remove(cutter.data)
        assert not shown()
        assert not scene_warnings()


def test_a_material_and_the_layers_override_colour_the_voxels(scene):
    hook, before = imported(), shown()
    scene.view_layers[0].material_override = diffuse(1, 1, 1)
    assert shown() == dict.fromkeys(before, (255, 255, 255))
    scene.view_layers[0].material_override = None
    green = next(at for at, m in enumerate(hook.data.materials) if m.name.endswith("#00FF00"))
    hook.data.materials[green] = diffuse(1, 1, 0)
    yellow = {
        centre: (255, 255, 0) if color == GREEN else color for centre, color in before.items()
    }
    assert shown() == yellow
    bpy.ops.voxlume.dab(location=(place := max(before)), mode="ERASE", radius=0)
    assert shown().items() == yellow.items() - {(place, yellow[place])}
    hook.data.materials.clear()
    hook.data.materials.append(diffuse(0, 0, 1))
    bpy.ops.voxlume.dab(location=place, radius=0, color=(1, 1, 1))
    assert shown() == dict.fromkeys(before, BLUE)
    assert not scene_warnings()


def test_a_texture_colours_the_voxels_where_it_is_assigned():
    hook = imported()
    colors = {1: (1, 1, 0), 2: (0, 1, 1), "Scale": 1}

    def chess(n):
        place = n("NewGeometry").outputs["Position"]
        return n("BsdfDiffuse", {0: n("TexChecker", {0: place, **colors})})

    hook.location = 0.5, 0.5, 0.75  # No face then lies between two of the checker's squares.
    bpy.context.view_layer.update()
    before = shown()
    hook.data.materials.append(material(chess, "Chess"))
    assert '"Chess" is on none of its faces' in scene_warnings()[0]
    for face in hook.data.polygons:
        face.material_index = len(hook.data.materials) - 1
    hook.data.update()
    assert not scene_warnings()
    textured = cells_of_a_new_voxel_object()
    assert textured.keys() == before.keys()
    for centre, color in textured.items():
        if np.abs(np.array(centre) - np.rint(centre)).min() > 0.25:
            assert color == ((255, 255, 0) if np.floor(centre).sum() % 2 else (0, 255, 255))
    assert len(set(textured.values())) > 1
