"""Cached light beside path tracing, which is its reference."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.fixtures.measure import block_difference
from tests.support.rooms import WHITE, YARD, built, cached, display_error, orbiting
from tests.support.shapes import body, box, camera_above, film_of, material, moved
from tests.support.worlds import block, scene_of, source_of
from vox_backend.description.expression import constant
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.description.style import SHAPES, VoxelStyle
from vox_backend.devices.cpu import cpu_device
from vox_backend.render import irradiance_cache
from vox_backend.scene.builder import SceneBuilder
from vox_backend.worlds.edited import EditedSource

CPU = cpu_device(None)


def assert_like_paths(scene, device=CPU, limit=0.03, build=None, **options):
    image = cached(built(device, scene, **build or {}), orbiting(), samples=8, **options)
    exact = film_of(built(CPU, scene, **build or {}), orbiting(), samples=128, **options)
    assert block_difference(image, exact) < limit


@pytest.mark.slow_on_cuda
def test_it_agrees_with_path_tracing_in_each_structure(device, structure):
    assert_like_paths(YARD, device, build={"structure": structure})


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_it_agrees_on_each_shape(shape):
    assert_like_paths(YARD, limit=0.06, build={"shape": shape})


@pytest.mark.parametrize("bounces", [0, 1, 2])
def test_it_keeps_to_the_bounces_that_are_asked_for(bounces):
    assert_like_paths(YARD, max_bounces=bounces)


@pytest.mark.parametrize(
    "change",
    [
        {"own_grid": True, "matrices": moved(1, 2, turn=0.5, scale=1.3)[None]},
        {"style": VoxelStyle(stays_mesh=True)},
        {"materials": (material(metallic=1, roughness=0),)},
        {"materials": (material(transmission=1, roughness=0),)},
    ],
    ids=["turned", "mesh", "mirror", "glass"],
)
def test_it_agrees_with_other_kinds_of_object(change):
    bodies = [replace(b, **change) if b.name == "crate" else b for b in YARD.bodies]
    assert_like_paths(replace(YARD, bodies=tuple(bodies)))


def test_it_agrees_on_bricks_that_are_streamed():
    world = EditedSource(source_of(block((-9, -9, -2), (9, 9, 0))), snow=1)
    assert_like_paths(scene_of(world, *YARD.bodies[1:]), build={"cache_mb": 1})


def test_it_is_far_cleaner_than_as_many_paths():
    voxels, camera = built(CPU, YARD), replace(orbiting(size=96), filter_width=0)
    exact, raw = (film_of(voxels, camera, samples=count) for count in (256, 4))
    assert display_error(cached(voxels, camera, samples=4), exact) < display_error(raw, exact) / 3


@pytest.mark.parametrize("seed", range(3))
def test_pixels_do_not_stop_before_they_have_picked_the_lamp_that_lights_them(seed):
    """A brighter lamp under the floor takes most of their samples."""
    floor = body("floor", box((-30, -30, -1), (30, 30, 0)), WHITE)
    lamps = Lamp("point", moved(z=20), (3000,) * 3), Lamp("point", moved(z=-20), (15000,) * 3)
    voxels = built(CPU, Scene((floor,), lamps))
    exact = film_of(voxels, orbiting(), samples=256)[..., 0]
    image = cached(voxels, orbiting(), samples=32, noise_threshold=0.01, seed=seed)[..., 0]
    assert image[exact > 0.02].min() > 0
    assert image.mean() == pytest.approx(exact.mean(), rel=0.02)


def two_rooms(wall, structure):
    """A lamp shines to the left of the wall, and the sky outside."""
    shell = body("shell", box((-21, -21, -1), (21, 21, 9)), WHITE)
    screen = body("screen", box((wall, -20, 0), (wall + 1, 20, 8)), WHITE)
    lamp = body("lamp", box((wall - 3, -2, 0), (wall - 1, 2, 2)), material(emission=500))
    return built(CPU, Scene((shell, screen, lamp), sky=constant(9)), structure=structure)


@settings(max_examples=5)
@given(wall=st.integers(-5, 5), size=st.integers(81, 160), smooth=st.booleans())
def test_no_light_leaks_through_a_wall_one_voxel_thick(structure, wall, size, smooth):
    camera, x = camera_above(7, 20, size), (np.arange(size) + 0.5) * 40 / size - 20
    image = cached(two_rooms(wall, structure), camera, samples=1, smooth=smooth)[..., 0]
    assert image[:, x < wall - 3].mean() > 0.1
    assert not image[:, x > wall + 1].any()


@settings(max_examples=10)
@given(wall=st.integers(-5, 5), size=st.integers(2, 16))
def test_nor_into_a_room_whose_voxels_are_smaller_than_pixels(wall, size):
    camera = camera_above(7, 7, size, x=wall + 8.01)
    assert not cached(two_rooms(wall, "octree"), camera, samples=2)[..., :3].any()


def test_a_frame_is_the_same_alone_as_in_sequence_on_any_threads(structure):
    frames = [
        replace(YARD, bodies=(*YARD.bodies, body("cart", box(0, 2), WHITE, moved(x, -6))))
        for x in (-5, -3, -1)
    ]
    voxels, options = SceneBuilder(cpu_device(3)), {"samples": 3, "noise_threshold": 0.02}
    for scene in frames:
        voxels.update(scene, VoxelSettings(1.0, structure=structure))
        in_turn = cached(voxels, orbiting(size=64), 0, **options)
    alone = built(cpu_device(1), frames[-1], structure=structure)
    assert np.array_equal(cached(alone, orbiting(size=64), **options), in_turn)


def test_what_stands_still_does_not_flicker_while_something_else_moves():
    images = []
    for x in (9, 10):
        cart = body("cart", box(0, 1), WHITE, moved(x, -6))
        voxels = built(CPU, replace(YARD, bodies=(*YARD.bodies, cart)))
        images.append(cached(voxels, orbiting(size=64), samples=4)[:, :24])
    other_seed = cached(voxels, orbiting(size=64), samples=4, seed=1)[:, :24]
    assert display_error(*images) < min(0.004, display_error(images[1], other_seed) / 5)


def test_a_view_with_too_many_faces_gets_coarser_records_within_the_budget(monkeypatch):
    sizes, allocate = [], irradiance_cache.IrradianceCache._allocate
    monkeypatch.setattr(irradiance_cache, "MOST_SLOTS", 4096)
    monkeypatch.setattr(
        irradiance_cache.IrradianceCache,
        "_allocate",
        lambda own, n: (sizes.append(n), allocate(own, n)),
    )
    voxels, camera = built(CPU, YARD, 0.25), orbiting(size=240)
    image, exact = cached(voxels, camera, samples=2), film_of(voxels, camera, samples=16)
    assert len(sizes) > 2
    assert max(sizes) == 4096
    assert block_difference(image, exact) < 0.05


def test_the_stated_budget_is_the_tables():
    cache = irradiance_cache.IrradianceCache(CPU)
    arrays = cache.table["records"], cache.table["states"], cache._slots[irradiance_cache._RECORDS]
    per_slot = sum(array.nbytes for array in (*arrays, arrays[-1])) / cache.table["size"]
    assert per_slot * irradiance_cache.MOST_SLOTS == 272 * 2**20


def test_light_passes_are_path_traced():
    voxels, passes = built(CPU, YARD), frozenset({"diffuse_indirect"})
    exact = film_of(voxels, orbiting(), samples=2, passes=passes)
    assert np.array_equal(cached(voxels, orbiting(), samples=2, passes=passes), exact)
