"""Cached light and the noise threshold, as Blender renders them."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_porch,
    assert_like_cycles,
    key,
    voxlume_pixels,
)
from tests.support.needs import data_file
from vox_backend.render import irradiance_cache


@pytest.fixture
def porch(scene):
    add_porch()
    scene.voxlume.lighting = "CACHED"
    return scene


def test_it_is_like_cycles(porch):
    assert_like_cycles(0.03)


@pytest.mark.parametrize("lighting", ["CACHED", "AUTO"])
def test_a_frame_is_the_same_alone_as_in_turn(porch, lighting):
    porch.voxlume.lighting, porch.voxlume.denoise, porch.voxlume.samples = lighting, True, 16
    key(porch.objects["Box"], "location", (0, 0, 0), (2, 0, 0))
    for frame in (0, 1, 2):
        porch.frame_set(frame)
        in_turn = voxlume_pixels()
    bpy.ops.voxlume.clear()
    assert np.array_equal(voxlume_pixels(), in_turn)
    porch.voxlume.lighting = "PATH"
    assert not np.array_equal(voxlume_pixels(), in_turn)


def test_a_noise_threshold_stops_pixels_early_and_keeps_the_light(porch):
    porch.voxlume.lighting, porch.voxlume.samples = "PATH", 64
    full = voxlume_pixels()
    porch.voxlume.noise_threshold = 0.1
    assert 0 < block_difference(early := voxlume_pixels(), full) < 0.02
    assert np.array_equal(voxlume_pixels(), early)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["bedroom", "cars", "haunted-house", "isometric-world", "lighthouse", "robot"]
)
def test_an_artists_scene_looks_as_with_path_tracing(name):
    bpy.ops.wm.open_mainfile(filepath=str(data_file(f"scenes/{name}.blend")))
    scene, images = bpy.context.scene, []
    render, settings = scene.render, scene.voxlume
    render.resolution_percentage = round(100 * 256 / render.resolution_x)
    render.engine, render.use_compositing, settings.samples = "VOXLUME", False, 16
    for settings.lighting in ("PATH", "CACHED"):
        images.append(voxlume_pixels().clip(0, 1))
    assert block_difference(*images) < 0.05


def test_regions_of_a_frame_have_the_same_light(porch):
    porch.voxlume.noise_threshold, b_render, halves = 1e-6, porch.render, []
    b_render.use_border = b_render.use_crop_to_border = True
    for b_render.border_min_x, b_render.border_max_x in ((0, 0.75), (0.25, 1)):
        halves.append(voxlume_pixels())
    assert np.allclose(halves[0][:, 24:], halves[1][:, :48], atol=1e-5)


def test_a_view_that_no_cache_holds_is_path_traced(porch, monkeypatch):
    monkeypatch.setattr(irradiance_cache.IrradianceCache, "is_full", True)
    monkeypatch.setattr(irradiance_cache, "MOST_SLOTS", 1 << 12)
    assert_like_cycles(0.03)
