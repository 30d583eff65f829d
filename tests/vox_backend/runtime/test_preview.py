import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from scripts.waiting import wait_until
from tests.support.rooms import YARD, built, cached, orbiting
from tests.support.shapes import body, camera_above, material, moved, render, sphere
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.preview import Preview, Request
from vox_backend.runtime.selection import get_device

BALL = body("ball", sphere(5), material(color=(1, 0, 0)))
REQUEST = Request(
    Scene((BALL,), sky=ONE),
    VoxelSettings(1),
    RenderSettings(samples=4),
    camera_above(9, 9, size=64),
    "cpu",
)


@pytest.fixture
def preview():
    preview = Preview()
    yield preview
    preview.close()


def wait_for(preview, condition):
    return wait_until(lambda: condition(state := preview.state) and state, "the preview")


def settle(preview, request):
    before = preview.state
    preview.submit(request)
    return wait_for(preview, lambda state: state is not before and state.is_idle)


def test_it_settles_on_the_final_image_of_the_latest_request(preview):
    for x in range(-5, 0):
        preview.submit(replace(REQUEST, camera=camera_above(9, 9, x=x)))
    preview.submit(REQUEST)
    state = wait_for(preview, lambda state: state.camera is REQUEST.camera and state.is_idle)
    assert (
        state.pixels == render(get_device("cpu"), REQUEST.scene, REQUEST.camera, samples=4)
    ).all()


def test_cached_light_settles_on_the_final_image_after_moves_and_edits(preview):
    final = replace(
        REQUEST, scene=YARD, camera=orbiting(), render=RenderSettings(samples=4, is_cached=True)
    )
    expected = settle(preview, final).pixels
    for scene, turn in ((replace(YARD, lamps=()), 0.1), (YARD, 0.2)):
        settle(preview, replace(final, scene=scene, camera=orbiting(turn)))
    assert np.array_equal(settle(preview, replace(final)).pixels, expected)
    assert np.array_equal(
        cached(built(get_device("cpu"), YARD), orbiting(), samples=4, clamp_indirect=10), expected
    )


def test_a_large_view_first_shows_a_coarse_image(preview, monkeypatch):
    shapes, publish = [], preview._publish
    monkeypatch.setattr(
        preview,
        "_publish",
        lambda **new: (shapes.append(np.shape(new.get("pixels"))), publish(**new)),
    )
    settle(preview, replace(REQUEST, camera=camera_above(9, 9, size=900)))
    widths = [shape[1] for shape in shapes if shape]
    assert widths[0] < 300
    assert widths == sorted(widths)
    assert widths[-1] == 900


def test_moving_the_view_builds_nothing_and_moving_a_body_builds_only_it(preview):
    other = body("other", sphere(2))
    first = replace(REQUEST, scene=Scene((BALL, other)))
    built = settle(preview, first).statistics
    orbited = settle(preview, replace(first, camera=camera_above(9, 4))).statistics
    assert orbited.seconds["Voxelize"] == built.seconds["Voxelize"]
    edited = Scene((BALL, replace(other, matrices=moved(3)[None])))
    assert settle(preview, replace(REQUEST, scene=edited)).statistics.voxelized == ("other",)


def test_an_error_is_shown_and_the_next_request_works(preview):
    assert "memory limit" in settle(preview, replace(REQUEST, voxels=VoxelSettings(1e-4))).error
    state = settle(preview, REQUEST)
    assert not state.error
    assert state.pixels.any()


def test_closing_in_the_middle_of_a_build_leaves_no_thread():
    for index in range(20):
        preview = Preview()
        preview.submit(replace(REQUEST, voxels=VoxelSettings(0.01)))
        time.sleep(index / 200)
        preview.close()
    assert "voxlume-preview" not in {thread.name for thread in threading.enumerate()}


def test_it_goes_on_on_the_cpu_when_the_gpu_runs_out_of_memory(gpu, preview):
    get_device()
    assert settle(preview, replace(REQUEST, device="auto")).statistics.device.startswith("CUDA")
    gpu.run_out_of_memory_in("shade_paths")
    state = settle(preview, replace(REQUEST, device="auto"))
    assert state.statistics.device.startswith("CPU")
    assert [text.split(": ")[-1] for text in state.warnings] == ["the GPU ran out of memory"]
    assert (state.pixels == settle(preview, REQUEST).pixels).all()
