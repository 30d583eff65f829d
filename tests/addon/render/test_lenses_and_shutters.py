"""Panoramas, aperture blades, stereoscopy and motion blur, beside Cycles."""

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import load_pixels
from tests.support.blender import (
    add_box,
    assert_like_cycles,
    diffuse,
    key,
    look,
    material,
    report,
    voxlume_pixels,
)


def glowing(*color):
    return material(lambda n: n("Emission", {"Color": color}))


def boxes_all_round():
    for index, centre in enumerate(np.vstack([np.eye(3), -np.eye(3)]) * 3):
        color = [(index + 1) >> bit & 1 for bit in range(3)]
        add_box("Box", centre - 1, centre + 1, glowing(*np.multiply(color, 0.8)))
    look((0.3, 0.2, 0.1), (1, 2, 0.5))


@pytest.mark.parametrize(
    "settings",
    [
        {"panorama_type": "EQUIRECTANGULAR"},
        {"panorama_type": "EQUIRECTANGULAR", "longitude_min": -0.5, "latitude_max": 0.6},
        {"panorama_type": "FISHEYE_EQUIDISTANT", "fisheye_fov": 4},
        {"panorama_type": "FISHEYE_EQUISOLID", "fisheye_lens": 8},
    ],
    ids=str,
)
def test_a_panorama_sees_what_cycles_sees(scene, settings):
    boxes_all_round()
    for name, value in ({"type": "PANO"} | settings).items():
        setattr(scene.camera.data, name, value)
    assert_like_cycles(0.01, samples=8)


def test_a_panorama_has_fine_voxels_behind_it_too(scene):
    boxes_all_round()
    add_box("Ground", (-500, -500, -5), (500, 500, -4.5), diffuse(0.5, 0.5, 0.5))
    scene.camera.data.type, scene.camera.data.panorama_type = "PANO", "EQUIRECTANGULAR"
    scene.voxlume.voxel_size = 0
    assert_like_cycles(0.04, samples=8)


@pytest.mark.parametrize(("blades", "turn"), [(3, 0), (5, 0.4)])
def test_blades_shape_a_blurred_light(scene, blades, turn):
    scene.world, dof = None, scene.camera.data.dof
    add_box(low=-0.125, high=0.125, material=glowing(50, 50, 50))
    dof.use_dof, dof.focus_distance, dof.aperture_fstop = True, 2, 0.08
    dof.aperture_blades, dof.aperture_rotation = blades, turn
    assert_like_cycles(0.05, samples=256)


@pytest.mark.parametrize("mode", ["OFFAXIS", "TOE"])
def test_stereoscopy_renders_both_eyes(scene, tmp_path, mode):
    add_box(material=glowing(0.9, 0.1, 0.1))
    render, stereo = scene.render, scene.camera.data.stereo
    render.use_multiview, render.image_settings.file_format = True, "PNG"
    stereo.convergence_mode, stereo.interocular_distance, stereo.convergence_distance = mode, 1.5, 6
    scene.cycles.samples, images = 4, {}
    for render.engine in ("VOXLUME", "CYCLES"):
        render.filepath = str(tmp_path / render.engine)
        bpy.ops.render.render(write_still=True)
        images[render.engine] = [load_pixels(tmp_path / f"{render.engine}_{e}.png") for e in "LR"]
    for ours, theirs in zip(*images.values(), strict=True):
        assert block_difference(ours, theirs) < 0.01
    assert block_difference(*images["VOXLUME"]) > 0.05
    assert not report().warnings


def stretch(box):
    box.shape_key_add()
    shape = box.shape_key_add()
    for point in shape.data:
        point.co.x += 6 * (point.co.z > 0)
    for frame in (0, 2):
        shape.value = frame / 2
        shape.keyframe_insert("value", frame=frame)


MOTIONS = {
    "sliding": lambda scene, box: key(box, "location", (-4, 0, 0), (4, 0, 0)),
    "spinning": lambda scene, box: key(box, "rotation_euler", (0, 0, 0), (0, 0, 3)),
    "deforming": lambda scene, box: stretch(box),
    "camera": lambda scene, box: key(scene.camera, "location", (3, -10, 5), (9, -6, 5)),
}


@pytest.mark.parametrize(
    ("name", "position"), [*((name, "CENTER") for name in MOTIONS), ("sliding", "START")]
)
def test_what_moves_is_blurred_as_in_cycles(scene, name, position):
    scene.world, scene.voxlume.voxel_size, scene.voxlume.max_bounces = None, 1 / 32, 0
    MOTIONS[name](scene, add_box(low=(-2, -0.5, -1), high=(2, 0.5, 1), material=glowing(1, 1, 1)))
    scene.frame_set(1)
    sharp, render = voxlume_pixels(), scene.render
    render.use_motion_blur, render.motion_blur_shutter, render.motion_blur_position = (
        True,
        1,
        position,
    )
    theirs = assert_like_cycles(0.05, samples=16)[1]
    assert block_difference(sharp, theirs) > 0.1
    assert (scene.frame_current, scene.frame_subframe) == (1, 0)


def test_motion_blur_changes_nothing_that_stands_still(scene):
    add_box(material=diffuse(0.8, 0.2, 0.1))
    sharp = voxlume_pixels()
    scene.render.use_motion_blur = True
    assert np.array_equal(voxlume_pixels(), sharp)
