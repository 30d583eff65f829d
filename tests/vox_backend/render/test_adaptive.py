"""Pixels that stop when they are clean."""

import numpy as np
import pytest

from tests.support.rooms import YARD, built, display_error, orbiting
from tests.support.shapes import film_of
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
