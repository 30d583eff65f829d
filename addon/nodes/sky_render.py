"""A script for a separate Blender: Cycles renders a Sky Texture, and measures its sun.

Its arguments are the node's settings as JSON, a number of threads, and a folder for `sky.npy`. The
image is equirectangular and in linear Rec.709. One more row on top holds the sun's mean radiance.
"""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Color  # It can be imported only after bpy.

WIDTH, HEIGHT = 1024, 512
_CLOSE_UP, _MARGIN = 48, 1.1


def _rendered(b_scene: Any, width: int, height: int, folder: Path) -> np.ndarray:
    b_render = b_scene.render
    b_render.resolution_x, b_render.resolution_y = width, height
    b_render.filepath = str(folder / "sky.exr")
    bpy.ops.render.render()
    bpy.data.images["Render Result"].save_render(b_render.filepath, scene=b_scene)
    pixels = np.empty((height, width, 4), np.float32)
    b_image = bpy.data.images.load(b_render.filepath)
    b_image.colorspace_settings.is_data = True  # It is in the working space already.
    b_image.pixels.foreach_get(pixels.ravel())
    return pixels


def _main(settings: dict[str, Any], threads: int, folder: Path) -> None:
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
    b_scene = bpy.context.scene
    b_scene.render.engine, b_scene.world = "CYCLES", bpy.data.worlds.new("Sky")
    b_scene.render.image_settings.file_format = "OPEN_EXR"
    b_scene.render.image_settings.exr_codec = "NONE"
    b_scene.render.threads_mode, b_scene.render.threads = "FIXED", threads
    b_scene.cycles.samples, b_scene.cycles.use_denoising = 1, False
    b_scene.cycles.filter_width, b_scene.world.cycles.sampling_method = 0.01, "NONE"
    if b_scene.world.node_tree is None:
        b_scene.world.use_nodes = True
    b_tree = b_scene.world.node_tree
    b_node = b_tree.nodes.new("ShaderNodeTexSky")
    b_tree.links.new(b_node.outputs[0], b_tree.get_output_node("ALL").inputs[0])
    for name, value in settings.items():
        setattr(b_node, name, value)

    b_scene.camera = b_camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    b_scene.collection.objects.link(b_camera)
    b_camera.rotation_euler = math.pi / 2, 0, -math.pi / 2
    b_camera.data.type, b_camera.data.panorama_type = "PANO", "EQUIRECTANGULAR"
    b_node.sun_disc = False
    sky, sun = _rendered(b_scene, WIDTH, HEIGHT, folder), np.zeros(4, np.float32)
    if settings.get("sun_disc"):
        half = math.tan(b_node.sun_size / 2) * _MARGIN
        b_camera.rotation_euler = math.pi / 2 + b_node.sun_elevation, 0, 0
        b_camera.data.type, b_camera.data.lens = "PERSP", b_camera.data.sensor_width / (2 * half)
        without = _rendered(b_scene, _CLOSE_UP, _CLOSE_UP, folder)
        b_node.sun_disc = True
        added = (_rendered(b_scene, _CLOSE_UP, _CLOSE_UP, folder) - without).mean(axis=(0, 1))
        sun = added * (4 * _MARGIN**2 / math.pi)
    pixels = np.vstack([sky, np.tile(sun, (1, WIDTH, 1))]).astype(np.float32)
    to_rec709 = [Color(row).from_scene_linear_to_rec709_linear() for row in np.eye(3)]
    pixels[..., :3] = pixels[..., :3] @ np.array(to_rec709, np.float32)
    np.save(folder / "sky.npy", pixels)


if __name__ == "__main__":
    _main(json.loads(sys.argv[-3]), int(sys.argv[-2]), Path(sys.argv[-1]))
    os._exit(0)  # As a module, Blender may not exit by itself.
