"""Runs Blender's Render Animation for a range of frames, and saves each frame atomically.

Blender writes into a scratch folder, from which whole files are moved to their places. So Overwrite
and Placeholders are applied here. A blank file in the scratch folder makes Blender skip a frame.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import bpy

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import check_writable, numbered, replacing_path

from ..blender import versions
from ..render import stopping
from ..render.session import Report, session
from ..worlds.paths import check_unread
from .console import counted, warn

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".exr": "OPEN_EXR"}
_DIGITS = 8


def output_pattern(b_render: Any, output: Path, is_folder: bool, frames: range) -> Path:
    """Gives the scene the format that `output` asks for, and returns the files' name."""
    scene_suffix = "" if b_render.is_movie_format else b_render.file_extension
    if is_folder:
        output /= f"####{scene_suffix or '.png'}"
    if (suffix := output.suffix.lower()) != scene_suffix:  # The scene's format may have layers.
        if suffix not in _FORMATS:
            known = ", ".join(dict.fromkeys(filter(None, [*_FORMATS, scene_suffix])))
            raise VoxlumeError(f"The output must be a folder or end in {known}: {output}")
        versions.set_image_format(b_render.image_settings, _FORMATS[suffix])
    if len(frames) > 1 and "#" not in output.name:
        return output.with_stem(f"{output.stem}_####")
    return output


class Animation:
    """One render of a range of frames, into the files that `pattern` names."""

    def __init__(self, b_scene: Any, frames: range, pattern: Path) -> None:
        self.written: list[Path] = []
        self.frame_count = 0
        self._b_scene, self._frames, self._pattern = b_scene, frames, pattern
        b_render = b_scene.render
        self._overwrites, self._holds_places = b_render.use_overwrite, b_render.use_placeholder
        self._views = _view_suffixes(b_render)
        self._waiting = counted(frames)
        self._frame: int | None = None
        self._placeholders: list[Path] = []
        self._warned: set[str] = set()
        self._failure: BaseException | None = None

    def render(self) -> None:
        """Renders the frames, after refusing any output that cannot or must not be written."""
        paths = (path for frame in self._frames for path in self._paths(frame))
        replaced = [path for path in paths if path.exists()] if self._overwrites else []
        check_unread(replaced)
        check_writable(replaced)
        b_render = self._b_scene.render
        b_render.use_overwrite = b_render.use_placeholder = False
        with ExitStack() as cleanup:
            self._scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            cleanup.callback(self._remove_placeholders)
            cleanup.enter_context(_handler("render_write", self._on_written))
            try:
                self._claim_next()
                self._render_claimed()
            finally:
                if self._failure:
                    raise self._failure

    def _render_claimed(self) -> None:
        b_scene, folder = self._b_scene, versions.literal_output_path(str(self._scratch))
        while (frame := self._frame) is not None and frame < 0:  # No range starts below zero.
            b_scene.frame_set(frame)
            b_scene.render.filepath = f"{folder}/{0:0{_DIGITS}}"
            bpy.ops.render.render(write_still=True)
            self._check_passed(frame)
        if frame is None:
            return
        scene_range = b_scene.frame_start, b_scene.frame_end, b_scene.frame_step

        def set_range(start: int, end: int, step: int) -> None:
            b_scene.frame_start, b_scene.frame_end, b_scene.frame_step = start, end, step

        b_scene.render.filepath = f"{folder}/{'#' * _DIGITS}"
        set_range(frame, self._frames[-1], 1)
        # Blender has read the range by then. Drivers and simulations must see the scene's own.
        with _handler("render_init", lambda *_: set_range(*scene_range)):
            bpy.ops.render.render(animation=True)
        self._check_passed(self._frame)

    def _check_passed(self, frame: int | None) -> None:
        if frame is not None and self._frame == frame:
            raise VoxlumeError(f"Blender wrote no picture for frame {frame}")

    def _path(self, frame: int) -> Path:
        return numbered(self._pattern, frame) if "#" in self._pattern.name else self._pattern

    def _paths(self, frame: int) -> list[Path]:
        """Returns a frame's file for each view."""
        path = self._path(frame)
        return [path.with_stem(path.stem + view) for view in self._views]

    def _claim_next(self) -> None:
        """Goes on to the next frame that no other process has taken."""
        for frame in self._waiting:
            self._frame, paths = frame, self._paths(frame)
            if self._overwrites or not any(path.exists() for path in paths):
                check_writable(paths)
                if self._holds_places:
                    self._placeholders = [path for path in paths if not path.exists()]
                for path in self._placeholders:
                    path.touch()
                return
            b_render = self._b_scene.render
            extension = b_render.file_extension * b_render.use_file_extension
            for view in {"", *self._views}:
                (self._scratch / f"{frame:0{_DIGITS}}{view}{extension}").touch()
        self._frame = None

    def _on_written(self, *_: Any) -> None:
        try:
            self._move_files()
            self._pass_on_warnings()
            self._claim_next()
        except BaseException as error:
            self._failure = error
            stopping.ask("the last frame was not saved")

    def _move_files(self) -> None:
        assert self._frame is not None
        path = self._path(self._frame)
        for made in sorted(self._scratch.iterdir()):
            if made.stat().st_size:
                # An EXR can come with a JPEG preview.
                is_preview = made.suffix == ".jpg" != self._b_scene.render.file_extension
                view = made.name[_DIGITS:].removesuffix(made.suffix)
                target = path.with_name(path.stem + view + (".jpg" if is_preview else path.suffix))
                with replacing_path(target) as partial:
                    shutil.copyfile(made, partial)
                self.written.append(target)
            made.unlink()
        self.frame_count += 1
        self._remove_placeholders()

    def _remove_placeholders(self) -> None:
        while self._placeholders:
            if (path := self._placeholders.pop()).exists() and not path.stat().st_size:
                path.unlink()

    def _pass_on_warnings(self) -> None:
        for message in session.reports.get(self._b_scene.session_uid, Report()).warnings:
            if message not in self._warned:
                self._warned.add(message)
                warn(message)


def _view_suffixes(b_render: Any) -> list[str]:
    if not b_render.use_multiview or b_render.image_settings.views_format != "INDIVIDUAL":
        return [""]
    b_views = b_render.stereo_views if b_render.views_format == "STEREO_3D" else b_render.views
    suffixes = [b_view.file_suffix for b_view in b_views if b_view.use]
    return suffixes if len(suffixes) > 1 else [""]


@contextmanager
def _handler(name: str, function: Callable[..., None]) -> Iterator[None]:
    handlers = getattr(bpy.app.handlers, name)
    handlers.insert(0, function)
    try:
        yield
    finally:
        handlers.remove(function)
