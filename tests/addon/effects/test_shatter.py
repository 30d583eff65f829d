"""Shatter, Drop and Grow, as renders show them."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import add_box, diffuse, look, report, voxlume_pixels
from tests.support.voxel_objects import select
from voxlume.demo.kit import add_object
from voxlume.render.session import session

FLOOR_ROW = 8


@pytest.fixture(params=["mesh", "voxel object"])
def tower(request, scene):
    """It is 8 by 8 by 24 voxels, and 4 pixels to each. Its foot is at FLOOR_ROW."""
    scene.render.resolution_x, scene.render.resolution_y = 256, 192
    scene.render.film_transparent, scene.voxlume.lighting = True, "FLAT"
    scene.voxlume.voxel_size, scene.voxlume.samples = 0.25, 4
    look((0, -30, 5.5), (0, 0, 5.5), ortho_scale=16)
    if request.param == "mesh":
        select(add_box("Tower", (-1, -1, 0), (1, 1, 6), diffuse(1, 0, 0)))
    else:
        bpy.ops.voxlume.add_voxel_object()
        ends = {"location": (-0.9, -0.9, 0.1), "end": (0.9, 0.9, 5.9)}
        bpy.ops.voxlume.dab(stroke="BOX", color=(1, 0, 0), **ends)
    return bpy.context.object


def rows_of(pixels):
    rows = np.flatnonzero((pixels[..., 3] > 0.5).any(axis=1))
    return rows[0], rows[-1] + 1


def free_count():
    objects = session.renderer.idle_builder.build.objects
    return sum(len(item.colors) for item in objects if item.colors is not None)


def test_it_begins_whole_and_ends_as_a_heap_of_all_its_voxels_on_its_floor(tower):
    whole = voxlume_pixels()
    tower.voxlume.shatter = 1e-4
    assert block_difference(voxlume_pixels(), whole) < 0.01
    assert free_count() == 8 * 8 * 24
    tower.voxlume.shatter = 1
    low, high = rows_of(heap := voxlume_pixels())
    assert low == FLOOR_ROW
    assert 3 * 4 < high - low < 8 * 4
    assert np.allclose(heap[heap[..., 3] > 0.99, :3], (1, 0, 0), atol=0.02)
    tower.voxlume.shatter_drop = 0.25
    assert rows_of(voxlume_pixels())[0] == FLOOR_ROW - 4
    assert not report().warnings


def test_without_a_burst_it_crumbles_where_it_stands(tower):
    tower.voxlume.shatter, widths = 0.2, []
    for tower.voxlume.shatter_burst in (0, 1):
        widths.append(np.count_nonzero(voxlume_pixels()[..., 3].max(axis=0)))
    assert widths[0] < 0.8 * widths[1]


def test_a_frame_is_the_same_alone_and_backward(tower, scene):
    scene.frame_set(10)
    bpy.ops.voxlume.add_shatter()
    shares, pictures = [], []
    for frame in (1, 22, 34, 58, 34):
        scene.frame_set(frame)
        shares.append(tower.voxlume.shatter)
        pictures.append(voxlume_pixels())
    assert shares == pytest.approx([0, 0.25, 0.5, 1, 0.5])
    bpy.ops.voxlume.clear()
    assert np.array_equal(voxlume_pixels(), pictures[2])
    assert np.array_equal(pictures[4], pictures[2])
    assert not np.array_equal(pictures[1], pictures[2])


def test_flying_voxels_blur_into_the_mean_of_their_moments(tower, scene):
    scene.voxlume.samples, scene.frame_end = 32, 9
    bpy.ops.voxlume.add_shatter()
    scene.frame_set(4)
    sharp, scene.render.use_motion_blur, scene.render.motion_blur_shutter = (
        voxlume_pixels(),
        True,
        0.5,
    )
    blurred, scene.render.use_motion_blur, moments = voxlume_pixels(), False, []
    for time in (np.arange(9) + 0.5) / 18:
        scene.frame_set(int(3.75 + time), subframe=(3.75 + time) % 1)
        moments.append(voxlume_pixels())
    exposed = np.mean(moments, axis=0)
    assert block_difference(blurred, exposed) < block_difference(sharp, exposed) / 2


def test_a_family_falls_into_one_heap(tower, scene):
    b_hat, b_root = add_box("Hat", (-1, -1, 7), (1, 1, 8)), add_object(scene, "Root", None)
    tower.parent = b_hat.parent = b_root
    b_root.voxlume.shatter = 1
    assert rows_of(voxlume_pixels())[1] < FLOOR_ROW + 8 * 4
    assert free_count() == 8 * 8 * 28


def test_drop_rains_from_above_and_grow_swells_in_place(tower):
    whole, tower.voxlume.reveal = voxlume_pixels(), 0.5
    popped = rows_of(voxlume_pixels())[1]
    tower.voxlume.reveal_style = "GROW"
    grown = voxlume_pixels()
    assert free_count() > 0
    assert abs(rows_of(grown)[1] - popped) <= 3 * 4
    assert (grown[..., 3] <= whole[..., 3] + 1e-6).all()
    tower.voxlume.reveal_style = "DROP"
    dropped = voxlume_pixels()
    assert rows_of(dropped)[1] > popped + 8 * 4
    assert np.array_equal(dropped[: FLOOR_ROW + 6 * 4], whole[: FLOOR_ROW + 6 * 4])
    tower.voxlume.reveal = 1 - 1e-5
    assert block_difference(voxlume_pixels(), whole) < 0.01
