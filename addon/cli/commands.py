"""The part of each subcommand that needs Blender. Those that write return what to print."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bpy
from PIL import Image

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import check_writable, replacing_path
from vox_backend.base.progress import Observer, observed_by
from vox_backend.formats.asset import VoxelAsset
from vox_backend.scene.statistics import Statistics

from ..exchange.extraction import Shots
from ..render.build import Build
from ..settings.scene import ENGINE_ID
from ..staging.sprites import SpriteOptions, Sprites, save_sheet
from ..timeline.as_rendered import read_as_rendered
from ..timeline.motion import active_frames
from ..worlds.paths import check_unread
from .animation import Animation, output_pattern
from .console import progress_bar, warn
from .scene_files import add_packs, bring_near_origin, is_model, voxelize_points
from .staging import open_scene, stage


def demo(options: Namespace) -> str:
    bpy.ops.voxlume.add_demo_scene()
    b_scene = bpy.context.scene
    options.size, options.samples = options.size or (640, 400), options.samples or 4
    _apply(options, b_scene)
    _apply_grid(options, b_scene)
    frames = options.frames or range(b_scene.frame_start, b_scene.frame_end + 1)
    check_writable([options.output / "demo.gif"])
    pattern = output_pattern(b_scene.render, options.output / "####.png", False, frames)
    (animation := Animation(b_scene, frames, pattern)).render()
    _write_gif(animation.written, options.output / "demo.gif", b_scene.render.fps)
    return f"Wrote {len(frames)} frames and demo.gif to {options.output}"


def render(options: Namespace) -> str:
    with observed_by(Observer(on_warning=warn)):
        b_scene = _open(options)
        _apply(options, b_scene)
        add_packs(options.pack or ())
        voxelize_points(options.file)
        frames = options.frames or range(b_scene.frame_current, b_scene.frame_current + 1)
        output, is_folder = options.output
        pattern = output_pattern(b_scene.render, output, is_folder, frames)
        if b_scene.camera is None:
            stage(b_scene, frames)
    (animation := Animation(b_scene, frames, pattern)).render()
    if not (paths := animation.written):
        return f"Wrote nothing, as {pattern} is there already and Overwrite is off"
    if len(frames) == 1:
        return f"Wrote {', '.join(map(str, paths))}"
    return f"Wrote {animation.frame_count} frames to {pattern}"


def sprites(options: Namespace) -> str:
    if options.output.suffix.lower() != ".png":
        raise VoxlumeError(f"{options.output} must be a .png file")
    with progress_bar():
        b_scene = _open(options)
        voxelize_points(options.file)
        frames = options.frames
        if not frames and is_model(options.file):  # A model brings no frame range.
            first, last = map(round, active_frames(b_scene.objects)[0] or (1, 1))
            frames = range(first, last + 1)
        if frames:
            b_scene.frame_start, b_scene.frame_end = frames[0], frames[-1]
        b_scene.frame_step = options.step or b_scene.frame_step
        check_unread(paths := [options.output, options.output.with_suffix(".json")])
        check_writable(paths)
        numbers = options.size, options.directions, options.colors
        view = options.view.upper().replace("-", "_")
        choices = SpriteOptions(*numbers, options.action or (), view, options.outline)
        save_sheet(sheet := Sprites(bpy.context, (), choices, frames).render(), options.output)
    return f"Wrote {paths[0]}, of {' x '.join(map(str, sheet.layout.sides))} pixels, and {paths[1]}"


def built_as_dag(options: Namespace) -> Statistics:
    b_scene = _open(options)
    voxelize_points(options.file)
    b_scene.voxlume.structure = "DAG"  # Its builder counts the octree too.
    return read_as_rendered(bpy.context, lambda engine, depsgraph: Build(depsgraph, engine)).run()


def voxelized(
    options: Namespace, frames: Sequence[int], outputs: Sequence[Path]
) -> Iterator[VoxelAsset]:
    _open(options)
    check_unread(outputs)
    return Shots(bpy.context, frames, voxel_size=options.voxel_size or 0).assets()


def _open(options: Namespace) -> Any:
    b_scene = open_scene(options.file)
    _apply_grid(options, b_scene)
    if is_model(options.file):
        bring_near_origin(b_scene)
    return b_scene


def _apply(options: Namespace, b_scene: Any) -> None:
    b_scene.render.engine, settings = ENGINE_ID, b_scene.voxlume
    if options.size:
        b_scene.render.resolution_x, b_scene.render.resolution_y = options.size
        b_scene.render.resolution_percentage = 100
    settings.samples = options.samples or settings.samples
    settings.structure = (options.structure or settings.structure).upper()


def _apply_grid(options: Namespace, b_scene: Any) -> None:
    settings = b_scene.voxlume
    if options.resolution:
        settings.fit, settings.resolution, settings.voxel_size = "SCENE", options.resolution, 0
    elif options.voxel_size:
        settings.voxel_size = options.voxel_size


def _write_gif(frames: list[Path], path: Path, fps: int) -> None:
    """Writes a GIF with one palette for all frames, so that what stands still does not flicker."""
    images = []
    for frame in frames:
        with Image.open(frame) as image:
            images.append(image.convert("RGB"))
    palette = images[0].quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (image.quantize(palette=palette) for image in images)
    with replacing_path(path) as partial:
        first.save(partial, "GIF", save_all=True, append_images=rest, duration=1000 // fps, loop=0)
