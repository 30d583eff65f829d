from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vox_backend as vb
from scripts.places import ROOT
from tests.support.brute_force import check_hits
from tests.support.shapes import cell_set, sphere
from vox_backend.devices.cpu import CpuDevice, supported_variants


def unit(vectors):
    return (vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)).astype(np.float32)


def check_against_brute_force(device, structure, seed, spread, centre):
    random = np.random.default_rng(seed)
    cells = np.unique(centre + np.rint(random.normal(0, spread, (150, 3))).astype(int), axis=0)
    origins = (centre + random.normal(0, 2 * spread, (700, 3))).astype(np.float32)
    directions = unit(random.choice(cells, 700) + random.uniform(-0.5, 1.5, (700, 3)) - origins)
    tree = vb.build(vb.Voxels.from_coords(cells, device=device), structure)
    check_tree(tree, cells, origins, directions, random.uniform(0, 6 * spread, 700))


def check_tree(tree, cells, origins, directions, limits):
    hits, limits = tree.trace(origins, directions), limits.astype(np.float32)
    is_hidden, is_usable = tree.occluded(origins, directions, limits), np.isfinite(origins[:, 0])
    assert np.isinf(hits.distance[~is_usable]).all()
    assert not is_hidden[~is_usable].any()
    columns = origins, directions, hits.distance, hits.cell
    near, far = check_hits(cells, *(column[is_usable] for column in columns))
    assert np.isfinite(far).mean() > 0.1
    assert is_hidden[is_usable][far < limits[is_usable]].all()
    assert not is_hidden[is_usable][near >= limits[is_usable]].any()


@settings(max_examples=16)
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


@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([4, 30, 3000]),
    spread=st.sampled_from([0, 0.002, 0.02]),
    kind=st.sampled_from(["oblique", "along an axis", "from a voxel"]),
)
def test_bundles_of_neighbouring_rays_agree_with_brute_force(structure, seed, size, spread, kind):
    """Sixteen in a row are what the CPU traces as a beam."""
    random = np.random.default_rng(seed)
    clumps = random.integers(-size, size, (20, 1, 3)) + random.integers(-3, 3, (20, 30, 3))
    cells = np.unique(clumps.reshape(-1, 3), axis=0)
    targets = random.choice(cells, (30, 1)) + random.uniform(0.1, 0.9, (30, 1, 3))
    headings = unit(random.normal(size=(30, 1, 3)))
    if kind == "along an axis":
        headings = np.eye(3)[random.integers(3, size=(30, 1))] * random.choice([-1, 1], (30, 1, 1))
    distance = 0 if kind == "from a voxel" else random.uniform(5, 90, (30, 1, 1))
    origins = targets - distance * headings + random.normal(0, 1 - 45 * spread, (30, 16, 3))
    directions = unit(headings + random.normal(0, spread / 2, (30, 16, 3))).reshape(-1, 3)[:-5]
    origins = origins.astype(np.float32).reshape(-1, 3)[:-5]
    origins[random.random(len(origins)) < 0.03, 0] = random.choice([np.nan, np.inf, -np.inf])
    tree = vb.build(vb.Voxels.from_coords(cells, device="cpu"), structure)
    check_tree(tree, cells, origins, directions, random.uniform(0, 100, len(origins)))


@pytest.mark.parametrize("structure", ["octree", "dag"])
@pytest.mark.parametrize("offset", [0, 3000])
def test_a_ray_gets_the_same_hit_in_a_beam_as_alone(structure, offset):
    """They aim at edges and corners, where rounding decides. Shuffled, they form no beams."""
    random = np.random.default_rng(0)
    cells = np.argwhere(random.random((24, 24, 24)) < 0.03) + offset
    tree = vb.build(vb.Voxels.from_coords([*cells, (0, 0, 0)], device="cpu"), structure)
    targets = random.choice(cells, (4000, 1)) + random.integers(0, 3, (4000, 16, 3)) / 2
    origins = targets[:, :1] + random.integers(-90, 90, (4000, 1, 3)) + 0 * targets + 0.5
    origins, directions = origins.reshape(-1, 3), unit(targets - origins).reshape(-1, 3)
    order = random.permutation(len(origins))
    together, apart = tree.trace(origins, directions), tree.trace(origins[order], directions[order])
    assert np.isfinite(apart.distance).mean() > 0.5
    assert np.array_equal(together.distance[order], apart.distance)
    assert np.array_equal(together.cell[order], apart.cell)


@given(data=st.data())
def test_any_floats_at_all_give_a_voxel_or_a_miss(device, structure, data):
    numbers = st.floats(width=32) | st.sampled_from([0, -0.0, 1, -1, 4, 0.5])
    origins, directions = data.draw(arrays(np.float32, (2, 48, 3), elements=numbers))
    cells = np.array(list(product((-5, 0, 1, 4), repeat=3)))
    tree = vb.build(vb.Voxels.from_coords(cells, device=device), structure)
    with np.errstate(all="ignore"):
        hits = tree.trace(origins, directions)
    is_hit = hits.distance < np.inf
    assert (hits.distance >= 0).all()
    assert cell_set(hits.cell[is_hit]) <= cell_set(cells)
    assert np.isfinite([origins[is_hit], directions[is_hit]]).all()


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
