"""A view that keeps its light and its pixels while it moves."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.rooms import WHITE, YARD, built, display_error, orbiting
from tests.support.shapes import body, box, camera_above, film_of, moved
from vox_backend.description.expression import constant
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.reprojection import Picture, Reprojection
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder

CPU = cpu_device(None)
HOW = RenderSettings(samples=16, is_cached=True, clamp_indirect=0)


class View:
    def __init__(self, device, camera):
        self.voxels, self.live, self.shown = (
            SceneBuilder(device),
            InteractiveView(device, YARD),
            None,
        )
        self.show(YARD, camera)
        self.rest()

    def show(self, scene, camera):
        self.voxels.update(scene, VoxelSettings(1.0))
        self.live.follow(scene)
        pixels = self.live.frame(self.voxels.scene, camera, HOW, self.shown, 2)
        self.shown = Picture(pixels, camera)

    def rest(self):
        pixels = self.live.settle(self.voxels.scene, self.shown.camera, HOW)
        self.shown = replace(self.shown, pixels=pixels)


def traced(scene, camera, samples):
    return film_of(built(CPU, scene), camera, samples=samples)


@pytest.mark.slow_on_cuda
def test_an_orbit_is_full_size_and_cleaner_than_several_samples(device):
    view = View(device, orbiting(size=128))
    for step in range(1, 7):
        view.show(YARD, camera := orbiting(0.03 * step, size=128))
    exact, raw = (traced(YARD, camera, samples) for samples in (64, 2))
    assert display_error(view.shown.pixels, exact) < display_error(raw, exact)


@pytest.mark.parametrize(
    "edited",
    [
        replace(YARD, lamps=(), sky=constant(0.05)),
        replace(YARD, bodies=YARD.bodies[:1] + YARD.bodies[3:]),
        replace(YARD, bodies=(*YARD.bodies, body("tent", box((-3, -5, 4), (9, 5, 5)), WHITE))),
    ],
    ids=["dimmed", "opened", "covered"],
)
def test_it_follows_an_edit_at_once_and_settles_on_the_exact_light(edited):
    view, exact = View(CPU, camera := orbiting(size=64)), traced(edited, orbiting(size=64), 64)
    before = block_difference(view.shown.pixels, exact)
    view.show(edited, camera)
    view.show(edited, camera)
    assert block_difference(view.shown.pixels, exact) < before / 2
    view.rest()
    assert block_difference(view.shown.pixels, exact) < 0.03


def test_what_plays_leaves_no_trail():
    view = View(CPU, camera := orbiting(size=64))
    for x in range(-8, 4):
        scene = replace(YARD, bodies=(*YARD.bodies, body("cart", box(0, 3), WHITE, moved(x, -6))))
        view.show(scene, camera)
    assert block_difference(view.shown.pixels, traced(scene, camera, 64)) < 0.05


@pytest.mark.parametrize("border", [None, (3, 5, 24, 20)])
def test_pixels_are_carried_exactly_to_where_they_now_appear(device, border):
    """The new samples are a chessboard, which bears out anything."""
    before, now = (replace(camera_above(9, 16, 32, x, -x), border=border) for x in (0, 2))
    width, height = now.region[2:]
    old = np.random.default_rng(0).random((height, width, 4), np.float32)
    chess = (np.indices((height // 4, width // 4, 4))[:2].sum(axis=0) % 2).astype(np.float32)
    positions = device.upload(np.tile(np.float32([0, 0, 0, 9]), (chess.size // 4, 1)))
    new = Reprojection(device).add(
        device.upload(chess), positions, now, np.zeros(2), Picture(old, before)
    )
    apart = np.abs(new[2:, :-2] - old[:-2, 2:])
    assert np.median(apart) < 1e-5
    assert apart.max() < 0.08


def first_picture(device, grey):
    samples, camera = np.repeat(np.float32(grey)[..., None], 4, axis=2), camera_above(9, 16, 32)
    positions = device.upload(np.zeros((grey.size, 4), np.float32))
    return Reprojection(device).add(device.upload(samples), positions, camera, np.zeros(2), None)[
        ..., 0
    ]


def test_noisy_samples_are_blurred_and_keep_their_light(device):
    noise = np.random.default_rng(0).random((32, 32)) < 0.3
    picture = first_picture(device, noise)
    assert picture.std() < noise.std() / 2
    assert picture.mean() == pytest.approx(noise.mean(), rel=0.03)


@pytest.mark.parametrize("slope", [0, 0.1, 1])
def test_a_thin_line_is_not_taken_for_noise(device, slope):
    rows, columns = np.indices((32, 32))
    line = np.abs(rows - 8 - slope * columns) >= 0.5
    assert np.abs(first_picture(device, line) - line).max() < 0.01
