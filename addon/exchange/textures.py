"""Keeps the textures of game meshes both inside the .blend and within reach of exporters.

Blender's OBJ exporter copies no packed image, and its FBX exporter copies only files. So while a
.blend is open, such an image reads a file in Blender's temporary folder, and it is packed for each
save. Meanwhile the image also holds that file's bytes, for autosaves, which pass no handler.
"""

import hashlib
from base64 import b64decode, b64encode
from contextlib import suppress
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from vox_backend.base.errors import VoxlumeError
from vox_backend.base.files import replacing

from ..blender import lifetime

_BYTES = "voxlume"
_FOLDER = "voxlume-textures"


def new_image(name: str, srgb: np.ndarray) -> Any:
    """Makes an image from (height, width, 3) sRGB bytes, or with alpha as a fourth."""
    height, width, channels = srgb.shape
    b_image = bpy.data.images.new(name, width, height, alpha=channels == 4)
    pixels = np.ones((height, width, 4), np.float32)
    pixels[..., :channels] = srgb / np.float32(255)
    b_image.pixels.foreach_set(pixels.ravel())
    _pack(b_image)
    _unpack(b_image)
    return b_image


def pack_all() -> None:
    for b_image in _ours():
        if not b_image.packed_file and not b_image.is_dirty:
            _unpack(b_image)  # Its file may have been cleared away.
        with suppress(RuntimeError):  # If packing fails, the image still has the bytes.
            _pack(b_image)


def unpack_all() -> None:
    for b_image in _ours():
        _unpack(b_image)


def _ours() -> list[Any]:
    """Returns the images that we made, except those that the user has given another file."""
    b_marked = (b for b in bpy.data.images if _BYTES in b and not b.library)
    return [b for b in b_marked if _FOLDER in Path(b.filepath_raw).parts or _is_packed_by_us(b)]


def _is_packed_by_us(b_image: Any) -> bool:
    return bool(b_image.packed_file and not len(b_image[_BYTES]))


def _file_name(b_image: Any) -> str:
    return f"{bpy.path.clean_name(b_image.name)}.png"


def _pack(b_image: Any) -> None:
    if b_image.is_dirty or not b_image.packed_file:
        b_image.pack()
    # The temporary folder's path is no one else's business.
    b_image.filepath_raw = b_image.packed_files[0].filepath = f"//{_file_name(b_image)}"
    b_image[_BYTES] = ""


def _unpack(b_image: Any) -> None:
    if b_image.is_dirty or (not b_image.packed_file and Path(b_image.filepath_raw).is_file()):
        return
    data = b_image.packed_file.data if b_image.packed_file else b64decode(b_image[_BYTES])
    folder = Path(bpy.app.tempdir, _FOLDER, hashlib.sha256(data).hexdigest()[:16])
    with suppress(OSError, VoxlumeError):  # It stays packed, and only some exporters miss it.
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / _file_name(b_image)) as file:
            file.write(data)
        b_image[_BYTES] = b64encode(data).decode()
        b_image.filepath_raw = str(folder / _file_name(b_image))
        if b_image.packed_file:
            b_image.unpack(method="REMOVE")


def attach() -> None:
    lifetime.on_disable(_pack_if_a_file_is_open)


def _pack_if_a_file_is_open() -> None:
    if hasattr(bpy.data, "images"):
        pack_all()
