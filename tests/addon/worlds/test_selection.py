"""Selecting and editing voxels by script, beside a plain dictionary."""

import bpy
import numpy as np
import pytest
from mathutils import Matrix

from tests.support import vox_files as vox
from tests.support.voxel_objects import BLUE, GREEN, RED, imported, moved, reopen, shown
from vox_backend.voxels.attributes import material_indices
from vox_backend.worlds.selecting import voxels_within
from voxlume.sync.scene import SceneSync

pytestmark = pytest.mark.usefixtures("scene")
ops = bpy.ops.voxlume
X_MIRROR = True, False, False
ACROSS_X = Matrix.Diagonal((-1, 1, 1, 1))


def only(voxels, *colors):
    return {centre: color for centre, color in voxels.items() if color in colors}


def select_color(color):
    ops.select_voxels(by="COLOR", location=next(iter(only(shown(), color))))


def deleted():
    before = shown()
    ops.edit_selection(action="DELETE")
    return {centre: before[centre] for centre in before.keys() - shown().keys()}


def test_selections_by_colour_box_and_part_combine():
    imported(voxel_size=1)
    ops.dab(location=(9, 0, 0), radius=1, shape="BOX", color=(0, 1, 0))
    before = shown()
    island = {centre: color for centre, color in before.items() if centre[0] > 7}
    select_color(GREEN)
    ops.select_voxels(by="PART", location=(9, 0, 0), action="SUBTRACT")
    ops.select_voxels(by="BOX", location=(2.5, 9, 0.5), end=(1.5, -9, -9), action="ADD")
    low = {c: v for c, v in before.items() if 1 < c[0] < 3 and c[2] < 1}
    assert deleted().items() == (only(before, GREEN) | low).items() - island.items()
    with pytest.raises(RuntimeError, match='"Hook": no voxels are selected'):
        ops.edit_selection(action="MOVE")


@pytest.mark.parametrize("scale", [(1, 1, 1), (1, -1, 1)])
@pytest.mark.parametrize("axis", "XYZ")
def test_a_turn_is_blenders_and_four_come_back(axis, scale):
    hook = imported()
    hook.rotation_euler, hook.scale = (np.pi / 2, 0, np.pi), scale
    bpy.context.view_layer.update()
    before = shown()
    ops.select_voxels(by="ALL")
    ops.edit_selection(action="TURN", axis=axis)
    expected, turned = moved(before, Matrix.Rotation(np.pi / 2, 4, axis)), shown()
    shift = np.min([*turned], axis=0) - np.min([*expected], axis=0)
    assert turned == moved(expected, Matrix.Translation(shift))
    middles = [np.min([*v], axis=0) + np.max([*v], axis=0) for v in (before, turned)]
    assert np.abs(middles[0] - middles[1]).max() < 0.26
    for _ in range(3):
        ops.edit_selection(action="TURN", axis=axis)
    assert shown() == before


def test_edits_obey_the_mirror():
    ops.add_voxel_object(voxel_size=1)
    ops.dab(stroke="BOX", location=(0.5, 0.5, 0.5), end=(2.5, 0.5, 0.5), mirror=X_MIRROR)
    ops.select_voxels(by="BOX", location=(2.5, 0.5, 0.5), end=(1.5, 0.5, 0.5))
    ops.edit_selection(action="COPY", offset=(1, 0, 2), mirror=X_MIRROR)
    ops.edit_selection(action="TURN", axis="Z", mirror=X_MIRROR)
    ops.edit_selection(action="RECOLOR", color=(0, 0, 1), mirror=X_MIRROR)
    ops.push_pull(location=next(iter(only(shown(), BLUE))), layers=2, mirror=X_MIRROR)
    voxels = shown()
    assert (len(voxels), len(only(voxels, BLUE))) == (6 + 12, 12)
    assert voxels == moved(voxels, ACROSS_X)


def test_a_face_is_pulled_out_in_its_colour_and_pushed_in():
    imported(voxel_size=1)
    before = shown()
    face = {c: v for c, v in only(before, RED).items() if c[1] == min(c[1] for c in before)}
    ops.push_pull(location=max(face), normal=(0, -1, 0), layers=2)
    first, second = (moved(face, Matrix.Translation((0, -step, 0))) for step in (1, 2))
    assert shown() == before | first | second
    ops.push_pull(location=max(second), normal=(0, -1, 0), layers=-3)
    assert shown().items() == before.items() - face.items()
    with pytest.raises(RuntimeError, match="no voxel at that place"):
        ops.push_pull(location=(9, 9, 9))


def test_moved_voxels_keep_their_finish_and_the_selection_outlasts_undo_and_saving(tmp_path):
    def glowing():
        (item,) = SceneSync().read(bpy.context.evaluated_depsgraph_get())[0].voxel_objects
        cells, looks = voxels_within(item.world, None)
        return cells[item.world.materials["emission"][material_indices(looks)].any(axis=1)]

    imported(voxel_size=1, finishes=[vox.finish(2, type="_emit", emit=1)])
    before, lit = shown(), glowing()
    select_color(GREEN)
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo_push()
    ops.edit_selection(action="MOVE", offset=(0, 0, 9))
    bpy.ops.ed.undo_push()
    assert (len(lit), sorted(glowing().tolist())) == (
        2,
        sorted((lit + np.array([0, 0, 9])).tolist()),
    )
    bpy.ops.ed.undo()
    reopen(tmp_path / "a.blend")
    assert deleted() == only(before, GREEN)
