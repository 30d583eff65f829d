"""Renders a model from several directions, frame by frame, into one sheet of pixel art."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import replacing, replacing_path
from vox_backend.base.progress import (
    Observer,
    checkpoint,
    current_observer,
    observed_by,
    report,
    warn,
)
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.description.camera import Camera
from vox_backend.description.scene import Body, Scene, VoxelObject
from vox_backend.formats.sprite_sheet import SheetLayout
from vox_backend.motion.tracks import Tracker, may_have_own_grid
from vox_backend.render.settings import RenderSettings
from vox_backend.runtime.renderer import Frame, Output, Renderer
from vox_backend.shading.palette import limited
from vox_backend.shot.fit import Fit
from vox_backend.shot.shutter import Moment

from ..nodes.images import Images
from ..settings.resolved import device_choice, voxel_settings
from ..shot.holding import read_held, with_held
from ..sync.scene import SceneSync
from ..sync.skin import weight_reader
from ..timeline import as_rendered
from ..timeline.still import StillItems
from ..timeline.timeline import of_render
from . import actions
from .framing import outermost_points, swept, view_turn, with_descendants

ELEVATIONS = {"ISOMETRIC": 30, "SIDE": 0, "TOP_DOWN": 55}
"""In degrees. At 30, the edges of a floor tile rise by one pixel in two."""
_MOST_VOXELS = 512  # Across a sprite. Up to so many, a voxel is a pixel.


@dataclass(frozen=True)
class SpriteOptions:
    size: int = 64
    directions: int = 8
    colors: int = 16
    actions: Sequence[str] = ()
    view: str = "ISOMETRIC"
    outline: int = 1


@dataclass(frozen=True)
class Sheet:
    pixels: np.ndarray
    """(height, width, 4) sRGB bytes, top row first."""
    layout: SheetLayout
    pivot: tuple[int, int]
    seconds: float
    """For each frame."""


class Sprites:
    """A model's poses, read on creation. Any thread may call `render`, which reads no more."""

    def __init__(
        self,
        context: Any,
        b_objects: Sequence[Any],
        options: SpriteOptions,
        span: range | None = None,
    ) -> None:
        """Takes the objects with their children, or without any, the whole scene.

        `span` has the frames to use in place of the scene's range, which cannot start below zero.
        """
        b_scene, self._options = context.scene, options
        self._chosen = with_descendants(b_objects)
        b_all = [b for b in b_scene.objects if b.session_uid in self._chosen or not b_objects]
        b_all = [*dict.fromkeys([*b_all, *filter(None, (b.find_armature() for b in b_all))])]
        playbacks = {name: actions.find_action(name, b_all) for name in options.actions}
        ranges = {
            name: actions.frames_of(each, b_scene.frame_step) for name, each in playbacks.items()
        }
        span = span or range(b_scene.frame_start, b_scene.frame_end + 1)
        ranges = ranges or {"": span[:: b_scene.frame_step]}
        self._layout = SheetLayout(
            options.size, options.directions, {n: len(r) for n, r in ranges.items()}
        )
        self._layout.check()
        if not as_rendered.is_available():
            raise VoxlumeError("Wait until the render is done")

        self._tracker, self._limit = Tracker(), b_scene.voxlume.memory_limit_mb << 20
        self._mesh_bytes: dict[bytes, int] = {}
        self._warnings: list[str] = []
        self._poses: list[list[Scene]] = []
        for name, frames in ranges.items():
            with actions.playing(context, playbacks[name]) if name else nullcontext():
                self._poses.append(
                    as_rendered.read_as_rendered(context, partial(self._read, frames))
                )
        self._place_cameras(b_objects or b_all, b_scene.voxlume.voxel_size)
        fit = Fit(
            b_scene.voxlume.voxel_size or self._pixel * max(options.size / _MOST_VOXELS, 1),
            rests=self._tracker.rests(),
        )
        # The whole sheet gets one palette later, and a model keeps its voxels in every pose.
        self._voxels = replace(
            voxel_settings(b_scene, fit),
            palette_size=0,
            attaches=True,
            shows_meshes=False,
            needs_normals=True,
        )
        self._device, self._line_color = device_choice(b_scene), b_scene.voxlume.outline_color[:]
        self._is_smooth = b_scene.voxlume.surface != "CUBES" or not b_scene.voxlume.voxel_size
        self._has_tones = b_scene.voxlume.lighting != "FLAT"
        self._seconds = b_scene.frame_step * b_scene.render.fps_base / b_scene.render.fps

    def _read(self, frames: range, engine: Any, depsgraph: Any) -> list[Scene]:
        sync, poses = SceneSync(Images(unload=True), still=StillItems()), []
        with of_render(engine, depsgraph) as timeline:
            for frame in frames:
                checkpoint()
                timeline.go_to(frame)
                whole = sync.read_again(depsgraph)
                placed = sync.items_by_placer(self._chosen or None)
                self._warnings += sync.object_warnings(self._chosen or None)
                scene = self._kept(whole, placed)
                movers = [body for body in scene.bodies if may_have_own_grid(body, attaches=True)]
                self._tracker.add(movers, weight_reader(depsgraph))
                held = read_held(of_render(engine, depsgraph), sync)
                poses.append(with_held(scene, placed, {p: held[p] for p in held if p in placed}))
        return poses

    def _kept(self, whole: Scene, placed: Mapping[int, list[Any]]) -> Scene:
        items = [item for listed in placed.values() for item in listed]
        bodies = [item for item in items if isinstance(item, Body)]
        if not self._chosen:  # A real mesh is the stage, as the ground of a shot is.
            bodies = [body for body in bodies if not body.style.stays_mesh]
        self._mesh_bytes |= {body.mesh.digest: body.mesh.working_bytes for body in bodies}
        if sum(self._mesh_bytes.values()) > self._limit:
            raise VoxlumeError("The poses pass the memory limit. Render fewer frames at a time")
        objects = tuple(item for item in items if isinstance(item, VoxelObject))
        return Scene(tuple(bodies), voxel_objects=objects, palette_image=whole.palette_image)

    def _place_cameras(self, b_objects: Sequence[Any], voxel_size: float) -> None:
        """Finds the one scale and pivot with which every pose fits from every direction."""
        options, size = self._options, self._options.size
        surfaces = (item for poses in self._poses for scene in poses for item in scene.surfaces)
        points = np.concatenate([np.empty((0, 3)), *map(outermost_points, dict.fromkeys(surfaces))])
        if not len(points):
            raise VoxlumeError("Select a model that a render would show")
        low, high = points.min(axis=0), points.max(axis=0)
        b_root = min(b_objects, key=lambda b: (b.parent is not None, b.name))
        origin = np.array(b_root.matrix_world.translation)
        is_inside = ((low <= origin) & (origin <= high))[:2].all()
        pivot = np.array([*(origin if is_inside else (low + high) / 2)[:2], low[2]])
        # The model turns to its left as the camera goes the other way.
        angles = -math.tau * np.arange(options.directions, dtype=float) / options.directions
        elevation = math.radians(ELEVATIONS[options.view])
        around = swept(points - pivot, -angles)
        heights = around[:, 1] * math.sin(elevation) + around[:, 2] * math.cos(elevation)
        # Voxels reach a little past the mesh, and the pivot is rounded to a pixel.
        room = max(size - 2 * options.outline - 3 * max(size / _MOST_VOXELS, 1) - 1, 1)
        bodies = (body for poses in self._poses for scene in poses for body in scene.bodies)
        swelling = 3 * max((body.style.voxel_size or voxel_size for body in bodies), default=0)
        extent = max(2 * np.abs(around[:, 0]).max(), np.ptp(heights), 1e-6)
        self._pixel = pixel = (extent + swelling) / room
        row = round(size / 2 + (heights.min() + heights.max()) / 2 / pixel)
        self._pivot = size // 2, row
        distance = 2 * float(np.linalg.norm(high - low)) + size * pixel
        projection = np.diag([2 / (size * pixel), 2 / (size * pixel), -1 / distance, 1])
        projection[2, 3], self._cameras = -1, []
        for angle in angles.tolist():
            to_world = np.array(view_turn(angle, elevation).to_matrix().to_4x4())
            offset = (size / 2 - size // 2) * pixel, (row - size / 2) * pixel, distance
            to_world[:3, 3] = pivot + to_world[:3, :3] @ offset
            self._cameras.append(Camera(to_world, projection, (size, size), (0, 2 * distance)))

    def render(self) -> Sheet:
        options, layout, renderer = self._options, self._layout, Renderer(lambda: None)
        for message in dict.fromkeys(self._warnings):
            warn(message)
        settings = RenderSettings(
            samples=1,
            unlit=True,
            has_tones=self._has_tones,
            smooth=self._is_smooth,
            transparent=True,
            has_hard_pixels=True,
            outline=options.outline,
            outline_color=self._line_color,
        )
        sheet = np.zeros((*layout.sides[::-1], 4), np.uint8)
        poses = [
            (a, f, scene) for a, each in enumerate(self._poses) for f, scene in enumerate(each)
        ]
        for done, (animation, column, scene) in enumerate(poses):
            report("Rendering sprites", done / len(poses))
            cells = [layout.cell(sheet, animation, d, column) for d in range(options.directions)]
            frame = Frame(
                now=Moment(scene, self._cameras),
                voxels=self._voxels,
                render=settings,
                device=self._device,
            )
            with observed_by(replace(current_observer(), on_progress=Observer().on_progress)):
                renderer.render(frame, _Cells(cells))
        renderer.end_job()
        if options.colors:
            is_opaque, line = sheet[..., 3] > 0, to_srgb_bytes(np.array([self._line_color]))
            kept = line[: bool(options.outline) and not poses[0][2].palette_image]
            sheet[is_opaque, :3] = limited(sheet[is_opaque, :3], options.colors, kept)
        return Sheet(sheet, layout, self._pivot, self._seconds)


@dataclass
class _Cells(Output):
    cells: Sequence[np.ndarray]

    def finished(self, view: int, pixels: np.ndarray) -> None:
        self.cells[view][::-1] = np.dstack([to_srgb_bytes(pixels[..., :3]), 255 * pixels[..., 3]])


def save_sheet(sheet: Sheet, path: Path) -> None:
    """Writes the PNG file, and its description beside it."""
    b_image = bpy.data.images.new("Sprites", *sheet.layout.sides, alpha=True)
    try:
        b_image.pixels.foreach_set((sheet.pixels[::-1] / np.float32(255)).ravel())
        description = sheet.layout.description(path.name, sheet.pivot, sheet.seconds)
        with replacing(path.with_suffix(".json")) as file, replacing_path(path) as partial_path:
            b_image.file_format, b_image.filepath_raw = "PNG", str(partial_path)
            b_image.save()
            file.write(json.dumps(description, indent=1).encode())
    finally:
        bpy.data.images.remove(b_image)
