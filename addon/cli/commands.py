"""The part of each subcommand that needs Blender. `demo` and `render` return what to print."""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bpy
from PIL import Image

from vox_backend.errors import VoxlumeError
from vox_backend.files import numbered, replacing_path
from vox_backend.formats.asset import VoxelAsset
from vox_backend.progress import Observer, observed_by
from vox_backend.scene.statistics import Statistics

from ..exchange.frames import Shots
from ..render import caches
from ..render.build import Build
from ..settings.scene import ENGINE_ID
from ..sync.as_rendered import read_as_rendered
from ..versions import set_image_format
from ..worlds.paths import check_unread
from .console import counted, warn
from .staging import add_framing_camera, open_scene, voxelize_points

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".exr": "OPEN_EXR"}


def demo(options: Namespace) -> str:
    bpy.ops.voxlume.add_demo_scene()
    b_scene = bpy.context.scene
    options.size, options.samples = options.size or (640, 400), options.samples or 4
    _apply(options, b_scene)
    frames = options.frames or range(b_scene.frame_start, b_scene.frame_end + 1)
    paths = _render_frames(b_scene, frames, options.output / "####.png")
    _write_gif(paths, options.output / "demo.gif", b_scene.render.fps)
    return f"Wrote {len(paths)} frames and demo.gif to {options.output}"


def render(options: Namespace) -> str:
    output = options.output
    if output.suffix.lower() not in _FORMATS:
        raise VoxlumeError(f"The output must be a folder or end in {', '.join(_FORMATS)}: {output}")
    with observed_by(Observer(on_warning=warn)):
        b_scene = open_scene(options.file)
        _apply(options, b_scene)
        voxelize_points(options.file)
    frames = options.frames or range(b_scene.frame_current, b_scene.frame_current + 1)
    if b_scene.camera is None:
        add_framing_camera(b_scene, frames)
    if len(frames) > 1 and "#" not in output.name:
        output = output.with_stem(f"{output.stem}_####")
    paths = _render_frames(b_scene, frames, output)
    return f"Wrote {len(paths)} frames to {output}" if paths[1:] else f"Wrote {paths[0]}"


def built_as_dag(options: Namespace) -> Statistics:
    b_scene = open_scene(options.file)
    _apply_grid(options, b_scene)
    voxelize_points(options.file)
    b_scene.voxlume.structure = "DAG"  # Its builder counts the octree too.
    return read_as_rendered(bpy.context, lambda engine, depsgraph: Build(depsgraph, engine)).run()


def voxelized(
    options: Namespace, frames: Sequence[int], outputs: Sequence[Path]
) -> Iterator[VoxelAsset]:
    _apply_grid(options, open_scene(options.file))
    check_unread(outputs)
    return Shots(bpy.context, frames, voxel_size=options.voxel_size or 0).assets()


def _apply(options: Namespace, b_scene: Any) -> None:
    b_scene.render.engine, settings = ENGINE_ID, b_scene.voxlume
    if options.size:
        b_scene.render.resolution_x, b_scene.render.resolution_y = options.size
        b_scene.render.resolution_percentage = 100
    settings.samples = options.samples or settings.samples
    settings.structure = (options.structure or settings.structure).upper()
    _apply_grid(options, b_scene)


def _apply_grid(options: Namespace, b_scene: Any) -> None:
    settings = b_scene.voxlume
    if options.resolution or options.voxel_size:
        if options.resolution:
            settings.fit, settings.resolution = "SCENE", options.resolution
        settings.voxel_size = options.voxel_size or 0


def _render_frames(b_scene: Any, frames: range, pattern: Path) -> list[Path]:
    pattern.parent.mkdir(parents=True, exist_ok=True)
    set_image_format(b_scene.render.image_settings, _FORMATS[pattern.suffix.lower()])
    paths, warned = [], set()
    # Blender reads # and {} anywhere in a path as its own, so it writes under a plain name.
    with tempfile.TemporaryDirectory() as scratch:
        b_scene.render.filepath, b_scene.render.use_file_extension = f"{scratch}/frame", False
        for frame in counted(frames):
            b_scene.frame_set(frame)
            Path(scratch, "frame").unlink(missing_ok=True)
            bpy.ops.render.render(write_still=True)
            paths.append(numbered(pattern, frame) if "#" in pattern.name else pattern)
            with replacing_path(paths[-1]) as partial:
                shutil.copyfile(Path(scratch, "frame"), partial)
            for message in caches.reports.get(b_scene.session_uid, caches.Report()).warnings:
                if message not in warned:
                    warned.add(message)
                    warn(message)
    return paths


def _write_gif(frames: list[Path], path: Path, fps: int) -> None:
    """One palette for all frames, so that what stands still does not flicker."""
    images = []
    for frame in frames:
        with Image.open(frame) as image:
            images.append(image.convert("RGB"))
    palette = images[0].quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *rest = (image.quantize(palette=palette) for image in images)
    with replacing_path(path) as partial:
        first.save(partial, "GIF", save_all=True, append_images=rest, duration=1000 // fps, loop=0)
