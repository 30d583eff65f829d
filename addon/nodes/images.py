"""Copies Blender's images into textures."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.description.expression import Texture

from .image_files import deferred_file, frame_path, tile_path

ANIMATED_SOURCES = "SEQUENCE", "MOVIE"
_PIXEL_LIMIT = 16384 * 16384
_FIRST_TILE = 1001


@dataclass(frozen=True)
class Picture:
    texture: Texture
    has_alpha: bool = False


class Images:
    """Copies each image once, and each frame or tile of one.

    With `unload`, Blender frees the pixels that it loaded only to be copied.
    """

    def __init__(self, *, unload: bool = False) -> None:
        self._unload, self.scene_frame = unload, 1
        self._pictures: dict[tuple[int, int | None], Picture] = {}
        self._frames: set[tuple[int, int | None]] = set()

    def texture(self, b_image: Any) -> Texture:
        return self.picture(b_image).texture

    def picture(self, b_image: Any, number: int | None = None) -> Picture:
        """Returns an image, or its frame or tile `number`. Raises for no pixels, or too many."""
        b_image = b_image.original
        if (key := (b_image.session_uid, number)) not in self._pictures:
            was_loaded = b_image.has_data
            if b_image.source in ANIMATED_SOURCES:
                self._frames.add(key)
            try:
                self._pictures[key] = _read_picture(b_image, number)
            finally:
                if self._unload and b_image.has_data and not was_loaded and not b_image.is_dirty:
                    b_image.buffers_free()
        return self._pictures[key]

    def go_to(self, scene_frame: int) -> bool:
        """Sets the scene frame, and returns whether that outdates any picture."""
        outdated = self._frames if scene_frame != self.scene_frame else set()
        self.scene_frame, self._frames = scene_frame, self._frames - outdated
        self._pictures = {k: picture for k, picture in self._pictures.items() if k not in outdated}
        return bool(outdated)

    def forget(self) -> None:
        self._pictures.clear()


class BlankImages(Images):
    """Images that are never decoded, for callers that ask only where things are and what emits."""

    def picture(self, b_image: Any, number: int | None = None) -> Picture:
        return Picture(Texture(b_image.name, np.full((1, 1, 4), 255, np.uint8)))


def is_linear(b_image: Any) -> bool:
    b_space = b_image.colorspace_settings
    return bool(b_space.is_data or b_space.name.lower().startswith(("linear", "scene_linear")))


def _read_picture(b_image: Any, number: int | None) -> Picture:
    path = Path(bpy.path.abspath(b_image.filepath, library=b_image.library))
    is_packed, is_tiled = bool(b_image.packed_files), b_image.source == "TILED"
    if number is not None and b_image.source != "MOVIE":
        path = tile_path(path, number) if is_tiled else frame_path(path, number)
    # Blender's pixels may have been painted on, and Python can read only the first tile.
    is_held_by_blender = number is None or (is_tiled and number == _FIRST_TILE)
    is_as_stored = not is_packed and not (is_held_by_blender and b_image.has_data)
    is_file = b_image.source in ("FILE", "SEQUENCE", "TILED")
    if is_file and is_as_stored and (deferred := deferred_file(path, b_image.alpha_mode != "NONE")):
        _check_size(b_image.name, *deferred[0].shape, path)
        return Picture(Texture(b_image.name, deferred[0], not is_linear(b_image)), deferred[1])
    if is_held_by_blender:
        return _copy_pixels(b_image, b_image.name, path)
    b_packed = next((b.packed_file for b in b_image.packed_files if b.tile_number == number), None)

    def load(b_data: Any) -> Any:
        if b_packed is None:
            return b_data.images.load(str(path))
        (b_tile := b_data.images.new("Tile", 1, 1)).pack(data=b_packed.data, data_len=b_packed.size)
        b_tile.source = "FILE"
        return b_tile

    return _read_apart(b_image, load, path, number)


def _read_apart(b_image: Any, load: Callable[[Any], Any], path: Path, frame: int | None) -> Picture:
    """Reads a frame or tile through a temporary image, which is no part of the user's file."""
    with bpy.data.temp_data() as b_data:
        try:
            b_temporary = load(b_data)
            if space := b_image.colorspace_settings.name:  # It is empty until the first load.
                b_temporary.colorspace_settings.name = space
            b_temporary.alpha_mode = b_image.alpha_mode
            if b_image.source == "MOVIE":  # Nothing else lets Python choose the frame.
                b_temporary.scale(*b_temporary.size, frame=frame)
        except (RuntimeError, AttributeError):
            raise _unreadable(b_image.name, path) from None
        return _copy_pixels(b_temporary, b_image.name, path)


def _unreadable(name: str, path: Path) -> VoxlumeError:
    return VoxlumeError(f'image "{name}" is missing or unreadable ({path})')


def _check_size(name: str, height: int, width: int, path: Path) -> None:
    if not width * height:
        raise _unreadable(name, path)
    if width * height > _PIXEL_LIMIT:
        raise VoxlumeError(f'image "{name}" has more than 16384 x 16384 pixels')


def _copy_pixels(b_image: Any, name: str, path: Path) -> Picture:
    width, height = b_image.size
    _check_size(name, height, width, path)
    pixels = np.empty((height, width, b_image.channels), np.float32)
    b_image.pixels.foreach_get(pixels.ravel())
    if b_image.channels < 4:
        color = np.broadcast_to(
            pixels[..., : 3 if b_image.channels == 3 else 1], (height, width, 3)
        )
        pixels = np.dstack([color, np.ones((height, width), np.float32)])
    if b_image.alpha_mode == "NONE":
        pixels[..., 3] = 1
    has_alpha = bool(pixels[..., 3].min() < 1)
    if b_image.is_float:  # Blender has made these scene-linear, and multiplied alpha in.
        if b_image.alpha_mode in ("STRAIGHT", "PREMUL") and not b_image.colorspace_settings.is_data:
            np.divide(pixels[..., :3], pixels[..., 3:], pixels[..., :3], where=pixels[..., 3:] > 0)
        return Picture(Texture(name, pixels), has_alpha)
    pixels *= 255
    pixels += 0.5
    return Picture(Texture(name, pixels.astype(np.uint8), not is_linear(b_image)), has_alpha)
