"""The tutorial's steps in a real Blender, from the zip, with a screenshot after each."""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from ..package import build_zip
from ..places import IMAGES
from ..waiting import wait_until
from ..window import HEIGHT, REQUIREMENTS, WIDTH, Window, find_blender, install

_SECONDS_TO_RENDER = 900
_MONKEY = """
bpy.data.objects.remove(bpy.data.objects["Cube"])
with in_view():
    bpy.ops.mesh.primitive_plane_add(size=40)
    bpy.ops.mesh.primitive_monkey_add(location=(0, 0, 1), rotation=(0, 0, 0.5))
b_material = bpy.context.view_layer.objects.active.active_material = bpy.data.materials["Material"]
b_material.node_tree.nodes["Principled BSDF"].inputs[0].default_value = 0.9, 0.25, 0.02, 1
scene.camera.location, scene.camera.rotation_euler = (4.4, -4.2, 3.3), (1.19, 0, 0.81)
space.region_3d.view_perspective, space.region_3d.view_camera_zoom = "CAMERA", 20
"""


def _save(window: Window, name: str, box: tuple[int, int, int, int] | None = None) -> None:
    window.hover(WIDTH - 1, HEIGHT - 1)  # Takes the pointer out of the picture.
    image = Image.fromarray(window.screenshot().astype(np.uint8))
    image.crop(box).save(IMAGES / f"{name}.jpg", quality=85, subsampling=0)


def _first_render(window: Window) -> None:
    window.run(_MONKEY)
    window.run("scene.render.engine, areas['PROPERTIES'].spaces[0].context = 'VOXLUME', 'RENDER'")
    # The Blender of a Linux distribution may have no denoiser, and would warn in every picture.
    window.run("scene.voxlume.denoise, space.shading.type = False, 'RENDERED'")
    window.settle(_SECONDS_TO_RENDER)
    _save(window, "tutorial-rendered")

    window.run("scene.voxlume.voxels_across, space.show_region_ui = 80, True")
    window.hover(650, 500)
    window.run("sidebar.active_panel_category = 'Voxlume'")
    window.settle(_SECONDS_TO_RENDER)
    _save(window, "tutorial-resolution", (0, 28, 1322, 900))


def _demo(window: Window) -> None:
    window.run_in_view("bpy.ops.voxlume.add_demo_scene()")
    window.run("scene = b_window.scene; scene.voxlume.denoise = False")
    window.run("bpy.ops.voxlume.use_preset(preset='FINAL')")
    window.run("space.overlay.show_overlays, space.region_3d.view_camera_zoom = False, 22")
    window.run("space.region_3d.view_camera_offset = 0.07, 0")
    window.settle(_SECONDS_TO_RENDER)
    _save(window, "viewport")

    window.run("space.shading.type, areas['VIEW_3D'].type = 'SOLID', 'IMAGE_EDITOR'")
    window.run("bpy.context.preferences.view.render_display_type = 'AREA'")
    window.run("scene.voxlume.samples = 128")
    window.hover(650, 500)
    window.press("F12")
    wait_until(window.is_rendering, "the render to start")
    wait_until(lambda: not window.is_rendering(), "the render", _SECONDS_TO_RENDER)
    window.press("Home")
    _save(window, "tutorial-final", (0, 28, 1322, 900))


def follow_the_tutorial() -> None:
    if not (blender := find_blender()):
        raise SystemExit(f"Taking screenshots {REQUIREMENTS}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        environment = install(blender, build_zip(folder), folder / "profile")
        with closing(Window(blender, folder, environment)) as window:
            window.load()
            _first_render(window)
            _demo(window)
