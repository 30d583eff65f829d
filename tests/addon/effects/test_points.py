"""Points as free voxels, against the same cubes as instances in Cycles."""

import bpy
import numpy as np
import pytest
from mathutils import Euler

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import render_pixels
from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    diffuse,
    key,
    look,
    material,
    node_group,
    report,
    voxlume_pixels,
)
from vox_backend.bodies import budget
from voxlume.blender.arrays import write_attribute

COUNT = 60


@pytest.fixture(autouse=True)
def _view(scene):
    scene.render.resolution_x = scene.render.resolution_y = 96
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 0.4
    scene.voxlume.samples = scene.cycles.samples = 32
    look((5, -7, 4))
    add_light("SUN", (1, -2, 4), energy=3)


def points(b_material=None, **attributes):
    places = np.random.default_rng(0).uniform(-2, 2, (COUNT, 3))
    b_object = add_mesh("Points", places, [], b_material)
    for name, (kind, values) in attributes.items():
        write_attribute(b_object.data, name, kind, "POINT", values)
    b_object.voxlume.points = "VOXELS"
    return b_object


def as_instances(b_object, turn="QUATERNION"):
    """Cycles' picture of a cube on each point."""

    def build(n, geometry):
        def named(name, kind):
            return n("GeometryNodeInputNamedAttribute", {"Name": name}, data_type=kind)

        cube = n("GeometryNodeMeshCube")
        cube = n("GeometryNodeSetMaterial", {0: cube, "Material": b_object.active_material})
        inputs = {"Rotation": named("rotation", turn), "Scale": named("size", "FLOAT")}
        return n("GeometryNodeInstanceOnPoints", {0: geometry, "Instance": cube, **inputs})

    b_object.modifiers.new("Cubes", "NODES").node_group = node_group(build)
    bpy.context.scene.render.engine = "CYCLES"
    return render_pixels(bpy.context.scene)


@pytest.mark.parametrize("turn", ["QUATERNION", "FLOAT_VECTOR"])
def test_free_voxels_look_as_instanced_cubes_do_in_cycles(turn):
    random = np.random.default_rng(1)
    turns = random.uniform(-3, 3, (COUNT, 3))
    turns = [Euler(t).to_quaternion() for t in turns] if turn == "QUATERNION" else turns
    b_color = {"attribute_name": "Color", "attribute_type": "INSTANCER"}
    b_object = points(
        diffuse(0.5, 0.5, 0.5),
        Color=("FLOAT_COLOR", random.random((COUNT, 4))),
        size=("FLOAT", random.uniform(0.2, 0.9, COUNT)),
        rotation=(turn, turns),
    )
    b_object.rotation_euler, b_object.scale = (0.3, 0, 1), (1, -0.8, 1.2)
    ours = voxlume_pixels()
    assert not report().warnings
    b_object.active_material = material(lambda n: n("BsdfDiffuse", {0: n("Attribute", **b_color)}))
    assert block_difference(ours, as_instances(b_object, turn)) < 0.04


def test_they_blur_as_instances_do_in_cycles(scene):
    b_object = points(diffuse(0.8, 0.3, 0.1), size=("FLOAT", np.full(COUNT, 0.4)))
    sharp = voxlume_pixels()
    key(b_object, "location", (-2, 0, 0), (2, 0, 0))
    scene.render.use_motion_blur = True
    scene.frame_set(1)
    ours, theirs = voxlume_pixels(), as_instances(b_object)
    assert block_difference(ours, theirs) < 0.04 < block_difference(sharp, theirs)


@pytest.mark.parametrize(("own_size", "edge"), [(0, 0.4), (0.8, 0.8)])
@pytest.mark.parametrize("is_cloud", [False, True])
def test_without_a_size_they_have_the_voxel_size(own_size, edge, is_cloud):
    b_object = add_mesh("Point", [(0, 0, 0)], [])
    b_object.scale, b_object.voxlume.voxel_size = (3, 3, 3), own_size
    if is_cloud:
        to_points = node_group(lambda n, mesh: n("GeometryNodeMeshToPoints", {0: mesh}))
        b_object.modifiers.new("Points", "NODES").node_group = to_points
    look((0, -9, 0), ortho_scale=2.4)
    b_object.voxlume.points = "VOXELS"
    assert voxlume_pixels()[..., 3].mean() == pytest.approx((edge / 2.4) ** 2, rel=0.02)


def test_each_takes_the_material_of_its_slot_and_a_glowing_one_gives_light(scene):
    bpy.data.objects.remove(scene.objects["Sun"])
    add_box("Floor", (-4, -4, -3.2), (4, 4, -2.8), diffuse(0.8, 0.8, 0.8))
    b_object = points(diffuse(0, 0, 0), material=("INT", np.arange(COUNT) % 3 - 1))
    b_object.data.materials.append(material(lambda n: n("Emission", {0: (0, 1, 0), 1: 20})))
    lit = voxlume_pixels()[:12, 32:64, :3].mean(axis=(0, 1))
    assert lit[1] > 0.1 + lit[0]
    assert not report().warnings


def test_broken_values_hide_only_their_own_points():
    sizes = np.full(COUNT, 0.4)
    b_object = points(size=("FLOAT", sizes), rotation=("QUATERNION", np.zeros((COUNT, 4))))
    whole = voxlume_pixels()[..., 3].sum()
    sizes[:3] = 0, np.nan, np.inf
    write_attribute(b_object.data, "size", "FLOAT", "POINT", sizes)
    b_object.data.update()
    assert 0.85 * whole < voxlume_pixels()[..., 3].sum() < whole


def test_too_many_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(budget, "INSTANCE_LIMIT", COUNT - 1)
    points()
    with pytest.raises(RuntimeError, match=r'60 instances, most of them of "Points"'):
        voxlume_pixels()


def test_convert_to_points_keeps_the_picture():
    bpy.ops.voxlume.add_voxel_object()
    bpy.ops.voxlume.dab(location=(0, 0, 0), radius=5, color=(1, 0.2, 0))
    bpy.ops.voxlume.dab(location=(0, 0, 1), radius=3, color=(0, 0.2, 1), mode="PAINT")
    before = voxlume_pixels()
    bpy.ops.voxlume.to_mesh(kind="POINTS")
    assert block_difference(voxlume_pixels(), before) < 0.01
