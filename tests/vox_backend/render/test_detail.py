"""Level of detail, and the debug views that show it."""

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
from vox_backend.description.expression import OBJECT_POSITION, ONE
from vox_backend.description.material import Material
from vox_backend.description.scene import Lamp, Scene
from vox_backend.shading.compose import channels, multiply, spread
from vox_backend.shading.compose import math as math_node

FLOOR = body("floor", box((-150, -150, -1), (150, 150, 1)), material(color=1))
MAST = body("mast", box((140, 140, 0), (141, 141, 90)), material(color=1))  # Lifts the bounds.


@pytest.fixture
def shoot(device, structure):
    return lambda *shot, **options: render(device, *shot, build={"structure": structure}, **options)


@pytest.mark.parametrize(("pixel", "top"), [(3.9, 1), (4.1, 4), (15, 4), (16.1, 12)])
def test_rays_stop_at_the_widest_node_that_fits_a_pixel(shoot, pixel, top):
    shot = Scene((FLOOR, MAST)), camera_above(100, 2 * pixel, size=4)
    assert np.allclose(shoot(*shot, name="depth", detail="pixel"), 100 - top)
    assert np.allclose(shoot(*shot, name="depth"), 99)


@pytest.mark.parametrize(("height", "top"), [(300, 1), (600, 4), (2000, 12)])
def test_a_perspective_pixel_grows_with_distance(shoot, height, top):
    projection = np.diag([50.0, 50, -1, 0])  # Four pixels, each a hundredth of the distance.
    projection[3, 2] = -1
    camera = replace(camera_above(height, 1, size=4), projection=projection, clip=(1, 1e4))
    depth = shoot(Scene((FLOOR, MAST)), camera, name="depth", detail="pixel")
    assert np.allclose(depth, height - top)


def test_a_coarse_node_shows_the_mean_colour(shoot):
    stripes = math_node("GREATER_THAN", math_node("FRACT", multiply(OBJECT_POSITION, 0.5)), 0.5)
    floor = replace(FLOOR, materials=(Material.of(color=spread(channels(stripes, 0))),))
    image = shoot(Scene((floor,)), camera_above(9, 36), unlit=True, samples=1, detail="pixel")
    assert np.allclose(image[..., :3], 0.5, atol=0.01)


@pytest.mark.parametrize("detail", ["pixel", "coarse"])
def test_a_surface_does_not_shadow_itself(shoot, detail):
    sun = Lamp("sun", tilted(87), (math.pi,) * 3)
    shot = Scene((FLOOR, MAST), (sun,)), camera_above(100, 40)
    assert np.allclose(
        shoot(*shot, max_bounces=0, detail=detail)[..., :3], math.cos(math.radians(87)), rtol=1e-3
    )
    near = Scene((FLOOR, MAST)), camera_above(100, 4)
    assert shoot(*near, name="ambient_occlusion", ao_distance=0, detail=detail).mean() > 0.995


def test_no_light_leaks_into_a_closed_room(shoot):
    room = body("room", box(-70, 70), material(color=0.9), moved(turn=0.4) @ tilted(20))
    glow = body("glow", box(-72, 72), material(emission=100), room.matrices)
    scene = Scene((room, glow), (Lamp("sun", tilted(30), (99,) * 3),), ONE)
    image = shoot(scene, camera_above(10, 36), detail="coarse")
    assert not image[..., :3].any()


def test_small_lights_and_glass_keep_their_size(shoot):
    speck = body("speck", box((0, 0, 2), (1, 1, 3)), material(color=0, emission=1000))
    pane = body("pane", quad(20, z=7.5), material(alpha=0.5))
    scene = Scene((replace(FLOOR, materials=(material(color=0),)), speck, pane))
    camera = replace(camera_above(30, 18, size=8), filter_width=1.5)
    coarse, exact = (
        shoot(scene, camera, samples=1024, max_bounces=0, detail=d) for d in ("pixel", "off")
    )
    assert coarse[..., 0].sum() == pytest.approx(exact[..., 0].sum(), rel=0.02)
    assert exact[..., 0].sum() > 5


def test_the_debug_views(shoot):
    shot = Scene((body("ball", sphere(60)),)), camera_above(100, 70, size=32)
    normals = shoot(*shot, debug_view="normals", smooth=True)
    assert np.allclose(normals[16, 16, :3], (0.5, 0.5, 1), atol=0.04)
    assert np.allclose(normals[16, 23, :3], (0.77, 0.5, 0.92), atol=0.04)
    assert not normals[0, 0, :3].any()

    fine, coarse = (shoot(*shot, debug_view="level", detail=d)[16, 16] for d in ("off", "pixel"))
    assert (fine[:3].argmax(), coarse[:3].argmax()) == (2, 1)

    # From blue through green to red, so green less blue grows with the steps.
    fine, coarse = (
        np.diff(shoot(*shot, debug_view="steps", detail=d)[..., 2:0:-1]) for d in ("off", "pixel")
    )
    assert fine[0, 0] == fine.min() < coarse.mean() < fine.mean()
