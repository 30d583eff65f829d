"""The fit covers the whole film, and any frame is the same alone as in its sequence."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.scenes import load_pixels
from tests.support.blender import add_box, both_engines, look, overlap, report, voxlume_pixels
from vox_backend import load
from voxlume.demo.kit import add_object, aim


@pytest.fixture
def monkey(scene):
    scene.render.film_transparent, scene.voxlume.lighting = True, "FLAT"
    scene.voxlume.voxel_size, scene.voxlume.voxels_across = 0, 48
    look((0, -8, 0))
    bpy.ops.mesh.primitive_monkey_add()
    return bpy.context.object


def keyed(owner, path, values):
    for frame, value in values.items():
        setattr(owner, path, value)
        owner.keyframe_insert(path, frame=frame)


def cut_to(scene, frame, eye):
    camera = add_object(scene, "Cut", bpy.data.cameras.new("Cut"), eye)
    aim(camera, (0, 0, 0))
    scene.timeline_markers.new("Cut", frame=frame).camera = camera


def size_at(frame):
    bpy.context.scene.frame_set(frame)
    voxlume_pixels()
    return report().statistics.voxel_size


def test_each_cut_has_its_own_size(scene, monkey):
    cut_to(scene, 1, (0, -42, 0))
    cut_to(scene, 25, (0, -7, 0))
    # The face is up to 0.85 nearer than the middle.
    assert size_at(1) == size_at(24)
    assert 6 <= size_at(1) / size_at(25) <= (42 - 0.85) / (7 - 0.85)
    assert overlap(*both_engines(4)) > 0.85


def test_a_camera_that_moves_in_keeps_one_size_that_suits_its_close_up(scene, monkey):
    keyed(scene.camera, "location", {1: (0, -60, 0), 50: (0, -6, 0)})
    assert len({size_at(frame) for frame in (1, 30, 50)}) == 1
    assert overlap(*both_engines(4)) > 0.8


@pytest.mark.parametrize(
    ("kind", "path", "values"), [("PERSP", "lens", (300, 18)), ("ORTHO", "ortho_scale", (4, 120))]
)
def test_a_zoom_out_is_not_refused(scene, monkey, kind, path, values):
    add_box("Floor", (-500, -500, -1.1), (500, 500, -1))
    look((5, -6, 3.5)).data.type, scene.voxlume.memory_limit_mb = kind, 400
    keyed(scene.camera.data, path, dict(zip((1, 200), values, strict=True)))
    for frame in (1, 200):
        scene.frame_set(frame)
        assert voxlume_pixels()[32, 48, 3] == 1


@pytest.mark.parametrize("is_hidden", [False, True])
def test_the_fit_button_stores_the_size_of_the_render(scene, monkey, is_hidden):
    add_box("Far", (10, 38, -3), (16, 44, 3))
    keyed(scene.camera, "location", {1: (0, -8, 0), 20: (0, -4, 0)})
    monkey.hide_set(is_hidden)
    size = size_at(20)
    bpy.ops.voxlume.fit_voxel_size()
    assert scene.voxlume.voxel_size == size


def test_a_model_that_pops_in_exports_at_its_resolution(scene, monkey, tmp_path):
    keyed(monkey, "scale", {1: (0, 0, 0), 24: (1, 1, 1)})
    scene.frame_set(24)
    scene.voxlume.fit, scene.voxlume.resolution = "SCENE", 32
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "monkey.vox"))
    assert 30 <= np.ptp(load(tmp_path / "monkey.vox").coords(), axis=0).max() + 1 <= 34


def assert_same_alone(scene, frames, folder):
    scene.render.image_settings.file_format = "OPEN_EXR"
    scene.render.image_settings.color_mode, scene.render.filepath = "RGBA", str(folder / "#")
    scene.frame_start, scene.frame_end = frames[0], frames[-1]
    bpy.ops.render.render(animation=True)
    for frame in frames[:0:-2]:
        bpy.ops.voxlume.clear()
        scene.frame_start = scene.frame_end = frame
        scene.frame_set(frame)
        assert (voxlume_pixels() == load_pixels(folder / f"{frame}.exr")).all(), frame


def test_what_shows_only_for_a_while_is_the_same_alone(scene, monkey, tmp_path):
    keyed(monkey, "hide_render", {1: True, 20: False, 60: True})
    keyed(monkey, "location", {20: (0, 20, 0), 24: (0, 0, 0)})
    assert_same_alone(scene, range(20, 25), tmp_path)


def animate_at_random(scene, b_object, random):
    def frames():
        return sorted(random.choice(12, 2, replace=False).tolist())

    for cause in random.choice(7, 2, replace=False).tolist():
        if cause < 3:
            path, low, high = [("location", -2, 2), ("rotation_euler", -3, 3), ("scale", 0, 2)][
                cause
            ]
            keyed(b_object, path, {frame: random.uniform(low, high, 3) for frame in frames()})
        elif cause == 3:
            keyed(b_object, "hide_render", dict(zip(frames(), (True, False), strict=True)))
        elif cause == 4:
            b_object.modifiers.new("Wave", "WAVE")
        elif cause == 5:
            b_others = [b for b in scene.objects if b.type == "MESH" and b != b_object]
            b_object.parent = b_others[0] if b_others else None
        else:
            b_object.voxlume.step = 2


@pytest.mark.parametrize("seed", range(8))
def test_a_random_animation_is_the_same_alone(scene, tmp_path, seed):
    random, shapes = np.random.default_rng(seed), ("monkey", "cube", "torus", "cone")
    for shape in random.choice(shapes, 3).tolist():
        getattr(bpy.ops.mesh, f"primitive_{shape}_add")(location=random.uniform(-2, 2, 3))
        animate_at_random(scene, bpy.context.object, random)
    add_box("Floor", (-200, -200, -4), (200, 200, -3))
    keyed(
        scene.camera, "location", {1: (6, -8, 5), 9: random.uniform(0.6, 2) * np.array([6, -8, 5])}
    )
    if seed % 2:
        cut_to(scene, 0, (9, 3, 4))
        cut_to(scene, 5, (-3, -5, 2))
    settings, scene.render.use_motion_blur = scene.voxlume, seed % 3 == 0
    settings.voxel_size, settings.voxels_across, settings.samples = 0, 24, 2
    settings.palette = "COUNT" if seed % 4 == 1 else "OFF"
    assert_same_alone(scene, range(3, 7), tmp_path)
