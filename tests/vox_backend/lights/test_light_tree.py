"""Many emissive voxels of one object, beside the sum of their exact light."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.shapes import body, box, camera_above, material, moved, render
from tests.support.worlds import block, scene_of
from vox_backend.description.scene import Scene
from vox_backend.devices.base import new_records
from vox_backend.devices.cpu import cpu_device
from vox_backend.formats.asset import VoxelAsset, attributes_of
from vox_backend.lights.clusters import cluster_cells
from vox_backend.lights.distributions import distributions
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.materials import plain_materials

FLOOR = body("floor", box((-300, -12, -1), (300, 12, 0)), material(color=1))
TORCHES = np.array([(x, y, 3) for x in range(-288, 288, 24) for y in (-9, 8)])
GLOW = material(color=0, emission=10)


def of_boxes(cells):
    shapes = [box(cell, cell + 1) for cell in cells]
    vertices = np.vstack([points for points, _ in shapes])
    return vertices, np.vstack([faces + 8 * at for at, (_, faces) in enumerate(shapes)])


def exact_floor(points, cells):
    """The radiance of the floor at (n, 2) points, by Lambert's formula for each open face."""
    total, filled = np.zeros(len(points)), set(map(tuple, cells.tolist()))
    places = np.column_stack([points, 0 * total])
    for cell in cells:
        for axis, side in np.ndindex(3, 2):
            normal, (a, b) = np.eye(3)[axis] * (2 * side - 1), np.delete(np.eye(3), axis, axis=0)
            if tuple(cell + normal) in filled:
                continue
            corner = cell + normal * side
            rays = corner + np.array([0 * a, a, a + b, b]) - places[:, None]
            rays /= np.linalg.norm(rays, axis=2, keepdims=True)
            across = np.cross(rays, np.roll(rays, -1, axis=1))
            sines = np.linalg.norm(across, axis=2)
            angles = np.arctan2(sines, (rays * np.roll(rays, -1, axis=1)).sum(axis=2))
            flux = np.abs((angles * across[..., 2] / sines).sum(axis=1)) / 2
            total += flux * ((places - corner) @ normal > 0)
    return 10 * total / np.pi


def lit_floor(device, scene, cells, samples, x=0, **build):
    """The picture from under the lights, and the exact one."""
    options = {"samples": samples, "max_bounces": 0, "build": build}
    image = render(device, scene, camera_above(2, 8, 16, x=x), **options)[..., 0]
    rows, columns = np.mgrid[:16, :16] - 7.5
    return image.ravel(), exact_floor(np.column_stack([columns.ravel() + x, rows.ravel()]), cells)


def as_world(cells):
    materials = np.concatenate([plain_materials()] * 2)
    materials["emission"][1] = 10
    looks = attributes_of(np.zeros((len(cells), 3), np.uint8), np.ones(len(cells), int), materials)
    return VoxelAsset.of_cells(Grid(1.0), cells.astype(np.int32), looks, materials).source()


@pytest.mark.parametrize("x", [-200, 3, 251])
def test_a_street_of_torches_is_lit_by_the_near_ones(device, structure, x):
    scene = Scene((FLOOR, body("torches", of_boxes(TORCHES), GLOW)))
    image, exact = lit_floor(device, scene, TORCHES, 64, x, structure=structure)
    assert image.mean() == pytest.approx(exact.mean(), rel=0.02)
    # Chosen by power alone, one sample in twelve would go to the four torches that matter.
    assert np.std(image / exact) < (12 / 64) ** 0.5 / 3


@pytest.mark.parametrize("place", [moved(), moved(-1000, 64)], ids=["in place", "moved"])
def test_so_is_one_in_a_voxel_object(place):
    world = as_world(TORCHES - place[:3, 3])
    scene = scene_of(world, FLOOR, matrices=place, lamps=(), sky=0)
    image, exact = lit_floor(cpu_device(None), scene, TORCHES, 64, 100, cache_mb=1)
    assert image.mean() == pytest.approx(exact.mean(), rel=0.02)
    assert np.std(image / exact) < (12 / 64) ** 0.5 / 3


@pytest.mark.parametrize("x", [0, 20])
def test_a_near_panel_gives_its_exact_light(device, x):
    """Here rays find it by chance as often as it is sampled, and it is several clusters."""
    low, high = (-140, -3, 3), (12, 3, 4)
    scene = Scene((FLOOR, body("panel", box(low, high), GLOW)))
    image, exact = lit_floor(device, scene, block(low, high), 256, x)
    assert image.mean() == pytest.approx(exact.mean(), rel=0.02)


@given(st.integers(0, 2**32 - 1), st.sampled_from([3, 40, 100_000]), st.integers(1, 50))
def test_clusters_hold_each_voxel_once_within_their_bounds(seed, reach, most):
    cells = np.unique(np.random.default_rng(seed).integers(-reach, reach, (200, 3)), axis=0)
    records = new_records("Emitter", len(cells))
    records["cell"], records["radiance"] = cells, 1
    clusters = cluster_cells(records, cells, most)
    bounds = clusters.bounds.repeat(clusters.lights["emitter_count"], axis=0)
    assert len(clusters.lights) <= most
    assert np.array_equal(np.unique(listed := clusters.emitters["cell"], axis=0), cells)
    assert ((bounds[:, 0] <= listed) & (listed < bounds[:, 1])).all()
    assert (np.diff(clusters.lights["last_block"]) > 0).all()


@given(st.integers(0, 2**32 - 1))
def test_guides_bracket_the_entry_that_a_search_finds(seed):
    random = np.random.default_rng(seed)
    weights, firsts = random.random(60) ** 8, np.unique([0, *random.integers(0, 60, 4)])
    cdf, guides = distributions(weights, firsts)
    for part, own, shares in zip(
        *(np.split(a, firsts[1:]) for a in (cdf, guides, weights)), strict=True
    ):
        assert np.allclose(part, np.cumsum(shares) / shares.sum(), atol=1e-6)
        u = random.random(50)
        slots, found = (u * len(part)).astype(int), np.searchsorted(part, u, "right")
        assert ((own[slots] <= found) & (found <= np.hstack([own, len(own) - 1])[slots + 1])).all()
