"""The zip in a real Blender. VOXLUME_TEST_BLENDER names it; screenshots go to out/window."""

import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image

from scripts.waiting import wait_until
from scripts.window import HEIGHT, SIDEBAR_TAB
from tests.support import vox_files
from tests.support.magenta_cube import VIEW_CENTRE, cube_pixels, settled
from tests.support.needs import data_file

pytestmark = pytest.mark.slow

# Closing Object and Tools brings Statistics into view, which has the button.
HEADERS, BUILD_BUTTON = [(1090, 606), (1090, 632), (1090, 661)], (1114, 692)


def projected(window, point="cube.location"):
    window.run("from bpy_extras.view3d_utils import location_3d_to_region_2d as project")
    x, y, left, bottom = window.ask(
        f"[*project(region, space.region_3d, {point}), region.x, region.y]"
    )
    return np.array([left + x, HEIGHT - bottom - y])


def test_rendered_mode_follows_a_move_and_build_is_a_click(window):
    window.run("scene.voxlume.denoise = False")  # A warning would move the button.
    window.press("z", "8")
    assert window.ask("space.shading.type") == "RENDERED"
    before = settled(window, "rendered")
    assert len(before) > 5000
    assert np.abs(before.mean(axis=0) - projected(window)).max() < 8

    window.press("g", "x", "3", "Return")
    wait_until(
        lambda: np.abs(cube_pixels(window).mean(axis=0) - projected(window)).max() < 8, "the move"
    )
    assert settled(window, "moved")[:, 0].mean() > before[:, 0].mean() + 50

    window.press("n")
    window.settle()  # The sidebar slides in.
    window.click(*SIDEBAR_TAB)
    assert window.ask("sidebar.active_panel_category") == "Voxlume"
    window.settle()
    for header in HEADERS:
        window.click(*header)
        window.settle()
    assert not window.ask("bool(addon('render.session').session.renderer.idle_builder)")
    window.click(*BUILD_BUTTON)
    wait_until(
        lambda: window.ask("bool(addon('render.session').session.renderer.idle_builder)"), "Build"
    )
    window.hover(*VIEW_CENTRE)
    assert len(settled(window, "built")) > 5000
    assert window.ask("statistics().voxel_count") > 500


def test_it_follows_settings_materials_edit_mode_and_playback(window):
    window.run("space.shading.type = 'RENDERED'")
    fine = len(settled(window))
    window.run("scene.voxlume.resolution, scene.voxlume.keep_proportions = 3, False")
    wait_until(lambda: len(cube_pixels(window)) > 1.3 * fine, "coarser voxels")
    window.run("scene.voxlume.resolution = 16")
    window.press("Tab", "s", "0", "period", "5", "Return")
    wait_until(lambda: 0 < len(cube_pixels(window)) < 0.5 * fine, "the edit")
    window.press("Tab")

    window.run("cube.driver_add('location', 2).driver.expression = 'frame % 20 / 8'")
    window.press("space")
    heights = set()
    wait_until(
        lambda: heights.add(int(cube_pixels(window)[:, 1].mean()) // 10) or len(heights) > 4,
        "playback",
    )
    window.press("space")
    window.run(
        "surface['Base Color'].default_value = surface['Emission Color'].default_value = 0, 1, 0, 1"
    )
    wait_until(lambda: not len(cube_pixels(window)), "the new colour")


def test_the_viewport_takes_the_size_of_a_render_at_any_frame(window):
    window.run("scene.voxlume.fit, scene.voxlume.voxels_across = 'CAMERA', 32")
    window.run("scene.camera.keyframe_insert('location', frame=1); scene.camera.location *= 3")
    window.run("scene.camera.keyframe_insert('location', frame=20); scene.frame_set(20)")
    window.run("scene.render.resolution_percentage = 5; bpy.ops.render.render()")
    of_the_shot = window.ask(size := "statistics().voxel_size")
    assert of_the_shot < 0.8 * 3 * 11 * 36 / 50 / 32  # What this frame alone would ask for.
    window.run("bpy.ops.voxlume.clear()")
    window.run("space.shading.type, space.region_3d.view_perspective = 'RENDERED', 'CAMERA'")
    window.settle()
    wait_until(lambda: window.ask(size) == of_the_shot, "the size of the whole shot")
    assert len(settled(window, "camera-fit")) > 200
    in_viewport = window.ask(size)
    window.run("scene.camera.data.lens = 25")
    wait_until(lambda: window.ask(size) > 1.5 * in_viewport, "the size for a wider lens")
    in_viewport = window.ask(size)
    assert window.ask("len(bpy.data.scenes), scene.frame_current") == [1, 20]
    window.run("space.shading.type = 'SOLID'")
    window.run("bpy.ops.voxlume.clear(); bpy.ops.render.render()")
    assert window.ask(size) == in_viewport


def test_orbiting_resizing_and_lights_voxelize_nothing(window):
    window.run("space.shading.type = 'RENDERED'")
    settled(window)
    window.run("tree = [*views()[0]._preview._builder.build.stacks.values()][0].trees[0]")
    window.press("KP_4", "KP_5", "t")
    window.run("bpy.data.objects['Light'].hide_set(True)")
    assert np.abs(settled(window).mean(axis=0) - projected(window)).max() < 8
    assert window.ask(
        "[*views()[0]._preview._builder.build.trees.values()] == [tree] and "
        "statistics().voxelized == ()"
    )


def test_camera_view_follows_shift_pan_zoom_and_border(window):
    window.run(
        "scene.voxlume.denoise, scene.render.dither_intensity = False, 0"
    )  # For exact pixels.
    window.run("space.shading.type = 'RENDERED'")
    free = settled(window)
    window.run("scene.camera.data.shift_x = 0.25")
    assert np.array_equal(settled(window), free)
    window.run("view = space.region_3d; view.view_perspective = 'CAMERA'")
    window.run("view.view_camera_zoom, view.view_camera_offset = 10, (-0.05, 0.05)")
    whole = settled(window, "camera")
    assert np.abs(whole.mean(axis=0) - projected(window)).max() < 12
    widest = cube_pixels(window, 80 - 2)  # Drawing can round each channel by one code either way.
    window.run("scene.render.use_border, scene.render.border_min_y = True, 0.5")
    wait_until(lambda: len(cube_pixels(window)) < 0.7 * len(whole), "the border")
    cropped = settled(window, "border")
    assert len(cropped) > 0.3 * len(whole)
    assert set(map(tuple, cropped.tolist())) <= set(map(tuple, widest.tolist()))


def test_a_move_reads_only_the_moved_object(window):
    window.run("twin = cube.copy(); twin.location.y = 4; scene.collection.objects.link(twin)")
    window.run("space.shading.type = 'RENDERED'")
    settled(window)
    window.run("bodies = views()[0]._scene.bodies; twin.location.y = 3")
    wait_until(lambda: window.ask("statistics().voxelized == (twin.name,)"), "the move")
    window.run("now = views()[0]._scene.bodies")
    assert window.ask("[now[0] is bodies[0], now[1].mesh is bodies[1].mesh]") == [True, True]


def test_local_view_shows_only_its_objects(window):
    window.run("twin = cube.copy(); twin.location.y = 4; scene.collection.objects.link(twin)")
    window.run("twin.select_set(False)")
    window.run("space.shading.type = 'RENDERED'")
    settled(window)
    both = window.ask("statistics().voxel_count * statistics().voxel_size ** 2")
    window.press("KP_Divide")
    wait_until(
        lambda: window.ask("statistics().voxel_count * statistics().voxel_size ** 2") < 0.7 * both,
        "local view",
    )


def test_the_demo_scene_in_the_viewport(window):
    window.run_in_view("bpy.ops.voxlume.add_demo_scene()")
    window.run("scene = bpy.data.scenes['Voxlume Demo']; scene.voxlume.preview_samples = 24")
    window.run("space.shading.type, space.region_3d.view_camera_zoom = 'RENDERED', 26")
    window.press("n")
    window.run("sidebar.active_panel_category = 'Voxlume'")
    settled(window, "demo")
    assert window.screenshot()[300:800, 300:900].std() > 40


def test_a_stroke_is_painted_undone_redone_saved_and_reopened(window, tmp_path):
    def painted():
        return len(settled(window))

    window.run_in_view("bpy.data.objects.remove(cube); bpy.ops.voxlume.add_terrain(width=512)")
    window.run("bpy.data.objects['Light'].data.energy, space.overlay.show_overlays = 3000, True")
    window.screenshot("terrain-solid")
    window.run("space.shading.type = 'RENDERED'")
    window.run_in_view(
        "bpy.ops.wm.tool_set_by_id(name='voxlume.brush_tool'); bpy.ops.ed.undo_push()"
    )
    window.run("brush = bpy.context.window_manager.voxlume_brush; brush.color = 1, 0, 1")
    assert painted() == 0

    window.drag((560, 500), (620, 470), (700, 520))
    stroke = settled(window, "stroke")
    assert np.abs(np.array([stroke[:, 0].min(), stroke[:, 0].max()]) - (560, 700)).max() < 15
    window.hover(*VIEW_CENTRE)
    window.press("ctrl+z")
    wait_until(lambda: painted() == 0, "the undo")
    window.press("ctrl+shift+z")
    wait_until(lambda: abs(painted() / len(stroke) - 1) < 0.1, "the redo")

    window.run("brush.color, brush.mode = (0, 0, 0), 'PICK'")
    window.click(620, 470)
    assert window.ask("brush.color[:]") == pytest.approx([1, 0, 1], abs=0.05)

    window.run(f"bpy.ops.wm.save_as_mainfile(filepath='{tmp_path}/stroke.blend')")
    window.load(tmp_path / "stroke.blend")
    window.run("space.shading.type = 'RENDERED'")
    wait_until(lambda: abs(painted() / len(stroke) - 1) < 0.1, "the saved stroke")

    window.run("scene.frame_end = 12")
    window.run_in_view("bpy.ops.voxlume.add_snow()")
    window.run("scene.frame_set(12)")
    wait_until(lambda: painted() < 0.5 * len(stroke), "the snow")
    window.screenshot("snow")


def test_smoke_follows_its_keys_in_the_viewport(window):
    window.run_in_view("bpy.ops.voxlume.add_smoke()")
    window.run("bpy.data.objects.remove(cube); smoke = bpy.data.objects['Smoke']")
    window.run("smoke.active_material.node_tree.nodes[1].inputs[0].default_value = 1, 0, 1, 1")
    window.run("smoke.driver_add('voxlume.smoke.threshold').driver.expression = 'frame / 10'")
    window.run("bpy.data.objects['Light'].data.energy, scene.voxlume.preview_samples = 9000, 16")
    window.run("space.shading.type, areas['PROPERTIES'].spaces[0].context = 'RENDERED', 'OBJECT'")
    thick = len(settled(window, "smoke"))
    assert thick > 5000
    window.run("scene.frame_set(4)")
    wait_until(lambda: len(settled(window)) < 0.7 * thick, "thinner smoke")


def test_a_dropped_vox_file_shows_and_follows_the_palette(window, tmp_path):
    block = vox_files.model((20, 20, 20), [(*cell, 1) for cell in np.ndindex(20, 20, 20)])
    vox_files.save(tmp_path / "Block.VOX", block, vox_files.palette({1: (255, 0, 255)}))
    window.run("bpy.data.objects.remove(cube); bpy.data.objects['Light'].data.energy = 3000")
    window.run_in_view(
        "bpy.ops.wm.drop_import_file("
        f"'INVOKE_DEFAULT', directory='{tmp_path}/', files=[{{'name': 'Block.VOX'}}])"
    )
    wait_until(lambda: window.ask("'Block' in bpy.data.objects"), "the import")
    window.run("space.shading.type = 'RENDERED'")
    assert len(settled(window, "dropped")) > 5000
    window.run("image = bpy.data.images.new('Palette', 1, 1); image.pixels = 0, 1, 0, 1")
    window.run("scene.voxlume.palette, scene.voxlume.palette_image = 'IMAGE', image")
    wait_until(lambda: not len(settled(window)), "the palette's green")


def test_blender_renders_an_animation_in_the_background(blender, window, tmp_path):
    window.run("scene.render.resolution_percentage = 10")
    window.run("cube.driver_add('location', 2).driver.expression = 'frame - 2'")
    window.run(f"bpy.ops.wm.save_as_mainfile(filepath='{tmp_path}/shot.blend', copy=True)")
    command = [blender[0], "-b", tmp_path / "shot.blend", "-o", tmp_path / "#", "-e", "2", "-a"]
    subprocess.run(command, env=blender[1], check=True, timeout=300)
    heights = []
    for frame in (1, 2):
        with Image.open(tmp_path / f"{frame}.png") as image:
            pixels = np.asarray(image).astype(int)
        heights.append(np.nonzero(pixels[..., 0] > pixels[..., 1] + 80)[0].mean())
    assert heights[1] < heights[0] - 10


def test_the_preferences_name_the_device(window):
    window.run("areas['VIEW_3D'].type = 'PREFERENCES'")
    window.run("bpy.context.preferences.active_section = 'ADDONS'")
    window.run("bpy.context.window_manager.addon_search = 'Voxlume'")
    window.run("bpy.ops.preferences.addon_expand(module='bl_ext.user_default.voxlume')")
    window.run("session = addon('ui.preferences').session; areas['VIEW_3D'].tag_redraw()")
    wait_until(
        lambda: window.ask("bool(session.device_check and session.device_check.done())"),
        "the panel",
    )
    assert window.ask("session.device_check.result().self_check").startswith("passed")
    window.run("bpy.ops.voxlume.benchmark()")
    wait_until(lambda: window.ask("session.device_check.done()"), "the benchmark")
    window.run("bpy.ops.voxlume.copy_report()")
    assert "Rendering   CPU" in window.ask("bpy.context.window_manager.clipboard")
    window.run("areas['VIEW_3D'].tag_redraw()")
    window.hover(*VIEW_CENTRE)
    window.screenshot("preferences")


def test_joined_models_are_scaled_painted_in_solid_mode_and_seen_in_eevee(window, tmp_path):
    def magenta(name=None, least=0):
        counts = []

        def is_still():
            window.run("areas['VIEW_3D'].tag_redraw()")
            counts.append(len(cube_pixels(window)))
            return counts[-1] >= least and counts[-8:] == counts[-1:] * 8

        wait_until(is_still, "the view to settle", 90)
        window.screenshot(name)
        return counts[-1]

    def colorful():
        return (np.ptp(window.screenshot()[150:850, 200:1100], axis=2) > 50).sum()

    window.run("bpy.data.objects.remove(cube); bpy.data.objects['Light'].data.energy = 3000")
    for name, y in (("chr_knight", -1.5), ("godot_material_rod", 1.5)):
        copy = shutil.copy(data_file(f"vox/{name}.vox"), tmp_path)  # Blender sees only /tmp.
        window.run_in_view(f"bpy.ops.voxlume.import_vox(filepath={copy!r})")
        window.run(f"bpy.data.objects['{name}'].location = 0, {y}, 0")
    window.run("knight = bpy.data.objects['chr_knight']; knight.select_set(True)")
    window.run("bpy.context.view_layer.objects.active = knight")
    window.press("ctrl+j", "s", "2", "Return")
    window.run_in_view("bpy.ops.object.transform_apply(); bpy.ops.view3d.view_selected()")
    window.run_in_view(
        "bpy.ops.wm.tool_set_by_id(name='voxlume.brush_tool'); bpy.ops.ed.undo_push()"
    )
    assert window.ask("[len(knight.data.voxlume.parts), *knight.scale]") == [1, 1, 1, 1]
    window.run("brush = bpy.context.window_manager.voxlume_brush")
    assert window.ask("brush.radius") == 0
    window.run("brush.color, brush.mode, brush.radius = (1, 0, 1), 'PAINT', 2")
    before = magenta("joined-solid")
    assert colorful() > 5000

    window.run("import numpy; points = numpy.array([v.co for v in knight.data.vertices])")
    x, y = projected(window, "points[points[:, 1] < points[:, 1].min() + 2].mean(axis=0)").astype(
        int
    )
    window.hover(x - 30, y)
    window.hold((x - 15, y), (x, y), (x + 30, y))
    magenta("stroke-under-way", before + 500)
    window.release()
    painted = magenta("painted-solid", before + 500)
    window.press("ctrl+z")
    wait_until(lambda: magenta() < before + 100, "the undo")
    window.press("ctrl+shift+z")
    magenta(least=0.9 * painted)

    window.look_around()
    for engine, name in (("BLENDER_EEVEE_NEXT", "painted-eevee"), ("VOXLUME", "painted-voxlume")):
        window.run(f"scene.render.engine, space.shading.type = '{engine}', 'RENDERED'")
        window.run("space.show_region_ui = True")
        wait_until(lambda: window.ask("sidebar.width > 1"), "the sidebar")
        window.run("sidebar.active_panel_category = 'Voxlume'")
        magenta(name, 0.3 * (painted - before))
    window.run_in_view("bpy.ops.voxlume.to_mesh('INVOKE_DEFAULT')")
    wait_until(lambda: window.ask("'chr_knight Mesh' in bpy.data.objects"), "Convert to Mesh")
    assert window.ask("len(bpy.data.scenes)") == 1


def test_the_view_renders_and_the_panel_counts_while_a_gpu_compiles(window):
    window.run(
        """if True:
        probe, selection = (sys.modules[f"vox_backend.runtime.{n}"] for n in ("probe", "selection"))
        compiled, original = threading.Event(), probe.Probe._run
        def slowly(self):
            self._enter(probe._COMPILING)
            compiled.wait(300)
            original(self)
        probe.Probe._run = slowly
        selection.release_devices()
        space.shading.type = "RENDERED"
        """
    )
    try:
        assert len(settled(window)) > 5000
        wait_until(lambda: ": 0" not in window.ask("selection.gpu_probe().status"), "a second")
        panel = window.screenshot("compiling")[330:980, 1350:]
        wait_until(lambda: (window.screenshot()[330:980, 1350:] != panel).any(), "the count", 30)
    finally:
        window.run("probe.Probe._run = original; compiled.set()")
