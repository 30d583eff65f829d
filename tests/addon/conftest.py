import bpy
import pytest

import voxlume
from scripts.fixtures.scenes import new_scene
from tests.support.blender import SIDE, look


@pytest.fixture(scope="package", autouse=True)
def _registered():
    voxlume.register()
    yield
    voxlume.unregister()


@pytest.fixture
def scene():
    """Empty, under a white sky, with a camera on the origin. It renders in a few milliseconds."""
    scene = new_scene()
    scene.render.resolution_x, scene.render.resolution_y = 96, 64
    scene.voxlume.samples, scene.voxlume.voxel_size = 4, 1 / 8
    look((6, -8, 5))
    return scene


@pytest.fixture
def square(scene):
    """It has one voxel under each pixel."""
    scene.render.resolution_x = scene.render.resolution_y = SIDE
    scene.render.filter_size = scene.cycles.filter_width = 0.01
    scene.voxlume.voxel_size, scene.voxlume.max_bounces, scene.voxlume.samples = 2 / SIDE, 0, 1
    look((0, 0, 5), ortho_scale=2).rotation_euler = 0, 0, 0
    bpy.ops.mesh.primitive_plane_add()
    return bpy.context.object
