"""The colours of merged faces as one image, with a texel for each voxel."""

from dataclasses import dataclass

import numpy as np

from ..base.errors import VoxlumeError
from ..base.progress import report
from ..voxels.attributes import material_indices
from ..voxels.faces import Quads
from ..voxels.grid import cell_keys
from ..voxels.runs import expand_runs
from ..worlds.nodes import COLOR
from .asset import VoxelAsset

SIDE_LIMIT = 8192
_BORDER = 1  # At least so many texels repeat a tile's rim, so that no filter reads a neighbour.
_BLOCKS = 8, 4, 2, 1
"""The sides of the blocks that tiles fill whole, so that the first mipmaps do not mix tiles."""
_ROOMY_AREA = 4096**2 // 2
_RING = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], np.int64)


@dataclass(frozen=True, eq=False)
class Atlas:
    pixels: np.ndarray
    """(height, width, 3) sRGB bytes, the bottom row first. Both sides are powers of two."""
    emission_pixels: np.ndarray
    """The emission colours, laid out as `pixels`."""
    uvs: np.ndarray
    """(quads, 4, 2)."""
    colors: np.ndarray
    """(quads,) uint64: one packed colour of each quad."""


def texture_atlas(quads: Quads, asset: VoxelAsset, emissions: np.ndarray) -> Atlas:
    """Paints the quads' atlas. `emissions` has packed sRGB for each material.

    Quads of one colour share a single texel.
    """
    report("Painting the texture", 0)
    sizes, looks = _face_attributes(quads, asset)
    colors = looks & COLOR | emissions[material_indices(looks)] << np.uint64(32)
    starts = np.cumsum(sizes.prod(axis=1)) - sizes.prod(axis=1)
    is_even = np.minimum.reduceat(colors, starts) == np.maximum.reduceat(colors, starts)
    names = np.where(is_even, -1 - colors[starts].astype(np.int64), starts)
    _, examples, tiles = np.unique(names, return_index=True, return_inverse=True)
    inner = np.where(is_even[examples, None], 1, sizes[examples])
    for block in _BLOCKS:
        outer = -(-(inner + 2 * _BORDER) // block) * block
        if outer.prod(axis=1).sum() <= _ROOMY_AREA:
            break
    corners, (width, height) = packed_rectangles(outer)

    tile, places = _texels(outer)
    u, v = np.clip(places - _BORDER, 0, inner[tile] - 1).T
    x, y = (corners[tile] + places).T
    texels = np.full((height, width), colors[0], np.uint64)
    texels[y, x] = colors[starts[examples][tile] + v * inner[tile, 0] + u]
    pixels = texels.view(np.uint8).reshape(height, width, 8)
    uvs = (corners[tiles] + _BORDER)[:, None] + _RING * inner[tiles, None]
    uvs = uvs / np.array([width, height], float)
    return Atlas(pixels[..., :3], pixels[..., 4:7], uvs, colors[starts] & COLOR)


def _texels(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all texels of (n, 2) rectangles, row by row: the rectangle, and the place in it."""
    owners, numbers = expand_runs(sizes.prod(axis=1))
    return owners, np.column_stack(np.divmod(numbers, sizes[owners, 0])[::-1])


def _face_attributes(quads: Quads, asset: VoxelAsset) -> tuple[np.ndarray, np.ndarray]:
    """(quads, 2) sides in voxels, and the attribute behind each of their texels."""
    grid, low = asset.leaves.grid, asset.cells.min(axis=0).astype(np.int64)
    points = np.rint((quads.vertices - np.array(grid.origin, float)) / grid.voxel_size)
    rings = points.astype(np.int64)[quads.corners] - low
    edges = rings[:, [1, 3]] - rings[:, :1]
    sizes, steps = np.abs(edges).sum(axis=2), np.sign(edges)
    inward = np.cross(steps[:, 1], steps[:, 0])
    firsts = rings[:, 0] + np.minimum(steps.sum(axis=1) + inward, 0)
    quad, places = _texels(sizes)
    cells = firsts[quad] + steps[quad, 0] * places[:, :1] + steps[quad, 1] * places[:, 1:]
    keys = cell_keys(asset.cells - low)
    order = np.argsort(keys)
    return sizes, asset.attributes[order[np.searchsorted(keys[order], cell_keys(cells))]]


def packed_rectangles(sizes: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The corner of each rectangle on shelves, the tallest first, and the sides of the image."""
    area = float(sizes.prod(axis=1).sum())
    width = _power_of_two(max(int(sizes[:, 0].max()), int(area**0.5)))
    order, corners = np.argsort(-sizes[:, 1], kind="stable"), np.empty_like(sizes)
    ends, first, height = np.hstack([0, np.cumsum(sizes[order, 0])]), 0, 0
    while first < len(order):
        stop = int(np.searchsorted(ends, ends[first] + width, "right")) - 1
        corners[order[first:stop], 0] = ends[first:stop] - ends[first]
        corners[order[first:stop], 1] = height
        first, height = stop, height + int(sizes[order[first], 1])
    if max(width, height) > SIDE_LIMIT:
        raise VoxlumeError(
            f"The texture would be {width:,} by {height:,} pixels, and the limit is "
            f"{SIDE_LIMIT:,} a side. Use larger voxels, or a colour attribute"
        )
    return corners, [width, _power_of_two(height)]


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
