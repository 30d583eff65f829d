"""From a new file to a picture: drop a .vox, click Set Up Shot, press F12."""

import shutil

import numpy as np
import pytest

from scripts.fixtures.inn import write_pastel_pack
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


def test_a_dropped_minecraft_save_is_seen_and_takes_a_pack(window, tmp_path):
    window.load()
    path = str(shutil.copytree(data_file("minecraft/save"), tmp_path / "save") / "level.dat")
    pack = write_pastel_pack(tmp_path / "pastel.zip")
    window.run("bpy.data.objects.remove(bpy.data.objects['Cube'])")
    window.run_in_view(f"bpy.ops.voxlume.import_minecraft('INVOKE_DEFAULT', filepath={path!r})")
    wait_until(lambda: window.ask("'save' in bpy.data.objects"), "the save", 20)
    window.run("areas['PROPERTIES'].spaces[0].context = 'OBJECT'")
    window.run("space.show_region_ui, scene.voxlume.preview_samples = True, 4")
    window.hover(650, 500)
    window.click(*SIDEBAR_TAB)
    window.screenshot("minecraft-solid")
    window.run_in_view("bpy.ops.voxlume.set_up_shot(look='DAYLIGHT')")
    window.settle()
    before = window.screenshot("minecraft-rendered")[100:800, 100:1000]
    window.run_in_view(f"bpy.ops.voxlume.add_resource_pack(filepath={str(pack)!r})")
    window.settle()
    after = window.screenshot("minecraft-pack")[100:800, 100:1000]
    assert np.count_nonzero(np.abs(after.astype(int) - before).max(axis=2) > 25) > 200
