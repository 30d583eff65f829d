from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.brute_force import check_hits
from tests.support.shapes import body, box, quad, sphere
from vox_backend.bodies import budget
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.structures.skip_boxes import enclose_in_few


def test_a_floor_and_what_stands_on_it_get_a_box_each():
    floor, legs = [(-90, -90, -1), (90, 90, 0)], [[(x, 0, 0), (x + 2, 9, 9)] for x in (0, 2, 4)]
    assert enclose_in_few(np.array([*legs, floor])).tolist() == [
        [[-90, -90, -1], [90, 90, 0]],
        [[0, 0, 0], [6, 9, 9]],
    ]


def test_a_full_room_gets_one_box():
    cubes = np.array([[corner, np.add(corner, 9)] for corner in product((0, 10, 20), repeat=3)])
    assert enclose_in_few(cubes).tolist() == [[[0, 0, 0], [29, 29, 29]]]


@given(seed=st.integers(0, 1000), count=st.sampled_from([1, 2, 5, 60]))
def test_every_body_is_in_a_box_whatever_their_order(seed, count):
    random = np.random.default_rng(seed)
    lows = random.integers(-3, 3, (count, 3)) ** 3 * 1000
    boxes = np.stack([lows, lows + random.integers(1, 3, (count, 3)) ** 9], axis=1)
    found = enclose_in_few(boxes)
    holds = (found[:, None, 0] <= boxes[:, 0]) & (found[:, None, 1] >= boxes[:, 1])
    assert len(found) <= 4
    assert holds.all(axis=2).any(axis=0).all()
    assert np.array_equal(enclose_in_few(random.permutation(boxes)), found)


def distances_in(voxels, origins, directions):
    distances = np.empty(len(origins), np.float32)
    voxels.device.launch(
        "trace_rays",
        len(origins),
        geometry=voxels.scene.geometry.arguments(),
        origins=origins,
        directions=directions,
        root_cell=(0, 0, 0),
        distances=distances,
        **dict.fromkeys(("max_distances", "cells", "attributes", "requests")),
    )
    return distances


@pytest.mark.parametrize("kind", ["octree", "dag", "streamed dag"])
@settings(max_examples=12)
@given(seed=st.integers(0, 1000), spread=st.sampled_from([0, 0.01, 9]))
def test_rays_between_the_boxes_agree_with_brute_force(kind, seed, spread):
    """They come in sixteens, which form beams unless they spread."""
    random, device = np.random.default_rng(seed), cpu_device(None)
    centres = random.uniform((-30, -30, 0), (30, 30, 40), (4, 3))
    shapes = [quad(12), box(centres[0], centres[0] + 3), *(sphere(3, c, 4) for c in centres[1:])]
    voxels, scene = (
        SceneBuilder(device),
        Scene(tuple(body(str(i), s) for i, s in enumerate(shapes))),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "_WHOLE_BYTES", 0 if "streamed" in kind else 2**30)
        voxels.update(scene, VoxelSettings(1.0, structure=kind.split()[-1]))
    assume(voxels.scene.geometry.arguments()["skip_boxes"]["count"] > 1)

    cells = np.concatenate([vb.voxelize(*shape, 1, device="cpu").coords() for shape in shapes])
    starts, targets = random.choice(cells, (2, 40, 1)) + random.normal(0, 2, (2, 40, 1, 3))
    origins = (starts + random.normal(0, 1, (40, 16, 3))).astype(np.float32).reshape(-1, 3)
    headings = (targets - starts) / np.linalg.norm(targets - starts, axis=2, keepdims=True)
    directions = (headings + random.normal(0, spread, (40, 16, 3))).reshape(-1, 3)
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)
    _, far = check_hits(cells, origins, directions, distances_in(voxels, origins, directions))
    assert 0.1 < np.isfinite(far).mean() < 1
