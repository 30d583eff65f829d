"""The rendered pictures."""

import tempfile
from pathlib import Path
from typing import Any

import bpy
from PIL import Image

from voxlume.blender.versions import ensure_node_tree
from voxlume.demo.kit import Model, add_object, aim, painted_material
from voxlume.settings.scene import SHAPES

from ..fixtures.animations import displayed_frames
from ..fixtures.scenes import new_scene
from ..places import IMAGES

Point = tuple[float, float, float]
_PAINTS = "3f7fd0", "3fa55a", "f0a81c", "9a58c8", "d8362a"


def _outdoors(sun: Point, eye: Point, target: Point) -> Any:
    b_scene = new_scene()
    b_scene.render.resolution_x, b_scene.render.resolution_y = 1120, 560
    b_scene.voxlume.samples, b_scene.voxlume.max_bounces, b_scene.voxlume.denoise = 16, 4, True
    b_scene.view_settings.view_transform = "Standard"
    b_sky = ensure_node_tree(b_scene.world).nodes["Background"]
    b_sky.inputs[0].default_value = 0.24, 0.38, 0.64, 1
    b_sun = add_object(b_scene, "Sun", bpy.data.lights.new("Sun", "SUN"), sun)
    b_sun.data.energy, b_sun.data.angle, b_sun.data.color = 3.4, 0.03, (1, 0.88, 0.7)
    aim(b_sun, (0, 0, 0))
    b_scene.camera.location, b_scene.camera.data.lens = eye, 32
    aim(b_scene.camera, target)
    return b_scene


def island() -> None:
    new_scene()
    bpy.ops.voxlume.add_demo_scene()
    b_scene = bpy.context.scene
    b_scene.render.resolution_x, b_scene.render.resolution_y = 880, 550
    b_scene.render.resolution_percentage, b_scene.voxlume.samples = 100, 16


def terrain() -> None:
    b_scene = _outdoors((3, -1.5, 1.7), (-1.5, -7, 2.6), (-4, 4, 1.2))
    b_scene.voxlume.level_of_detail = "PIXEL"
    bpy.ops.voxlume.add_terrain(width=8192, haze=0.8)


def smoke() -> None:
    _outdoors((3, -2.5, 2.4), (3, -11, 5.5), (0, 0, 3.2))
    bpy.ops.voxlume.add_terrain(voxel_size=0.06, width=1024, height=56, scale=110)
    bpy.ops.voxlume.add_smoke()
    b_smoke = bpy.context.object
    b_smoke.location, b_smoke.scale = (0, 0, 4), (2, 1.3, 0.8)


def shapes() -> None:
    b_scene = _outdoors((-2, -3, 4), (0, -26, 13), (0, 0, 0.85))
    b_scene.render.resolution_x, b_scene.render.resolution_y = 1400, 380
    b_scene.camera.data.lens, b_scene.voxlume.voxel_size, b_scene.voxlume.samples = 75, 0.25, 64
    b_scene.voxlume.color_variation = 0.1
    b_paint = painted_material("Paint")
    floor = Model("Floor", b_paint)
    floor.box((0, 0, -0.5), (60, 60, 1), "b9b4ae")
    floor.add_to(b_scene).voxlume.voxelize = False
    for place, (shape, *_) in enumerate(SHAPES, -2):
        mushroom = Model(shape, b_paint)
        mushroom.box((0.125, 0.125, 0.375), (0.75, 0.75, 0.75), "f3e6c8")
        for layer, width in enumerate((1.75, 1.75, 1.25, 0.75)):
            mushroom.box(
                (0.125, 0.125, 0.875 + layer / 4), (width, width, 0.25), _PAINTS[place + 2]
            )
        b_mushroom = mushroom.add_to(b_scene, (2.5 * place - 0.05, 0, 0))
        b_mushroom.rotation_euler.z, settings = 0.35, b_mushroom.voxlume
        settings.shape, settings.grid, settings.solid = shape, "OBJECT", True


SCENES = {build.__name__: build for build in (island, terrain, smoke, shapes)}


def render(name: str) -> None:
    SCENES[name]()
    b_scene, b_render = bpy.context.scene, bpy.context.scene.render
    if name == "island":
        with tempfile.TemporaryDirectory() as folder:
            frames = list(map(Image.fromarray, displayed_frames(b_scene, "VOXLUME", Path(folder))))
        looping = {"save_all": True, "append_images": frames[1:], "duration": 1000 // b_render.fps}
        frames[0].save(IMAGES / f"{name}.webp", quality=72, method=6, **looping)
        return
    b_render.filepath = str(IMAGES / f"{name}.jpg")
    b_render.image_settings.file_format, b_render.image_settings.quality = "JPEG", 88
    bpy.ops.render.render(write_still=True)
