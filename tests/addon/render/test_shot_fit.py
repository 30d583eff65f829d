"""The voxel size follows what the camera sees, and nothing else."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import load_pixels
from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    look,
    material,
    report,
    voxlume_pixels,
)
from tests.support.shapes import quad, sphere
from voxlume.demo.kit import add_object
from voxlume.render.viewport_fit import ViewportFit
from voxlume.shot.other_layers import unseen_bodies
from voxlume.sync.scene import SceneSync


@pytest.fixture
def shot(scene):
    """At its defaults. The frame is 0.72 times as wide as it is far."""
    scene.voxlume.voxel_size, scene.voxlume.samples = 0, 1
    look((0, -8, 2))
    return scene


def fitted_size():
    voxlume_pixels()
    return report().statistics.voxel_size


def across(depth):
    return 0.72 * depth / fitted_size()


def add_ball(name="Ball", radius=1, location=(0, 0, 0)):
    ball = add_mesh(name, *sphere(radius, rings=12))
    ball.location = location
    return ball


def test_neither_a_larger_floor_nor_a_prop_out_of_view_changes_the_size(shot):
    bpy.ops.mesh.primitive_monkey_add()
    assert across(7.7) == pytest.approx(128, rel=0.07)
    alone, floor = fitted_size(), add_mesh("Floor", *quad(0.5, -1))
    for floor.scale in ([side] * 2 + [1] for side in (21, 23, 200, 5000)):
        assert fitted_size() == alone
    add_box("Spare").location.y = -200
    assert fitted_size() == alone


@pytest.mark.slow
def test_a_floor_that_grows_from_a_plinth_moves_the_size_only_by_small_steps(shot):
    add_ball()
    floor = add_mesh("Floor", *quad(0.5, -1))
    sizes = [fitted_size() for floor.scale in ([side] * 2 + [1] for side in 1.3 ** np.arange(12))]
    assert np.abs(np.diff(np.log(sizes))).max() < 0.13


def test_voxels_across_and_the_lens_set_the_size(shot):
    add_ball()
    plain, shot.voxlume.voxels_across = fitted_size(), 32
    assert fitted_size() == pytest.approx(4 * plain)
    shot.camera.data.lens = 100
    assert fitted_size() == pytest.approx(2 * plain, rel=0.07)
    look((0, -8, 2), ortho_scale=4)
    assert fitted_size() == pytest.approx(4 / 32)


@pytest.mark.parametrize("kind", ["window", "hidden", "leaf"])
def test_what_stands_before_the_subject_is_not_taken_for_it(shot, kind):
    add_ball()
    if kind == "leaf":
        add_ball("Leaf", 0.08, (0.6, -6, 1.85))
    else:
        pane = add_box("Pane", (-3, -5, -2), (3, -4.99, 4))
        pane.visible_camera = kind == "window"
        pane.data.materials.append(material(lambda n: n("BsdfGlass")) if kind == "window" else None)
    assert across(7.5) == pytest.approx(128, rel=0.07)


def test_the_focus_chooses_between_two_subjects(shot):
    look((0, -8, 0))
    add_ball("Near", 0.5, (-0.6, -4, 0)), add_ball("Far", 2, (2.4, 8, 0))
    assert across(3.7) > 80
    shot.camera.data.dof.use_dof, shot.camera.data.dof.focus_distance = True, 15
    assert across(15) == pytest.approx(128, rel=0.07)


def test_without_a_camera_or_with_nothing_in_view_the_scene_is_fitted(shot):
    add_box().location.y = -20
    assert fitted_size() == 2 / 128
    bpy.data.objects.remove(shot.camera)
    assert bpy.ops.voxlume.fit_voxel_size() == {"FINISHED"}
    assert shot.voxlume.voxel_size == 2 / 128


def test_the_fitted_size_can_be_stored(shot):
    add_ball(), add_mesh("Floor", *quad(500, -1))
    before = voxlume_pixels()
    bpy.ops.voxlume.fit_voxel_size()
    assert shot.voxlume.voxel_size == report().statistics.voxel_size
    assert (voxlume_pixels() == before).all()


@pytest.mark.parametrize("fit", ["CAMERA", "SCENE"])
def test_all_view_layers_have_one_size_in_whatever_order(shot, fit):
    shot.voxlume.fit, sizes = fit, []
    layers = shot.view_layers[0], shot.view_layers.new("Other")
    for layer, thing in zip(layers, (add_box("Far"), add_ball()), strict=True):
        thing.location.y = 60 * (thing.name == "Far")
        shot.collection.children.link(own := bpy.data.collections.new(thing.name))
        shot.collection.objects.unlink(thing), own.objects.link(thing)
        layer.layer_collection.children[own.name].exclude = True
    for used in ((True, True), (True, False), (False, True)):
        layers[0].use, layers[1].use = used
        bpy.ops.render.render()
        sizes.append(report().statistics.voxel_size)
    assert sizes == [pytest.approx(0.72 * 7.5 / 128 if fit == "CAMERA" else 62 / 128, rel=0.07)] * 3
    assert len(set(sizes)) == 1


@pytest.mark.parametrize("mode", ["XYZ", "ZXY", "QUATERNION", "AXIS_ANGLE"])
def test_a_keyed_object_that_a_view_lacks_stands_where_blender_would_put_it(shot, mode):
    box = add_box()
    box.rotation_mode, box.delta_location, box.delta_scale = mode, (1, 2, 3), (2, 1, 0.5)
    box.delta_rotation_euler, box.delta_rotation_quaternion = (0.3, 0.2, 1), (1, 2, 0, 1)
    keyed = "location", "rotation_euler", "rotation_quaternion", "rotation_axis_angle"
    for frame in (1, 9):
        for name in (*keyed, "delta_location"):
            setattr(box, name, frame / 4 + np.arange(len(getattr(box, name))))
            box.keyframe_insert(name, frame=frame)
    shot.frame_set(4)
    expected = np.array(box.matrix_world)
    shot.frame_set(1)
    box.hide_viewport = True
    shot.frame_set(4)
    (body,) = unseen_bodies(bpy.context.evaluated_depsgraph_get())
    assert body.matrices[0] == pytest.approx(expected, abs=1e-5)


def add_dolly(shot):
    """It crosses ground that starts out too far away for fine voxels."""
    add_ball(radius=0.2), add_mesh("Ground", *quad(500, -0.21), diffuse(0.3, 0.3, 0.3))
    add_ball("Goal", 0.2, (0, 30, 0))
    for frame, y in ((1, -1.5), (5, 28.5)):
        look((0, y, 0.3), (0, y + 1.5, 0)).keyframe_insert("location", frame=frame)
    shot.frame_end = 5


def test_a_moving_camera_changes_no_voxel_and_each_frame_is_the_same_alone(shot, tmp_path):
    add_dolly(shot)
    shot.render.filepath, builds = str(tmp_path / "#"), []
    shot.render.image_settings.file_format = "OPEN_EXR"
    bpy.app.handlers.render_post.append(lambda *_: builds.append(report().statistics))
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.pop()
    assert [build.voxelized for build in builds[1:]] == [()] * 4
    shot.frame_start = shot.frame_current = 5  # As a render farm sets it.
    bpy.ops.voxlume.clear()
    assert (voxlume_pixels()[..., :3] == load_pixels(tmp_path / "5.exr")[..., :3]).all()
    assert report().statistics.voxel_count == builds[0].voxel_count
    assert block_difference(*both_engines(16)) < 0.03


def test_markers_choose_the_camera_that_is_fitted(shot):
    add_ball()
    near = add_object(shot, "Near", shot.camera.data, (0, -4, 1))
    near.rotation_euler = shot.camera.rotation_euler
    for frame, camera in ((1, shot.camera), (10, near)):
        shot.timeline_markers.new("Cut", frame=frame).camera = camera
    first = fitted_size()
    shot.frame_set(12)
    assert fitted_size() < 0.55 * first
    assert shot.camera == near
    shot.voxlume.fit_frame = 1
    assert fitted_size() == first


@pytest.mark.parametrize("frame", [1, 3])
def test_the_viewport_and_build_settle_on_the_size_of_a_render(shot, frame, monkeypatch):
    monkeypatch.setattr("voxlume.render.viewport_fit._QUIET_SECONDS", -1)
    add_dolly(shot)
    shot.frame_set(frame)
    view, wanted = ViewportFit(), fitted_size()

    def settled():
        depsgraph = bpy.context.evaluated_depsgraph_get()
        bodies = SceneSync().read(depsgraph)[0].bodies
        view.current(depsgraph, bodies)
        view.settle(bpy.context.view_layer)
        return view.current(depsgraph, bodies).voxel_size

    shot.camera.location.x = 0.01  # Not keyed, so going to another frame would undo it.
    assert settled() == wanted
    bpy.ops.voxlume.build()
    assert report().statistics.voxel_size == wanted
    assert (shot.camera.location.x, len(bpy.data.scenes)) == (pytest.approx(0.01), 1)
    shot.camera.data.lens = 25
    assert settled() == fitted_size() > wanted


@pytest.mark.parametrize("surface", ["CUBES", "MESH"])
@pytest.mark.parametrize("half_width", [500, 50_000])
def test_a_close_up_on_an_endless_floor_is_small_and_right(shot, half_width, surface):
    add_ball(radius=0.05).data.materials.append(diffuse(0.8, 0.1, 0.1))
    add_mesh("Floor", *quad(half_width, -0.0503), diffuse(0.2, 0.3, 0.1))
    add_light("SUN", (1, -2, 3), energy=2)
    look((0.2, -0.3, 0.03)).data.clip_end = 1e5
    shot.voxlume.surface, shot.voxlume.memory_limit_mb = surface, 1000
    assert block_difference(*both_engines(16)) < 0.03
    assert 0.72 * 0.33 / report().statistics.voxel_size == pytest.approx(128, rel=0.07)
    assert report().statistics.memory_bytes < 50 * 2**20


def test_each_setting_changes_only_itself(shot):
    add_box()
    shot.voxlume.resolution, shot.voxlume.coverage = 64, "THIN"
    assert (shot.voxlume.fit, shot.voxlume.keep_proportions) == ("CAMERA", True)
    assert across(7.2) == pytest.approx(128, rel=0.07)
    shot.voxlume.fit = "SCENE"
    assert fitted_size() == 2 / 64


def test_the_viewport_holds_its_size_during_an_edit_unless_the_scene_doubles(shot):
    shot.voxlume.resolution, cube, view, sizes = 16, add_box(), ViewportFit(), []
    shot.voxlume.fit = "SCENE"
    for cube.scale.x in (1, 1.5, 4):
        depsgraph = bpy.context.evaluated_depsgraph_get()
        sizes.append(view.current(depsgraph, SceneSync().read(depsgraph)[0].bodies).voxel_size)
    assert sizes == [1 / 8, 1 / 8, 1 / 2]


def test_an_orthographic_camera_may_stand_at_any_distance(shot):
    add_ball(), add_mesh("Floor", *quad(5000, -1))
    counts = []
    for distance in (10, 2000):
        look(np.array([1, -1, 0.8]) * distance, ortho_scale=6).data.clip_end = 1e4
        assert fitted_size() == 6 / 128
        counts.append(report().statistics.voxel_count)
    assert counts[1] < 2 * counts[0]
