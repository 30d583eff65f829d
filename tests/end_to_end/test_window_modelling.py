"""A new user builds a model from nothing, with the mouse."""

import numpy as np
import pytest

from scripts.waiting import wait_until
from tests.support.magenta_cube import cube_pixels, settled

pytestmark = pytest.mark.slow

_NAMES = """
from bpy_extras.view3d_utils import location_3d_to_region_2d
from vox_backend.formats.asset import VoxelAsset
brush = bpy.context.window_manager.voxlume_brush
model = lambda: bpy.context.view_layer.objects.active
def pixel(*cell):
    x, y = location_3d_to_region_2d(region, space.region_3d, [0.25 * part for part in cell])
    return round(region.x + x), round(b_window.height - 1 - region.y - y)
def cells():
    world = addon("worlds.reading").read_world(model().data.voxlume)
    return VoxelAsset.of_source(world, "", 100).cells.tolist()
"""


def test_a_mirrored_model_is_built_made_to_glow_and_rendered_as_bricks(window):
    def at(*cell):
        return window.ask(f"pixel{cell}")

    def count():
        return len(window.ask("cells()"))

    window.run("bpy.data.objects.remove(cube); space.overlay.show_overlays = True")
    window.run("space.region_3d.view_distance, space.show_region_ui = 9, True")
    window.press("shift+a")
    window.type("Voxel Object")
    window.press("Return")
    window.run(_NAMES)
    window.run(
        "brush.stroke, brush.mirror, brush.color = 'BOX', (True, False, False), (0.1, 0.3, 0.8)"
    )

    window.hover(*at(0.5, -2.5, 0))
    window.hold(at(2, 0, 0), at(3.5, 2.5, 0))
    window.scroll(1)
    window.screenshot("modelling-box")
    window.release()
    assert count() == 8 * 6 * 2

    window.run("brush.stroke, brush.color = 'LINE', (1, 0, 1)")
    window.drag(at(2.5, -2.5, 2), at(2.5, 0, 2), at(2.5, 1.5, 2))
    assert count() == 96 + 10
    window.run("brush.stroke = 'FILL'")
    window.click(*at(2.5, -0.5, 3))
    assert count() == 96 + 20
    for keys, expected in (("ctrl+z", 106), ("ctrl+z", 96), ("ctrl+shift+z", 106)):
        window.press(keys)
        window.look_around()
        assert count() == expected
    window.run("brush.stroke, brush.color = 'FREE', (0.9, 0.7, 0.1)")
    window.click(*at(0.5, -2.5, 2))
    found = window.ask("cells()")
    assert len(found) == 108
    assert sorted(found) == sorted([-1 - x, y, z] for x, y, z in found)
    window.run("sidebar.active_panel_category = 'Voxlume'")
    window.screenshot("modelling-solid")

    window.run("bpy.data.objects['Light'].data.energy, scene.voxlume.preview_samples = 300, 16")
    window.run("scene.voxlume.shape, space.shading.type = 'BRICK', 'RENDERED'")
    window.settle()
    before = window.screenshot()
    window.run("model().active_material_index = 1; model().active_material.voxlume.finish = 'GLOW'")
    x, y = settled(window, "modelling-bricks").T
    assert len(x) > 5000
    assert window.screenshot()[y, x, 0].mean() > before[y, x, 0].mean() + 60
    assert np.median(window.screenshot()[y, x, 0]) == 255


def test_the_viewport_follows_a_keyed_reveal_and_size_and_a_real_mesh(window):
    window.run("scene.frame_end, space.shading.type = 3, 'RENDERED'")
    whole = len(settled(window))
    window.run_in_view("bpy.ops.voxlume.add_reveal()")
    wait_until(lambda: not len(cube_pixels(window)), "the first frame")
    window.press("Right")
    assert 0.3 * whole < len(settled(window, "reveal")) < 0.9 * whole
    window.press("Right")
    wait_until(lambda: len(settled(window)) > 0.97 * whole, "the last frame")
    window.run("cube.voxlume.voxel_size = 0.9")
    wait_until(lambda: 0 < window.ask("statistics().voxel_count") < 64, "the coarse voxels")
    window.run("cube.voxlume.voxelize = False; areas['PROPERTIES'].spaces[0].context = 'OBJECT'")
    wait_until(lambda: 0.7 * whole < len(settled(window, "real-mesh")) < whole, "the mesh")


def test_the_brush_works_through_a_distant_orthographic_camera(window):
    window.run("bpy.data.objects.remove(cube); eye = scene.camera")
    window.run("eye.location, eye.rotation_euler = (0, 0, 30), (0, 0, 0)")
    window.run("eye.data.type, eye.data.clip_end = 'ORTHO', 100")
    window.run("space.region_3d.view_perspective = 'CAMERA'")
    window.run_in_view("bpy.ops.voxlume.add_voxel_object()")
    window.run(_NAMES)
    window.look_around()
    for height in range(2):
        window.click(*window.ask("pixel(2.5, 1.5, 0)"))
        assert window.ask("cells()")[-1] == [2, 1, height]


def test_a_figure_is_pulled_selected_moved_and_shattered(window):
    def at(*cell):
        return window.ask(f"pixel{cell}")

    def cells():
        return set(map(tuple, window.ask("cells()")))

    window.run("bpy.data.objects.remove(cube); space.overlay.show_overlays = True")
    window.run("space.region_3d.view_distance = 10")
    window.run_in_view("bpy.ops.voxlume.add_voxel_object()")
    window.run(_NAMES)
    window.run("x = True, False, False")
    box = "bpy.ops.voxlume.dab(stroke='BOX', location={}, end={}, color={}, mirror=x)"
    window.run_in_view(box.format((0.1, -0.4, 0.1), (0.6, 0.4, 0.1), (0.1, 0.3, 0.8)))
    window.run_in_view(box.format((1.3, -0.2, 0.1), (1.4, 0.2, 0.4), (1, 0, 1)))
    window.run_in_view("bpy.ops.wm.tool_set_by_id(name='voxlume.select_tool')")
    window.run("brush.select_by, brush.mirror = 'FACE', x")
    hands = {cell for cell in cells() if abs(cell[0] + 0.5) > 4}
    assert (len(cells()), len(hands)) == (24 + 8, 8)

    window.hover(*at(0.5, -0.5, 1))
    window.hold(at(0.5, -0.5, 3), at(0.5, -0.5, 6))
    window.screenshot("select-pull")
    window.release()
    assert len(cells()) == 6 * 24 + 8

    window.run("brush.select_by = 'PART'")
    window.click(*at(5.5, -0.5, 2))
    before = cells()
    window.hover(*at(5.5, -0.5, 2))
    window.hold(at(5, -0.5, 2), at(3.5, -0.5, 2))
    window.scroll(3)
    window.screenshot("select-move")
    window.release()
    raised = {(x - 2 * np.sign(x), y, z + 3) for x, y, z in hands}
    assert cells() == before - hands | raised
    window.press("ctrl+z")
    window.look_around()
    assert cells() == before

    window.run("brush.select_by = 'BOX'")
    window.drag((100, 150), (600, 400), (1200, 780))
    window.screenshot("select-all")
    window.press("x")
    assert not cells()
    window.press("ctrl+z")
    window.look_around()

    window.run("space.shading.type = 'RENDERED'")
    window.settle()
    whole = window.screenshot()[100:880, 100:1200]
    window.run_in_view("bpy.ops.voxlume.add_shatter(); scene.frame_set(20)")
    window.settle()
    burst = window.screenshot("select-shattered")[100:880, 100:1200]
    assert np.count_nonzero(np.abs(burst - whole).max(axis=2) > 30) > 5000
