import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.worlds import AIR, block, dense_colors, hills, source_of
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import MODES, Dabs
from vox_backend.worlds.nodes import COLOR
from vox_backend.worlds.placing import Polygons, find_copies
from vox_backend.worlds.ram_cache import RAM_CACHE
from vox_backend.worlds.stand_in import stand_in
from vox_backend.worlds.terrain import Landscape, Terrain

dabs = st.lists(
    st.tuples(st.tuples(*[st.integers(4, 44)] * 3), st.sampled_from(MODES), st.integers(0, 9)),
    min_size=1,
    max_size=6,
)


def unit_faces(quads, grid):
    """{(cell behind, outward step): colour}."""
    faces = {}
    rings = np.rint((quads.vertices[quads.corners] - grid.origin) / grid.voxel_size).astype(int)
    for ring, color in zip(rings, (quads.attributes & COLOR).tolist(), strict=True):
        step = np.sign(np.cross(ring[1] - ring[0], ring[3] - ring[0]))
        low = ring.min(axis=0) - (step > 0)
        for cell in block(low, low + np.maximum(np.ptp(ring, axis=0), 1)).tolist():
            faces[tuple(cell), tuple(step.tolist())] = color
    return faces


def open_faces(world, low, high):
    """The same by brute force, for the cells in a box."""
    colors, faces = dense_colors(world, low - 1, high + 1), {}
    for axis, sign in np.ndindex(3, 2):
        step = tuple((2 * sign - 1) * np.eye(3, dtype=int)[axis].tolist()[a] for a in range(3))
        is_open = (colors != AIR) & (np.roll(colors, -step[axis], axis) == AIR)
        for place in np.argwhere(is_open[1:-1, 1:-1, 1:-1]):
            faces[tuple((place + low).tolist()), step] = colors[tuple(place + 1)]
    return faces


def edited(source, steps):
    """Each world in turn."""
    done = []
    for color, (place, mode, radius) in enumerate(steps):
        done.append(Dabs.along(source.bounds[:1] + place, mode, False, radius, color))
        yield EditedSource(source, done)


@settings(max_examples=4)
@given(dabs)
def test_a_small_world_is_exact_after_each_edit(steps):
    for world in edited(hills(48), steps):
        shape = stand_in(world)
    assert shape.is_exact
    assert unit_faces(shape.quads, world.grid) == open_faces(world, *world.bounds)


@pytest.mark.parametrize("most_faces", [300, 1000, 2500, 9000])
def test_a_coarse_one_is_exact_round_an_edit_and_the_same_if_made_afresh(most_faces):
    random = np.random.default_rng(most_faces)
    steps = [(random.integers(20, 44, 3), mode, 6) for mode in (*MODES, "add", "erase")]
    for world in edited(hills(160), steps):
        shape = stand_in(world, most_faces)
    assert not shape.is_exact
    faces, box = unit_faces(shape.quads, world.grid), world.edits[-1].boxes[0]
    assert not open_faces(world, *box).items() - faces.items()
    RAM_CACHE.clear()
    afresh = stand_in(world, most_faces).quads
    assert np.array_equal(
        afresh.vertices[afresh.corners], shape.quads.vertices[shape.quads.corners]
    )
    assert np.array_equal(afresh.attributes, shape.quads.attributes)


def test_a_wide_terrain_stays_light():
    quads = stand_in(Terrain(Landscape(width=2048), 0.5)).quads
    assert 1000 < len(quads.corners) <= 40_000
    assert np.ptp(quads.vertices, axis=0)[:2].tolist() == [1024, 1024]


@given(seed=st.integers(0, 99), copies=st.integers(1, 4), is_shuffled=st.booleans())
def test_copies_are_found_from_their_faces(seed, copies, is_shuffled):
    random, quads = np.random.default_rng(seed), stand_in(source_of(block(0, (3, 4, 5)))).quads
    matrices = np.tile(np.eye(4), (copies, 1, 1))
    matrices[:, :3] += random.normal(0, 0.3, (copies, 3, 4)) * (1, 1, 1, 100)
    rest = quads.vertices[quads.corners.ravel()]
    points = np.concatenate([rest @ m[:3, :3].T + m[:3, 3] for m in matrices]).astype(np.float32)
    vertices = (quads.corners.ravel() + 8 * np.arange(copies)[:, None]).ravel()
    numbers, rest = np.tile(np.arange(6), copies), np.tile(rest, (copies, 1))
    polygons = Polygons(np.full(6 * copies, 4), numbers, rest, points, vertices)
    polygons = polygons.reordered(random.permutation(6 * copies)) if is_shuffled else polygons
    found = [copy.matrix for copy in find_copies(polygons, np.eye(4), 1)]
    assert np.allclose(*(sorted(own, key=np.sum) for own in (found, matrices)), atol=1e-3)
    polygons.points[polygons.vertices == 0] += 0.5
    assert find_copies(polygons, np.eye(4), 1) is None
