"""Writes frames of voxels as one MagicaVoxel file, with one palette."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import replacing
from ..base.geometry import enclosing_box
from ..base.progress import report, warn
from ..worlds.nodes import run_starts
from .asset import VoxelAsset
from .vox_chunks import MAGIC, chunk
from .vox_palette import choose_palette

MODEL_SIDE = 256
_WORLD_REACH = 1000  # MagicaVoxel shows nothing further from the origin.
_CORNER_MARK = 1 << 30


def pack_corner(corner: np.ndarray) -> bytes | None:
    """Packs a lone model's place for the unused last colour, or returns None if it is too far.

    A lone model is written without a scene graph, which the simplest readers refuse.
    The place takes ten bits an axis, under an alpha of 64 to 127.
    """
    if np.abs(corner).max() >= 512:
        return None
    return struct.pack("<I", _CORNER_MARK | int((corner + 512) @ (1, 1 << 10, 1 << 20)))


def unpack_corner(record: bytes) -> np.ndarray | None:
    bits = int.from_bytes(record, "little")
    return (bits >> np.array([0, 10, 20], np.int64) & 1023) - 512 if bits >> 30 == 1 else None


def write_vox(path: Path, frames: Sequence[VoxelAsset]) -> None:
    boxes = [frame.leaves.bounds() for frame in frames if frame.leaves.count]
    low, high = (
        enclosing_box(np.array(boxes)).astype(np.int64)
        if boxes
        else np.array([[0] * 3, [1] * 3], np.int64)
    )
    colors, dictionaries, indices = choose_palette(path.name, frames)
    tiles = _tiles(frames, indices, low)
    shift = np.where((low < -_WORLD_REACH) | (high > _WORLD_REACH), -((low + high) // 2), 0)
    if (high - low).max() > 2 * _WORLD_REACH:
        warn(
            f"{path.name} is {(high - low).max():,} voxels long, and MagicaVoxel's world holds "
            f"{2 * _WORLD_REACH:,}"
        )

    models: dict[bytes, int] = {}
    nodes = [chunk(b"nTRN", 0, {}, 1, -1, -1, 1, {})]
    nodes.append(chunk(b"nGRP", 1, {}, len(tiles), *range(2, 2 + 2 * len(tiles), 2)))
    for number, (tile, by_frame) in enumerate(tiles.items(), start=1):
        corner = low + np.array(tile, np.int64) * MODEL_SIDE
        size, keys = np.minimum(high - corner, MODEL_SIDE), []
        for frame in range(len(frames)):
            records = by_frame.get(frame, b"")
            model = chunk(b"SIZE", *size.tolist()) + chunk(b"XYZI", len(records) // 4, records)
            keys.append(
                (models.setdefault(model, len(models)), {"_f": str(frame)} if frames[1:] else {})
            )
        if frames[1:] and 0 not in by_frame and by_frame:
            # Many readers drop a shape whose first model is empty. The second key replaces this.
            lone = chunk(b"SIZE", *size.tolist()) + chunk(b"XYZI", 1, by_frame[min(by_frame)][:4])
            keys.insert(0, (models.setdefault(lone, len(models)), {"_f": "0"}))
        place = {"_t": " ".join(map(str, corner + shift + size // 2))}
        nodes.append(chunk(b"nTRN", 2 * number, {}, 2 * number + 1, -1, 0, 1, place))
        nodes.append(
            chunk(b"nSHP", 2 * number + 1, {}, len(keys), *(f for key in keys for f in key))
        )
    nodes.append(chunk(b"LAYR", 0, {}, -1))

    materials = [
        chunk(b"MATL", index, entries) for index, entries in enumerate(dictionaries, 1) if entries
    ]
    last = pack_corner(low) if len(tiles) == len(frames) == 1 else None
    rgba = np.column_stack([colors, np.full(len(colors), 255, np.uint8)])
    palette = chunk(b"RGBA", rgba.tobytes(), last or bytes(4))
    parts = [*models, *([] if last else nodes), palette, *materials]
    if sum(map(len, parts)) >= 2**31:
        raise VoxlumeError(f"{path} was not saved: the format ends at 2 GB")
    with replacing(path) as file:
        file.write(MAGIC + struct.pack("<i", 200 if frames[1:] else 150))
        file.write(chunk(b"MAIN", children=b"".join(parts)))


def _tiles(
    frames: Sequence[VoxelAsset], indices: list[np.ndarray], low: np.ndarray
) -> dict[tuple[int, ...], dict[int, bytes]]:
    """The records of each model, by its place and its frame. There is at least one place."""
    tiles: dict[tuple[int, ...], dict[int, bytes]] = {}
    for number, (frame, colors) in enumerate(zip(frames, indices, strict=True)):
        report("Writing models", number / len(frames))
        places, within = np.divmod(frame.cells - low, MODEL_SIDE)
        keys = places @ (1, 1 << 20, 1 << 40)
        order = np.argsort(keys, kind="stable")
        records = np.column_stack([within.astype(np.uint8), colors])[order]
        starts = run_starts(keys[order])
        for place, part in zip(
            places[order[starts]].tolist(), np.split(records, starts[1:]), strict=False
        ):
            tiles.setdefault(tuple(place), {})[number] = part.tobytes()
    return tiles or {(0, 0, 0): {}}
