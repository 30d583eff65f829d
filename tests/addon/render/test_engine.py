import subprocess
import sys
import threading
from contextlib import suppress

import bpy
import numpy as np
import pytest

import voxlume
from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import load_pixels, render_pixels
from tests.support.blender import (
    add_box,
    add_mesh,
    both_engines,
    diffuse,
    report,
    save_picture,
    voxlume_pixels,
)
from vox_backend.devices.cpu import CpuDevice
from voxlume.demo.kit import add_object
from voxlume.operators.presets import PRESETS, is_in_use
from voxlume.render import final, thumbnail
from voxlume.render.session import session
from voxlume.sync.scene import SceneSync, Unfinished


def test_the_default_scene_needs_no_other_step():
    bpy.ops.wm.read_homefile(use_factory_startup=True)
    scene = bpy.context.scene
    scene.render.resolution_percentage, scene.cycles.use_denoising = 8, False
    assert block_difference(*both_engines(samples=32)) < 0.04
    assert 30 < 2 / report().statistics.voxel_size < 40
    assert not report().warnings


def test_an_empty_scene_renders_the_sky(scene):
    scene.voxlume.voxel_size = 0
    assert np.allclose(voxlume_pixels(), 1)


def keyed_box(scene):
    add_box("Floor", (-3, -3, -2), (3, 3, -1), diffuse(0.2, 0.5, 0.2))
    mover = add_box("Mover", -0.5, 0.5, diffuse(0.8, 0.1, 0.1))
    for frame, x in ((1, 0), (4, 5)):
        mover.location = x, 0, -0.7
        mover.keyframe_insert("location", frame=frame)
    scene.frame_end = 4
    scene.render.image_settings.file_format = "OPEN_EXR"


@pytest.mark.parametrize("persistent", [False, True])
def test_an_animation_reuses_static_voxels_and_equals_frames_rendered_alone(
    scene, tmp_path, persistent
):
    keyed_box(scene)
    scene.voxlume.voxel_size, scene.voxlume.resolution = 0, 48
    scene.voxlume.fit = "SCENE"
    scene.render.use_persistent_data, scene.render.filepath = persistent, str(tmp_path / "#")
    builds = []
    bpy.app.handlers.render_post.append(lambda *_: builds.append(report().statistics))
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.pop()
    assert [set(build.voxelized) for build in builds] == [{"Floor", "Mover"}] + [set()] * 3
    assert {build.voxel_size for build in builds} == {1 / 8}

    frames = {frame: load_pixels(tmp_path / f"{frame}.exr") for frame in (4, 2)}
    assert not np.allclose(frames[4], frames[2], atol=0.1)
    for frame, in_sequence in frames.items():
        bpy.ops.voxlume.clear()
        scene.frame_set(frame)
        assert (voxlume_pixels()[..., :3] == in_sequence[..., :3]).all()
        assert scene.frame_current == frame


def test_with_persistent_data_a_changed_setting_takes_effect(scene):
    add_box(material=diffuse(0.5, 0.5, 0.5))
    add_box("Floor", (-3, -3, -2), (3, 3, -1))
    scene.render.use_persistent_data = True
    first = voxlume_pixels()
    scene.voxlume.seed = 1
    assert not np.array_equal(render_pixels(scene), first)
    scene.voxlume.voxel_size = 1 / 4
    render_pixels(scene)
    assert report().statistics.voxel_size == 1 / 4


def test_a_scene_that_begins_empty_is_fitted_at_a_later_fixed_frame(scene):
    cube = add_box()
    for frame, size in ((1, 0), (4, 0), (5, 1), (9, 2)):
        cube.scale = [size] * 3
        cube.keyframe_insert("scale", frame=frame)
    scene.voxlume.voxel_size, scene.voxlume.resolution = 0, 16
    scene.voxlume.fit = "SCENE"
    scene.frame_set(9)
    voxlume_pixels()
    assert report().statistics.voxel_size == 1 / 8


def test_progress_is_shown_and_a_cancel_stops_the_render(scene, monkeypatch):
    class Impatient:
        def __init__(self, engine):
            self.engine = engine

        def __getattr__(self, name):
            return getattr(self.engine, name)

        def update_progress(self, fraction):
            fractions.append(fraction)

        def test_break(self):
            return len(fractions) > 5

    add_box()
    scene.voxlume.samples, fractions, render = 10**7, [], final.render
    monkeypatch.setattr(final, "render", lambda engine, frame: render(Impatient(engine), frame))
    bpy.ops.render.render()
    assert fractions == sorted(fractions)
    assert 0.1 < fractions[-1] < 0.11


@pytest.mark.parametrize(("kernel", "after"), [("emit_fragments", 0), ("shade_paths", 1)])
def test_an_animation_survives_a_gpu_that_runs_out_of_memory(scene, gpu, tmp_path, kernel, after):
    keyed_box(scene)
    scene.render.filepath, reports = str(tmp_path / "#"), []

    def note(*_):
        reports.append(report())
        if len(reports) == after:
            gpu.run_out_of_memory_in(kernel)

    if not after:
        gpu.run_out_of_memory_in(kernel)
    bpy.app.handlers.render_post.append(note)
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.pop()
    devices = [item.statistics.device.split()[0] for item in reports]
    assert devices == ["CUDA" if after else "CPU", "CPU", "CPU", "CPU"]
    assert [text.split(": ")[-1] for item in reports for text in item.warnings] == [
        "the GPU ran out of memory"
    ]
    scene.frame_set(2)
    assert (voxlume_pixels() == load_pixels(tmp_path / "2.exr")).all()


@pytest.mark.parametrize("threads", [1, 3])
def test_the_thread_setting_holds_for_all_work(scene, monkeypatch, threads):
    add_box()
    bpy.ops.voxlume.add_terrain(width=128)
    scene.render.threads_mode, scene.render.threads, scene.voxlume.device = "FIXED", threads, "CPU"
    seen, run = set(), CpuDevice._run
    monkeypatch.setattr(
        CpuDevice, "_run", lambda self, *rest: (seen.add(self.threads), run(self, *rest))
    )
    bpy.ops.voxlume.clear()
    assert voxlume_pixels().std() > 0.1
    assert seen == {threads}


def test_presets_trade_time_for_noise_and_leave_the_voxels_alone(scene):
    keyed_box(scene)
    voxlume_pixels()
    noise = {}
    for preset in ("DEFAULT", "FINAL", "PREVIEW"):
        bpy.ops.voxlume.use_preset(preset=preset)
        assert [key for key in PRESETS if is_in_use(key, scene)] == [preset]
        first = voxlume_pixels()
        assert report().statistics.voxelized == ()
        scene.voxlume.seed += 1
        noise[preset] = (voxlume_pixels() - first).std()
    assert noise["FINAL"] < noise["DEFAULT"] / 2 < noise["PREVIEW"] / 2
    assert is_in_use("DEFAULT", bpy.data.scenes.new("New"))


def test_a_view_that_is_read_in_slices_is_the_view_read_at_once(scene):
    for x in range(12):
        add_box(f"Box {x}", (x, 0, 0), (x + 1, 1, 1), diffuse(x / 12, 0, 0))
    areas = bpy.context.window_manager.windows[0].screen.areas
    space = next(area for area in areas if area.type == "VIEW_3D").spaces[0]
    depsgraph, sync, results = bpy.context.evaluated_depsgraph_get(), SceneSync(), []
    for _ in range(13):
        with suppress(Unfinished):
            results.append(sync.read(depsgraph, space, seconds=0)[0])
    assert 0 < len(results) < 13
    whole, _ = SceneSync().read(depsgraph, space)
    assert [body.digest for body in results[0].bodies] == [body.digest for body in whole.bodies]


def test_too_many_voxels_are_refused_with_the_object_and_a_size(scene):
    add_box("BrickSource ø", -50, 50)
    scene.voxlume.voxel_size = 0.001
    with pytest.raises(
        RuntimeError, match=r'need about .* "BrickSource ø".* A voxel size of [\d.]+ fits'
    ):
        voxlume_pixels()
    assert "memory limit" in report().error


def test_broken_triangles_are_skipped_with_a_warning(scene):
    add_box(material=diffuse(0, 0, 0))
    add_mesh("Broken", [(0, 0, 0), (1, 0, 0), (2, 0, 0), (np.nan, 1, 1)], [(0, 1, 2), (0, 1, 3)])
    scene.voxlume.voxel_size = 0
    assert voxlume_pixels()[32, 48, 0] == 0
    assert report().warnings == ('"Broken": skipped 1 non-finite triangle',)


def test_a_missing_camera_is_named(scene):
    bpy.data.objects.remove(scene.camera)
    with pytest.raises(RuntimeError, match="camera"):
        voxlume_pixels()


def test_solid_and_thin_reach_the_voxelizer(scene):
    cube = add_box()
    cube.voxlume.solid = True
    bpy.ops.voxlume.build()
    assert report().statistics.voxel_count == 16**3
    cube.voxlume.solid, cube.rotation_euler, counts = False, (0.5, 0.6, 0), []
    scene.voxlume.keep_proportions = False
    for scene.voxlume.coverage in ("CONSERVATIVE", "THIN"):
        bpy.ops.voxlume.build()
        counts.append(report().statistics.voxel_count)
    assert counts[1] < 0.7 * counts[0]


def test_build_fit_and_clear(scene):
    add_box(low=(0, 0, 0), high=(5, 1, 1))
    scene.voxlume.resolution = 50
    scene.voxlume.fit = "SCENE"
    assert bpy.ops.voxlume.fit_voxel_size() == {"FINISHED"}
    assert scene.voxlume.voxel_size == pytest.approx(0.1)
    assert bpy.ops.voxlume.build() == {"FINISHED"}
    assert report().statistics.voxel_count == 50 * 10 * 10 - 48 * 8 * 8
    voxlume_pixels()
    assert report().statistics.voxelized == ()
    assert bpy.ops.voxlume.clear() == {"FINISHED"}
    assert not session.reports
    voxlume_pixels()
    assert report().statistics.voxelized == ("Box",)


def test_fitting_an_empty_scene_changes_nothing(scene):
    assert bpy.ops.voxlume.fit_voxel_size() == {"CANCELLED"}
    assert scene.voxlume.voxel_size == 1 / 8


def test_the_demo_is_a_new_animated_scene(scene):
    assert bpy.ops.voxlume.add_demo_scene() == {"FINISHED"}
    demo = bpy.context.scene
    assert [item.name for item in scene.objects] == ["Camera"]
    demo.render.resolution_percentage, demo.voxlume.samples, demo.voxlume.denoise = 20, 4, False
    first = voxlume_pixels()
    demo.frame_set(9)
    save_picture(second := voxlume_pixels(), "demo-frame")
    assert first[..., :3].std() > 0.1
    assert 0.002 < (np.abs(first - second) > 0.2).any(axis=2).mean() < 0.1
    assert not report().statistics.voxelized
    assert not report().warnings


def test_rendering_leaves_the_file_as_it_was(scene):
    keyed_box(scene)
    add_object(scene, "Words", bpy.data.curves.new("Words", "FONT")).data.body = "a"
    scene.voxlume.voxel_size = 0
    scene.frame_set(3)

    def census():
        kinds = ("objects", "meshes", "materials", "scenes")
        return (
            [getattr(bpy.data, kind).keys() for kind in kinds],
            scene.frame_current,
            dict(scene.voxlume.items()),
        )

    before = census()
    voxlume_pixels()
    assert census() == before


def test_settings_are_saved_with_their_format_version(scene, tmp_path):
    add_box().voxlume.grid, scene.voxlume.surface = "OBJECT", "SMOOTH"
    bpy.ops.wm.save_as_mainfile(filepath=str(path := tmp_path / "Zoë 体素.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(path))
    stored = dict(bpy.context.scene.voxlume.items())
    assert (stored["format_version"], stored["surface"], stored["voxel_size"]) == (3, 1, 1 / 8)
    assert dict(bpy.data.objects["Box"].voxlume.items()) == {"grid": 1}


def test_blender_as_a_module_shuts_down_cleanly():
    code = "import bpy, voxlume; voxlume.register()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert b"Not freed" not in result.stdout + result.stderr


def test_a_light_has_one_panel_of_that_name():
    panels = [getattr(bpy.types, name) for name in dir(bpy.types) if name.startswith("DATA_PT_")]
    shown = [own.bl_label for own in panels if "VOXLUME" in getattr(own, "COMPAT_ENGINES", ())]
    assert shown.count("Light") == 1


def test_a_material_gets_a_thumbnail_and_the_panel_keeps_its_report(scene, monkeypatch):
    green = diffuse(0.05, 0.8, 0.05)
    add_box(material=green)
    voxlume_pixels()
    before, captures, capture = dict(session.reports), [], thumbnail.capture
    monkeypatch.setattr(thumbnail, "capture", lambda *own: (captures.append(1), capture(*own))[1])
    green.asset_mark()
    green.asset_generate_preview()
    pixels = np.reshape(green.preview.image_pixels_float[:], (*green.preview.image_size, 4))
    middle = pixels[len(pixels) // 2, len(pixels) // 2]
    assert captures
    assert middle[1] > 1.3 * middle[0] > 0 == pixels[0, 0, 3]
    assert session.reports == before


def test_usual_panels_are_shown_and_unregistering_leaves_nothing(scene):
    names = "RENDER_PT_output RENDER_PT_color_management DATA_PT_EEVEE_light"
    names += " DATA_PT_lens DATA_PT_uv_texture"
    names += " EEVEE_MATERIAL_PT_context_material EEVEE_MATERIAL_PT_surface EEVEE_WORLD_PT_surface"
    engines = [getattr(bpy.types, name).COMPAT_ENGINES for name in names.split()]
    assert all("VOXLUME" in listed for listed in engines)
    add_box()
    voxlume_pixels()
    voxlume.unregister()
    try:
        assert not any("VOXLUME" in listed for listed in engines)
        assert not hasattr(bpy.types.Scene, "voxlume")
        assert not [h for h in bpy.app.handlers.render_init if h.__module__.startswith("voxlume")]
        assert "voxlume-preview" not in {thread.name for thread in threading.enumerate()}
    finally:
        voxlume.register()
