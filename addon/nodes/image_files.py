"""Reads images from their files, beside Blender's own copy: frames, tiles, and large stills."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vox_backend.base.progress import warn
from vox_backend.description.expression import Deferred

from ..blender import versions

_PLAIN_SUFFIXES = ".png", ".jpg", ".jpeg"
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_PINK = 255, 0, 255, 255
_damaged: set[tuple[object, ...]] = set()


def frame_of(b_user: Any, scene_frame: int) -> int:
    """Returns the frame of a sequence or movie that a node shows at a scene frame."""
    length, frame = b_user.frame_duration, scene_frame - b_user.frame_start + 1
    if not length:
        return 0
    frame = (frame - 1) % length + 1 if b_user.use_cyclic else min(max(frame, 0), length)
    return int(frame + b_user.frame_offset)


def frame_path(path: Path, frame: int) -> Path:
    return path.with_stem(_LAST_NUMBER.sub(lambda old: f"{frame:0{len(old[0])}}", path.stem))


def tile_path(path: Path, tile: int) -> Path:
    row, column = divmod(tile - 1001, 10)
    name = path.name.replace("<UDIM>", str(tile)).replace("<UVTILE>", f"u{column + 1}_v{row + 1}")
    return path.with_name(name)


def deferred_file(path: Path, keeps_alpha: bool) -> tuple[Deferred, bool] | None:
    """Returns a file's deferred pixels and whether it has alpha; None unless it is plain 8-bit.

    Blender decodes one image at a time and hands over floats, which takes three times as long.
    """
    if path.suffix.lower() not in _PLAIN_SUFFIXES or not (oiio := versions.openimageio()):
        return None
    try:
        key = str(path), (status := path.stat()).st_mtime_ns, status.st_size, keeps_alpha
    except OSError:
        return None
    if key in _damaged or not (file := _open(oiio, path)):
        return None
    spec = file.spec()
    shape, count, is_bytes = (spec.height, spec.width), spec.nchannels, spec.format == oiio.UINT8
    file.close()
    if not is_bytes or count > 4:
        return None
    has_alpha = keeps_alpha and count % 2 == 0
    return Deferred(key, partial(_decode, oiio, path, key, shape), shape), has_alpha


def _open(oiio: Any, path: Path) -> Any | None:
    options = oiio.ImageSpec()
    options.attribute("oiio:UnassociatedAlpha", 1)
    file = oiio.ImageInput.open(str(path), options)
    oiio.geterror()  # An error that is never fetched is printed at exit.
    return file


def _decode(oiio: Any, path: Path, key: tuple[object, ...], shape: tuple[int, int]) -> np.ndarray:
    stored = None
    if file := _open(oiio, path):
        stored = file.read_image("uint8")
        file.geterror()
        file.close()
    if stored is None or stored.shape[:2] != shape:
        _damaged.add(key)
        warn(f'The image file "{path}" is damaged')
        return np.array([[_PINK]], np.uint8)
    stored, pixels = stored.reshape(*shape, -1)[::-1], np.empty((*shape, 4), np.uint8)
    count = stored.shape[2]
    for channel in range(3):
        pixels[..., channel] = stored[..., channel if count > 2 else 0]
    pixels[..., 3] = stored[..., -1] if key[-1] and count % 2 == 0 else 255
    return pixels
