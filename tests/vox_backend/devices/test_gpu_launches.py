"""What a card is asked to do: launches, waits and bytes, counted on the double of CuPy."""

import heapq
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.rooms import YARD, built, cached, orbiting
from tests.support.shapes import body, box, camera_above, film_of, material, moved, sphere
from tests.support.strict_cupy import MULTIPROCESSORS, DeviceArray
from tests.support.worlds import SUN
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices import cuda
from vox_backend.devices.cpu import cpu_device
from vox_backend.devices.cuda import CudaDevice
from vox_backend.kernels.source import constant, kernels
from vox_backend.render import interactive
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.reprojection import Picture
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder

FULL_HD = 1920 * 1080
BLOCKS = FULL_HD // 128
WAVE = 2 * MULTIPROCESSORS
"""In blocks of the full kernel, whose 255 registers leave room for two on a multiprocessor."""


class ModelCard:
    """Runs nothing. It holds one wave of blocks, and starts the next as soon as any one ends."""

    def __init__(self, double, monkeypatch):
        self.device, self.blocks, self.seconds = CudaDevice(double), [], []
        monkeypatch.setattr(self.device, "_start", self._start)
        monkeypatch.setattr(cuda, "perf_counter", lambda: sum(self.seconds))

    def run(self, costs):
        self._costs, self.blocks, self.seconds = np.broadcast_to(costs, BLOCKS), [], []
        self.device._run("render_paths_full", FULL_HD, None)

    def _start(self, _kernel, _packed, _count, turns, stride):
        self.blocks.append(np.array(turns, np.int64) * stride % BLOCKS)
        ends = [0.0] * WAVE
        for cost in self._costs[self.blocks[-1]].tolist():
            heapq.heapreplace(ends, ends[0] + cost)
        self.seconds.append(max(ends))


@pytest.fixture
def card(cuda_double, monkeypatch):
    return ModelCard(cuda_double, monkeypatch)


@pytest.mark.parametrize("seconds_per_wave", [1e-5, 1e-3, 0.06, 0.5])
def test_launches_are_short_fill_the_card_and_leave_no_ray_out(card, seconds_per_wave):
    card.run(seconds_per_wave)
    assert np.array_equal(np.sort(np.concatenate(card.blocks)), np.arange(BLOCKS))
    assert all(len(blocks) % WAVE == 0 for blocks in card.blocks[:-1])
    assert max(card.seconds) < max(0.2, seconds_per_wave) * 1.001
    assert len(card.seconds) <= 3 + sum(card.seconds) / 0.019


@given(start=st.floats(0, 1), share=st.floats(0.001, 1), slow=st.floats(0.001, 0.3))
def test_no_launch_reaches_the_watchdog_when_smoke_lies_under_a_cheap_sky(card, start, share, slow):
    places = np.arange(BLOCKS) / BLOCKS
    card.run(1e-5)
    card.device.expect_new_rays()
    for _ in range(2):
        card.run(np.where((start <= places) & (places < start + share), slow, 1e-5))
        assert max(card.seconds) < 2


def test_further_samples_of_a_picture_keep_their_pace(card):
    card.run(1e-5)
    card.run(1e-5)
    assert len(card.blocks) == 1


def test_blocks_that_are_spread_give_the_same_picture(cuda_double, monkeypatch):
    voxels, camera = built(device := CudaDevice(cuda_double), YARD), orbiting(size=50)
    whole = film_of(voxels, camera, samples=1)
    monkeypatch.setitem(device._waves, "render_paths", 3)
    cuda_double.launches.clear()
    assert np.array_equal(film_of(voxels, camera, samples=1), whole)
    assert len(cuda_double.launches) > 1


def test_an_unchanged_frame_uploads_nothing_and_waits_little(cuda_double, structure):
    glowing = body("glowing", box(4, 6), material(emission=3))
    bodies = body("floor", box(-9, (9, 9, 0))), body("own", box(0, 3), own_grid=True), glowing
    voxels, traffic = SceneBuilder(CudaDevice(cuda_double)), DeviceArray.traffic
    for _ in range(2):
        traffic.clear()
        voxels.update(Scene(bodies, (SUN,), ONE), VoxelSettings(1, structure=structure))
        assert film_of(voxels, camera_above(20, 9), samples=4).std() > 0.1
    counts = [traffic[name] for name in ("uploaded", "launches", "downloads", "waits")]
    asks = structure == "brickmap"  # Its update reads one number.
    assert counts == [0, 4, 1 + asks, 9 + asks]


@pytest.mark.parametrize("size", [(192, 108), pytest.param((1920, 1080), marks=pytest.mark.slow)])
def test_an_orbit_frame_stays_on_the_card_until_its_one_download(
    cuda_double, monkeypatch, structure, size
):
    monkeypatch.setattr(cuda, "perf_counter", lambda: 0)  # The card is fast.
    device, how, shown = CudaDevice(cuda_double), RenderSettings(exposure=2), None
    voxels, live = built(device, YARD, structure=structure), InteractiveView(device, YARD)
    traffic, picture_bytes = DeviceArray.traffic, 16 * size[0] * size[1]
    for turn in (0, 0.02):
        traffic.clear()
        live.follow(YARD)
        camera = replace(orbiting(turn), size=size)
        shown = Picture(live.frame(voxels.scene, camera, how, shown, 2), camera)
    assert shown.pixels.std() > 0.1
    assert (traffic["uploaded"], traffic["waits"] <= 15) == (0, True), traffic
    assert picture_bytes <= traffic["downloaded"] < picture_bytes + 256


def test_a_cached_frame_gathers_each_round_in_one_launch_with_the_light_of_the_cpu(
    cuda_double, monkeypatch
):
    monkeypatch.setattr(cuda, "perf_counter", lambda: 0)
    voxels, camera = built(CudaDevice(cuda_double), YARD), orbiting(size=64)
    cuda_double.launches.clear()
    ours = cached(voxels, camera, samples=4)
    paths = [launch for launch in cuda_double.launches if kernels()[launch.kernel].features]
    # Five rounds note the view, and gather for both sizes of record. Then come the samples.
    assert len(paths) <= 5 * 3 + 4
    theirs = cached(built(cpu_device(None), YARD), camera, samples=4)
    assert np.abs(ours - theirs).mean() < 0.01 * theirs.mean()


@pytest.mark.parametrize(
    ("fixed", "all_pixels", "reduction"),
    [(0.003, 0.01, 1), (0.003, 0.08, 2), (0.01, 0.2, 3), (0.01, 0.35, 2), (0.05, 0.08, 1)],
)
def test_a_moving_view_has_30_frames_a_second_where_the_device_can(
    monkeypatch, fixed, all_pixels, reduction
):
    """A device that cannot has 10, with pixels as fine as that allows."""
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
