"""Settings that hold for an object's children, and what many objects cost."""

import sys
from itertools import pairwise

import bpy
import numpy as np
import pytest

from scripts.fixtures.scenes import new_scene
from tests.support import vox_files
from tests.support.blender import add_box, look, voxlume_pixels
from tests.support.voxel_objects import imported, select
from voxlume.demo.kit import add_object
from voxlume.sync.scene import SceneSync


def read():
    return SceneSync().read(bpy.context.evaluated_depsgraph_get())[0]


def test_children_have_the_settings_that_they_have_not_chosen(scene):
    b_root, b_middle, b_leaf = add_object(scene, "Root", None), add_box("Middle"), add_box("Leaf")
    b_middle.parent, b_leaf.parent = b_root, b_middle
    b_root.voxlume.voxel_size, b_root.voxlume.shape, b_root.voxlume.solid = 0.5, "BRICK", True
    b_middle.voxlume.voxel_size, b_leaf.voxlume.solid = 0.25, False
    found = {
        body.name: (body.style.voxel_size, body.style.shape, body.solid) for body in read().bodies
    }
    assert found == {"Middle": (0.25, "brick", True), "Leaf": (0.25, "brick", False)}


@pytest.mark.parametrize("root", ["empty", "mesh"])
def test_one_front_reveals_a_whole_family(scene, root):
    """A tower of a box, a box on its side, and a voxel object."""
    b_parts = [add_box("Low", 0, 2), add_box("Turned", 0, 2)]
    b_parts[1].location, b_parts[1].rotation_euler.x = (0, 2, 2), np.pi / 2
    b_parts.append(
        imported(
            dict.fromkeys(np.ndindex(16, 16, 16), (9, 9, 9)), location=(1, 1, 5), voxel_size=1 / 8
        )
    )
    b_root = add_object(scene, "Root", None) if root == "empty" else b_parts.pop(0)
    for b_part in b_parts:
        b_part.parent = b_root
    scene.render.film_transparent, scene.frame_end = True, 13  # It ends at frame 11.
    look((1, -9, 3), (1, 0, 3), ortho_scale=9.6)
    select(b_root)
    bpy.ops.voxlume.add_reveal()
    heights = []
    for frame in range(1, 12):
        scene.frame_set(frame)
        widths = (voxlume_pixels()[..., 3] > 0.5).sum(axis=1)
        heights.append(np.count_nonzero(widths))
        assert np.count_nonzero(widths[2:] == 20) >= heights[-1] - 5
        assert not widths[3 + heights[-1] :].any()
    assert (heights[0], heights[-1]) == (0, pytest.approx(60, abs=2))
    assert heights == sorted(heights)
    assert heights[5] == pytest.approx(30, abs=6)


def calls_of(work):
    """Python's calls stand for time, and are the same on every run."""
    count = 0

    def note(*_):
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


def chain(count, _folder):
    b_boxes = [add_box() for _ in range(count)]
    for b_child, b_parent in pairwise(b_boxes):
        b_child.parent = b_parent
    b_boxes[-1].keyframe_insert("location")
    return read


def importing(count, folder):
    path = vox_files.save(
        folder / "a.vox", vox_files.model((9, 1, 1), [(x, 0, 0, x + 1) for x in range(9)])
    )
    return lambda: bpy.ops.voxlume.import_vox(
        directory=str(folder), files=[{"name": path.name}] * count
    )


def joining(count, folder):
    importing(count, folder)()
    for place, b_object in enumerate(bpy.context.selected_objects):
        b_object.location.y = place
    return lambda: (bpy.ops.object.join(), read())


@pytest.mark.parametrize("prepare", [chain, importing, joining])
def test_ten_times_as_many_cost_ten_times_as_much(tmp_path, prepare):
    few, many = (new_scene() and calls_of(prepare(count, tmp_path)) for count in (12, 120))
    assert many < 11 * few
    assert len(bpy.data.materials) <= 9
