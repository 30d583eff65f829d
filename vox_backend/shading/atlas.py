"""Lays out a mesh's faces in an image, each in a square of its own with about a texel a voxel."""

import numpy as np

from ..base.errors import VoxlumeError

_LARGEST_IMAGE = 4096
_SMALLEST_SQUARE = 4
_BORDER = 1


def pack_faces(name: str, corners: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns (corners, 2) float32 UVs, and the image's side.

    `corners` is (n, 3) in voxels, face after face, and `starts` has the first corner of each face.
    """
    if len(starts) > (limit := (_LARGEST_IMAGE // _SMALLEST_SQUARE) ** 2):
        raise VoxlumeError(f'"{name}" has {len(starts):,} faces, and a bake holds {limit:,}')
    faces = np.repeat(
        np.arange(len(starts), dtype=np.int64), np.diff(starts, append=np.int64(len(corners)))
    )
    flat = _flatten(np.nan_to_num(corners, posinf=0, neginf=0), starts, faces)
    low = np.minimum.reduceat(flat, starts)
    extent = np.maximum(np.maximum.reduceat(flat, starts) - low, 1e-12)
    sides = 2 ** np.ceil(
        np.log2(np.clip(extent.max(axis=1) + 2 * _BORDER, _SMALLEST_SQUARE, 2**20))
    )
    while (sides**2).sum() > _LARGEST_IMAGE**2:
        sides = np.maximum(sides / 2, _SMALLEST_SQUARE)

    # Squares of falling size fill the Z-order curve without a gap.
    order = np.argsort(-sides, kind="stable")
    codes = np.empty(len(sides), np.int64)
    codes[order] = np.cumsum(sides[order] ** 2) - sides[order] ** 2
    # The curve fills blocks as large as the largest square, and those lie in rows.
    block = int(sides.max())
    across = int(np.ceil(np.sqrt((sides**2).sum()) / block))
    numbers, codes = np.divmod(codes, block**2)
    origins = np.column_stack(np.divmod(numbers, across)[::-1]) * block + sum(
        (codes[:, None] >> (2 * bit + np.arange(2, dtype=np.int64)) & 1) << bit for bit in range(12)
    )
    image_side = across * block
    within = (flat - low[faces]) / extent[faces] * (sides[faces, None] - 2 * _BORDER) + _BORDER
    return ((np.asarray(origins)[faces] + within) / image_side).astype(np.float32), image_side


def _flatten(corners: np.ndarray, starts: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 2): each face seen from the front, with its first edge along x."""
    offsets = corners - corners[starts][faces]
    normals = np.add.reduceat(np.cross(offsets, np.roll(offsets, -1, axis=0)), starts)
    along = offsets[starts + 1]
    axes = np.stack([along, np.cross(normals, along)], axis=1)
    axes /= np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-30)
    return np.asarray(np.einsum("nij,nj->ni", axes[faces], offsets))
