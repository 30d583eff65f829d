import bpy
import numpy as np
import pytest
from bpy_extras.object_utils import world_to_camera_view
from mathutils import Vector

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import load_pixels
from scripts.waiting import wait_until
from tests.support.blender import (
    add_box,
    add_light,
    both_engines,
    diffuse,
    look,
    report,
    voxlume_pixels,
)
from tests.support.shapes import camera_above
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.preview import Preview, Request
from voxlume.blender import versions
from voxlume.demo.kit import add_object
from voxlume.render.session import session
from voxlume.sync.scene import SceneSync
from voxlume.ui.render_panels import shown_warnings


@pytest.mark.parametrize("fit", ["AUTO", "HORIZONTAL", "VERTICAL"])
@pytest.mark.parametrize("aspect", [(1, 1), (2, 1), (1, 1.5)])
def test_a_point_lands_within_a_pixel_of_blenders_projection(scene, fit, aspect):
    scene.render.resolution_x, scene.render.resolution_y, scene.render.film_transparent = (
        100,
        200,
        True,
    )
    scene.render.pixel_aspect_x, scene.render.pixel_aspect_y = aspect
    scene.camera.data.sensor_fit, scene.camera.data.shift_y = fit, 0.25
    add_box(low=(0.375, 0.25, 0.875), high=(0.625, 0.5, 1.125))
    alpha = voxlume_pixels()[..., 3]
    centre = [np.average(grid + 0.5, weights=alpha) for grid in np.indices(alpha.shape)[::-1]]
    expected = world_to_camera_view(scene, scene.camera, Vector((0.5, 0.375, 1)))
    assert centre == pytest.approx([100 * expected.x, 200 * expected.y], abs=0.5)


def orthographic(scene, camera):
    camera.type, camera.ortho_scale, camera.shift_x = "ORTHO", 4, 0.2
    scene.unit_settings.scale_length = 0.01


def clipped(_, camera):
    camera.clip_start, camera.clip_end = 8, 11


def out_of_focus(_, camera):
    camera.dof.use_dof, camera.dof.focus_distance, camera.dof.aperture_fstop = True, 6, 0.05


def focused_on_an_object(scene, camera):
    out_of_focus(scene, camera)
    camera.dof.focus_object, camera.dof.aperture_ratio = (
        add_object(scene, "Focus", None, (4, -5, 3)),
        2,
    )


def orthographic_out_of_focus(scene, camera):
    out_of_focus(scene, camera)
    camera.type, camera.dof.aperture_fstop = "ORTHO", 1


def scaled_camera(scene, _):
    scene.camera.scale = 2, 3, 0.5


@pytest.mark.parametrize(
    "change",
    [
        orthographic,
        clipped,
        out_of_focus,
        focused_on_an_object,
        orthographic_out_of_focus,
        scaled_camera,
    ],
)
def test_the_outline_matches_cycles(scene, change):
    add_box()
    add_box("Near", (3, -4, 2), (3.25, -3.75, 2.5))
    scene.render.film_transparent = True
    plain = voxlume_pixels()[..., 3]
    change(scene, scene.camera.data)
    ours, theirs = (image[..., 3] for image in both_engines(samples=256))
    assert np.abs(ours - theirs).sum() < 0.03 * theirs.sum()
    assert change is scaled_camera or np.abs(plain - theirs).sum() > 0.1 * theirs.sum()


@pytest.mark.parametrize("crop", [False, True])
def test_a_border_is_that_crop_of_the_full_image(scene, crop):
    add_box()
    add_light("POINT", energy=300)
    whole = voxlume_pixels()
    render = scene.render
    render.use_border, render.use_crop_to_border = True, crop
    render.border_min_x, render.border_max_x, render.border_min_y, render.border_max_y = (
        0.33,
        0.7,
        0.4,
        0.9,
    )
    part, window = voxlume_pixels(), np.s_[25:57, 31:67]
    assert np.array_equal(part if crop else part[window], whole[window])


def test_markers_switch_cameras(scene, tmp_path):
    add_box()
    away = add_object(scene, "Away", bpy.data.cameras.new("Away"), (0, 0, -9))
    scene.timeline_markers.new("a", frame=1).camera = scene.camera
    scene.timeline_markers.new("b", frame=2).camera = away
    scene.frame_start, scene.frame_end, scene.render.filepath = 2, 2, str(tmp_path / "#")
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 0  # Fitting visits frame 1.
    bpy.ops.render.render(animation=True)
    assert not load_pixels(tmp_path / "2.png")[..., 3].any()
    scene.frame_set(1)
    assert voxlume_pixels()[..., 3].any()


def test_colour_management_is_blenders(scene, tmp_path):
    add_box(material=diffuse(0.9, 0.1, 0.02))
    scene.view_settings.exposure, scene.voxlume.samples, scene.cycles.samples = 1.5, 16, 16
    for scene.render.engine in ("VOXLUME", "CYCLES"):
        scene.render.filepath = str(tmp_path / scene.render.engine)
        bpy.ops.render.render(write_still=True)
    assert (
        block_difference(*(load_pixels(tmp_path / f"{n}.png") for n in ("VOXLUME", "CYCLES")))
        < 0.01
    )


def noisy_corner(scene):
    add_box("Floor", (-4, -4, -2), (4, 4, -1))
    add_box()
    look((6, -8, 5)).data.lens = 90


def test_noise_falls_faster_than_with_random_samples(scene):
    noisy_corner(scene)
    scene.voxlume.max_bounces, noise = 0, []
    for scene.voxlume.samples in (4, 64):
        first, second = seeds(scene)
        noise.append((first - second).std())
    assert noise[0] / noise[1] > 6  # Random samples would give 4.


def seeds(scene):
    for scene.voxlume.seed in (0, 1):
        yield voxlume_pixels()


def test_denoising_brings_the_image_nearer_to_the_truth(scene):
    noisy_corner(scene)
    noisy = voxlume_pixels()
    scene.voxlume.denoise = True
    denoised = voxlume_pixels()
    scene.voxlume.denoise, scene.voxlume.samples = False, 256
    truth = voxlume_pixels()
    assert (denoised - truth).std() < 0.4 * (noisy - truth).std()


def test_the_settled_viewport_is_denoised(scene):
    noisy_corner(scene)
    description, _ = SceneSync().read(bpy.context.evaluated_depsgraph_get())
    preview, floors = Preview(versions.denoise_library()), []
    for denoise in (False, True):
        settings = RenderSettings(samples=2, denoise=denoise)
        camera = camera_above(9, 3, size=64)
        preview.submit(Request(description, VoxelSettings(1), settings, camera))
        wait_until(lambda: preview.state.camera is camera and preview.state.is_idle, "the image")  # noqa: B023
        floors.append(preview.state.pixels[:, 12:18, 0])
    preview.close()
    assert np.diff(floors[1], axis=0).std() < 0.3 * np.diff(floors[0], axis=0).std()


def test_without_the_denoiser_it_says_so_and_renders_on(scene, monkeypatch):
    noisy_corner(scene)
    noisy = voxlume_pixels()
    monkeypatch.setattr(session.renderer, "find_denoiser", lambda: None)
    scene.voxlume.denoise = True
    assert np.array_equal(voxlume_pixels(), noisy)
    assert report().warnings == ("Not denoised: this build of Blender has no Open Image Denoise",)
    assert shown_warnings(report(), scene) == list(report().warnings)
    scene.voxlume.denoise = False
    assert not shown_warnings(report(), scene)
