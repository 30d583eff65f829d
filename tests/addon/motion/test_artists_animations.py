"""Animations by artists. out/pairs/animations has the frames of each below Cycles'."""

import numpy as np
import pytest
from PIL import Image

from scripts.fixtures.animations import NAMES, displayed_frames, flicker, open_animation
from scripts.fixtures.measure import block_difference
from scripts.places import ROOT
from tests.support.needs import data_file

pytestmark = pytest.mark.slow

_ONE_CODE = 1 / 16  # The flicker of one pixel in each block changing by one code.
# These miss the aims of 1.5 times Cycles' flicker and 10% from its picture.
RESTLESS = {
    "cloth": "it is sampled anew in each frame, so its contours crawl",
    "platformer": "it hardly moves, and voxels have far more edges than its smooth skin",
    "spring": "its coil is sampled anew in each frame",
}
UNLIKE = {
    "subway": "its stripes and rails are thinner than a voxel",
    "tunnel": "its glowing wires are an eighth of a voxel thick",
}


@pytest.fixture(scope="module", params=NAMES)
def rendered(request, tmp_path_factory):
    data_file("animations")
    scene, folder = open_animation(name := request.param), tmp_path_factory.mktemp("frames")
    theirs, ours = (displayed_frames(scene, engine, folder) for engine in ("CYCLES", "VOXLUME"))
    (sheets := ROOT / "out/pairs/animations").mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.vstack([np.hstack(theirs), np.hstack(ours)])).save(sheets / f"{name}.png")
    return name, ours, theirs


def test_it_is_about_as_calm_as_in_cycles(rendered):
    name, ours, theirs = rendered
    is_calm = flicker(ours) <= max(1.5 * flicker(theirs), _ONE_CODE)
    if not is_calm and name in RESTLESS and flicker(ours) < 2 * flicker(theirs):
        pytest.xfail(RESTLESS[name])
    assert is_calm


def test_it_is_the_artists_picture(rendered):
    name, ours, theirs = rendered
    difference = np.median(list(map(block_difference, ours, theirs)))
    if 0.1 <= difference < 0.2 and name in UNLIKE:
        pytest.xfail(UNLIKE[name])
    assert difference < 0.1
