"""What needs Blender's own threads or a second Blender: previews, the sky, and moving pictures."""

import numpy as np
import pytest
from PIL import Image

from scripts.waiting import wait_until
from tests.support.magenta_cube import cube_pixels, settled

pytestmark = pytest.mark.slow


def test_the_material_tab_shows_a_preview(window):
    window.run("cube.active_material.asset_mark()")
    window.run_in_view("cube.active_material.asset_generate_preview()")
    pixels = "list(cube.active_material.preview.image_pixels_float)"

    def is_magenta():
        colors = np.reshape(window.ask(pixels), (-1, 4))
        return ((colors[:, 0] > 0.5) & (colors[:, 1] < 0.3)).sum() > 2000

    def is_idle():
        return not window.ask("bpy.app.is_job_running('RENDER_PREVIEW')")

    # With any engine, Blender 4.3 overruns a buffer if the tab's icon is asked for meanwhile.
    wait_until(lambda: is_idle() and is_magenta(), "the preview")
    window.run("areas['PROPERTIES'].spaces[0].context = 'MATERIAL'")
    wait_until(lambda: window.ask("any(cube.active_material.preview.icon_pixels)"), "the icon")
    wait_until(is_idle, "the previews")
    window.screenshot("material-preview")


def test_the_sky_texture_shows_in_the_viewport_and_in_a_render(window):
    window.run("tree = scene.world.node_tree; sky = tree.nodes.new('ShaderNodeTexSky')")
    window.run("sky.sun_elevation, tree.nodes['Background'].inputs[1].default_value = 0.4, 0.1")
    window.run("tree.links.new(sky.outputs[0], tree.nodes['Background'].inputs[0])")
    window.run("space.shading.type, space.region_3d.view_rotation = 'RENDERED', (0.7, 0.7, 0, 0)")

    def is_blue():
        red, _, blue = window.screenshot()[150:200, 80:200].mean(axis=(0, 1))[:3]
        return blue > red + 15

    wait_until(is_blue, "the sky")
    window.settle()
    window.screenshot("sky")
    window.run("space.shading.type, scene.render.resolution_percentage = 'SOLID', 5")
    window.run("scene.render.use_motion_blur, sky.sun_elevation = True, 0.5")
    window.run_in_view("bpy.ops.render.render('INVOKE_DEFAULT')")
    wait_until(
        lambda: window.ask("addon('nodes.sky')._rendered.cache_info().currsize") == 2, "its sky"
    )
    wait_until(lambda: not window.is_rendering(), "the render")
    assert not window.ask("addon('render.session').session.reports[scene.session_uid].error")


def test_the_viewport_plays_an_image_sequence(window, tmp_path):
    for number, color in enumerate([(255, 0, 255), (0, 255, 0)], 1):
        Image.new("RGB", (4, 4), color).save(tmp_path / f"frame{number}.png")
    window.run("tree = cube.active_material.node_tree; node = tree.nodes.new('ShaderNodeTexImage')")
    window.run(f"node.image = bpy.data.images.load({str(tmp_path / 'frame1.png')!r})")
    window.run("node.image.source, node.image_user.frame_duration = 'SEQUENCE', 2")
    window.run("node.image_user.use_auto_refresh = True")
    for name in ("Base Color", "Emission Color"):
        window.run(f"tree.links.new(node.outputs[0], surface[{name!r}])")
    window.run("space.shading.type = 'RENDERED'")
    assert len(settled(window)) > 5000
    window.press("Right")
    wait_until(lambda: not len(cube_pixels(window)), "the next picture")
