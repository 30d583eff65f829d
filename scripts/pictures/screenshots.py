"""The tutorial's steps in a real Blender, from the zip, with a screenshot after each."""

import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

from ..package import build_zip
from ..places import IMAGES
from ..waiting import wait_until
from ..window import HEIGHT, REQUIREMENTS, SIDEBAR_TAB, WIDTH, Window, find_blender, install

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
_ROBOT = """
steel, red, cyan = (0.55, 0.6, 0.7), (0.8, 0.1, 0.05), (0.1, 0.8, 1)
across_x = True, False, False
for low, high, color in (
    ((1, -2, 0), (2, 0, 0), red), ((1, -1, 1), (2, 0, 2), steel), ((0, -2, 3), (2, 1, 6), red),
    ((3, -1, 6), (4, 0, 6), steel), ((4, -1, 3), (4, 0, 5), steel), ((1, -2, 9), (1, -2, 9), cyan),
    ((0, -1, 7), (0, 0, 7), steel), ((0, -2, 8), (2, 1, 10), steel), ((3, 0, 9), (3, 0, 12), cyan),
):
    low, high = ([(part + 0.5) / 4 for part in corner] for corner in (low, high))
    with in_view():
        bpy.ops.voxlume.dab(stroke="BOX", location=low, end=high, color=color, mirror=across_x)
b_model, brush = bpy.context.view_layer.objects.active, bpy.context.window_manager.voxlume_brush
b_model.active_material_index, brush.stroke, brush.mirror = 2, "BOX", across_x
b_model.active_material.voxlume.finish = "GLOW"
b_model.active_material.node_tree.nodes[1].inputs["Emission Strength"].default_value = 2.5
bpy.data.objects["Light"].location = 3, -4, 5
scene.voxlume.shape, scene.voxlume.denoise, scene.voxlume.preview_samples = "BRICK", False, 128
space.shading.type, space.show_region_ui, space.overlay.show_extras = "RENDERED", True, False
view = space.region_3d
view.view_location, view.view_distance = (0.5, 0, 1.6), 8.5
view.view_rotation = 0.8, 0.55, 0.13, 0.2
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
    window.click(*SIDEBAR_TAB)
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


def _modelling(window: Window) -> None:
    window.run("bpy.data.objects.remove(bpy.data.objects['Cube']); scene.render.engine = 'VOXLUME'")
    window.run_in_view("bpy.ops.voxlume.add_voxel_object()")
    window.run(_ROBOT)
    window.hover(650, 500)
    window.click(*SIDEBAR_TAB)
    window.settle(_SECONDS_TO_RENDER)
    _save(window, "modelling", (0, 28, 1322, 900))

    window.run("space.shading.type, brush.mirror = 'SOLID', (False, False, False)")
    window.run_in_view("bpy.ops.wm.tool_set_by_id(name='voxlume.select_tool')")
    head = "by='BOX', location=(-1, -1, 2.1), end=(1, 1, 4)"
    window.run_in_view(f"bpy.ops.voxlume.select_voxels({head})")
    window.hover(600, 330)
    window.hold((640, 335), (760, 350))
    Image.fromarray(window.screenshot().astype(np.uint8)).crop((0, 28, 1322, 900)).save(
        IMAGES / "selecting.jpg", quality=85, subsampling=0
    )
    window.release()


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
            window.load()
            _modelling(window)
