"""From a new file to a picture: drop a .vox, click Set Up Shot, press F12."""

import shutil

import numpy as np
import pytest

from scripts.waiting import wait_until
from scripts.window import SIDEBAR_TAB
from tests.support.needs import data_file

pytestmark = pytest.mark.slow

_SET_UP_SHOT = 1170, 135


def green_pixels(pixels):
    return np.count_nonzero(pixels[..., 1] > 1.5 * pixels[..., [0, 2]].max(axis=2) + 10)


def test_one_click_and_one_key_give_a_picture(window, tmp_path):
    window.load()
    path = str(shutil.copy(data_file("vox/chr_knight.vox"), tmp_path))
    window.run_in_view(f"bpy.ops.voxlume.import_vox('INVOKE_DEFAULT', filepath={path!r})")
    wait_until(lambda: window.ask("len(bpy.data.objects)") > 3, "the model", 20)
    window.run("space.show_region_ui, scene.voxlume.preview_samples = True, 4")
    window.hover(650, 500)
    window.click(*SIDEBAR_TAB)
    window.hover(650, 510)
    window.screenshot("first-day-imported")
    window.click(*_SET_UP_SHOT)
    wait_until(lambda: window.ask("'Shot' in bpy.data.collections"), "the shot", 10)
    window.settle()
    assert green_pixels(window.screenshot("first-day-shot")[100:800, 100:1000]) > 1000

    window.hover(650, 500)
    window.press("ctrl+z")
    window.look_around()
    assert window.ask("[scene.camera.name, len(bpy.data.objects)]") == ["Camera", 4]
    window.press("ctrl+shift+z")
    window.look_around()

    window.run_in_view("bpy.ops.voxlume.set_up_shot(look='PIXEL_ART', view='ISOMETRIC')")
    window.settle()
    assert green_pixels(window.screenshot("first-day-pixels")[100:800, 100:1000]) > 1000
    window.run("bpy.context.preferences.view.render_display_type = 'AREA'")
    window.press("F12")
    wait_until(
        lambda: window.ask("'Render Result' in bpy.data.images") and not window.is_rendering(),
        "F12",
    )
    window.press("Home")
    assert green_pixels(window.screenshot("first-day-render")[100:800, 100:1200]) > 200
    window.run("bpy.context.preferences.view.render_display_type = 'WINDOW'")
