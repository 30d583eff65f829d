"""Region files, which hold the packed chunks of 512 x 512 blocks each. They are only ever read."""

import io
import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import lz4.block
import numpy as np

from ...base.errors import VoxlumeError
from ...base.files import reading
from .nbt import CUT_OFF, TooLargeError, UnreadableError, check_size, inflated, require

CHUNK_LIMIT, BATCH_LIMIT = 1 << 24, 1 << 27
"""The most bytes that a chunk may unpack to, and that 8 x 8 chunks may."""
NAME = re.compile(r"r\.(-?\d{1,6})\.(-?\d{1,6})", re.IGNORECASE)
_MOST_OVERSIZED = 8  # Each costs the time to unpack it, so a file with more is read no further.
_SECTOR = 4096
_GZIP, _ZLIB, _PLAIN, _LZ4, _IS_OUTSIDE = 1, 2, 3, 4, 128
_LZ4_HEADER = struct.Struct("<8sBIII")
_LZ4_PLAIN = 0x10
Place = tuple[int, int]


class Regions:
    """Region files by their x and z. Each read opens one anew, as the game may be writing it."""

    def __init__(self, paths: Mapping[Place, Path], data: bytes | None = None) -> None:
        """`data` is the content of the only file, if that is not to be read from the disk."""
        self.paths, self._data = paths, data
        self._oversized = defaultdict[Place, dict[Place, str]](dict)

    @contextmanager
    def _open(self, region: Place) -> Iterator[BinaryIO]:
        with reading(self.paths[region]) if self._data is None else io.BytesIO(self._data) as file:
            yield file

    def chunks_in(self, region: Place) -> np.ndarray:
        """The (n, 2) x and z of the chunks that a file lists. The game leaves some files empty."""
        with self._open(region) as file:
            header = file.read(2 * _SECTOR)
        require(len(header) in (0, 2 * _SECTOR), CUT_OFF)
        z, x = np.divmod(np.flatnonzero(np.frombuffer(header[:_SECTOR], ">u4")), 32)
        return np.column_stack([x, z]) + 32 * np.array(region, np.int64)

    def read(self, chunks: list[Place]) -> tuple[dict[Place, bytes | bytearray], dict[Place, str]]:
        """The NBT of some chunks of one region, and for each that cannot be read, the cause."""
        documents, faults = dict[Place, bytes | bytearray](), dict[Place, str]()
        region = chunks[0][0] >> 5, chunks[0][1] >> 5
        # The game may have moved a chunk while it was read, so a fault has a second chance.
        for _ in range(2):
            room = BATCH_LIMIT - sum(map(len, documents.values()))
            try:
                with self._open(region) as file:
                    found, faults = self._read_once(file, region, chunks, room)
                documents |= found
            except VoxlumeError as error:
                faults = dict.fromkeys(chunks, str(error))
            if not (chunks := [*faults]):
                break
        return documents, faults

    def _read_once(
        self, file: BinaryIO, region: Place, chunks: list[Place], room: int
    ) -> tuple[dict[Place, bytes | bytearray], dict[Place, str]]:
        """As `read`, with `room` bytes for all documents."""
        documents, faults, oversized = {}, {}, self._oversized[region]
        for chunk in chunks:
            try:
                require(chunk not in oversized, oversized.get(chunk, ""))
                is_allowed = room > 0 and len(oversized) < _MOST_OVERSIZED
                require(is_allowed, "it and its neighbours unpack to too much")
                room -= len(document := self._chunk(file, region, chunk))
                check_size(BATCH_LIMIT - room, BATCH_LIMIT)
                documents[chunk] = document
            except VoxlumeError as error:
                faults[chunk] = str(error)
                if isinstance(error, TooLargeError):
                    oversized[chunk] = str(error)
        return documents, faults

    def _chunk(self, file: BinaryIO, region: Place, chunk: Place) -> bytes | bytearray:
        file.seek(4 * (chunk[0] % 32 + chunk[1] % 32 * 32))
        require((sector := int.from_bytes(file.read(3), "big")) > 1, "it has no place in the file")
        file.seek(sector * _SECTOR)
        require(len(header := file.read(5)) == 5, "the file is cut off before it")
        size, method = struct.unpack(">IB", header)
        require(0 < size <= 256 * _SECTOR, "its length is damaged")
        data = file.read(size - 1)
        if method & _IS_OUTSIDE:
            with reading(self.paths[region].with_name("c.{}.{}.mcc".format(*chunk))) as outside:
                check_size(len(data := outside.read(CHUNK_LIMIT + 1)), CHUNK_LIMIT)
        if (method := method & ~_IS_OUTSIDE) in (_GZIP, _ZLIB):
            return inflated(data, CHUNK_LIMIT)
        require(method in (_PLAIN, _LZ4), f"its compression is of the unknown kind {method}")
        return data if method == _PLAIN else _lz4_blocks(data)


def _lz4_blocks(data: bytes) -> bytearray:
    """Unpacks the stream of lz4-java, which is blocks with headers of its own."""
    unpacked, at = bytearray(), 0
    while at < len(data):
        require(at + _LZ4_HEADER.size <= len(data), CUT_OFF)
        magic, method, packed_size, size, _ = _LZ4_HEADER.unpack_from(data, at)
        require(magic == b"LZ4Block", "its compressed data is damaged")
        if not size:
            break
        check_size(len(unpacked) + size, CHUNK_LIMIT)
        block = data[(at := at + _LZ4_HEADER.size) : (at := at + packed_size)]
        try:
            block = block if method & _LZ4_PLAIN else lz4.block.decompress(block, size)
        except lz4.block.LZ4BlockError:
            raise UnreadableError("its compressed data is damaged") from None
        require(len(block) == size, CUT_OFF)
        unpacked += block
    return unpacked
