"""Set Up Shot: one click gives a picture, and takes nothing of the user's."""

import bpy
import numpy as np
import pytest
from PIL import Image

from scripts.fixtures.scenes import render_pixels
from tests.support.blender import add_box, add_light, composite, diffuse, key, material
from tests.support.needs import data_file
from voxlume.blender.versions import compositor_tree
from voxlume.staging.looks import LOOKS

_KINDS = "objects", "meshes", "lights", "cameras", "materials", "worlds", "actions", "collections"


@pytest.fixture
def start_up():
    bpy.ops.wm.read_homefile(use_factory_startup=True)
    scene = bpy.context.scene
    scene.render.resolution_x, scene.render.resolution_y, scene.voxlume.samples = 96, 64, 4
    scene.voxlume.denoise = False
    return scene


def select(*b_objects):
    for b_object in bpy.context.scene.objects:
        b_object.select_set(b_object in b_objects)


def saved(folder):
    scene = bpy.context.scene
    scene.render.image_settings.file_format, scene.render.filepath = "PNG", str(folder / "a.png")
    scene.render.image_settings.color_mode, scene.render.image_settings.color_depth = "RGBA", "8"
    bpy.ops.render.render(write_still=True)
    with Image.open(folder / "a.png") as image:
        return np.array(image)


def covered(scene):
    """The share of the frame's width and height that the subject spans; 0 if it touches an edge."""
    scene.render.film_transparent = True
    is_hit = render_pixels(scene)[..., 3] > 0
    if is_hit[[0, -1]].any() or is_hit[:, [0, -1]].any():
        return 0
    return max(is_hit.any(axis=axis).mean() for axis in (0, 1))


@pytest.mark.parametrize("look", LOOKS)
def test_an_imported_model_is_lit_and_whole(start_up, look, tmp_path):
    bpy.ops.voxlume.import_vox(filepath=str(data_file("vox/chr_knight.vox")))
    bpy.ops.voxlume.set_up_shot(look=look)
    pixels = saved(tmp_path).astype(int)
    assert 25 < pixels[pixels[..., 3] > 0, :3].mean() < 240
    is_green = pixels[..., 1] > 1.3 * pixels[..., [0, 2]].max(axis=2) + 5
    assert is_green.mean() > 0.004  # Its coat would be inside the start-up cube.


@pytest.mark.parametrize("seed", range(10))
def test_a_model_of_any_size_fills_the_frame_from_every_side(scene, seed):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-3, 3)
    model = add_box("Model", 0, random.uniform(0.2, 2, 3) * scale)
    model.location, model.rotation_euler = random.uniform(-9, 9, 3) * scale, random.uniform(0, 3, 3)
    scene.render.resolution_x, scene.render.resolution_y = random.integers(64, 128, 2).tolist()
    scene.voxlume.voxel_size, scene.frame_end, turns = 0, 8, seed % 3 == 0
    view = "ISOMETRIC" if seed % 2 else "PERSPECTIVE"
    bpy.ops.voxlume.set_up_shot(look="GRAPHIC", view=view, turntable=turns)
    shares = []
    for frame in range(1, 9 if turns else 2):
        scene.frame_set(frame)
        shares.append(covered(scene))
    assert min(shares) > 0
    assert max(shares) > (0.6 if turns else 0.8)


def test_it_frames_the_selection_through_its_whole_animation(scene):
    add_box("Other", 40, 42).visible_camera = False
    key(mover := add_box(), "location", (0, 0, 0), (9, 0, 3))
    select(mover)
    scene.frame_start, scene.frame_end = 0, 2
    bpy.ops.voxlume.set_up_shot(look="GRAPHIC")
    for frame in range(3):
        scene.frame_set(frame)
        assert covered(scene) > 0.15


def test_a_turntable_loops(scene):
    add_box(high=(1, 2, 3))
    scene.frame_start, scene.frame_end = 5, 12
    bpy.ops.voxlume.set_up_shot(turntable=True)
    places = []
    for frame in range(5, 14):
        scene.frame_set(frame)
        places.append(np.array(scene.camera.matrix_world.translation))
    assert places[8] == pytest.approx(places[0], abs=1e-4)
    assert np.ptp(np.linalg.norm(np.diff(places, axis=0), axis=1)) < 1e-4


def test_it_replaces_its_own_set_up_and_keeps_what_the_user_made(scene):
    model, lamp, sky, camera = add_box(), add_light("POINT"), scene.world, scene.camera
    composite(scene, "Alpha")
    bpy.ops.voxlume.set_up_shot(turntable=True)
    counts = [len(getattr(bpy.data, kind)) for kind in _KINDS]
    lamp.parent = scene.objects["Turntable"]
    bpy.data.collections["Shot"].objects.link(model)
    for look in ("NIGHT", "PIXEL_ART", "DUSK", "DAYLIGHT"):
        bpy.ops.voxlume.set_up_shot(look=look, turntable=True)
    assert [len(getattr(bpy.data, kind)) for kind in _KINDS] == counts
    assert {model, lamp, camera} < set(scene.objects)
    assert sky.use_fake_user
    settings, b_render = scene.voxlume, scene.render
    assert (settings.lighting, settings.palette, settings.outline) == ("AUTO", "OFF", 0)
    assert (b_render.resolution_percentage, b_render.film_transparent) == (100, False)
    assert [link.from_socket.name for link in compositor_tree(scene).links] == ["Alpha"]


def test_a_scene_whose_only_object_cannot_be_read_is_refused_with_the_cause(scene, tmp_path):
    b_volume = bpy.data.volumes.new("Smoke")
    b_volume.filepath = str(tmp_path / "gone.vdb")
    scene.collection.objects.link(bpy.data.objects.new("Smoke", b_volume))
    with pytest.raises(RuntimeError, match=r"would show.*Smoke.*\.vdb"):
        bpy.ops.voxlume.set_up_shot()


def test_an_empty_scene_is_refused_and_stays_as_it_was(scene):
    with pytest.raises(RuntimeError, match="nothing that a render would show"):
        bpy.ops.voxlume.set_up_shot()
    assert (len(scene.objects), len(bpy.data.collections)) == (1, 0)


def test_a_scene_with_a_floor_gets_no_second_one(scene):
    add_box()
    add_box("Floor", (-50, -50, -1.1), (50, 50, -1))
    bpy.ops.voxlume.set_up_shot()
    assert "Ground" not in scene.objects
    assert scene.camera.location.length < 12


def test_glow_blooms_at_night(scene, tmp_path):
    add_box("Post", (-3, -3, -3), (3, 3, -2.9))
    add_box(low=-0.4, high=0.4, material=material(lambda n: n("Emission", {0: (1, 0.3, 0), 1: 8})))
    bpy.ops.voxlume.set_up_shot(look="NIGHT")
    with_bloom, scene.render.use_compositing = saved(tmp_path)[..., 0].astype(int), False
    assert np.count_nonzero(with_bloom - saved(tmp_path)[..., 0] > 10) > 100


@pytest.mark.parametrize("view", ["PERSPECTIVE", "ISOMETRIC"])
def test_graphic_text_has_exactly_its_colour(start_up, tmp_path, view):
    bpy.ops.object.text_add(rotation=(np.pi / 2, 0, 0))
    text = bpy.context.object.data
    text.extrude, start_up.render.resolution_percentage = 0.1, 300
    text.materials.append(diffuse(1, ((0x5A / 255 + 0.055) / 1.055) ** 2.4, 0.013702))
    bpy.ops.voxlume.set_up_shot(look="GRAPHIC", view=view)
    colors, counts = np.unique(saved(tmp_path).reshape(-1, 4), axis=0, return_counts=True)
    commonest = colors[np.argsort(-counts)[1:4], :3].tolist()
    assert [0xFF, 0x5A, 0x1F] in commonest[:2]
    assert len({red for red, _, _ in commonest}) == 3


def test_an_imported_model_turns_by_its_angles(scene):
    bpy.ops.voxlume.import_vox(filepath=str(data_file("vox/monu9.vox")))
    assert {b_object.rotation_mode for b_object in scene.objects} == {"XYZ"}


def test_standing_text_builds_up_from_the_ground_and_then_holds(scene):
    bpy.ops.object.text_add(rotation=(np.pi / 2, 0, 0))
    scene.frame_end = 21
    bpy.ops.voxlume.add_reveal()
    scene.frame_set(17)
    settings = bpy.context.object.voxlume
    assert (settings.reveal_order, settings.reveal_reverse, settings.reveal) == ("Y", False, 1)
