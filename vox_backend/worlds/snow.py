"""Snow that has fallen straight down on a whole world. It depends on the depth alone."""

import numpy as np

from ..devices.cpu import host
from ..voxels.attributes import NO_NORMAL
from ..voxels.morton import morton_encode
from .nodes import (
    BURIED,
    CHILD_PLACES,
    EMPTY,
    NO_KEYS,
    THIN,
    corners_of,
    find,
    run_starts,
    stepped,
)
from .ram_cache import RAM_CACHE
from .source import BATCH, BrickSource

DEPTH_LIMIT = 8
"""In voxels: snow reaches no further than the next brick."""
_WHITE = 0xFAF4F0
_COLUMN_BITS = 0x36DB6DB6DB6DB6DB  # The bits of x and y in a key.
_NO_TOP = -(1 << 30)
_CHILD_ABOVE, _CHILD_BELOW = (
    morton_encode((CHILD_PLACES + np.array([0, 0, step], np.int64)) % 4) for step in (1, -1)
)


def snow_on_bricks(
    source: BrickSource, depth: float, keys: np.ndarray, colored: np.ndarray | None
) -> np.ndarray:
    cells = source.bricks(keys, colored)
    tiles, owners = np.unique(keys >> 6 & _COLUMN_BITS, return_inverse=True)
    x, y, _ = CHILD_PLACES[keys & 63].T
    tops, holds, drifts = (column[owners, y, x] for column in _tiles(source, tiles))
    depths = ((holds * np.float32(depth) + drifts) / 255).astype(np.int32)
    lowest = tops + 1 - corners_of(0, keys)[:, 2:]
    near = np.flatnonzero(((lowest < 8) & (lowest + depths > 0)).any(axis=1))
    above = np.arange(8, dtype=np.int32)[:, None] - lowest[near, None]
    is_snow = ((above >= 0) & (above < depths[near, None])).reshape(-1, cells.shape[1])
    cells[near] = np.where(is_snow, np.uint64(_WHITE | NO_NORMAL), cells[near])
    return cells


def snow_on_coarse_attributes(
    source: BrickSource, depth: float, level: int, keys: np.ndarray
) -> np.ndarray:
    """Whitens the nodes that have none above them, and makes room for snow over them."""
    stack = np.stack([stepped(keys, 2, -1), keys, stepped(keys, 2, 1)])
    needed, places = np.unique(stack, return_inverse=True)
    lower, middle, upper = source.coarse_attributes(level, needed)[places.reshape(stack.shape)]
    height = CHILD_PLACES[:, 2]
    above = np.where(height < 3, middle[:, _CHILD_ABOVE], upper[:, _CHILD_ABOVE])
    below = np.where(height > 0, middle[:, _CHILD_BELOW], lower[:, _CHILD_BELOW])
    is_top = (middle != EMPTY) & (above == EMPTY)
    channels = middle[is_top].view(np.uint8).reshape(-1, 8)
    white = np.array(list(_WHITE.to_bytes(3, "little")), np.int64)
    channels[:, :3] = channels[:, :3] + 0.9 * min(depth, 1) * (white - channels[:, :3])
    middle[is_top] = channels.view(np.uint64)[:, 0]
    middle[(middle == EMPTY) & (below != EMPTY) & (below & BURIED == 0)] = np.uint64(_WHITE) | THIN
    return middle


def _tiles(source: BrickSource, tiles: np.ndarray) -> list[np.ndarray]:
    """The snow data of tiles of 32 x 32 columns, as three (n, brick y, brick x, 64) arrays.

    They are the top cell and, in 255ths, the share of snow that holds there and the drift onto it.
    """
    known = [RAM_CACHE.get((source.digest, "snow", tile)) for tile in tiles.tolist()]
    if missing := [index for index, cached in enumerate(known) if cached is None]:
        tops = _find_tops(source, tiles[missing])
        for index, *made in zip(missing, tops, _holds(tops), _drifts(tiles[missing]), strict=True):
            known[index] = [column.copy() for column in made]
            RAM_CACHE.put((source.digest, "snow", int(tiles[index])), known[index], 6 * 1024)
    return [np.array(column) for column in zip(*known, strict=True)]


def _holds(tops: np.ndarray) -> np.ndarray:
    """The share of snow that holds: none on steep ground, all on a rim, which has a level side."""
    heights = tops.reshape(-1, 4, 4, 8, 8).transpose(0, 1, 3, 2, 4).reshape(-1, 32, 32)
    padded = np.pad(heights.astype(np.float32), ((0, 0), (2, 2), (2, 2)), "reflect")
    along_y = np.minimum(*(abs(padded[:, at : at + 32, 2:-2] - heights) for at in (0, 4)))
    along_x = np.minimum(*(abs(padded[:, 2:-2, at : at + 32] - heights) for at in (0, 4)))
    holds = np.clip(2.2 - 0.75 * np.hypot(along_x, along_y), 0, 1) * 255
    return (
        holds.astype(np.uint8).reshape(-1, 4, 8, 4, 8).transpose(0, 1, 3, 2, 4).reshape(tops.shape)
    )


def _find_tops(source: BrickSource, tiles: np.ndarray) -> np.ndarray:
    def is_in_a_tile(level: int, keys: np.ndarray, _: np.ndarray) -> np.ndarray:
        shift = 6 * max(level - 1, 0)
        return find(np.unique(tiles >> shift), keys >> 6 * (not level) & _COLUMN_BITS)[0]

    bricks = np.concatenate([NO_KEYS, *(keys for keys, _ in source.scan(0, is_in_a_tile))])
    bricks = bricks[np.lexsort((-bricks, bricks & _COLUMN_BITS))]
    x, y, _ = CHILD_PLACES[bricks & 63].T
    columns = (np.searchsorted(tiles, bricks >> 6 & _COLUMN_BITS) * 4 + y) * 4 + x
    tops = np.full((16 * len(tiles), 64), _NO_TOP, np.int32)
    while len(bricks):  # Each round looks one brick deeper into the columns that are still open.
        highest = run_starts(columns)
        highest = highest[np.argsort(bricks[highest])]
        brick_tops = []
        for keys in np.array_split(bricks[highest], -(-len(highest) // BATCH)):
            cells = source.bricks(keys, np.zeros(len(keys), bool))
            layers = (cells != EMPTY).reshape(-1, 8, 64) * np.arange(1, 9, dtype=np.int8)[:, None]
            heights = layers.max(axis=1)
            brick_tops.append(np.where(heights, corners_of(0, keys)[:, 2:] + heights - 1, _NO_TOP))
        tops[columns[highest]] = np.maximum(tops[columns[highest]], np.concatenate(brick_tops))
        is_open = (tops == _NO_TOP).any(axis=1)[columns]
        is_open[highest] = False
        bricks, columns = bricks[is_open], columns[is_open]
    return tops.reshape(-1, 4, 4, 64)


def _drifts(tiles: np.ndarray) -> np.ndarray:
    """Smooth noise: snow settles in patches, and deepens unevenly."""
    cells = (
        np.indices((32, 32), np.int64)
        .reshape(2, 4, 8, 4, 8)
        .transpose(0, 1, 3, 2, 4)
        .reshape(2, -1)[::-1]
    )
    places = ((corners_of(1, tiles).T[:2, :, None] + cells[:, None]) / 23).astype(
        np.float32, order="C"
    )
    noise = np.empty(len(tiles) * 1024, np.float32)
    host().launch("snow_drifts", len(noise), x=places[0], y=places[1], depths=noise)
    return np.clip(128 + 640 * (noise - 0.5), 0, 254).astype(np.uint8).reshape(-1, 4, 4, 64)
