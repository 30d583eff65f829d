"""Scenes whose radiance is known exactly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.shapes import (
    body,
    box,
    camera_above,
    material,
    moved,
    quad,
    render,
    sphere,
    tilted,
)
from vox_backend.description.expression import OBJECT_POSITION, ONE, constant
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import CpuDevice, supported_variants
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import apply, channels, multiply, spread
from vox_backend.shading.compose import math as math_node

WHITE_FLOOR = body("floor", box((-40, -40, -1), (40, 40, 0)), material(color=1))
POINT_BELOW = camera_above(1, 1e-3, size=8)
HALF = ((188 / 255 + 0.055) / 1.055) ** 2.4  # 0.5, as near as a byte of sRGB gets.
POWER = (100, 100, 100)


def test_an_empty_scene_is_the_sky(device):
    image = render(device, Scene(sky=constant(0.1, 0.2, 0.3)), POINT_BELOW)
    assert np.allclose(image, (0.1, 0.2, 0.3, 1))
    assert not render(device, Scene(sky=ONE), POINT_BELOW, transparent=True).any()


@pytest.mark.parametrize(
    ("lamp", "pixel"),
    [
        (Lamp("point", tilted(0), POWER), 0.63326),
        (Lamp("point", tilted(0), POWER, radius=1), 0.50661),
        (Lamp("point", tilted(0), POWER, radius=1, soft_falloff=False), 0.63326),
        (Lamp("spot", tilted(25), POWER, cone_angle=math.radians(60), blend=0.5), 0.41158),
        (Lamp("area", tilted(0), POWER, size=(2, 2), is_round=True), 2.02642),
        (Lamp("sun", tilted(60), POWER), 15.91549),
        (Lamp("sun", tilted(60), POWER, radius=0.2), 15.91549),
    ],
)
def test_each_lamp_gives_the_analytic_brightness(device, lamp, pixel):
    image = render(device, Scene((WHITE_FLOOR,), (lamp,)), POINT_BELOW, 0.25, samples=64)
    assert image[..., :3].mean() == pytest.approx(pixel, rel=0.006)


@pytest.mark.slow
def test_hundreds_of_lamps_add_up(device):
    places = np.random.default_rng(0).uniform((-30, -30, 2), (30, 30, 4), (300, 3))
    lamps = tuple(Lamp("point", moved(*place), POWER) for place in places)
    exact = (100 / (4 * math.pi**2) * places[:, 2] / np.linalg.norm(places, axis=1) ** 3).sum()
    image = render(device, Scene((WHITE_FLOOR,), lamps), POINT_BELOW, samples=64)[..., 0]
    assert image.mean() == pytest.approx(exact, rel=0.02)
    assert image.std() < 0.15 * exact


@pytest.mark.parametrize("own_grid", [False, True])
def test_a_closed_room_of_albedo_and_emission_one_half_has_radiance_one(device, own_grid):
    look, matrix = (
        material(color=HALF, emission=1 - HALF),
        moved(turn=0.4 * own_grid, scale=(1, -2, 1)),
    )
    room = body("room", box(-4, 4), look, matrix, own_grid=own_grid)
    image = render(device, Scene((room,)), camera_above(1, 1), samples=64, max_bounces=40)
    assert image[..., :3].mean() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("bounces", [0, 1, 2])
def test_each_bounce_adds_one_term(device, bounces):
    room = body("room", box(-4, 4), material(color=HALF, emission=1))
    image = render(device, Scene((room,)), camera_above(1, 1), samples=64, max_bounces=bounces)
    assert image[..., :3].mean() == pytest.approx(
        sum(HALF**n for n in range(bounces + 2)), rel=0.01
    )


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    "look",
    [
        {},
        {"specular": 0.04, "roughness": 0.3},
        {"metallic": 1, "roughness": 0},
        {"metallic": 1, "roughness": 0.9},
        {"transmission": 1, "roughness": 0},
        {"transmission": 1, "roughness": 0.4},
        {"alpha": 0.4},
    ],
    ids=str,
)
def test_a_white_body_vanishes_in_a_white_furnace(device, look, smooth):
    ball = body("ball", sphere(12), material(color=1, **look))
    image = render(
        device,
        Scene((ball,), sky=ONE),
        camera_above(20, 11),
        samples=512,
        max_bounces=200,
        smooth=smooth,
    )
    assert image[..., :3].mean() == pytest.approx(1, rel=0.02)


def test_a_pane_of_glass_reflects_by_fresnel(device):
    pane = body("pane", box((-9, -9, 2), (9, 9, 4)), material(color=1, transmission=1, roughness=0))
    black = replace(WHITE_FLOOR, materials=(material(color=0),))
    image = render(device, Scene((pane, black), sky=ONE), camera_above(9, 1), samples=256)
    assert image[..., :3].mean() == pytest.approx(2 * 0.04 / 1.04, rel=0.03)


def test_partial_alpha_thins_shadows_and_the_film(device):
    veil, sun = (
        body("veil", quad(9, z=3), material(color=0, alpha=0.25)),
        Lamp("sun", moved(), (math.pi,) * 3),
    )
    assert np.allclose(
        render(device, Scene((WHITE_FLOOR, veil), (sun,)), POINT_BELOW)[..., :3], 0.75
    )
    image = render(device, Scene((veil,)), camera_above(9, 1), samples=64, transparent=True)
    assert np.allclose(image[..., 3], 0.25)


def test_a_small_bright_patch_of_sky_is_sampled(device):
    patch = math_node(
        "GREATER_THAN", channels(apply("normalize", OBJECT_POSITION), 2), math.cos(0.1)
    )
    image = render(device, Scene((WHITE_FLOOR,), sky=spread(multiply(patch, 100))), POINT_BELOW)
    assert image[..., 0].mean() == pytest.approx(100 * math.sin(0.1) ** 2, rel=0.06)
    assert image[..., 0].std() < 0.15


def test_a_small_glowing_cube_is_sampled(device):
    cube = body(
        "cube", box((-0.25, -0.25, 10), (0.25, 0.25, 10.5)), material(color=0, emission=1000)
    )
    twin = replace(cube, key="twin", name="twin")  # Shared cells must give light once.
    image = render(device, Scene((WHITE_FLOOR, cube, twin)), POINT_BELOW, 0.25, samples=64)
    assert image[..., 0].mean() == pytest.approx(1000 * 0.25 / (math.pi * 100), rel=0.02)
    assert image[..., 0].std() < 0.1


def test_smooth_normals_shade_a_ball_without_self_shadowing(device):
    scene = Scene(
        (body("ball", sphere(40), material(color=1)),), (Lamp("sun", tilted(50), (math.pi,) * 3),)
    )
    image = render(device, scene, camera_above(50, 20), smooth=True, max_bounces=0)
    y, x = (np.mgrid[:16, :16] - 7.5) / 16
    exact = math.cos(math.radians(50)) * np.sqrt(1 - x * x - y * y) - math.sin(math.radians(50)) * y
    assert np.abs(image[..., 0] - exact).max() < 0.08


def test_instances_are_found_where_they_stand(device):
    heights = np.random.default_rng(0).integers(0, 30, (16, 16))
    matrices = [
        moved(4 * x - 30, 4 * y - 30, heights[y, x], turn=x + y) for y, x in np.ndindex(16, 16)
    ]
    matrices += [matrix @ moved(z=-7) for matrix in matrices]
    posts = body("post", box(-1, 1), matrices=matrices, own_grid=True)
    depth = render(device, Scene((posts,)), camera_above(50, 32), name="depth")
    assert np.allclose(depth[..., 0], 49 - heights, atol=1e-3)


def lit_scene():
    lamps = Lamp("sun", tilted(30), (2, 2, 2), 0.1), Lamp("point", moved(3, 3, 12), POWER, 1)
    ball = body("ball", sphere(5), material(color=(0.8, 0.3, 0.1), specular=0.04), moved(z=4))
    return Scene((WHITE_FLOOR, ball), lamps, constant(0.2))


def test_unlit_shows_the_base_colour(device):
    image = render(device, lit_scene(), camera_above(20, 9), unlit=True)
    assert np.allclose(image[8, 8], (0.8, 0.3, 0.1, 1), atol=0.005)
    assert np.allclose(image[0], 1)


def test_the_image_depends_on_the_seed_alone():
    def image(threads, batches, seed=0, border=None):
        voxels = SceneBuilder(CpuDevice(threads))
        voxels.update(lit_scene(), VoxelSettings(1))
        tracer = PathTracer(
            voxels.scene,
            replace(camera_above(20, 9, size=70), border=border),
            RenderSettings(seed=seed),
        )
        for count in batches:
            tracer.add_samples(count)
        return tracer.film.read()

    whole = image(1, [4])
    assert (whole == image(3, [1, 2, 1])).all()
    assert (whole[20:51, 9:40] == image(2, [4], border=(9, 20, 31, 31))).all()
    assert (whole != image(1, [4], seed=1)).any()


def test_every_device_gives_the_same_picture(cuda_device):
    devices = [cuda_device, *(CpuDevice(variant=name) for name in supported_variants())]
    first, *others = (
        render(device, lit_scene(), camera_above(20, 9, size=32)) for device in devices
    )
    for other in others:
        assert np.isclose(first, other, atol=1e-3).mean() > 0.99


@given(width=st.integers(1, 70), height=st.integers(1, 70))
@pytest.mark.slow_on_cuda
def test_every_pixel_of_any_size_of_picture_sees_its_own_place(device, width, height):
    camera = replace(camera_above(9, 1), size=(width, height))
    seen = render(device, Scene((body("floor", box(-2, (2, 2, 0))),)), camera, name="position")
    centres = np.meshgrid(*((np.arange(n) + 0.5) / n * 2 - 1 for n in (width, height)))
    assert np.allclose(seen[..., :2], np.stack(centres, axis=-1), atol=3e-3)
