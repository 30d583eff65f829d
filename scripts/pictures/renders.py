"""The rendered pictures."""

from typing import Any

import bpy

import voxlume
from voxlume.demo.kit import add_object, aim
from voxlume.versions import ensure_node_tree

from ..benchmarks.scenes import new_scene
from ..places import IMAGES

Point = tuple[float, float, float]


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
    b_scene.render.resolution_x, b_scene.render.resolution_y = 1280, 800
    b_scene.render.resolution_percentage, b_scene.voxlume.samples = 100, 64


def terrain() -> None:
    b_scene = _outdoors((3, -1.5, 2.2), (4, -9, 5.2), (0, 0, 1.9))
    b_scene.voxlume.level_of_detail = "PIXEL"
    bpy.ops.voxlume.add_terrain(width=8192)


def smoke() -> None:
    _outdoors((3, -0.5, 2.4), (3, -11, 5.5), (0, 0, 3.2))
    bpy.ops.voxlume.add_terrain(voxel_size=0.06, width=1024, height=56, scale=110)
    bpy.context.scene.cycles.volume_bounces = 8
    bpy.ops.voxlume.add_smoke()
    b_smoke = bpy.context.object
    b_smoke.location, b_smoke.scale = (0, 0, 4), (2, 1.3, 0.8)
    b_smoke.voxlume.smoke.resolution, b_smoke.voxlume.smoke.scale = 224, 3.5


SCENES = {build.__name__: build for build in (island, terrain, smoke)}


def render(name: str) -> None:
    voxlume.register()
    SCENES[name]()
    b_render = bpy.context.scene.render
    b_render.filepath = str(IMAGES / f"{name}.jpg")
    b_render.image_settings.file_format, b_render.image_settings.quality = "JPEG", 88
    bpy.ops.render.render(write_still=True)
