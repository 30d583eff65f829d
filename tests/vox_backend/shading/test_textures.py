"""Lookups in a mip pyramid, against means and ramps of the full image."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from vox_backend.description.expression import Texture
from vox_backend.runtime.selection import get_device
from vox_backend.shading.compose import apply, attribute
from vox_backend.shading.lowering import Inputs, Lowering
from vox_backend.shading.program import assemble
from vox_backend.shading.textures import TextureCache
from vox_backend.shading.values import Value, join


def look_up(device, pixels, centres, footprint):
    """(n, 4) colours of squares around (n, 2) coordinates."""
    uv, steps = attribute("uv", (0, 0)), [(0, 0), (footprint, 0), (0, footprint)]
    inputs = Inputs()
    lower = Lowering(
        lambda _, place: Value([inputs(0), inputs(1)]) + join(*steps[place]), has_footprint=True
    )
    image = apply("image", uv, parameters=(Texture("Image", pixels), "EXTEND", True, True))
    program, textures = (
        assemble({inputs(0): 0, inputs(1): 0}, lower(image).channels),
        TextureCache(device),
    )
    colors = device.xp.empty((4, len(centres)), np.float32)
    device.launch(
        "run_on_columns",
        len(centres),
        program=device.upload(program.linked(textures)),
        inputs=device.upload(np.transpose(centres), np.float32),
        count=len(centres),
        outputs=colors,
    )
    return device.download(colors).T


@pytest.mark.parametrize("side", [2, 4, 8, 16, 32, 64])
@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.float32, 1)])
def test_a_footprint_gets_the_mean_of_its_pixels(device, side, dtype, white):
    count, random = 64 // side, np.random.default_rng(side)
    blotches = np.kron(random.random((count, count, 4)), np.ones((side, side, 1)))
    pixels = ((blotches + random.random((64, 64, 4))) / 2 * white).astype(dtype)
    centres = (np.argwhere(np.ones((count, count)))[:, ::-1] + 0.5) / count
    means = pixels.reshape(count, side, count, side, 4).mean(axis=(1, 3)).reshape(-1, 4) / white
    assert np.allclose(look_up(device, pixels, centres, 1 / count), means, atol=1e-5 + white / 1e5)


@given(st.integers(1, 90), st.integers(1, 90), st.floats(0, 0.3))
@example(1, 1, 0.3)
def test_an_image_of_any_shape_keeps_its_ramps(device, width, height, footprint):
    v, u = np.mgrid[:height, :width] + 0.5
    pixels = np.dstack([u / width, v / height, 1 - u / width, np.full_like(u, 7)])
    colors = look_up(device, pixels.astype(np.float32), [(0.5, 0.5)], footprint)
    assert np.allclose(colors, (0.5, 0.5, 0.5, 7), atol=1e-4)


def test_the_cpu_adds_only_the_smaller_levels():
    device, pixels = get_device("cpu"), np.full((1024, 1024, 4), 51, np.uint8)
    look_up(device, pixels[:4, :4], [(0.5, 0.5)], 1)
    tracemalloc.start()
    try:
        colors = look_up(device, pixels, [(0.5, 0.5)], 1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.allclose(colors, 0.2)
    assert pixels.nbytes / 3 < peak < pixels.nbytes / 2
