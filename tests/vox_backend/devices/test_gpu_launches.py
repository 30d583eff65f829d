"""What a card is asked to do: launches, waits and bytes, counted on the double of CuPy."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.every_feature import render_with_every_feature
from tests.support.rooms import YARD, built, cached, orbiting
from tests.support.shapes import body, box, camera_above, film_of, material, moved, sphere
from tests.support.strict_cupy import DeviceArray
from tests.support.worlds import SUN
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.devices.cuda import CudaDevice
from vox_backend.kernels.modules import BLOCK_SIZE
from vox_backend.kernels.source import constant, kernels
from vox_backend.render import interactive
from vox_backend.render.film import PASSES
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.reprojection import Picture
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder


def rounds(double):
    return sum(launch.kernel == "list_paths" for launch in double.launches)


@given(slots=st.integers(40, 700), size=st.integers(1, 22), samples=st.integers(1, 5))
@settings(max_examples=8)
def test_a_pool_of_any_size_gives_the_same_picture_in_launches_no_larger(
    cuda_double, slots, size, samples
):
    voxels, camera = built(device := CudaDevice(cuda_double), YARD), orbiting(size=size)
    whole = film_of(voxels, camera, samples=samples), cached(voxels, camera, samples=1)
    device.most_rays = slots
    cuda_double.launches.clear()
    assert np.array_equal(film_of(voxels, camera, samples=samples), whole[0])
    assert np.array_equal(cached(voxels, camera, samples=1), whole[1])
    threads = [run.threads for run in cuda_double.launches if kernels()[run.kernel].function]
    assert max(threads) < slots + BLOCK_SIZE


def test_every_pass_survives_a_slot_being_used_again(cuda_double):
    whole = render_with_every_feature(device := CudaDevice(cuda_double))
    device.most_rays = 50
    film = render_with_every_feature(device)
    for name in PASSES.keys() - {"mattes"}:
        assert np.array_equal(film.read(name), whole.read(name)), name


def test_a_slot_starts_its_next_sample_while_the_others_go_on(cuda_double):
    voxels, camera = built(CudaDevice(cuda_double), YARD), orbiting(size=32)
    counts = []
    for parts in ([16], [1] * 16):
        tracer = PathTracer(voxels.scene, camera, RenderSettings(max_bounces=12))
        cuda_double.launches.clear()
        for part in parts:
            tracer.add_samples(part)
        counts.append(rounds(cuda_double))
    assert counts[0] < counts[1] / 2


def test_rays_of_unknown_cost_come_in_launches_that_the_card_bounds(gpu):
    tree = vb.build(vb.voxelize(*box(0, 2), 1))
    origins = np.tile([1, 1, 5], (get_device().most_rays + 7, 1))
    gpu.launches.clear()
    assert np.allclose(tree.trace(origins, np.tile([0, 0, -1], (len(origins), 1))).distance, 3)
    assert [launch.threads for launch in gpu.launches] == [get_device().most_rays, BLOCK_SIZE]


def test_an_unchanged_frame_uploads_nothing_and_waits_little(cuda_double, structure):
    glowing = body("glowing", box(4, 6), material(emission=3))
    bodies = body("floor", box(-9, (9, 9, 0))), body("own", box(0, 3), own_grid=True), glowing
    voxels, traffic = SceneBuilder(CudaDevice(cuda_double)), DeviceArray.traffic
    for _ in range(2):
        traffic.clear()
        cuda_double.launches.clear()
        voxels.update(Scene(bodies, (SUN,), ONE), VoxelSettings(1, structure=structure))
        assert film_of(voxels, camera_above(20, 9), samples=4).std() > 0.1
    asks = structure == "brickmap"  # Its update reads one number.
    counts = [traffic[name] - rounds(cuda_double) for name in ("downloads", "waits")]
    assert (traffic["uploaded"], counts) == (0, [1 + asks, 5 + asks])
    assert all(kernels()[launch.kernel].only_on == "CUDA" for launch in cuda_double.launches)


@pytest.mark.parametrize("size", [(192, 108), pytest.param((1920, 1080), marks=pytest.mark.slow)])
def test_an_orbit_frame_stays_on_the_card_until_its_one_download(cuda_double, structure, size):
    device, how, shown = CudaDevice(cuda_double), RenderSettings(exposure=2), None
    voxels, live = built(device, YARD, structure=structure), InteractiveView(device, YARD)
    traffic, picture_bytes = DeviceArray.traffic, 16 * size[0] * size[1]
    for turn in (0, 0.02):
        traffic.clear()
        cuda_double.launches.clear()
        live.follow(YARD)
        camera = replace(orbiting(turn), size=size)
        shown = Picture(live.frame(voxels.scene, camera, how, shown, 2), camera)
    assert shown.pixels.std() > 0.1
    assert (traffic["uploaded"], traffic["waits"] - rounds(cuda_double) <= 15) == (0, True), traffic
    assert picture_bytes <= traffic["downloaded"] - 8 * rounds(cuda_double) < picture_bytes + 256


def test_a_cached_frame_gathers_each_round_at_once_with_the_light_of_the_cpu(cuda_double):
    voxels, camera = built(device := CudaDevice(cuda_double), YARD), orbiting(size=64)
    with patch.object(device, "trace_paths", wraps=device.trace_paths) as trace_paths:
        ours = cached(voxels, camera, samples=4)
    # Five rounds note the view, and gather for both sizes of record. Then come the samples.
    assert trace_paths.call_count <= 5 * 3 + 4
    theirs = cached(built(cpu_device(None), YARD), camera, samples=4)
    assert np.abs(ours - theirs).mean() < 0.01 * theirs.mean()


@pytest.mark.parametrize(
    ("fixed", "all_pixels", "reduction"),
    [(0.003, 0.01, 1), (0.003, 0.08, 2), (0.01, 0.2, 3), (0.01, 0.35, 2), (0.05, 0.08, 2)],
)
def test_a_moving_view_has_30_frames_a_second_where_the_device_can(
    monkeypatch, fixed, all_pixels, reduction
):
    """On one that cannot, the samples take as long as the rest, or else a tenth of a second."""
    voxels, live = built(cpu_device(None), YARD), InteractiveView(cpu_device(None), YARD)
    monkeypatch.setattr(interactive, "perf_counter", iter([0, fixed + all_pixels]).__next__)
    for owner, name, seconds in (
        (interactive.CachedTracer, "seconds_to_trace", all_pixels),
        (interactive.Reprojection, "seconds_for_samples", 0),
    ):
        measured = property(lambda _, seconds=seconds: seconds, lambda *_: None)
        monkeypatch.setattr(owner, name, measured, raising=False)
    live.frame(voxels.scene, orbiting(size=8), RenderSettings(), None, 1)
    assert live.reduction == reduction


def busiest_thread(gpu, work):
    get_device()
    gpu.launches.clear()
    work()
    return max(launch.most_steps for launch in gpu.launches)


# A head has up to two pieces, with a few steps for each cell of each fragment.
MOST_STEPS = 2 * constant("PIECE_SIZE") * 64


def test_no_thread_gets_all_triangles_of_a_dense_model(gpu):
    ball = body("ball", sphere(1.5, (2, 2, 2), rings=200), solid=True)
    dust = body("dust", box(1, 1.001), None, [moved(x) for x in np.linspace(0, 1, 9000)])
    scene = Scene((ball, dust))
    steps = busiest_thread(gpu, lambda: built(get_device(), scene, keeps_proportions=True))
    assert steps < MOST_STEPS < len(ball.mesh.triangles)
    assert {"claim_for_tails", "measure_tail_fill"} < {launch.kernel for launch in gpu.launches}


def test_no_thread_gets_all_points_of_a_dense_cloud(gpu):
    cells = np.zeros((100_000, 3), np.int32)
    assert busiest_thread(gpu, lambda: vb.Voxels.from_coords(cells, (1, 2, 3))) < MOST_STEPS


def test_no_thread_gets_all_leaves_of_a_long_triangle(gpu):
    corners = [(0, 0, 0.5), (400_000, 0, 0.5), (400_000, 1, 0.5)]
    busiest_thread(gpu, lambda: vb.voxelize(corners, [(0, 1, 2)], 1))
    steps = max(launch.most_steps for launch in gpu.launches if launch.kernel == "emit_fragments")
    assert 0 < 32 * steps < 5000  # It adds to the counter once for 32 of the 100,000 leaves.
