"""Graphic lighting, palettes for pixels, dither and outlines."""

import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    diffuse,
    image_of,
    key,
    look,
    material,
    voxlume_pixels,
)
from tests.support.shapes import sphere


@pytest.fixture
def graphic(scene):
    scene.voxlume.lighting, scene.render.film_transparent = "GRAPHIC", True
    return scene


def colors_of(pixels):
    return np.unique(pixels[pixels[..., 3] > 0, :3].round(4), axis=0)


def add_rainbow():
    ramp = material(lambda n: n("BsdfDiffuse", {0: n("TexCoord").outputs["Generated"]}))
    return add_mesh("Ball", *sphere(2.5), ramp)


@pytest.mark.parametrize("seed", range(6))
def test_the_side_that_faces_the_camera_most_has_its_colour_and_the_others_less(graphic, seed):
    random = np.random.default_rng(seed)
    key(cube := add_box(material=diffuse(1, 0, 0)), "location", (0, 0, 0), (0, 0, 0.1))
    cube.rotation_euler, graphic.render.filter_size = random.uniform(0, 3, 3), 0
    look(random.normal(size=3) * 20, ortho_scale=6)
    pixels = voxlume_pixels()
    tones, counts = np.unique(pixels[pixels[..., 3] == 1, 0].round(2), return_counts=True)
    assert tones[counts.argmax()] == 1
    assert 2 <= np.count_nonzero(counts > 3) <= 3
    assert not pixels[..., 1:3].any()


def test_graphic_needs_no_light_and_shows_glow(graphic):
    add_box(material=material(lambda n: n("Emission", {0: (1, 0.25, 0), 1: 8})))
    before = voxlume_pixels()
    add_light("SUN", energy=9)
    assert (voxlume_pixels() == before).all()
    assert before[32, 48] == pytest.approx((1, 0.25, 0, 1), abs=1e-3)


@pytest.mark.parametrize("outline", [0, 2])
@pytest.mark.parametrize("lighting", ["GRAPHIC", "DIRECT", "CACHED"])
def test_pixel_art_has_only_the_palettes_colours_in_all_frames(graphic, lighting, outline):
    key(add_rainbow(), "rotation_euler", (0, 0, 0), (0, 0, 2))
    settings = graphic.voxlume
    settings.lighting, settings.palette, settings.palette_size = lighting, "COUNT", 8
    settings.palette_pixels, settings.dither, settings.outline = True, 0.7, outline
    frames = []
    for frame in range(3):
        graphic.frame_set(frame)
        frames.append(voxlume_pixels())
    assert set(np.unique(np.array(frames)[..., 3])) == {0, 1}
    assert 5 <= len(colors_of(np.concatenate(frames))) <= 8


@pytest.mark.parametrize("is_for_pixels", [False, True])
def test_dither_comes_nearer_to_a_colour_that_the_palette_lacks(square, is_for_pixels):
    square.data.materials.append(diffuse(0.06, 0.06, 0.06))
    settings = square.users_scene[0].voxlume
    settings.lighting, settings.palette, settings.palette_pixels = "GRAPHIC", "IMAGE", is_for_pixels
    settings.palette_image = image_of([[(0, 0, 0, 1), (1, 1, 1, 1)]])
    assert not voxlume_pixels()[..., 0].any()
    settings.dither = 1
    pixels = voxlume_pixels()[..., 0]
    assert set(np.unique(pixels.round(3))) == {0, 1}
    assert pixels.mean() == pytest.approx(0.06 ** (1 / 3), abs=0.13)  # Its lightness.


@pytest.mark.parametrize("width", [1, 3])
def test_an_outline_goes_round_each_object_on_what_is_behind(graphic, width):
    add_box("Front", -1, 1, diffuse(1, 0, 0))
    add_box("Wall", (0, 2, -1.5), (2.5, 3, 1.5), diffuse(0, 1, 0))
    look((0, -10, 0), ortho_scale=6)
    settings = graphic.voxlume
    settings.palette, settings.palette_pixels = "COUNT", True
    settings.outline, settings.outline_color = width, (0, 0, 1)
    row = voxlume_pixels()[32]
    kinds = "".join(".rgb"[int(p[3]) * (1 + p[:3].argmax())] for p in row).strip(".")
    assert kinds == "b" * width + "r" * 32 + "b" * width + "g" * (24 - width) + "b" * width


def test_a_family_has_one_outline(graphic):
    add_box("Child", (0, -2, 0), (0.5, -1, 0.5)).parent = add_box("Parent")
    look((0, -10, 0), ortho_scale=6)
    graphic.voxlume.outline = 1
    pixels = voxlume_pixels()
    assert pixels[20:44, 36:60, 0].min() > 0.7
    assert pixels[32, 31, 3] > 0.7 > pixels[32, 31, 0]
