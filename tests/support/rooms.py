"""Scenes that are lit mostly by soft light, and a camera that moves in them."""

from collections import deque

import numpy as np

from tests.support.shapes import body, box, material, moved, tilted
from vox_backend.description.camera import Camera
from vox_backend.description.expression import constant
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.cached_tracer import tracer_for
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder

WHITE, RED = material(color=0.7), material(color=(0.8, 0.1, 0.1))
YARD = Scene(
    (
        body("floor", box((-12, -12, -1), (12, 12, 0)), WHITE),
        body("wall", box((-12, 5, 0), (12, 6, 8)), RED),
        body("roof", box((-12, -1, 8), (0, 6, 9)), WHITE),
        body("crate", box((2, -2, 0), (5, 1, 3)), WHITE),
        body("ember", box((-8, 3, 0), (-7, 4, 1)), material(emission=(0, 3, 0))),
    ),
    (Lamp("sun", tilted(30), (1.5, 1.5, 1.5), 0.02),),
    constant(0.3, 0.4, 0.5),
)


def orbiting(turn=0.0, size=48):
    """It looks down into the yard."""
    to_world = moved(turn=turn) @ tilted(65, y=-20, z=12)
    projection = np.array([[2, 0, 0, 0], [0, 2, 0, 0], [0, 0, -1, -0.2], [0, 0, -1, 0.0]])
    return Camera(to_world, projection, (size, size), (0.1, 100))


def display_error(image, reference):
    shown = [pixels[..., :3].clip(0, 1) ** (1 / 2.2) for pixels in (image, reference)]
    return np.sqrt(np.mean(np.square(shown[0] - shown[1])))


def built(device, scene, voxel_size=1.0, **options):
    voxels = SceneBuilder(device)
    voxels.update(scene, VoxelSettings(voxel_size, **options))
    return voxels


def cached(voxels, camera, seconds_per_step=np.inf, **options):
    how = RenderSettings(**{"is_cached": True, "clamp_indirect": 0} | options)
    tracer = tracer_for(voxels.scene, camera, how)
    deque(tracer.refine(seconds_per_step), maxlen=0)
    return tracer.film.read()
