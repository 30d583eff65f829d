"""Small text is drawn on the grid: even stems, open counters, flat faces and gaps between."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    add_box,
    both_engines,
    diffuse,
    look,
    material,
    shade,
    voxlume_pixels,
)
from vox_backend import load
from vox_backend.base.geometry import component_roots

VOXEL = 0.1
CAPITAL = 0.68  # The height of Blender's own font.


@pytest.fixture
def front(scene):
    """An unlit view of 120 by 24 voxels, with two pixels to a voxel."""
    scene.render.resolution_x, scene.render.resolution_y = 240, 48
    scene.render.film_transparent, scene.voxlume.voxel_size = True, VOXEL
    scene.render.filter_size, scene.voxlume.lighting = 0.01, "FLAT"
    look((0, -10, 0), ortho_scale=12)
    return scene


def add_text(body, height=8, extrude=0.1, offset=0.0, at=(0.013, 0.007, -0.479)):
    bpy.ops.object.text_add(location=at, rotation=(np.pi / 2, 0, 0))
    text = bpy.context.object.data
    text.body, text.size, text.align_x = body, height * VOXEL / CAPITAL, "CENTER"
    text.extrude, text.offset = extrude, offset
    return bpy.context.object


def trimmed(cells):
    used = np.argwhere(cells)
    return cells[*map(slice, used.min(axis=0), used.max(axis=0) + 1)]


def ink():
    return trimmed(voxlume_pixels()[::2, ::2, 3] > 0.5)


def islands(cells, steps):
    padded = np.pad(cells, 1)
    flat, width = np.flatnonzero(padded), padded.shape[1]
    pairs = np.array([(i, i + y * width + x) for i in flat for y, x in steps]).T
    pairs = pairs[:, padded.flat[pairs[1]]]
    return len(np.unique(component_roots(padded.size, *pairs)[flat]))


def letters_and_counters(cells):
    sides = [(0, 1), (1, 0)]
    return islands(cells, [*sides, (1, 1), (1, -1)]), islands(~np.pad(cells, 1), sides) - 1


@pytest.mark.parametrize(("extrude", "offset"), [(0, 0), (0.02, 0), (0.1, 0), (0.09, 0.012)])
@pytest.mark.parametrize("height", [8, 8.6, 9.3, 11, 14])
def test_letters_stand_apart_and_keep_their_counters(front, height, extrude, offset):
    add_text("Boasted 80", height, extrude, offset)
    letters, counters = letters_and_counters(ink())
    assert letters == 9
    # In six rows, the ends of a bold a or s may reach its middle stroke.
    assert counters >= 9 if offset and height == 8 else counters == 9


@pytest.mark.parametrize("seed", range(6))
def test_stems_are_even_and_equal_letters_equal_wherever_the_text_stands(front, seed):
    random = np.random.default_rng(seed)
    add_text("HUHLH", random.uniform(8, 18), at=random.uniform(-0.1, 0.1, 3) - (0, 0, 0.9))
    cells = ink()
    changes = np.flatnonzero(np.diff(cells[len(cells) * 4 // 5], prepend=False, append=False))
    assert len(changes) == 2 * 9
    assert len(set(changes[1::2] - changes[::2])) == 1
    width = changes[3]
    assert np.array_equal(cells[:, :width], cells[:, -width:])


def test_it_is_the_same_turned_moving_converted_and_exported(front, tmp_path):
    text = add_text("Voxel base")
    still = ink()
    bpy.ops.voxlume.export_vox(filepath=str(path := tmp_path / "text.vox"))
    cells = (coords := load(path).coords()) - coords.min(axis=0)
    exported = np.zeros(cells.max(axis=0)[::-1] + 1, bool)
    exported[*cells.T[::-1]] = True
    assert exported.shape[1] == 2
    assert all(np.array_equal(layer, still) for layer in exported.swapaxes(0, 1))

    bpy.ops.object.select_all(action="DESELECT")
    text.select_set(True)
    bpy.ops.object.convert()
    bpy.ops.object.transform_apply()
    assert np.array_equal(ink(), still)
    front.camera.parent, text.rotation_euler = text, (0.2, 0.1, 0.5)
    assert np.array_equal(ink(), still)
    for frame, text.location.x in ((9, 1), (1, 0)):
        text.keyframe_insert("location", frame=frame)
    front.frame_set(4)
    assert np.array_equal(ink(), still)


def test_each_letter_keeps_its_material(front):
    text = add_text("HH").data
    text.materials.append(diffuse(1, 0, 0))
    text.materials.append(diffuse(0, 1, 0))
    text.body_format[1].material_index = 1
    pixels = voxlume_pixels()
    assert pixels[:, :120, 0].sum() == pytest.approx(pixels[:, 120:, 1].sum())
    assert pixels[:, :120, 1].sum() == 0 < pixels[:, :120, 0].sum()


@pytest.mark.parametrize(("height", "extrude"), [(6, 0), (8, 0.03), (11, 0.1)])
def test_a_glowing_sign_gives_the_light_that_it_does_in_cycles(scene, height, extrude):
    shade(scene.world, lambda n: n("Background", {"Strength": 0}))
    scene.voxlume.voxel_size = VOXEL
    sign = add_text("OPEN", height, extrude, at=(0, 2, 1))
    sign.data.materials.append(material(lambda n: n("Emission", {"Strength": 50})))
    add_box("Floor", (-3, -3, -1), (3, 3, 0), diffuse(0.5, 0.5, 0.5))
    look((0, -0.51, 1), (0, -0.5, 0), ortho_scale=2)
    ours, theirs = (pixels[..., :3].mean() for pixels in both_engines(16))
    assert ours == pytest.approx(theirs, rel=0.1)


def test_hairlines_are_one_voxel_wide(front):
    add_text("VOX7", 11, extrude=0, offset=-0.055)
    assert letters_and_counters(ink()) == (4, 1)
