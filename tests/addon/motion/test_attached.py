"""What moves keeps its voxels."""

import bpy
import numpy as np
import pytest
from mathutils import Matrix, Vector

from scripts.fixtures.animations import displayed_frames, flicker
from scripts.fixtures.scenes import view_space
from tests.support.blender import (
    add_box,
    add_light,
    add_limb,
    add_mesh,
    both_engines,
    diffuse,
    key,
    look,
    material,
    node_group,
    overlap,
    report,
    rig_of,
    voxlume_pixels,
)
from tests.support.shapes import box
from vox_backend import Voxels, save
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from voxlume.render.viewport_fit import ViewportFit
from voxlume.settings.resolved import voxel_settings
from voxlume.sync.scene import SceneSync


@pytest.fixture
def front(scene):
    """An unlit view from the front."""
    scene.render.film_transparent, scene.voxlume.lighting = True, "FLAT"
    look((0, -10, 0), ortho_scale=6)
    return scene


def add_monkey():
    bpy.ops.mesh.primitive_monkey_add()
    return bpy.context.object


def at(frame):
    bpy.context.scene.frame_set(frame)
    return voxlume_pixels()


def share_changed(first, second):
    return (np.abs(first - second).max(axis=2) > 0.1).sum() / (first[..., 3] > 0.5).sum()


def follow_with_camera(b_object):
    bpy.context.scene.camera.parent = b_object


def test_a_camera_that_rides_along_sees_the_same_voxels(front):
    key(monkey := add_monkey(), "rotation_euler", (0, 0, 0), (0.3, 0.5, 0.7))
    key(monkey, "location", (0, 0, 0), (0.33, 0.21, 0.17))
    monkey.data.materials.append(
        material(lambda n: n("BsdfDiffuse", {0: n("TexCoord").outputs["Object"]}))
    )
    follow_with_camera(monkey)
    first = at(0)
    assert max(share_changed(first, at(frame)) for frame in (1, 2)) < 0.01
    assert not report().statistics.voxelized
    front.voxlume.attach = False
    assert share_changed(at(0), at(1)) > 0.1


@pytest.mark.parametrize(("grid", "attach"), [("OBJECT", False), ("WORLD", True)])
def test_an_objects_own_choice_of_grid_holds(front, grid, attach):
    key(monkey := add_monkey(), "location", (0, 0, 0), (0.33, 0, 0.17))
    monkey.voxlume.grid, front.voxlume.attach = grid, attach
    follow_with_camera(monkey)
    assert (share_changed(at(0), at(1)) < 0.01) == (grid == "OBJECT")


def test_a_turntable_is_as_calm_as_in_cycles(scene, tmp_path):
    key(add_monkey(), "rotation_euler", (0, 0, 0.5), (0, 0, 0.52))
    look((3, -4, 2))
    scene.frame_start, scene.frame_end, scene.voxlume.voxel_size = 0, 2, 0
    scene.voxlume.samples = scene.cycles.samples = 16
    scene.voxlume.voxels_across = 48
    ours, theirs = (flicker(displayed_frames(scene, e, tmp_path)) for e in ("VOXLUME", "CYCLES"))
    scene.voxlume.attach = False
    assert ours < 2.5 * theirs < flicker(displayed_frames(scene, "VOXLUME", tmp_path))


def test_what_grows_from_nothing_is_its_full_model_at_every_size(front):
    key(add_monkey(), "scale", (0, 0, 0), (2, 2, 2))
    whole = at(2)
    front.camera.data.ortho_scale /= 2
    assert share_changed(whole, at(1)) < 0.02


def test_a_mover_keeps_its_voxels_in_coarse_scenery(front):
    add_box("Ground", (-3000, -3000, -3), (3000, 3000, -2)).visible_camera = False
    key(monkey := add_monkey(), "location", (0, 0, 0), (0, 2000, 0))
    front.camera.data.type, front.camera.data.clip_end = "PERSP", 1e4
    front.voxlume.voxel_size = 0
    at(0)
    at(2)
    assert monkey.name not in report().statistics.voxelized


def test_what_one_parent_carries_shares_a_grid(front):
    """On grids of their own, the badge would sink into the wall and come out again."""
    wall = add_box("Wall", (-2, 0, -1.5), (2, 1, 1.5), diffuse(1, 0, 0))
    badge = add_box("Badge", (-0.5, -0.01, -0.5), (0.5, 0, 0.5), diffuse(0, 1, 0))
    key(wall, "location", (0, 0, 0), (0, 0.1, 0))
    badge.parent = wall
    areas = [at(frame)[..., 1].sum() / 16**2 for frame in range(3)]
    assert areas == pytest.approx([1] * 3, rel=0.03)


def test_cached_light_does_not_leak_where_two_grids_cross(scene):
    add_box("Floor", (-6, -6, -1), (6, 6, 0))
    key(lid := add_box("Lid", -2, 2), "rotation_euler", (0.1, 0.2, 0.3), (0.2, 0.1, 0.9))
    look((0.5, -1, 1), (-1, 1, 0)).data.lens = 15
    scene.voxlume.lighting, scene.voxlume.samples = "CACHED", 16
    assert voxlume_pixels()[..., :3].max() < 1e-3
    lid.hide_render = True
    assert voxlume_pixels()[..., :3].mean() > 0.5


def test_the_rigid_parts_of_one_mesh_are_carried(front):
    def with_turning_bar(n, geometry):
        turn = n("CombineXYZ", {"Y": n("GeometryNodeInputSceneTime").outputs["Frame"]})
        bar = n("GeometryNodeMeshCube", {"Size": (2, 0.5, 0.5)})
        bar = n("GeometryNodeTransform", {0: bar, "Rotation": turn, "Translation": (0, -2, 0)})
        join = n("GeometryNodeJoinGeometry", {0: bar})
        n.feed(join.inputs[0], geometry)
        return join

    clock = add_box("Clock", (2, 0, -1), (2.5, 1, 1))
    clock.modifiers.new("Nodes", "NODES").node_group = node_group(with_turning_bar)
    at(1)
    front.frame_set(2)
    assert overlap(*both_engines(16)) > 0.97
    assert not report().statistics.voxelized


@pytest.mark.parametrize("turn", [0.5, 1.4])
def test_a_bent_joint_is_closed(front, turn):
    rig_of(add_limb(), 0, turn)
    front.frame_set(2)
    ours, theirs = both_engines(16)
    inner = np.min(
        [np.roll(theirs[..., 3], s, (0, 1)) for s in [(2, 0), (-2, 0), (0, 2), (0, -2)]], 0
    )
    assert ours[inner > 0.99, 3].min() > 0.9
    assert overlap(ours, theirs) > 0.85


@pytest.mark.parametrize("height", np.linspace(0.3, 1.2, 6).tolist())
def test_a_lamp_on_the_skin_is_not_buried_by_a_bones_voxels(scene, height):
    rig_of(limb := add_limb(), 0, 1)
    scene.frame_set(2)
    scene.world, scene.voxlume.voxel_size = None, 0.15
    scene.voxlume.max_bounces = scene.cycles.max_bounces = 0
    posed = limb.evaluated_get(bpy.context.evaluated_depsgraph_get())
    _, place, normal, _ = posed.closest_point_on_mesh(
        Matrix.Rotation(-1, 3, "Y") @ Vector((0.4, 2, height))
    )
    add_light("POINT", posed.matrix_world @ (place + 0.003 * normal), shadow_soft_size=0)
    add_box("Wall", (-9, 3, -9), (9, 4, 9)).voxlume.voxelize = False
    look((0, -10, 0), ortho_scale=12)
    ours, theirs = (image[..., :3].mean() for image in both_engines(16))
    assert ours == pytest.approx(theirs, rel=0.25)  # Steps move its horizon. Buried, it gives 0.


def test_a_face_stays_while_its_bone_turns(front):
    limb = add_limb()
    limb.data.materials.append(material(lambda n: n("BsdfDiffuse", {0: n("TexChecker")})))
    rig = rig_of(limb, -0.5, 0.6)
    front.frame_set(0)
    camera = look((0, -10, 1.2), (0, 0, 1.2), ortho_scale=1.5)
    bpy.context.view_layer.update()
    place = camera.matrix_world.copy()
    camera.parent, camera.parent_type, camera.parent_bone = rig, "BONE", "Upper"
    bpy.context.view_layer.update()
    camera.matrix_world = place
    first = at(0)
    assert max(share_changed(first, at(frame)) for frame in (1, 2)) < 0.01
    assert not report().statistics.voxelized


def test_a_skinned_vox_takes_its_pose(front, tmp_path):
    cells = np.argwhere(np.ones((4, 4, 24)))
    save(tmp_path / "post.vox", Voxels.from_coords(cells, cells * (0, 0, 10) + (200, 0, 0)))
    bpy.ops.voxlume.import_vox(filepath=str(tmp_path / "post.vox"), voxel_size=0.1)
    heights = [vertex.co.z for vertex in bpy.context.object.data.vertices]
    bpy.context.object.location.z = 0
    rig_of(bpy.context.object, middle := float(np.mean(heights)), 1.2)
    look((0, -10, middle), (0, 0, middle), ortho_scale=4)
    upright = at(0)
    front.frame_set(2)
    ours, theirs = both_engines(8)
    assert overlap(ours, theirs) > 0.75 > overlap(upright, theirs)


def test_step_holds_poses_on_twos(front):
    monkey = add_monkey()
    monkey.driver_add("location", 0).driver.expression = "frame / 4"
    smooth = [at(frame) for frame in (1, 3)]
    monkey.voxlume.step = 2
    for frame, right in ((4, smooth[1]), (2, smooth[0]), (3, smooth[1])):
        assert share_changed(at(frame), right) == 0
    assert front.frame_current == 3


def test_playing_in_a_viewport_voxelizes_nothing_that_only_moved(front):
    rig_of(add_limb(), 0, 1)
    key(add_monkey(), "rotation_euler", (0, 0, 0), (1, 1, 1))
    add_mesh("Still", *box(-3, -2)).matrix_world = Matrix.Rotation(0.3, 4, "Z")
    sync, fit, builder, voxelized = SceneSync(), ViewportFit(), SceneBuilder(get_device()), []

    def draw(_scene, depsgraph):
        scene = sync.read(depsgraph, view_space())[0]
        settings = voxel_settings(front, fit.current(depsgraph, scene.bodies))
        voxelized.append(set(builder.update(scene, settings).voxelized))

    bpy.app.handlers.frame_change_post.append(draw)
    try:
        for frame in (0, 1, 2, 0):
            front.frame_set(frame)
    finally:
        bpy.app.handlers.frame_change_post.remove(draw)
    assert voxelized == [{"Limb", "Suzanne", "Still"}, set(), set(), set()]


def test_a_palette_is_chosen_once_for_the_film(front):
    ramp = material(lambda n: n("BsdfDiffuse", {0: n("TexCoord").outputs["Generated"]}))
    add_box("Ramp", (-2.8, 0, -1.5), (-0.2, 1, 1.5), ramp)
    key(add_box("Late", (1, 0, -1), (2.5, 1, 1), diffuse(1, 1, 0)), "hide_render", True, False)
    front.voxlume.palette, front.voxlume.palette_size = "COUNT", 8
    before, after = at(0), at(2)
    assert (before[:, :48] == after[:, :48]).all()
    assert after[32, 76, :3] == pytest.approx((1, 1, 0), abs=0.02)


def test_a_new_object_shows_the_grid_that_it_follows(front):
    assert add_monkey().voxlume.grid == "AUTO"
