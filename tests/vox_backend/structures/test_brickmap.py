"""The brickmap, and streaming it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.shapes import (
    body,
    box,
    camera_above,
    film_of,
    material,
    moved,
    quad,
    render,
    sphere,
    tilted,
)
from tests.support.strict_cupy import DeviceArray
from tests.support.worlds import SUN, block, hills, scene_of, source_of
from vox_backend.bodies.flatten import flatten
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.structures.standalone import Picker
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import MODES, Dabs
from vox_backend.worlds.file import WorldFile, pack_world

BRICKMAP = VoxelSettings(1.0, structure="brickmap")
FLOOR = body("floor", box((-19, -19, -1), (19, 19, 1)), material(color=0.2))
GLASS = body("glass", sphere(6), material(transmission=1, roughness=0), moved(-9, 5, 7))
VEIL = body("veil", quad(6, z=14), material(alpha=0.5), moved(8, 8))
GLOW = body("glow", box((4, -9, 1), (7, -6, 4)), material(emission=3))
ABOVE = camera_above(90, 45, size=32)


def shown(device, scene, **options):
    voxels = SceneBuilder(device)
    voxels.update(scene, VoxelSettings(1.0, **options))
    return voxels


def colors_from_above(device, cells, colors):
    hits, seen = Picker(device).pick(
        source_of(cells, colors), np.add(cells, (0.5, 0.5, 1.5)), [(0, 0, -1)] * len(cells)
    )
    assert np.array_equal(hits.cell, cells)
    return seen.astype(int)


@pytest.mark.parametrize("count", [1, 2, 3, 9, 256])
def test_palette_art_keeps_its_colours(device, count):
    random, cells = np.random.default_rng(count), block((0, 0, 0), (30, 30, 1))
    colors = random.integers(0, 256, (count, 3))[random.integers(count, size=len(cells))]
    assert np.array_equal(colors_from_above(device, cells, colors), colors)


def test_other_colours_take_about_four_bits_and_stay_close(device):
    cells = block((-4, -4, 0), (60, 60, 1))
    colors = 40 + np.stack([cells[:, 0], cells[:, 1], cells[:, 0] // 2], axis=1) * 2
    assert 0 < np.abs(colors_from_above(device, cells, colors) - colors).max() <= 8
    tree = vb.build(vb.Voxels.from_coords(cells, colors, device=device), "brickmap")
    assert 8 * tree.attribute_bytes / len(cells) == 4


def test_hidden_voxels_are_dropped_and_rays_from_inside_still_hit(device):
    solid, shell = (
        vb.build(vb.voxelize(*box(0, 60), 1, solid=solid, device=device), "brickmap")
        for solid in (True, False)
    )
    assert solid.attribute_bytes == shell.attribute_bytes
    assert solid.geometry_bytes < 1.05 * shell.geometry_bytes
    hits = solid.trace([(30.5, 30.5, 30.5)], [(1, 0, 0)])
    assert (hits.distance[0], hits.cell.tolist()) == (0, [[30, 30, 30]])


@pytest.mark.parametrize("smooth", [False, True])
def test_the_picture_is_the_octrees(device, smooth):
    ball = body("ball", sphere(7), material(color=(0.9, 0.2, 0.1)), moved(2, turn=1), solid=True)
    scene = Scene(
        (
            FLOOR,
            ball,
            replace(ball, key="own", own_grid=True, matrices=moved(-9, -9)[None]),
            GLASS,
            VEIL,
            GLOW,
        ),
        (SUN,),
    )
    octree, bricks = (
        render(
            device,
            scene,
            camera_above(30, 18, size=32),
            0.5,
            build={"structure": name},
            samples=2,
            smooth=smooth,
        )
        for name in ("octree", "brickmap")
    )
    assert np.isclose(bricks, octree, atol=0.01).all(axis=2).mean() > 0.97


@settings(max_examples=6)
@given(
    frames=st.lists(st.sampled_from([None, 0.0, 1.3, -8.0, 43.0, -900.0]), min_size=2, max_size=4)
)
def test_moving_bodies_give_the_picture_of_a_fresh_build(device, frames):
    voxels = SceneBuilder(device)
    for x in frames:
        movers = [] if x is None else [body("ball", sphere(7), material(color=0.9), moved(x))]
        scene = Scene((FLOOR, *movers), (SUN,))
        voxels.update(scene, BRICKMAP)
        fresh = shown(device, scene, structure="brickmap")
        for detail in ("off", "pixel"):
            camera = camera_above(30, 70, size=16 if detail == "pixel" else 40)
            assert np.array_equal(
                *(film_of(v, camera, samples=1, detail=detail) for v in (voxels, fresh))
            )
        assert voxels.scene.brick_cache.sizes() == fresh.scene.brick_cache.sizes()
    voxels.update(Scene(), BRICKMAP)
    assert voxels.pool.used_bytes == 0


@pytest.mark.parametrize("options", [{}, {"detail": "pixel"}, {"debug_view": "normals"}], ids=str)
def test_the_image_does_not_depend_on_the_cache(device, options):
    scene, camera = scene_of(hills(256), FLOOR), camera_above(90, 120, size=24 if options else 16)
    options = {"samples": 2, "max_bounces": 1} | options
    large, small = shown(device, scene), shown(device, scene, cache_mb=0.04)
    cold = film_of(large, camera, **options)
    assert np.array_equal(film_of(large, camera, **options), cold)
    assert np.array_equal(film_of(small, camera, **options), cold)
    assert small.scene.brick_cache.resident_bytes < 0.05 * 2**20
    assert cold[..., :3].std() > 0.03


def test_only_what_rays_meet_is_loaded_and_the_least_recently_used_leaves(device):
    voxels = shown(device, scene_of(hills(4096)), cache_mb=0.25)
    home = camera_above(90, 12)

    def is_loaded(camera):
        tracer = PathTracer(voxels.scene, camera, RenderSettings(unlit=True))
        tracer.advance(1, 0)
        return tracer.film.sample_count == 1

    away = [camera_above(90, 40, x=x) for x in range(100, 1900, 90)]
    assert not is_loaded(home)
    for camera in away:
        for shot in (home, camera):
            film_of(voxels, shot, samples=1, unlit=True)
        assert voxels.scene.brick_cache.resident_bytes <= 2**18
        assert is_loaded(home)
    assert [is_loaded(away[index]) for index in (-1, 0)] == [True, False]


def test_a_viewport_frame_loads_a_bounded_number_and_shows_coarse_colours_meanwhile(device):
    voxels = shown(device, scene_of(hills()))
    tracer, counts = PathTracer(voxels.scene, ABOVE, RenderSettings(samples=1, unlit=True)), [0]
    for _ in tracer.refine(math.inf, loads_per_step=40):
        counts.append(voxels.scene.brick_cache.sizes()[0])
        if len(counts) == 4:
            early = tracer.film.read()
    assert 0 < max(np.diff(counts)) <= 40 < counts[-1] / 3
    assert np.array_equal(
        tracer.film.read(), film_of(shown(device, scene_of(hills())), ABOVE, samples=1, unlit=True)
    )
    assert 0 < np.abs(early - tracer.film.read()).mean() < 0.1


dabs = st.tuples(
    st.tuples(*[st.integers(-130, -30)] * 2, st.integers(-80, -10)),
    st.sampled_from(MODES),
    st.integers(0, 30),
)


@settings(max_examples=8)
@given(
    steps=st.lists(dabs, min_size=1, max_size=3),
    snow=st.sampled_from([0, 2]),
    detail=st.sampled_from(["off", "pixel"]),
)
@pytest.mark.slow_on_cuda
def test_editing_and_undoing_give_the_picture_of_a_fresh_load(device, steps, snow, detail):
    terrain, voxels = hills(), SceneBuilder(device)
    camera = replace(camera_above(0, 70, size=24), to_world=tilted(40, z=0) @ moved(z=200))
    edits = [
        Dabs.along(np.array([place]), mode, False, radius, 0xFF) for place, mode, radius in steps
    ]
    for count in (0, *range(1, len(edits) + 1), len(edits) - 1):
        scene = scene_of(EditedSource(terrain, edits[:count], snow))
        voxels.update(scene, VoxelSettings(1.0))
        pictures = (
            film_of(v, camera, samples=1, max_bounces=0, detail=detail)
            for v in (voxels, shown(device, scene))
        )
        assert np.array_equal(*pictures)


def test_a_dab_uploads_the_same_on_a_small_world_and_a_huge_one(cuda_device):
    uploads = []
    for width in (1024, 65536):
        terrain = hills(width)
        voxels = shown(cuda_device, scene_of(EditedSource(terrain)))
        film_of(voxels, ABOVE, samples=1, unlit=True)
        before = DeviceArray.traffic["uploaded"]
        dab = Dabs.along(np.array([(-84, -84, -60)]), "erase", False, 16, 0)
        voxels.update(scene_of(EditedSource(terrain, [dab])), VoxelSettings(1.0))
        uploads.append(DeviceArray.traffic["uploaded"] - before)
    assert uploads[1] <= 1.5 * uploads[0] < 1_000_000


def as_object(device, *bodies):
    flat = flatten(device, Scene(bodies), np.eye(4), Grid(1.0), VoxelSettings(1.0)).source()
    return WorldFile(pack_world(flat))


def test_a_voxel_object_lights_and_is_lit_as_its_meshes_are(device, structure):
    world, camera = as_object(device, GLASS, VEIL, GLOW), camera_above(30, 18)
    meshes = Scene((FLOOR, GLASS, VEIL, GLOW), (SUN,), scene_of(world).sky)
    as_meshes, mixed = (
        render(device, scene, camera, build={"structure": structure}, samples=16, smooth=True)
        for scene in (meshes, scene_of(world, FLOOR))
    )
    assert np.abs(mixed - as_meshes).mean() < 0.02 * as_meshes.mean()


def test_copies_of_a_glowing_voxel_object_are_stored_once_and_sampled(device):
    lamp = as_object(device, body("cube", box(-2, 2), material(color=0, emission=1000), solid=True))
    floor = body("floor", box((-40, -40, -1), (40, 40, 0)), material(color=1))
    copies = [moved(z=10.25, scale=0.125), moved(z=-50, turn=1)]
    voxels = shown(device, scene_of(lamp, floor, matrices=copies, lamps=(), sky=0))
    image = film_of(voxels, camera_above(1, 1e-3, size=8), samples=64)[..., 0]
    assert image.mean() == pytest.approx(1000 * 0.25 / (math.pi * 100), rel=0.03)
    assert image.std() < 0.15
    assert len(voxels.build.models) == 1


def test_the_hybrid_sees_voxel_objects_beside_triangles(device, structure):
    slope = body("slope", quad(9), matrices=tilted(45, z=0))
    scene = scene_of(source_of(block((-9, -9, 0), (9, 9, 1))), slope)
    build = {"structure": structure, "shows_meshes": True}
    depth = render(device, scene, camera_above(20, 4, size=8), name="depth", build=build)[:, 0, 0]
    assert np.allclose(depth, 20 - np.maximum(np.arange(-3.5, 4), 1), atol=1e-3)


def test_a_damaged_chunk_stops_one_render_and_spoils_no_other(device):
    data = bytearray(pack_world(source_of(block(0, 5), (1, 2, 3))))
    data[140] ^= 1
    voxels, good = SceneBuilder(device), scene_of(hills())
    with pytest.raises(vb.VoxlumeError, match=r"bad\.vxlm cannot be read: chunk 1 is damaged"):
        voxels.update(scene_of(WorldFile(bytes(data), "bad.vxlm")), VoxelSettings(1.0))
    voxels.update(good, VoxelSettings(1.0))
    assert np.array_equal(*(film_of(v, ABOVE, samples=1) for v in (voxels, shown(device, good))))
