"""The 64-bit attribute of a voxel. kernels/voxels/voxels.h documents the layout."""

import numpy as np

from ..base.srgb import to_srgb_bytes

NORMAL_SHIFT = 24
CLEAR_SHIFT = 40
MATERIAL_SHIFT = 41
NO_NORMAL = 0xFFFF << NORMAL_SHIFT
LOOK = np.uint64(2**64 - 2**MATERIAL_SHIFT + 2**NORMAL_SHIFT - 1)
"""The bits of the colour and of the material record's index."""
MATERIAL_LIMIT = 1 << (64 - MATERIAL_SHIFT)
DAG_NORMAL_ERROR = 3.0
"""Degrees by which a DAG may turn a normal, so that a leaf needs only one."""
DEFAULT_COLOR = (231, 231, 231)
"""Blender's default of 0.8, in sRGB."""

_DARKEST = 8


def pack_colors(colors: np.ndarray) -> np.ndarray:
    """(..., 3) uint8 sRGB to (...) uint64."""
    return np.asarray(colors.astype(np.uint64) @ np.array([1, 1 << 8, 1 << 16], np.uint64))


DEFAULT_ATTRIBUTE = pack_colors(np.array(DEFAULT_COLOR, np.uint8)) | np.uint64(NO_NORMAL)


def unpack_colors(attributes: np.ndarray) -> np.ndarray:
    """(n,) uint64 to (n, 3) uint8 sRGB."""
    return attributes.view(np.uint8).reshape(-1, 8)[:, :3].copy()


def material_indices(attributes: np.ndarray) -> np.ndarray:
    return (attributes >> np.uint64(MATERIAL_SHIFT)).view(np.int64)


def shown_colors(attributes: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """(n, 3) uint8 sRGB for displays without emission: a black voxel takes its emitted colour."""
    colors, emissions = unpack_colors(attributes), materials["emission"]
    if emissions.any():
        indices = material_indices(attributes)
        is_unlit = (colors.max(axis=1, initial=0) < _DARKEST) & emissions.any(axis=1)[indices]
        brightest = np.maximum(emissions.max(axis=1, keepdims=True), 1)
        colors[is_unlit] = to_srgb_bytes(emissions / brightest)[indices[is_unlit]]
    return colors


def is_clear(materials: np.ndarray) -> np.ndarray:
    return np.asarray(
        (materials["alpha"] < 1) | (materials["transmission"] * (1 - materials["metallic"]) > 0)
    )
