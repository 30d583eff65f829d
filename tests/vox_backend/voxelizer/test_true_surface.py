"""The cells of the true surface, against the centres that random bodies hold."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.shapes import body, box, camera_above, material, moved, render, sphere, tilted
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.scene.builder import SceneBuilder

TRUE = {"keeps_proportions": True}
STEPS = np.concatenate([np.eye(3, dtype=np.int64), -np.eye(3, dtype=np.int64)])
SIDE = 48
CENTRES = np.moveaxis(np.indices((SIDE,) * 3, float), 0, -1) - SIDE / 2 + 0.5
seeds = st.integers(0, 999)


def filled(*bodies, device=None, is_hinted=False):
    bodies = tuple(replace(item, is_animated=not is_hinted) for item in bodies)
    builder, cells = SceneBuilder(device or cpu_device(None)), np.zeros((SIDE,) * 3, bool)
    builder.update(Scene(bodies), VoxelSettings(1, **TRUE))
    for _, leaves in builder.body_leaves():
        cells[*(leaves.coords() + SIDE // 2).T] = True
    return cells


def placing(seed, scale=(1, 1, 1)):
    random = np.random.default_rng(seed)
    turns = moved(turn=random.uniform(0, 7)) @ tilted(random.uniform(0, 180))
    return moved(*random.random(3)) @ turns @ moved(turn=random.uniform(0, 7), scale=scale)


def flooded(start, is_open, steps=STEPS):
    while True:
        grown = np.any([start, *(np.roll(start, step, (0, 1, 2)) for step in steps)], axis=0)
        if ((grown := grown & is_open) == start).all():
            return start
        start = grown


def outside_of(cells):
    return flooded((np.abs(CENTRES) > SIDE / 2 - 1).any(axis=-1), ~cells)


def is_connected(cells, steps=STEPS):
    first = np.zeros_like(cells)
    first.flat[cells.argmax()] = True
    return (flooded(first, cells, steps) == cells).all()


def in_object_space(matrix):
    return (CENTRES - matrix[:3, 3]) @ np.linalg.inv(matrix[:3, :3]).T


@given(seed=seeds, radii=st.tuples(*[st.floats(2.5, 14)] * 3), mirror=st.sampled_from([1, -1]))
def test_an_ellipsoid_fills_the_cells_whose_centres_it_holds(seed, radii, mirror):
    matrix = placing(seed, np.multiply(radii, mirror))
    cells = filled(body("egg", sphere(1, rings=40), matrices=matrix))
    solid, reach = ~outside_of(cells), np.linalg.norm(in_object_space(matrix), axis=-1)
    assert solid[reach < 0.99].all()
    # A lattice edge that only grazes it adds a cell, which is within half an edge of the surface.
    assert not solid[reach > 1 + 0.5 / min(radii)].any()
    assert solid.sum() == pytest.approx(np.count_nonzero(reach < 1), rel=0.05, abs=4)
    assert is_connected(solid)


@given(seed=seeds, radius=st.floats(2, 12))
def test_a_symmetric_model_has_symmetric_voxels_wherever_it_stands(seed, radius):
    place = moved(*np.random.default_rng(seed).uniform(-2, 2, 3))
    cells = filled(body("ball", sphere(radius, rings=40), matrices=place), is_hinted=True)
    low, high = np.argwhere(cells).min(axis=0), np.argwhere(cells).max(axis=0)
    cells = ~outside_of(cells)[*map(slice, low, high + 1)]
    assert max((cells != np.flip(cells, axis)).mean() for axis in (0, 1)) < 0.005


def test_the_volume_is_unbiased():
    balls = [body("ball", sphere(5, rings=40), matrices=placing(seed)) for seed in range(12)]
    volumes = [np.count_nonzero(~outside_of(filled(ball))) for ball in balls]
    assert np.mean(volumes) == pytest.approx(4 / 3 * np.pi * 5**3, rel=0.01)


@given(seed=seeds, thickness=st.floats(0.001, 2), is_round=st.booleans(), flips=st.booleans())
def test_a_wall_of_any_thickness_is_watertight(seed, thickness, is_round, flips):
    (outer, faces), (inner, _) = (
        sphere(r, rings=12) if is_round else box(-r, r) for r in (6 + thickness, 6)
    )
    faces = np.concatenate([faces, faces[:, ::-1] + len(outer)])
    if flips:
        is_flipped = np.random.default_rng(seed).random((len(faces), 1)) < 0.3
        faces = np.where(is_flipped, faces[:, ::-1], faces)
    cells = filled(body("room", (np.concatenate([outer, inner]), faces), matrices=placing(seed)))
    assert not outside_of(cells)[*[SIDE // 2] * 3]


@given(seed=seeds, thickness=st.floats(0.3, 3))
def test_a_limb_stays_whole(seed, thickness):
    half = np.array([thickness / 2, thickness / 2, 15])
    cells = filled(body("limb", box(-half, half), matrices=(matrix := placing(seed))))
    assert np.ptp(in_object_space(matrix)[cells][:, 2]) > 30 - 2 * 3**0.5
    assert is_connected(cells, np.argwhere(np.ones((3, 3, 3))) - 1)


@given(offset=st.floats(0, 1), thickness=st.floats(0.02, 0.98))
def test_a_thin_wall_is_one_layer(offset, thickness):
    wall = body("wall", box((-9, -9, offset), (9, 9, offset + thickness)))
    assert filled(wall)[18:30, 18:30].sum() == 12 * 12


@given(seed=seeds, height=st.sampled_from([0, 0.25, 0.5, 4]))
def test_a_flat_sheet_is_one_layer_of_the_cells_whose_centres_it_covers(seed, height):
    turns = np.sort(np.random.default_rng(seed).uniform(0, 2 * np.pi, 200))
    rim = np.column_stack([9 * np.cos(turns), 9 * np.sin(turns), np.full(200, height)])
    fan = np.column_stack([np.full(200, 200), np.arange(200), (np.arange(200) + 1) % 200])
    layers = filled(body("disc", (np.vstack([rim, (0.1, 0.2, height)]), fan))).sum(axis=2)
    reach = np.linalg.norm(CENTRES[:, :, 0, :2], axis=-1)
    assert (layers[reach < 8.7] == 1).all()
    assert not layers[reach > 9.01].any()


@pytest.mark.parametrize("offset", [0, 0.3, 0.5])
@pytest.mark.parametrize("sides", [(1, 1, 1), (4, 4, 2), (2, 2, 8), (3, 3, 10), (1, 1, 9)], ids=str)
def test_a_box_has_its_own_size_wherever_it_lies(sides, offset):
    cells = np.argwhere(filled(body("box", box(offset, np.add(sides, offset)))))
    assert (np.ptp(cells, axis=0) + 1).tolist() == list(sides)


def test_normals_that_face_inward_change_nothing():
    vertices, faces = sphere(6.3, rings=20)
    ball = body("ball", (vertices, faces), matrices=placing(1))
    flipped = body("ball", (vertices, faces[:, ::-1]), matrices=placing(1))
    assert (filled(ball) == filled(flipped)).all()


def test_a_long_thin_walled_pipe_with_open_ends_is_not_turned_inside_out():
    """Its ends lack more volume than its wall has."""
    (outer, faces), (inner, _) = (box((-r, -20, -r), (r, 20, r)) for r in (8.2, 6.2))
    sides = faces[np.ptp(outer[faces][..., 1], axis=1) > 0]
    inner[:, 1] *= 1.1
    parts = np.concatenate([outer, inner]), np.concatenate([sides, sides[:, ::-1] + len(outer)])
    assert filled(body("pipe", parts))[:, SIDE // 2].sum() == 16**2 - 12**2


def test_every_device_fills_the_same_cells(cuda_device):
    bodies = [
        body(str(seed), mesh, matrices=placing(seed))
        for seed, mesh in enumerate([sphere(9, rings=50), box(-7, 3), box((0, 0, 0), (19, 9, 0.3))])
    ]
    assert (filled(*bodies, device=cuda_device) == filled(*bodies)).all()


@pytest.mark.parametrize("is_joined", [False, True])
def test_what_lies_under_a_skin_does_not_show(device, structure, is_joined):
    (outer, faces), (inner, _) = sphere(8.2, rings=24), sphere(7.9, rings=24)
    red, blue = material(color=(1, 0, 0)), material(color=(0, 0, 1))
    bodies = body("skin", (inner, faces), red), body("shirt", (outer, faces), blue)
    if is_joined:
        both = body("both", (np.concatenate([inner, outer]), [*faces, *faces + len(inner)]))
        slots = np.repeat(np.arange(2, dtype=np.int32), len(faces))
        bodies = (replace(both, mesh=replace(both.mesh, slots=slots), materials=(red, blue)),)
    build = TRUE | {"structure": structure}
    image = render(device, Scene(bodies), camera_above(20, 9, size=36), build=build, unlit=True)
    assert image[..., 2].mean() > 0.5
    assert image[..., 0].max() < 0.02


@pytest.mark.parametrize(
    "other", [{"emission": (1, 1, 1)}, {"transmission": 1}, {"alpha": 0.5}], ids=str
)
@pytest.mark.parametrize("share", [0.3, 1])
def test_a_ball_that_glows_or_is_glass_in_part_or_whole_has_its_own_size(other, share):
    ball = body("ball", sphere(6.3, rings=30), matrices=placing(2))
    count = len(ball.mesh.triangles)
    slots = (np.arange(count) < share * count).astype(np.int32)
    mixed = replace(
        ball, mesh=replace(ball.mesh, slots=slots), materials=(material(), material(**other))
    )
    plain, ours = (np.count_nonzero(~outside_of(filled(item))) for item in (ball, mixed))
    # Only an edge that passes through both materials can add a cell.
    assert plain <= ours <= 1.01 * plain
