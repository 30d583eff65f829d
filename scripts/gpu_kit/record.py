"""Reads the kit's scenes from Blender, as F12 would."""

import math
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import bpy

from voxlume.cli.staging import add_framing_camera, open_scene
from voxlume.render import final
from voxlume.render.session import session
from voxlume.timeline.as_rendered import read_as_rendered

from ..fixtures import scenes
from ..fixtures.inn import write_inn
from ..places import DATA
from . import speed
from .recordings import Shot, save

_WIDTH, _SAMPLES = 480, 16


def _shots(b_scene: Any, frames: Iterable[int] = (), width: int = _WIDTH) -> list[Shot]:
    b_render, shots = b_scene.render, []
    size = width, round(width * b_render.resolution_y / b_render.resolution_x)
    session.end_job()
    for number in frames or [b_scene.frame_current]:
        b_scene.frame_set(number)
        frame = read_as_rendered(bpy.context, final.capture).frame
        # That render is a tiny one, whose size has a rounded shape.
        camera = scenes.camera_of(b_scene, size)
        # With `denoise`, samples go where a denoiser would need them. The kit runs none.
        render = replace(frame.render, samples=_SAMPLES, passes=frozenset())
        shots.append(Shot(frame.now.scene, camera, frame.voxels, render))
    return shots


def _opened(name: str, frames: Iterable[int] = (), **settings: Any) -> list[Shot]:
    b_scene = open_scene(DATA / name)
    if not b_scene.camera:
        add_framing_camera(b_scene, range(1, 2))
    return _changed(lambda: b_scene, frames, **settings)


def _changed(make: Callable[[], Any], frames: Iterable[int] = (), **settings: Any) -> list[Shot]:
    b_scene = make()
    for name, value in settings.items():
        setattr(b_scene.voxlume, name, value)
    return _shots(b_scene, frames)


def _outdoors(add: Callable[[], Any], eye: tuple[float, ...], target: tuple[float, ...]) -> Any:
    b_scene = scenes.new_scene(sky=0.4)
    add()
    scenes.add_sun(b_scene, (1, -1.5, 2))
    scenes.look(b_scene, eye, target)
    return b_scene


def _terrain() -> list[Shot]:
    """Its cache is too small for the view, so bricks are dropped and loaded again."""
    add = partial(bpy.ops.voxlume.add_terrain, voxel_size=0.05)
    return _changed(partial(_outdoors, add, (-50, -70, 45), (0, 0, 5)), cache_mb=16)


def _shattering() -> list[Shot]:
    def add() -> None:
        bpy.ops.object.text_add(rotation=(math.pi / 2, 0, 0))
        b_text = bpy.context.object
        b_text.data.body, b_text.data.extrude = "Voxlume", 0.3
        for frame, b_text.voxlume.shatter in ((1, 0), (4, 1)):
            b_text.keyframe_insert("voxlume.shatter", frame=frame)

    stage = partial(_outdoors, add, (3, -4, 2), (1.8, 0, 0.2))
    return _changed(stage, range(1, 4), voxel_size=0.02)


def _inn() -> list[Shot]:
    b_scene = scenes.new_scene()
    with tempfile.TemporaryDirectory() as folder:
        bpy.ops.voxlume.import_minecraft(filepath=str(write_inn(Path(folder, "Inn.schem"))))
        bpy.ops.voxlume.set_up_shot(look="DUSK")
        return _shots(b_scene)


def _mesh(name: str) -> Any:
    scenes.new_scene()
    return scenes.mesh_arrays(scenes.import_mesh(name, upright=False))


def _recorders() -> dict[str, tuple[str | None, Callable[[], object]]]:
    """For each recording: the file of the test data that it needs, and what makes it."""

    def of_file(name: str, *frames: int, **settings: Any) -> tuple[str, Callable[[], object]]:
        return name, partial(_opened, name, frames, **settings)

    sponza, smoke = f"meshes/{scenes.SPONZA}", partial(_outdoors, bpy.ops.voxlume.add_smoke)
    return {
        "animation of cubes": of_file("animations/cubes.blend", *range(108, 112)),
        "animation of a subway": of_file("animations/subway.blend", *range(125, 129)),
        "animation of a fox": of_file("gltf/Fox.glb", *range(1, 5), resolution=128),
        "animation of the island": (None, partial(_changed, scenes.island, range(1, 4))),
        "bedroom": of_file("scenes/bedroom.blend"),
        "haunted house with cached light": of_file("scenes/haunted-house.blend", lighting="CACHED"),
        "lighthouse": of_file("scenes/lighthouse.blend"),
        "vox model": ("vox/monu9.vox", partial(_changed, scenes.monument)),
        "streamed terrain": (None, _terrain),
        "shattering text": (None, _shattering),
        "Minecraft blocks": (None, _inn),
        "Sponza as a DAG": (
            sponza,
            partial(_changed, scenes.textured_sponza, structure="DAG", voxel_size=1 / 512),
        ),
        "smoke": (None, partial(_changed, partial(smoke, (5, -8, 3), (0, 0, 0)))),
        speed.MOVING: (sponza, lambda: _shots(scenes.bunny_in_sponza(), range(4, 17), 1920)),
        speed.BUNNY: (f"meshes/{scenes.BUNNY}", partial(_mesh, scenes.BUNNY)),
        speed.SPONZA: (sponza, lambda: (_mesh(scenes.SPONZA), *scenes.VIEWS["Sponza"][1:])),
    }


def record_all(folder: Path) -> list[str]:
    """Returns the files of the test data that it lacks."""
    folder.mkdir()
    missing = []
    for name, (file, record) in _recorders().items():
        if file and not (DATA / file).exists():
            missing.append(file)
        else:
            save(folder / name, record())
    return missing
