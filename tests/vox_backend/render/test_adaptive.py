"""Pixels that stop when they are clean."""

import numpy as np
import pytest

from tests.support.rooms import YARD, built, display_error, orbiting
from tests.support.shapes import body, box, camera_above, film_of, material
from vox_backend.description.expression import constant
from vox_backend.description.scene import Scene
from vox_backend.devices.cpu import cpu_device
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings


def film_after(voxels, steps, threshold, **options):
    how = RenderSettings(samples=sum(steps), noise_threshold=threshold, clamp_indirect=0, **options)
    tracer = PathTracer(voxels.scene, orbiting(size=32), how)
    for count in steps:
        tracer.add_samples(count)
    return tracer.film


def test_the_threshold_sets_the_noise_and_saves_samples():
    voxels = built(cpu_device(None), YARD)
    exact, taken = film_of(voxels, orbiting(size=32), samples=4096, seed=1), []
    for threshold in (0.04, 0.02):
        film = film_after(voxels, [512], threshold)
        assert threshold / 8 < display_error(film.read(), exact) < threshold / 2
        assert film.read().mean() == pytest.approx(exact.mean(), rel=0.005)
        stops = film._noisy.stopped_at
        taken.append(np.where(stops > 0, stops, 512).mean())
    assert taken[0] < taken[1] < 256


@pytest.mark.slow_on_cuda
def test_the_picture_is_the_same_however_the_samples_are_split(device, structure):
    voxels = built(device, YARD, structure=structure, cache_mb=1)
    whole, split = (film_after(voxels, steps, 0.1) for steps in ([20], [1, 2, 9, 8]))
    assert 0 < len(whole.wanted_pixels) < 32 * 32 / 2
    assert np.array_equal(whole.read(), split.read())


def test_other_passes_are_divided_by_each_pixels_own_samples():
    voxels, passes = built(cpu_device(None), YARD), frozenset({"albedo"})
    albedo, exact = (film_after(voxels, [64], t, passes=passes).read("albedo") for t in (0.1, 0))
    assert np.abs(albedo - exact).mean() < 0.01


def for_denoiser(voxels, size=96, steps=(1000,), **options):
    how = RenderSettings(**{"samples": 32, "is_adaptive": True, "denoise": True} | options)
    tracer = PathTracer(voxels.scene, orbiting(size=size), how)
    for count in steps:
        tracer.add_samples(min(count, tracer.film.most_samples - tracer.film.sample_count))
    return tracer.film


def samples_taken(film):
    stops = film._device.download(film._noisy.stopped_at)
    return np.where(stops > 0, stops, film.most_samples)


def test_samples_go_to_edges_and_the_light_stays():
    voxels = built(cpu_device(None), YARD)
    film, even = for_denoiser(voxels, 192), for_denoiser(voxels, 192, is_adaptive=False)
    taken, normals = samples_taken(film), np.linalg.norm(even.read("normal"), axis=2).ravel()
    is_edge = (normals > 0.2) & (normals < 0.9)
    assert taken.mean() < 32 / 2
    assert taken[is_edge].mean() > 32
    assert film.read().mean() == pytest.approx(even.read().mean(), rel=0.01)
    assert film.samples_done == 32


@pytest.mark.slow_on_cuda
def test_a_denoisers_picture_is_the_same_however_the_samples_are_split(device, structure):
    voxels = built(device, YARD, structure=structure, cache_mb=1)
    whole, split = (for_denoiser(voxels, 24, steps, samples=8) for steps in ([32], [1, 2, 9, 20]))
    assert len(np.unique(samples_taken(whole))) > 2
    assert np.array_equal(whole.read(), split.read())


@pytest.mark.parametrize(
    "options",
    [{"denoise": False}, {"passes": frozenset({"emission"})}, {"samples": 4}],
    ids=["not denoised", "a pass that is not", "few samples"],
)
def test_each_pixel_takes_every_sample_unless_all_is_denoised(options):
    voxels = built(cpu_device(None), YARD)
    film, even = (for_denoiser(voxels, 24, is_adaptive=wish, **options) for wish in (True, False))
    assert np.array_equal(film.read(), even.read())


def test_a_picture_without_noise_takes_the_fewest_samples():
    film = for_denoiser(built(cpu_device(None), Scene((), sky=YARD.sky)))
    assert (samples_taken(film) == 4).all()
    assert np.allclose(film.read()[..., :3], (0.3, 0.4, 0.5))


def test_neighbouring_pixels_fill_each_others_gaps():
    """Each pixel of a floor sees the same share of the sky, beside a wall that is far and high."""
    floor = body("floor", box((-40, -40, -1), (40, 40, 0)), material(color=1))
    wall = body("wall", box((40, -200, 0), (41, 200, 100)), material(color=0))
    voxels = built(cpu_device(None), Scene((floor, wall), sky=constant(1)))
    for samples in (1, 4):
        pixels = film_of(voxels, camera_above(5, 0.1, 64), samples=samples)[..., 0]
        blocks = pixels.reshape(8, 8, 8, 8).mean(axis=(1, 3))
        # Independent pixels would give an eighth. A net of 64 points gains their fourth root.
        assert blocks.std() < pixels.std() / 8 / 64**0.25 * 1.5
