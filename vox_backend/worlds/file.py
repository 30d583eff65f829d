"""Reads and writes .vxlm worlds. docs/world-format.md is the specification."""

import hashlib
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import lz4.block
import numpy as np

from ..base.errors import VoxlumeError
from ..base.files import free_bytes, reading, replacing
from ..base.geometry import enclosing_box
from ..base.progress import report
from ..base.units import format_bytes
from ..voxels.attributes import MATERIAL_SHIFT
from ..voxels.grid import CELL_LIMIT, Grid
from .census import sample_bricks
from .chunk import CHUNK_BRICKS, PALETTE_SIZE, Chunk, chunks_of_bricks, few_colors
from .materials import plain_materials
from .nodes import BRICK_CELLS, CHUNK_LEVEL, corners_of, overlap, width_of
from .notes import SIZE_LIMIT, Notes
from .ram_cache import RAM_CACHE
from .restyled import without_blocks
from .source import BrickSource
from .stored import StoredSource, all_chunks

SUFFIX = ".vxlm"
VERSION = 1
CHUNK_LIMIT = 1 << 22
MATERIAL_LIMIT = 1 << 20
_MAGIC = b"VXLM\r\n\x1a\n"  # As in PNG, these bytes reveal a file converted as text.
_PALETTE_ART, _HAS_NOTES = 1, 2
_FURTHEST = 1e18
_LZ4_MOST_RATIO = 256
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version", "<u4"),
        ("flags", "<u4"),
        ("voxel_size", "<f8"),
        ("origin", "<f8", 3),
        ("bounds", "<i4", (2, 3)),
        ("material_count", "<u4"),
        ("chunk_count", "<u4"),
        ("tables_offset", "<u8"),
        ("tables_crc", "<u4"),
        ("crc", "<u4"),
    ]
)
# Stored files depend on this layout, so it must not follow the renderer's own materials.
MATERIAL = np.dtype(
    [
        ("emission", "<f4", 3),
        ("roughness", "<f4"),
        ("metallic", "<f4"),
        ("transmission", "<f4"),
        ("alpha", "<f4"),
        ("ior", "<f4"),
        ("specular", "<f4"),
        ("edge_whiten", "<f4"),
    ]
)
_MATERIAL_RANGES = dict.fromkeys(MATERIAL.names or (), (0.0, 1.0)) | {
    "emission": (0, 1e20),
    "ior": (1.00001, 100),
}
ENTRY = np.dtype(
    [
        ("key", "<i8"),
        ("offset", "<u8"),
        ("coarse_attribute", "<u8"),
        ("shared", "<u8"),
        ("varying", "<u4"),
        ("brick_count", "<u4"),
        ("voxel_count", "<u4"),
        ("sizes", "<u4", 2),
        ("crcs", "<u4", 2),
        ("reserved", "<u4"),
    ]
)


def save_world(path: Path, source: BrickSource, grid: Grid | None = None) -> None:
    """Writes a world to a .vxlm file, with its cells on `grid` if that is given.

    The file is replaced only once the new one is whole, so `source` may read from it.
    """
    source = without_blocks(source)
    size, room = estimate_file_size(source), free_bytes(path)
    if room is not None and size > room:
        raise VoxlumeError(
            f"{path} was not saved: it needs about {format_bytes(size)}, and the disk has "
            f"{format_bytes(room)} free"
        )
    with replacing(path) as file:
        _write(file, source, grid or source.grid, size)


def pack_world(source: BrickSource) -> bytes:
    _write(file := io.BytesIO(), source, source.grid, None)
    return file.getvalue()


def estimate_file_size(source: BrickSource) -> int:
    """Estimates the size of a world's file in bytes, from a sample of its bricks."""
    keys, _, weight = sample_bricks(source)
    parts = (part for chunk in chunks_of_bricks(source, keys) for part in _compressed(chunk))
    return HEADER.itemsize + round(weight * sum(map(len, parts)))


def _compressed(chunk: Chunk) -> list[bytes]:
    places = (chunk.keys % CHUNK_BRICKS).astype("<u2")
    return [
        lz4.block.compress(first.tobytes() + second.tobytes(), store_size=False)
        for first, second in ((places, chunk.coarse_attributes), (chunk.masks, chunk.planes))
    ]


def _write(file: BinaryIO, source: BrickSource, grid: Grid, expected_size: int | None) -> None:
    if len(source.materials) > MATERIAL_LIMIT:
        raise VoxlumeError(f"A world holds at most {MATERIAL_LIMIT:,} distinct materials")
    if max(map(abs, grid.origin)) > _FURTHEST:
        raise VoxlumeError(f"A world's origin must lie within {_FURTHEST:g} of zero")
    notes = source.notes_to_save().encode()
    file.write(bytes(HEADER.itemsize) + notes)
    entries, boxes, colors = [], [], set[int]()
    stage = f"Writing about {format_bytes(expected_size)}" if expected_size else "Packing voxels"
    for chunk in all_chunks(source):
        report(stage, min(file.tell() / expected_size, 1) if expected_size else 0)
        parts = _compressed(chunk)
        counts = chunk.varying, len(chunk.keys), chunk.voxel_count
        sums = [len(part) for part in parts], [zlib.crc32(part) for part in parts]
        entries.append(
            (chunk.key, file.tell(), chunk.coarse_attribute, chunk.shared, *counts, *sums, 0)
        )
        file.writelines(parts)
        boxes.append(chunk.leaves(source.grid).bounds())
        if len(colors) <= PALETTE_SIZE:
            colors |= few_colors(chunk.attributes())
    if len(entries) > CHUNK_LIMIT:
        raise VoxlumeError(f"A world file holds at most {CHUNK_LIMIT:,} chunks")

    materials = np.zeros(len(source.materials), MATERIAL)
    for name in _MATERIAL_RANGES:
        materials[name] = source.materials[name]
    tables = materials.tobytes() + np.array(entries, ENTRY).tobytes()
    bounds = enclosing_box(np.array(boxes)) if boxes else np.zeros((2, 3))
    identity = (
        _MAGIC,
        VERSION,
        _PALETTE_ART * (len(colors) <= PALETTE_SIZE) | _HAS_NOTES * bool(notes),
    )
    place = grid.voxel_size, grid.origin, bounds
    contents = len(materials), len(entries), file.tell(), zlib.crc32(tables)
    header = np.array([(*identity, *place, *contents, 0)], HEADER)
    header["crc"] = zlib.crc32(header.tobytes()[:-4])
    file.write(tables)
    file.seek(0)
    file.write(header.tobytes())


class WorldFile(StoredSource):
    """Reads the header and the tables at once, and each chunk when it is first needed.

    Every size is checked before it is allocated, and every part before a kernel reads it.
    """

    def __init__(self, location: Path | bytes, name: str = "") -> None:
        self._location = location
        self.name = name or str(location if isinstance(location, Path) else "")
        with self._open() as file:
            header = self._read_header(file)
            notes = self._read_notes(file) if header["flags"] & _HAS_NOTES else b""
            file.seek(int(header["tables_offset"]))
            tables = file.read()
        self._check(zlib.crc32(tables) == header["tables_crc"], "its index is damaged")
        materials = np.frombuffer(tables, MATERIAL, int(header["material_count"]))
        self._entries = np.frombuffer(tables, ENTRY, offset=materials.nbytes)
        content = header.tobytes() + notes + tables
        self.identity = self.digest = hashlib.sha256(content).digest()[:16]
        try:
            self.notes = Notes.decode(notes)
        except VoxlumeError as error:
            self._check(False, str(error))
        self.materials = self._checked_materials(materials)
        self._check_material_indices(self.notes.palettes)
        self.bounds = header["bounds"].astype(np.int64) if len(self._entries) else None
        self.is_palette_art = bool(header["flags"] & _PALETTE_ART)
        self.chunk_keys = self._entries["key"].copy()
        self.chunk_coarse_attributes = self._entries["coarse_attribute"].copy()
        self.brick_count = int(self._entries["brick_count"].sum(dtype=np.int64))
        self.voxel_count = int(self._entries["voxel_count"].sum(dtype=np.int64))
        self._check_entries(int(header["tables_offset"]))
        size, origin = float(header["voxel_size"]), tuple(header["origin"].tolist())
        self._check(1e-12 <= size <= 1e12, f"its voxel size is {size}")
        self._check(np.abs(origin) <= _FURTHEST, f"its origin is {origin}")
        self.grid = Grid(size, origin)

    @contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        """Opens the file anew for each read, since Windows cannot replace an open file."""
        location = self._location
        with reading(location) if isinstance(location, Path) else io.BytesIO(location) as file:
            yield file

    def _check(self, condition: Any, problem: str) -> None:
        if not np.all(condition):
            raise VoxlumeError(f"{self.name} cannot be read: {problem}")

    def _read_header(self, file: BinaryIO) -> Any:
        data, size = file.read(HEADER.itemsize), file.seek(0, io.SEEK_END)
        self._check(data[:8] == _MAGIC, "it is not a Voxlume world")
        version = int.from_bytes(data[8:12], "little")
        self._check(
            version <= VERSION, f"it has format version {version}, which needs a newer Voxlume"
        )
        self._check(len(data) == HEADER.itemsize, "it is cut short")
        header = np.frombuffer(data, HEADER)[0]
        self._check(zlib.crc32(data[:-4]) == header["crc"] and version, "its header is damaged")
        materials, chunks = int(header["material_count"]), int(header["chunk_count"])
        self._check(
            0 < materials <= MATERIAL_LIMIT and chunks <= CHUNK_LIMIT,
            f"it claims {materials:,} materials and {chunks:,} chunks",
        )
        end = int(header["tables_offset"]) + materials * MATERIAL.itemsize + chunks * ENTRY.itemsize
        self._check(size >= end, "it is cut short")
        self._check(size == end, "it is longer than its header says")
        return header

    def _read_notes(self, file: BinaryIO) -> bytes:
        file.seek(HEADER.itemsize)
        size, crc = (int.from_bytes(file.read(4), "little") for _ in range(2))
        body = file.read(min(size, SIZE_LIMIT))
        self._check(len(body) == size and zlib.crc32(body) == crc, "its notes are damaged")
        return body

    def _checked_materials(self, stored: np.ndarray) -> np.ndarray:
        records = np.repeat(plain_materials(), len(stored))
        for name, (low, high) in _MATERIAL_RANGES.items():
            is_in_range = (stored[name] >= np.float32(low)) & (stored[name] <= np.float32(high))
            self._check(is_in_range, f"a material's {name} is out of range")
            records[name] = stored[name]
        return records

    def _check_entries(self, data_end: int) -> None:
        entries: Any = self._entries
        keys, bounds = self.chunk_keys, self.bounds
        if bounds is None:
            return
        bricks, voxels = (entries[name].astype(np.int64) for name in ("brick_count", "voxel_count"))
        ends = np.minimum(entries["offset"], data_end).astype(np.int64)
        ends += entries["sizes"].sum(axis=1, dtype=np.int64)
        is_sound = (keys >= 0) & (keys < 1 << 45) & (np.diff(keys, prepend=-1) > 0)
        is_sound &= (bricks > 0) & (bricks <= CHUNK_BRICKS) & (entries["varying"] < 256)
        is_sound &= (voxels >= bricks) & (voxels <= BRICK_CELLS * bricks)
        # Chunks do not overlap, so a small file cannot stand for endless work.
        is_sound &= (entries["offset"] >= np.hstack([0, ends[:-1]]).astype(np.uint64)) & (
            ends <= data_end
        )
        is_sound &= 64 * bricks <= _LZ4_MOST_RATIO * entries["sizes"][:, 1].astype(np.int64)
        self._check(is_sound, "its index is not consistent")
        corners, width = corners_of(CHUNK_LEVEL, keys), width_of(CHUNK_LEVEL)
        self._check(
            (np.abs(bounds) <= CELL_LIMIT + width).all()
            and (bounds[0] < bounds[1]).all()
            and overlap(CHUNK_LEVEL, keys, bounds).all()
            and (bounds[0] >= corners.min(axis=0)).all()
            and (bounds[1] <= corners.max(axis=0) + width).all(),
            "its bounds do not fit its chunks",
        )
        self._check_material_indices(self.chunk_coarse_attributes)

    def _check_material_indices(self, attributes: np.ndarray) -> None:
        highest_index = attributes.max(initial=np.uint64(0)) >> np.uint64(MATERIAL_SHIFT)
        self._check(
            highest_index < len(self.materials), "a voxel has a material that it does not list"
        )

    def _read_part(self, index: int, part: int, size: int) -> bytes:
        entry = self._entries[index]
        problem = f"chunk {index + 1} is damaged, or the file has changed since it was opened"
        self._check(entry["sizes"][part] <= size + size // 200 + 16, problem)
        with self._open() as file:
            file.seek(int(entry["offset"]) + part * int(entry["sizes"][0]))
            packed = file.read(int(entry["sizes"][part]))
        self._check(zlib.crc32(packed) == entry["crcs"][part], problem)
        try:
            data = bytes(lz4.block.decompress(packed, uncompressed_size=size))
        except lz4.block.LZ4BlockError:
            data = b""
        self._check(len(data) == size, problem)
        return data

    def brick_coarse_attributes(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        bricks: tuple[np.ndarray, np.ndarray] | None = RAM_CACHE.get((self.digest, index, 0))
        if bricks is None:
            count = int(self._entries[index]["brick_count"])
            data = self._read_part(index, 0, 10 * count)
            places = np.frombuffer(data, "<u2", count).astype(np.int64)
            coarse_attributes = np.frombuffer(data, "<u8", offset=2 * count).copy()
            is_ordered = np.diff(places, append=CHUNK_BRICKS) > 0
            self._check(is_ordered, f"the bricks of chunk {index + 1} are out of order")
            self._check_material_indices(coarse_attributes)
            bricks = self.chunk_keys[index] * CHUNK_BRICKS + places, coarse_attributes
            RAM_CACHE.put((self.digest, index, 0), bricks, 16 * count)
        return bricks

    def chunk(self, index: int) -> Chunk:
        chunk: Chunk | None = RAM_CACHE.get((self.digest, index, 1))
        if chunk is None:
            entry = self._entries[index]
            keys, coarse_attributes = self.brick_coarse_attributes(index)
            varying, count = int(entry["varying"]), int(entry["voxel_count"])
            data = self._read_part(index, 1, 64 * len(keys) + varying.bit_count() * count)
            masks = np.frombuffer(data, "<u8", 8 * len(keys)).reshape(-1, 8)
            rest = np.frombuffer(data, np.uint8, offset=masks.nbytes)
            planes = rest.reshape(varying.bit_count(), count)
            shared = int(entry["shared"]) & sum(255 << 8 * b for b in range(8) if ~varying >> b & 1)
            chunk = Chunk(keys, coarse_attributes, masks, varying, shared, planes)
            self._check(
                chunk.starts[-1] == count and np.diff(chunk.starts).all(),
                f"chunk {index + 1} has other voxels than its index says",
            )
            has_one_material = varying < 1 << MATERIAL_SHIFT // 8
            self._check_material_indices(
                np.array([shared], np.uint64) if has_one_material else chunk.attributes()
            )
            RAM_CACHE.put((self.digest, index, 1), chunk, chunk.nbytes)
        return chunk
