import pytest

import voxlume
from scripts.benchmarks.scenes import new_scene
from tests.support.blender import look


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
