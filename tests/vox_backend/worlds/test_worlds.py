"""Terrain, edits and snow, cell by cell."""

import hashlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.worlds import AIR, block, dense_colors, hills, source_of
from vox_backend.voxels.morton import morton_decode, morton_encode
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import MODES, Dabs, Stamp, joined
from vox_backend.worlds.nodes import (
    BURIED,
    EMPTY,
    corners_of,
    keys_in_boxes,
    stepped,
)
from vox_backend.worlds.ram_cache import RAM_CACHE, RamCache
from vox_backend.worlds.terrain import Landscape, Terrain

HILLS = hills(48)
LOW, HIGH = HILLS.bounds + np.array([[-24], [24]])
CELLS = np.stack(np.mgrid[tuple(map(slice, LOW, HIGH))], axis=-1)
places = st.tuples(*(st.integers(a + 12, b - 13) for a, b in zip(LOW, HIGH, strict=True)))
edits = st.lists(
    st.tuples(
        places,
        st.sampled_from(MODES),
        st.sampled_from(["sphere", "box", "stamp"]),
        st.integers(0, 11),
    ),
    max_size=5,
)


def made(place, mode, shape, radius, color):
    if shape == "stamp":
        cells = block(np.subtract(place, radius), np.add(place, radius + 1))
        return Stamp(source_of(cells, (color, 0, 0)), mode)
    return Dabs.along(np.array([place]), mode, shape == "box", radius, color)


def check_coarse_attributes(world):
    """Every voxel beside an empty cell is in a brick that rays are told of, and within bounds."""
    filled = dense_colors(world, LOW, HIGH) != AIR
    enclosed = np.all(
        [np.roll(filled, step, axis) for step in (1, -1) for axis in range(3)], axis=0
    )

    def bricks(cells):
        return set(keys_in_boxes(0, np.stack([cells, cells + 1], axis=1)).tolist())

    listed = {
        k: o
        for keys, coarse_attributes in world.scan(0)
        for k, o in zip(keys.tolist(), coarse_attributes, strict=True)
    }
    assert bricks(CELLS[filled]) <= listed.keys()
    assert not any(listed[key] & BURIED for key in bricks(CELLS[filled & ~enclosed]))
    assert ((CELLS[filled] >= world.bounds[0]) & (CELLS[filled] < world.bounds[1])).all()


@given(st.tuples(*[st.integers(1, 2**19 - 2)] * 3), st.integers(0, 2), st.sampled_from([-1, 1]))
def test_keys_are_morton_codes(place, axis, step):
    keys = morton_encode(np.array([place]))
    assert keys[0] == sum(
        (v >> bit & 1) << 3 * bit + a for a, v in enumerate(place) for bit in range(19)
    )
    assert (morton_decode(stepped(keys, axis, step))[0] - place).tolist() == [
        step * (a == axis) for a in range(3)
    ]


@settings(max_examples=8)
@given(steps=edits, snow=st.sampled_from([0, 0, 2.5]))
def test_edits_do_what_they_do_to_a_dense_grid(steps, snow):
    expected = dense_colors(HILLS, LOW, HIGH)
    for color, (place, mode, shape, radius) in enumerate(steps):
        away = np.abs(CELLS - place)
        covers = (
            (away**2).sum(axis=3) < (radius + 0.5) ** 2
            if shape == "sphere"
            else away.max(axis=3) <= radius
        )
        changes = covers & ((expected == AIR) if mode == "add" else (expected != AIR))
        expected[changes] = AIR if mode == "erase" else color
    done = [made(*step, color) for color, step in enumerate(steps)]
    assert np.array_equal(dense_colors(EditedSource(HILLS, done), LOW, HIGH), expected)

    world, before = EditedSource(HILLS, done, snow), EditedSource(HILLS, done[:-1], snow)
    check_coarse_attributes(world)
    differs = CELLS[dense_colors(world, LOW, HIGH) != dense_colors(before, LOW, HIGH)]
    assert np.isin(
        keys_in_boxes(1, np.stack([differs, differs + 1], axis=1)), world.changes_since(before)
    ).all()


def test_a_longer_stroke_changes_only_its_new_end():
    path = np.array([(x, 0, 0) for x in range(0, 4000, 8)])
    short, long = (
        EditedSource(HILLS, [Dabs.along(path[:n], "add", False, 4, 0)]) for n in (499, 500)
    )
    for changed in (long.changes_since(short), short.changes_since(long)):
        assert 0 < len(changed) <= 8
        assert (corners_of(1, changed)[:, 0] > 3900).all()


def test_a_brush_past_its_limits_is_refused():
    with pytest.raises(vb.VoxlumeError, match="radius of 0 to 256"):
        Dabs.along(np.zeros((1, 3)), "add", False, 257, 0)
    for far in (2**20, np.nan):
        with pytest.raises(vb.VoxlumeError, match="within 1,048,576 voxels"):
            Dabs.along(np.full((1, 3), far), "add", False, 1, 0)


def test_snow_lies_on_top_and_not_under_a_roof():
    floor, roof = block((0, 0, 0), (70, 70, 2)), block((0, 0, 40), (30, 70, 41))
    source = source_of(np.vstack([floor, roof]))
    box = np.array([(0, 0, 0), (70, 70, 60)])
    bare, covered = dense_colors(source, *box), []
    for depth in (0.3, 1, 3):
        snow = dense_colors(EditedSource(source, snow=depth), *box) != bare
        assert not (snow & (bare != AIR)).any()
        assert not snow[:30, :, :41].any()
        assert not snow[30:, :, 2 + int(depth + 1) :].any()
        assert snow.sum() / 70**2 == pytest.approx(depth, abs=0.2)
        covered.append(snow)
    assert (covered[0] <= covered[1]).all()
    assert covered[1][:30, :, 41].all()
    assert covered[1][30:, :, 2].all()


def test_the_default_terrain_has_lakes_peaks_overhangs_and_caves():
    def roofed(**options):
        terrain = Terrain(Landscape(width=256, height=128, scale=160, seed=3, **options), 1.0)
        filled = dense_colors(terrain, *terrain.bounds)[::2, ::2] != AIR
        heights = filled.shape[2] - filled[..., ::-1].argmax(axis=2)
        return heights, (filled.sum(axis=2) < heights).mean()

    heights, with_both = roofed()
    assert np.ptp(heights) > 50
    assert roofed(caves=0, overhangs=0)[1] == 0 < roofed(caves=0)[1] < 0.5 * with_both


def test_a_terrain_is_the_same_in_every_release_and_at_every_width():
    """Saved edits lie on it. The hash is that of version 1, and must never be updated."""
    terrain = hills(seed=7)
    cells = dense_colors(terrain, *terrain.bounds)
    assert hashlib.sha256(cells.astype("<i4").tobytes()).hexdigest()[:16] == "a126c8659e151b67"
    assert np.array_equal(dense_colors(hills(4096, seed=7), *terrain.bounds), cells)
    assert not np.array_equal(dense_colors(hills(seed=8), *terrain.bounds), cells)
    assert (
        terrain.coarse_attributes(1, keys_in_boxes(1, terrain.bounds[None] + 500)) == EMPTY
    ).all()


@pytest.mark.slow
def test_a_long_history_gives_the_same_whether_remembered_or_replayed():
    random, done = np.random.default_rng(0), []
    for step in range(60):
        place, mode = random.integers(LOW + 12, HIGH - 12), MODES[step % 3]
        done.append(made(place, mode, ("sphere", "box", "stamp")[step % 7 // 3], step % 9, step))
        done = done[:-3] if step == 45 else joined(done) if step % 25 == 0 else done
        world = EditedSource(HILLS, done)
        seen = (
            dense_colors(world, LOW, HIGH),
            [coarse_attributes for _, coarse_attributes in world.scan(0)],
        )
    RAM_CACHE.clear()
    world = EditedSource(HILLS, done)
    assert np.array_equal(seen[0], dense_colors(world, LOW, HIGH))
    assert all(
        map(np.array_equal, seen[1], [coarse_attributes for _, coarse_attributes in world.scan(0)])
    )


def test_the_ram_cache_keeps_the_most_recently_used_within_its_bound():
    cache = RamCache(35_000)
    for key in "abcad":
        cache.get(key) or cache.put(key, key, 10_000)
    assert [cache.get(key) for key in "abcd"] == ["a", None, "c", "d"]
    assert 30_000 < cache.used_bytes <= 35_000
