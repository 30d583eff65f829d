from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.brute_force import first_hits
from tests.support.needs import ROOT
from tests.support.shapes import sphere
from vox_backend.devices.cpu import CpuDevice, supported_variants


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)).astype(np.float32)


def check_against_brute_force(device, structure, seed, spread, centre):
    random = np.random.default_rng(seed)
    cells = np.unique(centre + np.rint(random.normal(0, spread, (150, 3))).astype(int), axis=0)
    origins = (centre + random.normal(0, 2 * spread, (700, 3))).astype(np.float32)
    directions = unit(random.choice(cells, 700) + random.uniform(-0.5, 1.5, (700, 3)) - origins)
    tree = vb.build(vb.Voxels.from_coords(cells, device=device), structure)
    hits, (distances, nearest) = (
        tree.trace(origins, directions),
        first_hits(cells, origins, directions),
    )
    # A ray that grazes a corner may fall either way in float32.
    agrees = np.isclose(hits.distance, distances, rtol=1e-4, atol=1e-2)
    assert agrees.mean() > 0.99
    assert np.isfinite(distances).mean() > 0.1
    assert (hits.cell == cells[nearest]).all(axis=1)[np.isfinite(distances)].mean() > 0.98
    limits = random.uniform(0, 6 * spread, 700).astype(np.float32)
    assert (tree.occluded(origins, directions, limits) == (hits.distance < limits)).all()


@given(
    seed=st.integers(0, 1000),
    spread=st.sampled_from([0.5, 3, 40, 900]),
    centre=st.integers(-700, 700),
)
def test_hits_agree_with_brute_force(device, structure, seed, spread, centre):
    check_against_brute_force(device, structure, seed, spread, centre)


@pytest.mark.parametrize("variant", supported_variants())
def test_each_instruction_set_agrees_with_brute_force(variant, structure):
    for spread in (3, 900):
        check_against_brute_force(CpuDevice(variant=variant), structure, 0, spread, 0)


@pytest.mark.parametrize("start", [0, 0.5])
def test_rays_aimed_at_corners_and_edges_never_leave_a_thin_shell(device, structure, start):
    tree = vb.build(vb.voxelize(*sphere(21), 1, coverage="thin", device=device), structure)
    directions = unit(np.array([d for d in product(range(-9, 10), repeat=3) if any(d)]))
    distances = tree.trace(np.full_like(directions, start), directions).distance
    assert 18 < distances.min() < distances.max() < 23


def test_world_units_and_awkward_rays(device, structure):
    voxels = vb.Voxels.from_coords(
        [(4, 0, 0), (-3, 0, 0)], voxel_size=0.5, origin=(10, 0, 0), device=device
    )
    rays = [
        ((10, 0.25, 0.25), (1, 0, 0), 2),
        ((10, 0.25, 0.25), (-1, -0.0, 0), 1),
        ((10, 0, 0), (1, 0, 0), 2),
        ((10, 0.5, 0), (1, 0, 0), np.inf),
        ((12.25, 0.25, 0.25), (0, 1, 0), 0),
        ((12.5, 0.25, 0.25), (1, 0, 0), np.inf),
        ((10, 0.25, 0.25), (0, 0, 0), np.inf),
        ((np.nan, 0, 0), (1, 0, 0), np.inf),
        ((10, 0.25, 0.25), (np.inf, np.nan, 0), np.inf),
    ]
    origins, directions, expected = zip(*rays, strict=True)
    hits = vb.build(voxels, structure).trace(origins, directions)
    assert hits.distance.tolist() == list(expected)
    assert hits.cell[:2].tolist() == [[4, 0, 0], [-3, 0, 0]]


def test_the_example_in_the_docs_runs():
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    exec(example := page.split("```python")[1].split("```")[0], scope := {})
    assert "assert hits" in example
    assert scope["voxels"].colors()[0].tolist() == [255, 128, 0]


def test_bad_arguments_name_their_cause():
    voxels = vb.Voxels.from_coords([(0, 0, 0)])
    with pytest.raises(vb.VoxlumeError, match=r"directions must have shape \(2, 3\)"):
        vb.build(voxels).trace(np.zeros((2, 3)), np.ones((3, 3)))
    with pytest.raises(vb.VoxlumeError, match="structure must be"):
        vb.build(voxels, "kd-tree")
