"""Motion blur of what keeps its voxels, beside Cycles."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    add_mesh,
    both_engines,
    diffuse,
    key,
    look,
    report,
    voxlume_pixels,
)
from tests.support.shapes import sphere
from voxlume.demo.kit import add_object


@pytest.fixture
def blurred(scene):
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 0.05
    scene.render.use_motion_blur, scene.render.motion_blur_shutter = True, 1
    look((0, -14, 0))
    return scene


def assert_same_streaks(limit=0.15):
    ours, theirs = (
        image[..., 3].reshape(16, 4, 24, 4).mean(axis=(1, 3)) for image in both_engines(32)
    )
    assert np.abs(ours - theirs).sum() < limit * theirs.sum()


def test_a_velocity_attribute_blurs(blurred):
    drop = add_mesh("Drop", *sphere(0.6, (0, 0, 0), rings=12)).data
    velocities = drop.attributes.new("velocity", "FLOAT_VECTOR", "POINT")
    velocities.data.foreach_set("vector", [72, 0, 0] * len(drop.vertices))
    assert_same_streaks()


def add_rain():
    drop = add_box("Drop", material=diffuse(1, 0, 0))
    drop.users_collection[0].objects.unlink(drop)
    add_box("Far", 90, 91, diffuse(0, 1, 0))
    bpy.ops.mesh.primitive_plane_add(size=6, location=(0, 0, 4))
    cloud = bpy.context.object
    cloud.show_instancer_for_render = False
    rain = cloud.modifiers.new("Rain", "PARTICLE_SYSTEM").particle_system.settings
    rain.count, rain.frame_end, rain.lifetime, rain.normal_factor = 400, 100, 8, -24
    rain.render_type, rain.instance_object, rain.particle_size = "OBJECT", drop, 0.12
    for played in range(1, 14):
        bpy.context.scene.frame_set(played)


@pytest.mark.parametrize("frame", [5, 11])
def test_rain_streaks_while_drops_are_born_and_die(blurred, frame):
    add_rain()
    blurred.frame_set(frame)
    ours, theirs = (np.count_nonzero(image[..., 3] > 0.03) for image in both_engines(32))
    # A drop is about one voxel, so the streaks are cubes where Cycles has balls.
    assert ours == pytest.approx(theirs, rel=0.15)


def test_an_object_can_be_left_sharp(blurred):
    for height in (-1.5, 1.5):
        key(mover := add_box(low=-0.5, high=0.5), "location", (-3, 0, height), (3, 0, height))
    mover.cycles.use_motion_blur = False
    assert_same_streaks()


def test_more_steps_follow_a_curved_path(blurred):
    mover = add_box(low=-0.4, high=0.4)
    for axis, place in ((0, "4 * (frame - 1)"), (2, "1.5 * sin(6.283 * frame)")):
        mover.driver_add("location", axis).driver.expression = place
    mover.cycles.motion_steps = 4
    assert_same_streaks(0.2)


def test_blur_voxelizes_nothing_more(blurred):
    key(add_box(), "rotation_euler", (0, 0, 0), (0, 2, 0))
    blurred.render.use_motion_blur = False
    sharp = voxlume_pixels()
    blurred.render.use_motion_blur = True
    assert np.abs(voxlume_pixels() - sharp).max() > 0.4
    assert not report().statistics.voxelized


def test_a_transform_that_is_not_finite_is_skipped(blurred):
    add_box()
    right = voxlume_pixels()
    add_box("Child").parent = add_object(blurred, "Lost", None, (np.nan, 0, 0))
    assert (voxlume_pixels() == right).all()
    assert any('"Child"' in warning for warning in report().warnings)


def test_a_render_leaves_unbaked_particles_as_they_were_played(blurred):
    add_rain()

    def heights():
        blurred.frame_set(9)
        instances = bpy.context.evaluated_depsgraph_get().object_instances
        return [item.matrix_world[2][3] for item in instances if item.is_instance]

    before = heights()
    blurred.frame_set(5)
    blurred.voxlume.palette, blurred.voxlume.lighting = "COUNT", "FLAT"
    red, green, _, alpha = voxlume_pixels().sum(axis=(0, 1))
    assert (red / alpha, green) == pytest.approx((1, 0), abs=0.01)
    assert heights() == pytest.approx(before, abs=1e-5)
