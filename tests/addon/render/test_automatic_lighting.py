"""The default lighting, beside path tracing with every sample."""

import numpy as np
import pytest

from scripts.fixtures.artists import NAMES, last_picture, open_frame, timed_render
from scripts.fixtures.measure import block_difference
from tests.support.blender import add_porch, voxlume_pixels
from tests.support.needs import data_file
from tests.support.rooms import display_error
from voxlume.render.session import session


@pytest.fixture
def porch(scene):
    add_porch()
    scene.voxlume.denoise, scene.voxlume.samples, scene.render.resolution_percentage = True, 32, 200
    return scene


def test_it_is_the_default_and_as_clean_as_every_sample(porch):
    assert porch.voxlume.lighting == "AUTO"
    automatic, porch.voxlume.lighting = voxlume_pixels(), "PATH"
    even, porch.voxlume.samples, porch.voxlume.seed = voxlume_pixels(), 512, 1
    exact = voxlume_pixels()
    assert not np.array_equal(automatic, even)
    assert block_difference(automatic, exact) < 0.01
    # Half of the samples would give about 1.2 times the error.
    assert display_error(automatic, exact) < 1.2 * display_error(even, exact)


def test_regions_of_a_frame_have_the_same_light(porch):
    b_render, halves = porch.render, []
    b_render.use_border = b_render.use_crop_to_border = True
    for b_render.border_min_x, b_render.border_max_x in ((0, 0.75), (0.25, 1)):
        halves.append(voxlume_pixels())
    third = halves[0].shape[1] // 3
    assert block_difference(halves[0][:, third:], halves[1][:, : 2 * third]) < 0.005


def test_without_a_denoiser_each_pixel_takes_every_sample(porch, monkeypatch):
    monkeypatch.setattr(session.renderer, "find_denoiser", lambda: None)
    automatic, porch.voxlume.lighting = voxlume_pixels(), "PATH"
    assert np.array_equal(automatic, voxlume_pixels())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_an_artists_scene_is_within_three_percent_of_path_tracing(name):
    data_file("scenes")
    scene, pictures = open_frame(name, 30_000, 32), []
    for scene.voxlume.lighting in ("AUTO", "PATH"):
        timed_render(scene, "VOXLUME", 0)
        pictures.append(last_picture(scene, is_displayed=True))
    assert block_difference(*pictures) < 0.03
