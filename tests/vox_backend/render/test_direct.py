"""Direct light with ambient occlusion, on voxels and on the hybrid's triangles."""

import math
from dataclasses import replace

import numpy as np
import pytest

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
from vox_backend.description.material import Material
from vox_backend.description.scene import Lamp, Scene
from vox_backend.shading.compose import channels, multiply, spread
from vox_backend.shading.compose import math as math_node

WHITE = material(color=1)
FLOOR = body("floor", box((-90, -90, -1), (90, 90, 0)), WHITE)
POINT_BELOW = camera_above(1, 1e-3, size=16)
MESH = {"shows_meshes": True}


def open_sky_under_a_ceiling(height, falloff):
    cosines = (np.arange(100_000) + 0.5) / 100_000
    return 1 - np.mean(2 * cosines * np.exp(-height / cosines / falloff))


@pytest.mark.parametrize("falloff", [1.0, 4.0, 12.0])
def test_occlusion_under_a_ceiling_is_exact(device, structure, falloff):
    scene = Scene((FLOOR, replace(FLOOR, key="top", matrices=moved(z=5)[None])), sky=ONE)
    options = {"build": {"structure": structure}, "samples": 64, "ao_distance": falloff}
    exact = pytest.approx(open_sky_under_a_ceiling(4, falloff), abs=0.005)
    assert render(device, scene, POINT_BELOW, name="ambient_occlusion", **options).mean() == exact
    assert render(device, scene, POINT_BELOW, ambient=True, **options)[..., 0].mean() == exact
    # A sky that varies is also sampled as a light.
    even = spread(math_node("GREATER_THAN", channels(OBJECT_POSITION, 2), -0.5))
    image = render(device, replace(scene, sky=even), POINT_BELOW, ambient=True, **options)
    assert image[..., 0].mean() == exact


def test_without_falloff_a_wall_hides_half_the_sky(device):
    wall = body("wall", box((0, -90, 0), (1, 90, 90)))
    camera = camera_above(1, 1e-3, x=-0.05)
    image = render(device, Scene((FLOOR, wall)), camera, name="ambient_occlusion", ao_distance=0)
    assert image.mean() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "look", [{}, {"specular": 0.04, "roughness": 0.2}, {"metallic": 1, "roughness": 0.05}], ids=str
)
def test_direct_light_is_the_path_tracers_first_term(device, look):
    floor = replace(FLOOR, materials=(material(color=0.7, **look),))
    shade = body("shade", box((0, -9, 2), (9, 9, 3)), material(color=0))
    glow = body("glow", box((-3, 0, 1), (-2, 1, 2)), material(color=0, emission=9))
    lamps = (
        Lamp("area", moved(z=6), (400,) * 3, size=(3, 3)),
        Lamp("sun", tilted(30), (2,) * 3, 0.2),
    )
    scene = Scene((floor, shade, glow), lamps)
    direct, path = (
        render(device, scene, camera_above(1, 1), samples=64, **options)[..., 0]
        for options in ({"ambient": True, "ao_distance": 0.01}, {"max_bounces": 0})
    )
    assert direct.mean() == pytest.approx(path.mean(), rel=0.02)
    assert direct.std() < 1.3 * path.std()


def test_diffuse_light_does_not_bounce(device):
    room = body("room", box(-4, 4), material(color=1, emission=1))
    image = render(device, Scene((room,)), camera_above(1, 1), samples=256, ambient=True)
    assert image[..., :3].mean() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("own_grid", [False, True])
def test_the_hybrid_shows_the_triangles_whatever_the_voxel_size(device, structure, own_grid):
    copies = [moved(-5, 0, 1, turn=0.3, scale=(1, -1, 1)), moved(5, 0, 2, turn=1)]
    balls = body("balls", sphere(4, rings=90), matrices=copies, own_grid=own_grid, object_index=7)
    shot = Scene((balls,)), camera_above(20, 10, size=40), 2.5
    build = MESH | {"structure": structure}
    depth, normal, index = (
        render(device, *shot, name, build, samples=1)
        for name in ("depth", "normal", "object_index")
    )
    y, x = (np.mgrid[:40, :40] - 19.5) / 2
    height = 16 - (abs(x) - 5) ** 2 - y**2
    inside = height > 1
    assert ((depth[..., 0] < 99) == (height > 0)).all()
    assert np.allclose(
        depth[inside, 0], (np.where(x < 0, 19, 18) - np.sqrt(abs(height)))[inside], atol=0.01
    )
    assert np.allclose(normal[inside, 1], y[inside] / 4, atol=0.03)
    assert (index[inside] == 7).all()


@pytest.mark.parametrize("degrees", [0, 20, 45, 70])
def test_a_slope_has_no_acne(device, degrees):
    slope = body("slope", quad(40), WHITE, moved(turn=0.5) @ tilted(degrees, z=0.3))
    normal = slope.matrices[0, :3, 2]
    grazing = Lamp("sun", slope.matrices[0] @ tilted(85), (math.pi,) * 3)
    shot = Scene((slope,), (grazing,)), camera_above(60, 9, size=32)
    image = render(device, *shot, build=MESH, ambient=True, samples=2)
    assert np.allclose(image[..., :3], normal @ grazing.to_world[:3, 2], rtol=1e-3)
    assert (render(device, *shot, name="ambient_occlusion", build=MESH, samples=2) == 1).all()


def test_a_corner_is_not_dark_with_the_next_walls_voxels(device):
    sides = [body(str(a), quad(20), WHITE, tilted(a, z=0.4)) for a in (-35, 35)]
    scene = Scene(tuple(sides), (Lamp("sun", moved(), (math.pi,) * 3),))
    image = render(device, scene, camera_above(30, 3, size=32), build=MESH, max_bounces=0)
    assert np.allclose(image[..., :3], math.cos(math.radians(35)), rtol=1e-3)


def test_voxels_cast_the_hybrids_shadows(device):
    post = body("post", box((0.4, -9, 4), (0.6, 9, 5)))
    scene = Scene((FLOOR, post), (Lamp("sun", moved(), (math.pi,) * 3),))
    image = render(device, scene, camera_above(3, 2, size=8), build=MESH, max_bounces=0)
    assert image[4, :, 0].round(3).tolist() == [1, 1, 1, 1, 0, 0, 1, 1]


def test_the_hybrid_runs_materials_for_each_pixel_and_sees_through_holes(device):
    stripes = math_node("GREATER_THAN", math_node("FRACT", multiply(OBJECT_POSITION, 0.5)), 0.5)
    fence = Material.of(color=spread(channels(stripes, 0)), alpha=channels(stripes, 1))
    bodies = (
        body("fence", quad(9, z=3), fence),
        replace(FLOOR, materials=(material(color=(1, 0, 0)),)),
    )
    image = render(device, Scene(bodies), camera_above(9, 4, size=8), 8, build=MESH, unlit=True)
    assert (image[::2, :, :3] == (1, 0, 0)).all()
    assert (image[1::2, ::2, :3] == 0).all()
    assert (image[1::2, 1::2, :3] == 1).all()

    veils = tuple(body(str(z), quad(9, z), material(alpha=0.5)) for z in range(3))
    image = render(
        device, Scene(veils), camera_above(9, 4), build=MESH, samples=64, transparent=True
    )
    assert image[..., 3].mean() == pytest.approx(1 - 0.5**3, abs=0.01)


@pytest.mark.parametrize(
    "look", [{}, {"metallic": 1}, {"transmission": 1, "roughness": 0}], ids=str
)
def test_a_white_hybrid_vanishes_in_a_white_furnace(device, look):
    scene = Scene((body("ball", sphere(12), material(color=1, **look)),), sky=constant(1))
    image = render(device, scene, camera_above(20, 11), build=MESH, max_bounces=200, smooth=True)
    assert image[..., :3].mean() == pytest.approx(1, rel=0.02)


def test_a_flattened_object_and_an_empty_scene_have_a_hybrid(device):
    flat = body("flat", box(-3, 3), matrices=moved(z=2, scale=(1, 1, 0)))
    assert np.allclose(
        render(device, Scene((flat,)), camera_above(9, 2), 1, "depth", MESH), 7, atol=1e-3
    )
    assert (render(device, Scene(sky=ONE), POINT_BELOW, build=MESH) == 1).all()
