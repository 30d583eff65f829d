"""Voxels are coarser than meshes, and must neither bury nor strengthen a shot's light."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    look,
    material,
    report,
    shade,
    voxlume_pixels,
)
from tests.support.shapes import sphere


@pytest.fixture
def night(scene):
    shade(scene.world, lambda n: n("Background", {"Strength": 0}))
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    scene.voxlume.voxel_size, scene.voxlume.clamp_indirect = 0.12, 0
    scene.cycles.sample_clamp_indirect = 0
    return scene


def light_ratio(samples=64):
    ours, theirs = both_engines(samples)
    return ours[..., :3].mean() / theirs[..., :3].mean()


def glow(strength):
    return material(lambda n: n("Emission", {"Strength": strength}))


def add_room(height=2.5, tilt=0.0):
    """Its ceiling is low in a layer of cells or high in one, by its height."""
    room = add_box("Room", (-2.05, -2.05, -0.01), (2.05, 2.05, height), diffuse(0.5, 0.5, 0.5))
    room.rotation_euler.x = tilt
    look((0, -1.8, 1.4), (0, 0.5, 0))
    return room


@pytest.mark.parametrize("top", [0, 0.1, 0.4])
def test_a_camera_just_above_a_slab_has_its_view(scene, top):
    add_box("Slab", (-50, -50, top - 20), (50, 50, top), diffuse(0.8, 0.2, 0.1))
    look((0, 0, top + 0.3), (0, 5, top + 0.3))
    scene.voxlume.voxel_size = 100 / 128
    assert light_ratio(4) == pytest.approx(1, abs=0.03)


def test_a_camera_inside_a_mesh_stays_there(scene):
    add_box("Shell", -0.3, 0.3, diffuse(0.8, 0.2, 0.1))
    look((0, 0, 0.25), (0, 1, 1)).data.clip_start = 0.001
    assert voxlume_pixels()[..., :3].max() == 0


@pytest.mark.parametrize("height", [2.41, pytest.param(2.455, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gap", [0.001, 0.02])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("AREA", {"size": 0.5}), ("POINT", {"shadow_soft_size": 0.1}), ("SPOT", {"spot_size": 2})],
)
def test_a_lamp_under_a_ceiling_lights_the_room(night, kind, settings, gap, height):
    add_room(height)
    night.voxlume.voxel_size = 0.06
    add_light(kind, (0.1, 0.2, height - gap), (0.1, 0.2, 0), energy=50, **settings)
    assert light_ratio() == pytest.approx(1, abs=0.15)
    assert not report().warnings


@pytest.mark.parametrize("own_grid", [False, True])
def test_a_lamp_under_a_slanted_ceiling_lights_the_room_and_not_the_roof(night, own_grid):
    # On its own grid the box is exact, so its walls are a whole voxel deep inside it.
    room, night.voxlume.voxel_size = add_room(tilt=0.3), 0.06 if own_grid else 0.12
    room.voxlume.grid = "OBJECT" if own_grid else "WORLD"
    add_light("AREA", (0, 0, 2.495), (0, 0, 0), energy=50, size=0.5).parent = room
    assert light_ratio() == pytest.approx(1, abs=0.15)
    add_box("Canopy", (-4, -4, 4), (4, 4, 5))
    look((0, -5, 3), (0, 0, 4))
    assert voxlume_pixels()[..., :3].max() == 0


@pytest.mark.parametrize("radius", [0.01, 0.05, 0.15, 0.4])
def test_a_lamp_that_a_mesh_encloses_stays_enclosed(night, radius):
    add_room()
    add_mesh("Globe", *sphere(radius), diffuse(0.8, 0.8, 0.8)).location = 0.1, 0.3, 1.03
    add_light("POINT", (0.1, 0.3, 1.03 + radius / 2), energy=50, shadow_soft_size=0)
    assert voxlume_pixels()[..., :3].max() == 0


def test_a_lamp_that_stands_out_of_its_bulb_still_shines(night):
    add_room()
    add_mesh("Bulb", *sphere(0.04), diffuse(0.8, 0.8, 0.8)).location = 0.12, 0.24, 2.04
    add_light("POINT", (0.12, 0.24, 2.04), energy=50, shadow_soft_size=0.07)
    assert light_ratio() == pytest.approx(1, abs=0.15)


def add_tube(location, rotation=(0, np.pi / 2, 0)):
    bpy.ops.mesh.primitive_cylinder_add(radius=0.005, depth=1, location=location, rotation=rotation)
    return bpy.context.object


def add_ball(location):
    bpy.ops.mesh.primitive_uv_sphere_add(radius=0.03, location=location)
    return bpy.context.object


def add_panel(location):
    bpy.ops.mesh.primitive_plane_add(size=0.3, location=location, rotation=(0.4, 0, 0))
    return bpy.context.object


@pytest.mark.parametrize("location", [(0.06, 0.06, 1.5), (0, 0, 1.44), (0.3, 0.12, 1.51)])
@pytest.mark.parametrize(
    "add", [add_tube, lambda at: add_tube(at, (0.5, 1, 0.3)), add_ball, add_panel]
)
def test_a_small_glow_gives_the_light_that_it_gave(night, add, location):
    add_box("Floor", (-3, -3, -1), (3, 3, 0), diffuse(0.5, 0.5, 0.5))
    add(location).data.materials.append(glow(100))
    look((0, -0.01, 1), (0, 0, 0), ortho_scale=2)
    assert light_ratio(32) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("strength", "least"), [(1, 1), (100, 4)])
def test_a_small_glow_still_looks_lit(night, strength, least):
    add_tube((0.06, 0.06, 0.06)).data.materials.append(glow(strength))
    look((0, -2, 0.5))
    assert voxlume_pixels()[..., :3].max() >= 0.99 * least


def test_instances_of_a_small_glow_give_its_light(night):
    add_box("Floor", (-3, -3, -1), (3, 3, 0), diffuse(0.5, 0.5, 0.5))
    tube = add_tube((0, 0, 1.5), (0.5, 1, 0.3))
    tube.data.materials.append(glow(100))
    tube.voxlume.grid = "OBJECT"
    look((0, -0.01, 1), (0, 0, 0), ortho_scale=2)
    assert light_ratio(32) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("height", [2.42, 2.51])
@pytest.mark.slow
def test_a_glowing_strip_under_a_ceiling_lights_the_room(night, height):
    add_room(height)
    add_tube((0, 0.3, height - 0.015)).data.materials.append(glow(200))
    assert light_ratio() == pytest.approx(1, abs=0.2)


def test_a_glow_that_a_mesh_encloses_stays_enclosed(night):
    add_room()
    add_ball((0.1, 0.3, 0.6)).data.materials.append(glow(100))
    add_mesh("Globe", *sphere(0.05), diffuse(0.8, 0.8, 0.8)).location = 0.1, 0.3, 0.6
    assert voxlume_pixels()[..., :3].max() < 0.02


@pytest.mark.slow
def test_a_crowd_of_small_glows_gives_its_light(night):
    add_box("Floor", (-3, -3, -1), (3, 3, 0), diffuse(0.5, 0.5, 0.5))
    look((0, -0.01, 1), (0, 0, 0), ortho_scale=2)
    bright = glow(100)
    for place in np.random.default_rng(0).uniform((-2, -2, 1.2), (2, 2, 3), (120, 3)):
        add_mesh("Spark", *sphere(0.02, place, rings=4), bright)
    assert light_ratio(32) == pytest.approx(1, abs=0.12)


def test_a_glowing_decal_in_the_plane_of_a_wall_is_lit(night):
    add_box("Wall", (-2, 0.05, -2), (2, 1, 2))
    corners = [(x, 0.05, z) for x, z in ((-0.2, -0.2), (0.2, -0.2), (0.2, 0.2), (-0.2, 0.2))]
    add_mesh("Sign", corners, [(0, 1, 2, 3)], glow(2))
    look((0, -2, 0))
    assert voxlume_pixels()[16, 24, 0] == pytest.approx(2)


@pytest.mark.parametrize("radius", [0.01, 0.05, 0.3])
def test_a_lamp_shines_through_a_translucent_shade(night, radius):
    """It passes on its colour's share of the light. Cycles finds a tiny shade only by chance."""
    add_room()
    add_light("POINT", (0.1, 0.3, 2.03), energy=50, shadow_soft_size=radius / 4)
    bare = both_engines(64)[1][..., :3].mean()
    paper = material(lambda n: n("BsdfTranslucent", {"Color": (0.8, 0.8, 0.8)}))
    add_mesh("Shade", *sphere(radius), paper).location = 0.1, 0.3, 2.03
    night.voxlume.samples = 256
    assert voxlume_pixels()[..., :3].mean() == pytest.approx(0.8 * bare, rel=0.15)


@pytest.mark.parametrize("is_solid", [False, True])
@pytest.mark.parametrize(("tilt", "gap"), [(0.05, 0.4), (0.3, 0.7), (0, 0.2)])
def test_a_lamp_that_glides_over_a_slope_lights_it_steadily(night, tilt, gap, is_solid):
    corners = [(x, y, 0) for x, y in ((-9, -9), (9, -9), (9, 9), (-9, 9))]
    grey = diffuse(0.8, 0.8, 0.8)
    ramp = (
        add_box("Ramp", (-9, -9, -0.5), (9, 9, 0), grey)
        if is_solid
        else add_mesh("Ramp", corners, [(0, 1, 2, 3)], grey)
    )
    ramp.location.z, ramp.rotation_euler.y, night.voxlume.voxel_size = 0.033, -tilt, 0.0625
    lamp = add_light("POINT", (0, 0, 0), energy=100, shadow_soft_size=0.01)
    lamp.parent = ramp
    look((3, -7, 6))
    ratios = []
    for x in np.arange(9) * 0.15:
        lamp.location = x, 0, gap * 0.0625
        ours, theirs = ((p[..., :3].clip(0, 1) ** (1 / 2.2)).mean() for p in both_engines(8))
        ratios.append(ours / theirs)
    assert np.abs(np.diff(ratios)).max() < 0.1 * np.mean(ratios)
