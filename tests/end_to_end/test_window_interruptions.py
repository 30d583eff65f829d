"""What a user may do in a real Blender while it renders."""

import numpy as np
import pytest
from PIL import Image

from scripts.waiting import wait_until
from tests.support.magenta_cube import SCENE, VIEW_CENTRE, settled

pytestmark = pytest.mark.slow

HELD = """
import pathlib
gc.collect()
result = int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * 4096, len(gc.get_objects())
"""
ENABLE = "bpy.ops.preferences.addon_{}able(module='bl_ext.user_default.voxlume')"
# While Blender 4.3 renders, it can refuse a script's operators (render/write_flag.py says why).
TRY_TO_DISABLE = f"""
try:
    result = bool({ENABLE.format("dis")})
except RuntimeError as error:
    if "can't modify blend data in this state" not in str(error):
        raise
"""


def test_leaving_mid_build_and_two_views_with_f12_leave_nothing_behind(window):
    window.run("scene.voxlume.resolution = 1500")
    for _ in range(20):
        window.run("space.shading.type = 'RENDERED'")
        wait_until(lambda: window.ask("previews()") == 1, "the preview to start")
        window.run("space.shading.type = 'SOLID'")
        wait_until(lambda: window.ask("previews()") == 0, "the preview to end")
    assert not window.ask(
        "[1 for item in gc.get_objects() if type(item).__name__ == 'SceneBuilder']"
    )

    window.run("scene.voxlume.resolution, scene.render.resolution_percentage = 64, 20")
    window.run("bpy.context.preferences.view.render_display_type = 'NONE'")
    window.run("areas['OUTLINER'].type = 'VIEW_3D'")
    window.run(
        "for name in ('OUTLINER', 'VIEW_3D'): areas[name].spaces[0].shading.type = 'RENDERED'"
    )
    window.press("F12")
    wait_until(
        lambda: window.ask(
            "bool(addon('render.session').session.renderer.idle_builder)"
            " and not bpy.app.is_job_running('RENDER')"
        ),
        "F12",
    )
    window.run(f"bpy.data.images['Render Result'].save_render('{window.folder}/f12.png')")
    with Image.open(window.folder / "f12.png") as image:
        red, green, _, _ = image.getpixel((192, 108))
    assert red > green + 80
    assert len(settled(window, "two-views")) > 5000
    assert window.ask("previews()") == 2

    window.run("scene.voxlume.samples = 1000000")
    window.press("F12")
    wait_until(window.is_rendering, "the long render to start")
    window.press("Escape")
    wait_until(lambda: not window.is_rendering(), "Esc to stop the render")


def test_two_hundred_starts_and_stops_end_with_flat_memory(window):
    window.run("scene.voxlume.resolution = 128")
    held = []
    for count in range(1, 201):
        window.run("space.shading.type = 'RENDERED'")
        wait_until(lambda: window.ask("any(view._texture for view in views())"), "a picture")
        window.run("space.shading.type = 'SOLID'")
        wait_until(lambda: window.ask("previews() + len(views())") == 0, "the preview to end")
        if count % 10 == 0:
            held.append(window.run(HELD))
    added_bytes, added_objects = np.median(held[-5:], axis=0) - np.median(held[:5], axis=0)
    # Blender's allocator wavers by 10 MB. One view that was left behind would hold over 20.
    assert added_bytes < 16 << 20, held
    assert added_objects < 50, held


def undo(window):
    window.hover(*VIEW_CENTRE)
    window.press("ctrl+z")
    window.look_around()
    assert window.ask("bpy.data.objects['Cube'].location.x") == 0


def load_a_file(window):
    window.load()


def disable_the_add_on(window):
    wait_until(lambda: window.run(TRY_TO_DISABLE), "Blender to take the operator")
    wait_until(lambda: window.ask("previews()") == 0, "the preview to end")
    window.run(ENABLE.format("en"))


@pytest.mark.parametrize("interrupt", [undo, load_a_file, disable_the_add_on])
@pytest.mark.parametrize(("resolution", "key"), [(16, "F12"), (3000, "F12"), (16, "ctrl+F12")])
def test_a_render_and_a_view_may_be_interrupted(window, tmp_path, interrupt, resolution, key):
    """While tracing, while voxelizing, and in an animation."""
    window.run("bpy.context.preferences.view.render_display_type = 'NONE'")
    window.run(f"scene.render.filepath, scene.voxlume.resolution = '{tmp_path}/', {resolution}")
    window.run(f"scene.voxlume.samples = {10**6 if key == 'F12' else 1}")
    window.run("scene.voxlume.preview_samples, space.shading.type = 0, 'RENDERED'")
    window.run_in_view("bpy.ops.ed.undo_push(); cube.location.x = 1; bpy.ops.ed.undo_push()")
    window.press(key)
    wait_until(window.is_rendering, "the render to start")
    interrupt(window)
    wait_until(lambda: not window.is_rendering(), "the render to end", 30)
    wait_until(
        lambda: not window.ask("addon('render.write_flag')._has_rendered.is_set()"), "the flag"
    )

    window.run(SCENE)
    window.run("space.shading.type = 'SOLID'")
    window.run("space.shading.type = 'RENDERED'")
    assert len(settled(window)) > 5000


# A poll sets the flag, as a draw does. A getter finds that, and outlasts the poll.
LEAVE_THE_FLAG_SET = """
is_open, may_end, manager = threading.Event(), threading.Event(), bpy.context.window_manager
reader = threading.Thread(target=lambda: manager.voxlume_pause)
class TEST_OT_draws(bpy.types.Operator):
    bl_idname, bl_label = "test.draws", "Draws"
    poll = classmethod(lambda cls, context: reader.start() or is_open.wait(5))
addon("settings.retag").pauses[:] = is_open.set, may_end.wait
bpy.utils.register_class(TEST_OT_draws)
bpy.ops.test.draws.poll()
may_end.set()
reader.join()
addon("settings.retag").pauses.clear()
def can_write():
    try:
        scene.frame_end = 7
    except AttributeError:
        return False
    return True
"""


def test_writing_is_allowed_again_after_a_render_that_raced_a_draw(window):
    window.run(LEAVE_THE_FLAG_SET)
    if window.ask("can_write()"):
        pytest.skip("this Blender has a flag for each thread")
    window.run("addon('render.write_flag').note_render()")
    wait_until(lambda: window.ask("can_write()"), "the flag", 10)
