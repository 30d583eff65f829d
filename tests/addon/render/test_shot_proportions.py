"""Thin and small things keep their weight in the picture."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    add_mesh,
    both_engines,
    diffuse,
    look,
    report,
    voxlume_pixels,
)
from tests.support.shapes import sphere
from vox_backend.description.structure import STRUCTURES

VOXEL = 0.04


@pytest.fixture
def sky(scene):
    """A frame of 100 by 50 voxels, whose alpha is what things hide."""
    scene.render.resolution_x, scene.render.resolution_y = 400, 200
    scene.render.film_transparent, scene.voxlume.voxel_size = True, VOXEL
    scene.voxlume.lighting, scene.cycles.max_bounces = "FLAT", 0
    look((0, -10, 0), ortho_scale=4)
    return scene


def add_rod(thickness, location=(0, 0, 0), rotation=(0, 0, 0), length=3):
    bpy.ops.mesh.primitive_cylinder_add(
        vertices=8, radius=thickness / 2, depth=length, location=location, rotation=rotation
    )
    return bpy.context.object


def add_twigs(tilt):
    random = np.random.default_rng(1)
    places = np.column_stack([np.linspace(-1.9, 1.9, 40), random.uniform(-1, 1, 40), np.zeros(40)])
    return [add_rod(0.004, at, random.uniform(-tilt, tilt, 3)) for at in places]


def hidden(pixels):
    return pixels[..., 3].mean()


@pytest.mark.parametrize(("tilt", "is_joined"), [(0, False), (0.3, True), (1, False)])
def test_forty_twigs_hide_about_what_they_did(sky, tilt, is_joined):
    for twig in add_twigs(tilt):
        twig.select_set(True)
    if is_joined:
        bpy.ops.object.join()
    ours, theirs = map(hidden, both_engines(8))
    assert 0.025 < theirs < 0.05
    assert 0.7 < ours / theirs < 1.6
    assert not report().warnings


@pytest.mark.slow
def test_twigs_are_the_same_in_every_structure(sky):
    add_twigs(0.5)
    images = [voxlume_pixels() for sky.voxlume.structure in map(str.upper, STRUCTURES)]
    assert all(np.abs(image - images[0]).mean() < 1e-4 for image in images)


@pytest.mark.parametrize("thickness", [0.004, 0.01, 0.02, 0.03, 0.06, 0.1])
def test_a_lone_mast_is_whole_and_does_not_flicker_as_it_moves(sky, thickness):
    mast, widths = add_rod(thickness), []
    sky.voxlume.samples = 16
    for step in range(6):
        mast.location = step * VOXEL / 5, step * VOXEL / 7, 0
        rows = voxlume_pixels()[..., 3].sum(axis=1) / 100
        assert rows.min() > thickness / 4
        widths.append(rows.mean())
    assert max(widths) < max(2.1 * thickness, 1.05 * VOXEL * (thickness >= VOXEL / 2))
    assert np.ptp(widths) < (0.3 * thickness if thickness < VOXEL / 2 else 1.05 * VOXEL)


def test_a_cube_that_is_stretched_to_a_wire_is_one_too(sky):
    add_box().scale = 0.002, 0.002, 2
    assert hidden(voxlume_pixels()) < 2 * 0.004 / 4


def test_lettering_keeps_its_weight(sky):
    bpy.ops.object.text_add(location=(-1.8, 0, -0.3), rotation=(np.pi / 2, 0, 0))
    text = bpy.context.object.data
    text.body, text.size, text.extrude = "Voxel letters", 0.7, 0.03
    ours, theirs = map(hidden, both_engines(4))
    sky.voxlume.keep_proportions = False
    assert ours < 1.5 * theirs < hidden(voxlume_pixels())


@pytest.mark.parametrize(("count", "is_covered"), [(40, False), (2700, True)])
def test_a_cell_looks_like_what_covers_most_of_it(sky, count, is_covered):
    add_box("Icing", (-0.15, 0.01, -0.15), (0.15, 1, 0.15), diffuse(0, 1, 0))
    vertices, faces = sphere(0.005, rings=4)
    places = np.random.default_rng(2).uniform(-0.15, 0.15, (count, 1, 3)) * (1, 0, 1) + (
        0,
        0.006,
        0,
    )
    all_faces = faces + len(vertices) * np.arange(count)[:, None, None]
    add_mesh(
        "Sprinkles", (places + vertices).reshape(-1, 3), all_faces.reshape(-1, 3), diffuse(1, 0, 0)
    )
    red, green = voxlume_pixels()[90:110, 190:210, :2].mean(axis=(0, 1))
    assert (red if is_covered else green) > 0.9


@pytest.mark.parametrize("coverage", ["CONSERVATIVE", "THIN"])
def test_a_coverage_that_is_chosen_fills_whole_cells(sky, coverage):
    add_rod(0.004, (VOXEL / 2, VOXEL / 2, 0))
    sky.voxlume.coverage, sky.voxlume.keep_proportions = coverage, False
    assert hidden(voxlume_pixels()) == pytest.approx(VOXEL / 4, rel=0.03)


@pytest.mark.parametrize("cells", [(3, 3, 3), (4, 4, 4), (5, 5, 5), (2, 2, 12), (3, 4, 20)])
def test_a_small_box_on_the_grid_keeps_its_size(scene, cells):
    add_box(low=0, high=np.divide(cells, 8))
    voxlume_pixels()
    assert report().statistics.voxel_count == np.prod(cells) - np.prod(np.subtract(cells, 2))
