from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.brute_force import read_tree
from tests.support.shapes import body, box, layer_trees, material, moved, sphere
from vox_backend.base.errors import Cancelled
from vox_backend.base.progress import Observer, observed_by
from vox_backend.description.expression import OBJECT_POSITION, constant
from vox_backend.description.material import Material
from vox_backend.description.scene import Scene, measure_together
from vox_backend.description.settings import VoxelSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import channels, math
from vox_backend.voxels.pool import Pool

SETTINGS = VoxelSettings(1.0)
FLOOR = body("floor", box((-9, -9, -1), (9, 9, 1)), material(color=0.2))


def ball(name, x, **options):
    return body(
        name, sphere(3, rings=5), material(color=(1, len(name) / 9, 0)), moved(x, turn=x), **options
    )


def contents(voxels):
    trees = layer_trees(voxels)
    return read_tree(voxels.pool, trees[-1]) if trees else {}


def fresh(device, bodies):
    voxels = SceneBuilder(device)
    still = [
        body(b.name, (b.mesh.vertices, b.mesh.triangles), b.materials[0], b.matrices)
        for b in bodies
    ]
    return voxels, voxels.update(Scene(tuple(still)), SETTINGS)


places = st.sampled_from([None, 0.0, 0.0, 1.3, 2.6, -8.0, 90.0, -5000.0])


@settings(max_examples=15)
@given(
    frames=st.lists(st.tuples(places, places), min_size=2, max_size=5),
    motion=st.sampled_from(["auto", "static", "dynamic"]),
)
def test_an_updated_tree_equals_a_fresh_build(device, frames, motion):
    voxels = SceneBuilder(device)
    for first, second in frames:
        bodies = [FLOOR]
        bodies += [] if first is None else [ball("first", first, motion=motion)]
        bodies += [] if second is None else [ball("second", second)]
        statistics = voxels.update(Scene(tuple(bodies)), SETTINGS)
        rebuilt, expected = fresh(device, bodies[::-1])
        assert contents(voxels) == contents(rebuilt)
        assert statistics.level_counts == expected.level_counts
        assert statistics.voxel_count == expected.voxel_count


def test_static_nodes_stay_byte_for_byte_and_only_the_mover_is_voxelized(device):
    voxels = SceneBuilder(device)
    voxels.update(Scene((FLOOR, ball("ball", 0, is_animated=True))), SETTINGS)
    static = layer_trees(voxels)[0]

    def static_bytes():
        parts = (array[b.start : b.stop] for b in static.blocks for array in b.arena.arrays)
        return [device.download(part).tobytes() for part in parts]

    before, used = static_bytes(), set()
    for x in [1.5, 4.0, 300.0] * 5:
        statistics = voxels.update(Scene((FLOOR, ball("ball", x, is_animated=True))), SETTINGS)
        assert statistics.voxelized == ("ball",)
        assert layer_trees(voxels)[0] is static
        assert static_bytes() == before
        used.add((x, voxels.pool.used_bytes))
    assert len(used) == 3
    voxels.update(Scene((FLOOR,)), SETTINGS)
    assert layer_trees(voxels) == [static]


def test_a_body_that_stops_costs_nothing_more(device):
    voxels = SceneBuilder(device)
    for x in (0, 1, 2):
        voxels.update(Scene((FLOOR, ball("stops", min(x, 1)), ball("goes on", -x))), SETTINGS)
    resting = layer_trees(voxels)[:2]
    last = Scene((FLOOR, ball("stops", 1), ball("goes on", -3)))
    assert voxels.update(last, SETTINGS).voxelized == ("goes on",)
    assert layer_trees(voxels)[:2] == resting
    trees, geometry = layer_trees(voxels), voxels.scene.geometry
    assert voxels.update(last, SETTINGS).voxelized == ()
    assert (layer_trees(voxels), voxels.scene.geometry) == (trees, geometry)


@pytest.mark.parametrize(
    ("motion", "hint", "layers"),
    [("auto", False, 1), ("auto", True, 2), ("static", True, 1), ("dynamic", False, 2)],
)
def test_motion_can_be_overridden(motion, hint, layers, device):
    voxels = SceneBuilder(device)
    voxels.update(Scene((FLOOR, ball("ball", 0, motion=motion, is_animated=hint))), SETTINGS)
    assert len(layer_trees(voxels)) == layers


def test_inner_levels_hold_the_mean_colour_and_normal(device):
    halves = [
        body(str(x), box((x, 0, -1), (x + 2, 4, 0)), material(color=(x / 2, 0, 1))) for x in (0, 2)
    ]
    voxels = SceneBuilder(device)
    voxels.update(Scene(tuple(halves)), SETTINGS)
    assert contents(voxels)[0, (0, 0, -4)][0] % 2**24 == 188 | 255 << 16  # Half is 188 in sRGB.

    quad = np.array([(0, 0, 0), (40, 0, 0), (40, 40, 0), (0, 40, 0)]), [[0, 1, 2], [0, 2, 3]]
    voxels.update(Scene((body("quad", quad),)), SETTINGS)
    up = 127 | 127 << 8
    assert {bits >> 24 for bits, _ in contents(voxels).values()} == {up}


def test_the_smaller_body_keeps_a_shared_cell(device):
    rug = body("rug", box((0, 0, 0), (2, 2, 1)), material(color=(1, 0, 0)))
    assert contents(fresh(device, [FLOOR, rug])[0])[-1, (1, 1, 0)][0] % 2**24 == 255


def test_a_cancel_at_any_moment_spoils_nothing(device):
    scene = Scene((FLOOR, ball("ball", 2.0, is_animated=True)))
    expected = contents(fresh(device, scene.bodies)[0])
    for patience in range(0, 1000, 5):
        voxels, calls = SceneBuilder(device), iter(range(10**6))
        try:
            with observed_by(Observer(lambda: next(calls) >= patience)):  # noqa: B023
                voxels.update(scene, SETTINGS)
            break
        except Cancelled:
            voxels.update(scene, SETTINGS)
            assert contents(voxels) == expected
            voxels.update(Scene(), SETTINGS)
            assert voxels.pool.used_bytes == 0
    assert 20 < patience < 995


def test_a_refusal_leaves_the_last_build_usable(device):
    voxels = SceneBuilder(device)
    voxels.update(Scene((FLOOR,)), SETTINGS)
    with pytest.raises(vb.MemoryLimitError, match='"floor"'):
        voxels.update(Scene((FLOOR,)), VoxelSettings(1e-3))
    assert voxels.update(Scene((FLOOR,)), SETTINGS).voxelized == ()


def test_too_many_instances_are_refused(device, monkeypatch):
    monkeypatch.setattr("vox_backend.bodies.budget.INSTANCE_LIMIT", 2)
    crowd = body("crowd", box(0, 1), matrices=[moved(x) for x in range(3)], own_grid=True)
    with pytest.raises(vb.MemoryLimitError, match='3 instances, most of them of "crowd"'):
        SceneBuilder(device).update(Scene((crowd,)), SETTINGS)


def test_instances_share_one_model_and_rigid_motion_voxelizes_nothing(device):
    voxels, tree = SceneBuilder(device), sphere(3, rings=5)
    one = voxels.update(Scene((body("tree", tree, own_grid=True),)), SETTINGS)
    forest = [moved(9 * i, 3 * i, turn=i) for i in range(500)]
    many = voxels.update(Scene((body("tree", tree, matrices=forest, own_grid=True),)), SETTINGS)
    assert many.voxelized == ()
    assert many.voxel_count == one.voxel_count


@given(steps=st.lists(st.integers(-9, 30), max_size=40))
def test_the_pool_never_hands_out_a_row_twice(device, steps):
    arena, blocks = Pool(device).voxel_arena, []
    for step in steps:
        if step >= 0:
            blocks.append(arena.allocate(step))
        elif blocks:
            blocks.pop(step % len(blocks)).release()
        rows = [row for block in blocks for row in range(block.start, block.stop)]
        assert len(set(rows)) == len(rows) == arena.used
    for block in blocks:
        block.release()
    assert arena.allocate(10_000).start == 0


@given(counts=st.lists(st.integers(0, 9), min_size=1, max_size=6), may_borrow=st.booleans())
def test_stored_rows_are_kept_in_order_and_their_arrays_unchanged(device, counts, may_borrow):
    pool, ends = Pool(device), np.cumsum(counts)
    pool.voxel_arena.may_borrow = may_borrow
    parts = np.split(np.arange(ends[-1]), ends[:-1])
    given_rows = [device.upload(part.copy(), np.uint64) for part in parts]
    blocks = [pool.voxel_arena.store(rows) for rows in given_rows]
    for part, rows, block in zip(parts, given_rows, blocks, strict=True):
        assert device.download(rows).tolist() == part.tolist()
        assert device.download(pool.attributes[block.start : block.stop]).tolist() == part.tolist()
    assert pool.used_bytes == 8 * ends[-1]


def crowd():
    """Bodies of every kind, near enough to share leaves."""
    ripples = math("FRACT", OBJECT_POSITION)
    looks = [
        material(color=(1, 0, 0)),
        material(color=1, emission=2),
        material(transmission=1),
        Material.of(color=ripples, roughness=channels(ripples, 0)),
        Material.of(alpha=math("ROUND", channels(ripples, 1))),
    ]
    return [
        body(
            f"{i}",
            sphere(2 + i % 3, rings=4),
            looks[i % 5],
            moved(3 * i, i % 4, turn=i),
            solid=i == 5,
        )
        for i in range(12)
    ]


@pytest.fixture
def launches(device, monkeypatch):
    launched, run = [], device._run
    monkeypatch.setattr(
        device, "_run", lambda name, *rest: (launched.append(name), run(name, *rest))
    )
    return launched


def test_bodies_give_the_same_voxels_together_as_one_by_one(device):
    bodies, together, apart = crowd(), SceneBuilder(device), SceneBuilder(device)
    together.update(Scene(tuple(bodies)), SETTINGS)
    for count in range(len(bodies)):
        apart.update(Scene(tuple(bodies[: count + 1])), SETTINGS)
    assert contents(together) == contents(apart)


def test_the_number_of_launches_does_not_grow_with_the_bodies(device, launches):
    counts = []
    for count in (2, 60):
        launches.clear()
        bodies = [
            body(f"{i}", sphere(2 + i / 99, rings=4), None, moved(30 * i / count))
            for i in range(count)
        ]
        SceneBuilder(device).update(Scene(tuple(bodies)), SETTINGS)
        counts.append(len(launches))
    assert counts[1] <= counts[0] + 6, "only a deeper tree may add some"


def test_a_new_material_rasterizes_nothing_and_gives_the_voxels_of_a_fresh_build(device, launches):
    voxels, bodies = SceneBuilder(device), crowd()
    voxels.update(Scene(tuple(bodies)), SETTINGS)
    rougher = [
        replace(b, materials=(replace(m, bsdfs=(replace(m.bsdfs[0], roughness=constant(0.9)),)),))
        for b in bodies
        for m in b.materials
    ]
    launches.clear()
    assert len(voxels.update(Scene(tuple(rougher)), SETTINGS).voxelized) == len(bodies)
    assert "paint_leaves" in launches
    assert "emit_fragments" not in launches
    (anew := SceneBuilder(device)).update(Scene(tuple(rougher)), SETTINGS)
    assert contents(voxels) == contents(anew)
    voxels.update(Scene(), SETTINGS)
    assert voxels.memory_bytes < 1000
    assert voxels.pool.used_bytes == 0


def test_bodies_at_both_ends_of_the_grid_are_voxelized_in_one_update(device):
    places = np.linspace(-1e6, 1e6, 70).round()
    bodies = [body(f"{x}", box(0, 1), None, moved(x, -x, x)) for x in places]
    voxels = SceneBuilder(device)
    voxels.update(Scene(tuple(bodies)), SETTINGS)
    assert {cell for level, cell in contents(voxels) if level < 0} == {(x, -x, x) for x in places}


def test_small_bodies_have_the_same_bounds_together_as_alone():
    def bodies():
        vertices, triangles = sphere(3, rings=4)
        loose = np.vstack([vertices, [(99, 99, 99), (np.nan, 0, 0)]])
        matrices = moved(1, 2, 3, 0.5), moved(scale=0), moved(np.inf), moved(scale=(1, 0, 2))
        return [
            body("b", (points, triangles), None, m)
            for m in matrices
            for points in (vertices, loose)
        ]

    measure_together(together := bodies())
    for one, other in zip(together, bodies(), strict=True):
        assert one.bounds is other.bounds is None or np.allclose(one.bounds, other.bounds)
