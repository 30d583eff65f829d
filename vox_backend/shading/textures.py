"""Image textures on the device."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..base.progress import report
from ..base.validation import as_array
from ..description.expression import Texture
from ..devices.base import Array, Device
from ..kernels.source import enum, pack

_LANES = 16  # The most that any device has.
_MOST_LEVELS = 16
_MOST_DECODERS = 8
_TEXELS_AT_ONCE = 1 << 28


@dataclass(frozen=True, eq=False)
class _Pyramid:
    words: np.ndarray
    """The `MipPyramid` struct, which points to `arrays`."""
    arrays: tuple[Array, Array]
    level_sizes: list[int]


def _load_together(textures: Sequence[Texture]) -> None:
    """Decodes image files in parallel, each on one thread."""
    waiting = [texture for texture in dict.fromkeys(textures) if texture.is_waiting]
    if len(waiting) < 2:
        return
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_DECODERS), "voxlume-images")
    try:
        loads = [pool.submit(copy_context().run, texture.load) for texture in waiting]
        for done, load in enumerate(loads):
            report("Reading images", done / len(loads))
            load.result()
    finally:
        pool.shutdown(cancel_futures=True)


class TextureCache:
    """Mip pyramids by content, kept while some material uses them."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._pyramids: dict[bytes, _Pyramid] = {}

    def keep_only(self, digests: set[bytes]) -> None:
        self._pyramids = {key: value for key, value in self._pyramids.items() if key in digests}

    def pyramids(self, textures: Sequence[Texture]) -> list[np.ndarray]:
        """Returns the uint32 words of each texture's `MipPyramid`. New ones are made together."""
        new: dict[bytes, _Pyramid] = {}
        _load_together([texture for texture in textures if texture.digest not in self._pyramids])
        for texture in textures:
            if texture.digest not in self._pyramids and texture.digest not in new:
                new[texture.digest] = self._allocate(texture)
            if sum(pyramid.level_sizes[0] for pyramid in new.values()) > _TEXELS_AT_ONCE:
                self._fill(new)
        self._fill(new)
        return [self._pyramids[texture.digest].words for texture in textures]

    def _allocate(self, texture: Texture) -> _Pyramid:
        dtype = np.uint8 if texture.pixels.dtype == np.uint8 else np.float32
        pixels = as_array(f'Image "{texture.name}"', texture.pixels, (None, None, 4), dtype)
        height, width = pixels.shape[:2]
        level_count = min((max(width, height) - 1).bit_length() + 1, _MOST_LEVELS)
        sizes = [-(-width >> level) * -(-height >> level) for level in range(level_count)]
        starts = [0, *accumulate(sizes[1:-1], initial=0)]
        kind = "FLOATS" if dtype == np.float32 else "SRGB" if texture.is_srgb else "BYTES"
        first = self.device.upload(pixels.view(np.uint32))
        others = self.device.xp.empty((sum(sizes[1:]), pixels.itemsize), np.uint32)
        fields = {
            "first_level": first,
            "other_levels": others,
            "level_starts": starts + [0] * (_MOST_LEVELS - len(starts)),
            "width": width,
            "height": height,
            "level_count": level_count,
            "format": enum("TexelFormat")[f"TEXEL_{kind}"],
        }
        words = pack("MipPyramid", fields, self.device.address_of).view(np.uint32)
        return _Pyramid(words, (first, others), sizes)

    def _fill(self, new: dict[bytes, _Pyramid]) -> None:
        """Makes the smaller levels, and moves the pyramids into the cache."""
        level = 1
        while deep := [pyramid for pyramid in new.values() if level < len(pyramid.level_sizes)]:
            counts = (-(-pyramid.level_sizes[level] // _LANES) * _LANES for pyramid in deep)
            starts = list(accumulate(counts, initial=0))
            self.device.launch(
                "halve_images",
                starts[-1],
                images=self.device.upload([pyramid.words for pyramid in deep]),
                item_starts=self.device.upload(starts, np.int32),
                image_count=len(deep),
                level=level,
            )
            level += 1
        self._pyramids |= new
        new.clear()
