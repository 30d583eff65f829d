"""Image textures on the device."""

from typing import Any

import numpy as np

from ..description.expression import Texture
from ..devices.base import Array, Device
from ..validation import as_array

_WRAP_MODES = ("REPEAT", "EXTEND", "CLIP", "MIRROR")


class TextureCache:
    """Mip pyramids by content, kept while some material uses them."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._pyramids: dict[bytes, dict[str, Any]] = {}

    def keep_only(self, digests: set[bytes]) -> None:
        self._pyramids = {key: value for key, value in self._pyramids.items() if key in digests}

    def sample(
        self, texture: Texture, wrap: str, blend: bool, at: Array, *neighbours: Array
    ) -> Array:
        """(4, n) linear RGBA at (2, n) coordinates, averaged as far as two neighbours' reach."""
        if texture.digest not in self._pyramids:
            self._pyramids[texture.digest] = self._build_pyramid(texture)
        xp, count = self.device.xp, at.shape[1]
        across, along = (
            (xp.ascontiguousarray(rows) for rows in neighbours) if neighbours else (None, None)
        )
        results = xp.empty((4, count), np.float32)
        self.device.launch(
            "sample_texture",
            count,
            texels=self._pyramids[texture.digest],
            at=xp.ascontiguousarray(at),
            across=across,
            along=along,
            count=count,
            wrap=_WRAP_MODES.index(wrap),
            blend=blend,
            results=results,
        )
        return results

    def _build_pyramid(self, texture: Texture) -> dict[str, Any]:
        is_float = texture.pixels.dtype != np.uint8
        dtype = np.float32 if is_float else np.uint8
        pixels = as_array(f'Image "{texture.name}"', texture.pixels, (None, None, 4), dtype)
        height, width = pixels.shape[:2]
        level_count = (max(width, height) - 1).bit_length() + 1
        sizes = [-(-width >> level) * -(-height >> level) for level in range(level_count)]
        kind, unused = ("floats", "bytes") if is_float else ("bytes", "floats")
        texels = {
            "first_level": {kind: self.device.upload(pixels), unused: None},
            "other_levels": {kind: self.device.xp.empty((sum(sizes[1:]), 4), dtype), unused: None},
            "srgb": self.device.srgb if texture.is_srgb else None,
            "width": width,
            "height": height,
            "level_count": level_count,
        }
        for level in range(1, level_count):
            self.device.launch("halve_texture", sizes[level], texels=texels, level=level)
        return texels
