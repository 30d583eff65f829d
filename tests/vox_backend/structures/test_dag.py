from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.brute_force import read_dag, read_tree
from tests.support.shapes import (
    body,
    box,
    camera_above,
    film_of,
    layer_trees,
    material,
    moved,
    quad,
    render,
    sphere,
    tilted,
)
from vox_backend.base.errors import Cancelled
from vox_backend.base.progress import Observer, observed_by
from vox_backend.description.expression import OBJECT_POSITION, constant
from vox_backend.description.material import Material
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import apply, channels, multiply
from vox_backend.shading.compose import math as math_node
from vox_backend.structures.dag import build_dag
from vox_backend.structures.pieces import ReadyLeaves
from vox_backend.voxels.grid import GRID_BIAS
from vox_backend.voxels.pool import Pool

DAG, OCTREE = VoxelSettings(1.0, structure="dag"), VoxelSettings(1.0)
RIPPLES = math_node("FRACT", multiply(OBJECT_POSITION, 0.13))
PATTERNED = Material.of(color=RIPPLES, roughness=channels(RIPPLES, 0))
GRAINY = Material.of(
    color=math_node("FRACT", multiply(math_node("POWER", OBJECT_POSITION, 2), 977))
)
FLOOR = body("floor", box((-19, -19, -1), (19, 19, 1)), material(color=0.2))
SUN = Lamp("sun", tilted(30), (2, 2, 2), 0.1)
COLOR_AND_CLEAR = 2**24 - 1 | 2**40


def ball(x, name="ball", **options):
    return body(name, sphere(7, rings=5), PATTERNED, moved(x, turn=x), **options)


def built(device, bodies, how):
    voxels = SceneBuilder(device)
    return voxels, voxels.update(Scene(tuple(bodies)), how)


def contents(voxels, read=read_dag):
    return read(voxels.pool, layer_trees(voxels)[-1])


def without_normals(found):
    return {key: (bits & COLOR_AND_CLEAR, row) for key, (bits, row) in found.items()}


@pytest.fixture
def small_pieces(monkeypatch):
    """Small scenes then take the way of huge ones."""
    monkeypatch.setattr("vox_backend.bodies.budget._WHOLE_BYTES", 0)
    monkeypatch.setattr("vox_backend.structures.pieces.PIECE_VOXELS", 3000)
    monkeypatch.setattr("vox_backend.structures.dag._WAITING_NODES", 20)


def test_equal_subtrees_are_stored_once(device):
    motif = np.random.default_rng(0).integers(0, 16, (300, 3)) - 4
    shifts = np.mgrid[:9, :9, :1].reshape(3, -1).T * 16
    cells = (motif + shifts[:, None]).reshape(-1, 3)
    one, many = (vb.Voxels.from_coords(c, (9, 8, 7), device=device) for c in (motif, cells))
    # 81 addresses of the motif, and the few nodes that hold them.
    assert vb.build(many, "dag").geometry_bytes < vb.build(one, "dag").geometry_bytes + 500
    assert vb.build(many, "dag").attribute_bytes == 12
    assert vb.build(vb.Voxels.from_coords([], device=device), "dag").geometry_bytes == 0


@pytest.mark.parametrize("has_flat_leaves", [False, True])
def test_mirrored_subtrees_are_stored_once(device, has_flat_leaves):
    motif = np.random.default_rng(0).integers(0, 64, (500, 3))
    if has_flat_leaves:  # Each is its own mirror image, so several references mean the same.
        motif = (motif // 4 * 4 + np.mgrid[:4, :4, :1].reshape(3, -1).T[:, None]).reshape(-1, 3)
    images = [np.where(flips, 127 - motif, motif) for flips in np.ndindex(2, 2, 2)]

    def stored(cells):
        cells = cells - GRID_BIAS % 64
        leaves = vb.Voxels.from_coords(cells, (9, 8, 7), device=device)._leaves
        tree = build_dag(pool := Pool(device), ReadyLeaves.of(leaves))
        found = {cell for level, cell in read_dag(pool, tree) if level < 0}
        assert found == set(map(tuple, cells.tolist()))
        return [level.stored_nodes for level in tree.levels[:3]]

    assert stored(np.concatenate(images)) == stored(motif)


def test_a_curved_surface_takes_under_two_bytes_a_leaf(device):
    _, found = built(device, [body("globe", sphere(150), matrices=moved(3.3, 1.7, 9, turn=1))], DAG)
    assert found.levels[1].stored_bytes < 12 * found.levels[1].nodes + 2 * found.levels[0].nodes


def test_references_of_all_32_bits_are_followed(monkeypatch):
    for name in ("_FIRST_LEAF", "_FIRST_NODE"):  # Pages that are never touched take no memory.
        monkeypatch.setattr(f"vox_backend.structures.dag.{name}", 2**28)
    glass = body("glass", sphere(6), material(transmission=1, roughness=0), moved(-9, 5, 7))
    shot = Scene((FLOOR, ball(2.0, is_animated=True), glass), (SUN,)), camera_above(30, 18, size=32)
    octree, dag = (
        render(vb.api.get_device("cpu"), *shot, build={"structure": name}, samples=2)
        for name in ("octree", "dag")
    )
    assert (dag == octree).all()


@given(
    seed=st.integers(0, 999), kept=st.integers(0, 2**41 - 1), spread=st.sampled_from([2, 9, 300])
)
@pytest.mark.slow_on_cuda
def test_any_attributes_come_back_exactly(device, seed, kept, spread):
    random = np.random.default_rng(seed)
    cells = np.rint(random.normal(0, spread, (400, 3))).astype(int)
    leaves = vb.Voxels.from_coords(cells, device=device)._leaves
    values = random.integers(0, 2**41, leaves.count, np.uint64) & np.uint64(kept)
    pool = Pool(device)
    tree = build_dag(pool, ReadyLeaves.of(leaves.painted(device.upload(values))))
    found = read_dag(pool, tree)
    assert [found[-1, tuple(cell)][0] for cell in leaves.coords().tolist()] == values.tolist()


@pytest.mark.slow_on_cuda
def test_colours_and_materials_are_the_octrees_and_normals_within_the_stated_error(device):
    bodies = [FLOOR, ball(2.0), body("globe", sphere(70, rings=40), matrices=moved(z=50))]
    (dag, _), (octree, _) = (built(device, bodies, how) for how in (DAG, OCTREE))
    ours, exact = contents(dag), contents(octree, read_tree)
    assert without_normals(ours) == without_normals(exact)

    def normals(found):
        u, v = (
            np.array([found[k][0] >> s & 255 for k in exact if k[0] < 0]) - 127 for s in (24, 32)
        )
        z = 127 - abs(u) - abs(v)
        vectors = np.array(
            [u + np.sign(u) * np.minimum(z, 0), v + np.sign(v) * np.minimum(z, 0), z]
        )
        return vectors / np.linalg.norm(vectors, axis=0)

    errors = np.degrees(np.arccos((normals(ours) * normals(exact)).sum(axis=0).clip(-1, 1)))
    assert 1 < errors.max() <= 3.001


def test_a_surface_of_one_material_costs_almost_nothing(device):
    globe = [body("globe", sphere(150))]
    _, cubes = built(device, globe, replace(DAG, needs_normals=False))
    _, smooth = built(device, globe, DAG)
    assert cubes.attribute_bytes == 12
    assert smooth.attribute_bytes < 0.12 * smooth.octree_bytes[1]


def test_building_in_pieces_gives_the_same_dag(device, request):
    cutout = replace(PATTERNED, alpha=math_node("GREATER_THAN", channels(RIPPLES, 1), 0.4))
    crowd = body(
        "crowd", sphere(5, rings=4), cutout, [moved(9 * i, 3, 4, turn=i) for i in range(4)]
    )
    lamp = body("lamp", box(3, 6), material(emission=2))
    bodies = [FLOOR, ball(2.0), crowd, lamp]
    whole, expected = built(device, bodies, DAG)
    request.getfixturevalue("small_pieces")
    pieces, statistics = built(device, bodies, DAG)
    assert contents(pieces) == contents(whole)
    for own, other in zip(statistics.levels, expected.levels, strict=True):
        assert (own.nodes, own.stored_nodes) == (other.nodes, other.stored_nodes)
    assert len(layer_trees(pieces)[0].blocks) > 3 * len(layer_trees(whole)[0].blocks)
    pieces.update(Scene(), DAG)
    assert pieces.pool.used_bytes == 0


places = st.sampled_from([None, 0.0, 1.3, -8.0, 90.0, -5000.0])


@pytest.mark.parametrize("in_pieces", [False, pytest.param(True, marks=pytest.mark.slow)])
@settings(max_examples=4)
@given(frames=st.lists(st.tuples(places, places), min_size=2, max_size=4))
@pytest.mark.slow_on_cuda
def test_an_updated_dag_equals_a_fresh_one(device, request, in_pieces, frames):
    if in_pieces:
        request.getfixturevalue("small_pieces")
    voxels = SceneBuilder(device)
    for frame in frames:
        balls = [ball(x, name) for x, name in zip(frame, "ab", strict=True) if x is not None]
        statistics = voxels.update(Scene((FLOOR, *balls)), DAG)
        fresh, _ = built(device, [*balls, FLOOR], DAG)
        octree, expected = built(device, [FLOOR, *balls], OCTREE)
        assert contents(voxels) == contents(fresh)
        assert without_normals(contents(voxels)) == without_normals(contents(octree, read_tree))
        assert statistics.level_counts == expected.level_counts
        assert statistics.voxel_count == expected.voxel_count


@pytest.mark.slow_on_cuda
def test_a_large_mover_is_built_over_a_tiny_static_tree(device, small_pieces):
    for place in (-300, 0, 300):
        bodies = [body("speck", box(0, 1), matrices=moved(place, place, place))]
        bodies.append(body("globe", sphere(20), is_animated=True))
        dag, octree = (built(device, bodies, how)[0] for how in (DAG, OCTREE))
        assert contents(dag).keys() == contents(octree, read_tree).keys()


def test_a_long_animation_does_not_grow(device):
    voxels, sizes = SceneBuilder(device), []
    for frame in range(61):
        voxels.update(Scene((FLOOR, ball(np.sin(frame % 10), is_animated=True))), DAG)
        sizes.append((voxels.pool.used_bytes, voxels.pool.words.nbytes, voxels.pool.dag.nbytes))
    assert sizes[60] == sizes[50] == sizes[40]


@pytest.mark.parametrize("detail", ["off", "coarse"])
def test_the_picture_is_the_octrees(device, detail):
    glass = body("glass", sphere(6), material(transmission=1, roughness=0), moved(-9, 5, 7))
    veil = body("veil", quad(6, z=14), material(alpha=0.5), moved(8, 8))
    glow = body("glow", box((4, -9, 1), (7, -6, 4)), material(emission=3))
    scene = Scene((FLOOR, ball(2.0), ball(-9.0, "own", own_grid=True), glass, veil, glow), (SUN,))
    camera = camera_above(30, 18, size=32)
    octree, dag = (
        render(device, scene, camera, 0.25, build={"structure": name}, samples=2, detail=detail)
        for name in ("octree", "dag")
    )
    assert (dag == octree).all()
    assert dag.std() > 0.1


def test_a_cancelled_build_leaves_the_last_one_usable(device, structure, small_pieces):
    how, camera = replace(DAG, structure=structure), camera_above(30, 18)
    first = Scene((FLOOR, ball(2.0, is_animated=True)), (SUN,), constant(0.3))
    second = replace(first, sky=apply("normalize", OBJECT_POSITION))
    voxels, _ = built(device, [], how)
    voxels.update(first, how)
    picture, used = film_of(voxels, camera, samples=1), voxels.pool.used_bytes
    for cancels, patience in enumerate(int(1.5**n) for n in range(30)):
        calls = iter(range(10**9))
        try:
            with observed_by(Observer(lambda: next(calls) >= patience)):  # noqa: B023
                voxels.update(second, replace(how, voxel_size=0.5))
            break
        except Cancelled:
            assert (film_of(voxels, camera, samples=1) == picture).all()
        if cancels % 2:
            assert voxels.update(first, how).voxelized == ()
            assert voxels.pool.used_bytes == used
    assert 6 < cancels < 29


def test_a_grid_of_65536_a_side_is_traced(device):
    specks = tuple(body(str(x), box((x, x, 0), (x + 1, x + 1, 1))) for x in (0, 65535))
    for x in (0.5, 65535.5):
        camera = camera_above(9, 0.3, size=4, x=x, y=x)
        depth = render(device, Scene(specks), camera, name="depth", build={"structure": "dag"})
        assert np.allclose(depth, 8)


@pytest.mark.parametrize(
    ("size", "limit", "message"),
    [
        (1e-3, 100, r"need about [\d.]+ GB.*\"floor\".*voxel size of [\d.]+ fits"),
        (1e-4, 1e9, r"about [\d,]+ voxels.*\"floor\".*limit is 68,719,476,736"),
    ],
)
def test_a_dag_past_a_limit_is_refused_with_the_estimate(size, limit, message):
    tiled = replace(FLOOR, materials=(GRAINY,))
    with pytest.raises(vb.MemoryLimitError, match=message):
        built(vb.api.get_device(), [tiled], replace(DAG, voxel_size=size, memory_limit_mb=limit))


@pytest.mark.parametrize("look", [material(color=0.5), GRAINY], ids=["plain", "grainy"])
@pytest.mark.parametrize("shape", [box(-19, 19), sphere(25, rings=90)], ids=["flat", "curved"])
def test_a_dag_is_refused_by_what_it_would_really_take(small_pieces, monkeypatch, shape, look):
    monkeypatch.setattr("vox_backend.structures.pieces.PIECE_VOXELS", 200_000)
    monkeypatch.setattr("vox_backend.structures.dag._WAITING_NODES", 1 << 16)
    monkeypatch.setattr("vox_backend.bodies.budget._is_worth_measuring", lambda *_: True)
    how = replace(DAG, voxel_size=1 / 16, needs_normals=False)
    voxels, found = built(vb.api.get_device("cpu"), [body("thing", shape, look)], how)
    (budget,) = voxels._cache._budgets.values()
    estimate, taken = sum(budget.cost.by_power[1:]), found.geometry_bytes + found.attribute_bytes
    assert taken < estimate < 3 * taken + found.voxel_count / 8  # It counts the tables too.


def test_a_flat_dag_is_not_refused_for_its_area(small_pieces, monkeypatch):
    monkeypatch.setattr("vox_backend.structures.pieces.PIECE_VOXELS", 1 << 20)
    how = replace(DAG, voxel_size=1 / 128, memory_limit_mb=8)
    voxels, found = built(vb.api.get_device("cpu"), [FLOOR], how)
    assert found.voxel_count > 5 * how.memory_limit_mb * 2**20
    voxels.update(Scene(), how)
    assert voxels.pool.used_bytes == 0


def test_a_full_table_of_records_starts_afresh(device, small_pieces, monkeypatch):
    expected = contents(built(device, [FLOOR, ball(2.0)], DAG)[0])
    monkeypatch.setattr("vox_backend.structures.intern.MOST_TABLE_BYTES", 500)
    assert contents(built(device, [FLOOR, ball(2.0)], DAG)[0]) == expected


def test_a_dag_that_outgrows_its_estimate_is_stopped(device, small_pieces):
    cells = np.random.default_rng(0).integers(0, 64, (40_000, 3))
    pool, leaves = Pool(device), vb.Voxels.from_coords(cells, device=device)._leaves
    with pytest.raises(vb.MemoryLimitError, match="outgrown"):
        build_dag(pool, ReadyLeaves.of(leaves), memory_limit_mb=0.03)
    assert pool.used_bytes == 0
