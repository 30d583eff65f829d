"""Gives a scene the camera and the light that it lacks."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.description.expression import is_all

from ..nodes.images import BlankImages
from ..staging.framing import Subject, add_camera, find_subject
from ..staging.looks import LOOKS
from ..staging.shot import add_suns, is_of_shot, replace_sky, set_up_shot
from ..sync.scene import SceneSync
from ..timeline.as_rendered import read_as_rendered
from .scene_files import is_model, load_scene

_DAYLIGHT = LOOKS["DAYLIGHT"]


def open_scene(path: Path) -> Any:
    """Loads a file, lights it unless it has its own light, and makes a camera active."""
    b_scene = load_scene(path)
    if is_model(path) or read_as_rendered(bpy.context, _is_dark):
        _add_daylight(b_scene)
    b_cameras = (b_object for b_object in b_scene.objects if b_object.type == "CAMERA")
    b_scene.camera = b_scene.camera or next(b_cameras, None)
    return b_scene


def _is_dark(_engine: Any, depsgraph: Any) -> bool:
    scene, _ = SceneSync(BlankImages()).read(depsgraph)
    emissions = [material.emission for body in scene.bodies for material in body.materials]
    emissions += [volume.medium.emission for volume in scene.volumes]
    worlds = (item.world.materials["emission"].any() for item in scene.voxel_objects)
    return (
        not scene.lamps
        and not any(worlds)
        and all(is_all(value, 0) for value in (scene.sky, *emissions))
    )


def _add_daylight(b_scene: Any) -> None:
    replace_sky(b_scene, _DAYLIGHT)
    if not any(b_object.type == "LIGHT" for b_object in b_scene.objects):
        add_suns(b_scene, _DAYLIGHT, Subject(np.zeros((1, 3)), None), azimuth=0)


def add_framing_camera(b_scene: Any, frames: range) -> None:
    subject = find_subject(bpy.context, frames)
    b_scene.camera = add_camera(b_scene, bpy.data.cameras.new("Camera"), subject)


def stage(b_scene: Any, frames: range) -> None:
    """Sets up a whole shot, or adds only a camera if the scene brought its own light."""
    if any(map(is_of_shot, b_scene.objects)):
        set_up_shot(bpy.context, (), frames)
    else:
        add_framing_camera(b_scene, frames)
