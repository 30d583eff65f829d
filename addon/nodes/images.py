"""Copies Blender's images into textures."""

from typing import Any

import bpy
import numpy as np

from vox_backend.description.expression import Texture
from vox_backend.errors import VoxlumeError

_PIXEL_LIMIT = 16384 * 16384


class Images:
    """Copies each image once.

    With `unload`, Blender lets go again of pixels that it loaded only to be copied.
    """

    def __init__(self, *, unload: bool = False) -> None:
        self._unload = unload
        self._textures: dict[int, Texture] = {}

    def texture(self, b_image: Any) -> Texture:
        """Raises if the image has no pixels, or too many."""
        b_image = b_image.original
        if (key := b_image.session_uid) not in self._textures:
            was_loaded = b_image.has_data
            try:
                self._textures[key] = _read_texture(b_image)
            finally:
                if self._unload and not was_loaded and not b_image.is_dirty:
                    b_image.buffers_free()
        return self._textures[key]

    def forget(self) -> None:
        self._textures.clear()


class BlankImages(Images):
    """Decodes nothing, for those who ask only where things are and whether they glow."""

    def texture(self, b_image: Any) -> Texture:
        return Texture(b_image.name, np.full((1, 1, 4), 255, np.uint8))


def _read_texture(b_image: Any) -> Texture:
    width, height = b_image.size
    if not width * height:
        path = bpy.path.abspath(b_image.filepath, library=b_image.library)
        raise VoxlumeError(f'image "{b_image.name}" is missing or unreadable ({path})')
    if width * height > _PIXEL_LIMIT:
        raise VoxlumeError(f'image "{b_image.name}" has more than 16384 x 16384 pixels')
    pixels = np.empty((height, width, b_image.channels), np.float32)
    b_image.pixels.foreach_get(pixels.ravel())
    if b_image.channels < 4:
        color = np.broadcast_to(
            pixels[..., : 3 if b_image.channels == 3 else 1], (height, width, 3)
        )
        pixels = np.dstack([color, np.ones((height, width), np.float32)])
    b_space = b_image.colorspace_settings
    if b_image.alpha_mode == "NONE":
        pixels[..., 3] = 1
    if b_image.is_float:  # Blender has made these scene-linear, and multiplied alpha in.
        if b_image.alpha_mode in ("STRAIGHT", "PREMUL") and not b_space.is_data:
            np.divide(pixels[..., :3], pixels[..., 3:], pixels[..., :3], where=pixels[..., 3:] > 0)
        return Texture(b_image.name, pixels)
    pixels *= 255
    pixels += 0.5
    is_linear = b_space.is_data or b_space.name.lower().startswith(("linear", "scene_linear"))
    return Texture(b_image.name, pixels.astype(np.uint8), is_srgb=not is_linear)
