import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.shapes import tilted
from vox_backend.free.heap import heap_of
from vox_backend.free.shatter import Flights

SIDES = st.tuples(*[st.integers(1, 9)] * 3)
PLACINGS = st.sampled_from([np.eye(4), tilted(35, z=3) @ np.diag([0.2, -0.2, 0.2, 1])])


def block(sides, placing):
    cells = np.argwhere(np.ones(sides, bool))
    cubes = np.tile(np.eye(4), (len(cells), 1, 1))
    cubes[:, :3, 3] = cells + 0.5
    return placing @ cubes


def bottoms(cubes):
    return cubes[:, 2, 3] - np.abs(cubes[:, 2, :3]).sum(axis=1) / 2


@given(sides=SIDES, placing=PLACINGS, drop=st.sampled_from([0, 2.5]), burst=st.floats(0, 1))
@settings(max_examples=15)
def test_cubes_leave_the_model_stay_rigid_never_jump_and_never_sink(sides, placing, drop, burst):
    cubes = block(sides, placing)
    flights, floor = Flights(cubes, drop), bottoms(cubes).min() - drop
    path = np.array([flights.matrices_at(share, burst) for share in np.linspace(0, 1, 401)])
    assert np.allclose(path[0], cubes)
    linear = path[..., :3, :3]
    assert np.allclose(linear.swapaxes(2, 3) @ linear, placing[:3, :3].T @ placing[:3, :3])
    assert min(bottoms(moment).min() for moment in path) >= floor - 1e-9
    size = np.ptp(path[..., :3, 3], axis=(0, 1)).max()
    assert np.abs(np.diff(path[..., :3, 3], axis=0)).max() < size / 20
    assert np.allclose(path[-1], path[-3])


@given(sides=SIDES, placing=PLACINGS)
@settings(max_examples=15)
def test_at_the_end_each_cube_lies_flat_on_the_floor_or_on_another(sides, placing):
    cubes, edge = block(sides, placing), abs(np.linalg.det(placing)) ** (1 / 3)
    heap = Flights(cubes, 0).matrices_at(1)
    is_flat = np.isclose(np.abs(heap[:, 2, :3]).max(axis=1), edge)
    is_on_floor = is_flat & np.isclose(bottoms(heap), bottoms(cubes).min())
    offsets = (heap[:, None, :3, 3] - heap[None, :, :3, 3]) / edge
    is_held = (np.abs(offsets[..., :2]).max(axis=2) < 1) & (np.abs(offsets[..., 2] - 1) < 0.5)
    assert (is_on_floor | is_held.any(axis=1)).all()


def test_in_the_air_all_cubes_fall_with_the_same_gravity():
    flights = Flights(block((4, 4, 12), np.eye(4)), 5)
    a, b, c = (flights.matrices_at(share)[:, :3, 3] for share in (0.1, 0.14, 0.18))
    pulls = a - 2 * b + c
    assert np.allclose(pulls[:, :2], 0)
    assert pulls[0, 2] < 0
    assert np.allclose(pulls[:, 2], pulls[0, 2])


def test_without_a_burst_the_model_sinks_into_the_same_heap():
    flights = Flights(cubes := block((4, 4, 24), np.eye(4)), 0)
    tops = [flights.matrices_at(share, 0)[:, 2, 3].max() for share in np.linspace(0, 0.6, 13)]
    assert tops == sorted(tops, reverse=True)
    slid, thrown = (np.abs(flights.matrices_at(0.1, b) - cubes)[:, :2, 3].mean() for b in (0, 1))
    assert slid < thrown / 5
    assert np.allclose(flights.matrices_at(1, 0), flights.matrices_at(1))


def test_a_heap_is_no_steeper_than_gravel_and_fills_from_below():
    random = np.random.default_rng(0)
    places = random.normal(size=(30_000, 3))
    spots, shares = heap_of(places, places[:, 2], random)
    radii = np.hypot(*spots[:, :2].T)
    tops = [spots[np.abs(radii - at) < 1, 2].max() for at in range(0, 60, 10)]
    assert tops == sorted(tops, reverse=True)
    assert tops[0] > 8
    assert max(-np.diff(tops)) / 10 < np.tan(np.radians(35))
    assert np.corrcoef(shares[radii < 5], spots[radii < 5, 2])[0, 1] > 0.9
    assert np.mean(np.einsum("ni,ni->n", spots[:, :2], places[:, :2]) > 0) > 0.95
