"""Reads and writes NBT, the tagged binary form of all Minecraft's files.

A map has tens of thousands of documents. So many are read into one table, which is asked for the
same tag of all of them at once.
"""

import re
import struct
import zlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import VoxlumeError
from ...base.files import reading
from ...base.progress import checkpoint
from ...base.units import format_bytes
from ...devices.base import new_records
from ...devices.cpu import host
from ...kernels.source import constant, enum

UNPACKED_LIMIT, TAG_LIMIT = 1 << 29, 1 << 23
KINDS = {name.removeprefix("TAG_"): number for name, number in enum("TagKind").items()}
CUT_OFF = "it is cut off"
BEDROCK = (
    "it is from Minecraft Bedrock Edition. Convert it to Java Edition first, with a program "
    "such as Chunker"
)
_FAULTS = {
    -1: CUT_OFF,
    -2: "its data is not NBT",
    -3: f"its tags nest more than {constant('NESTING_LIMIT')} deep",
    -4: f"it has more than {TAG_LIMIT:,} tags",
}
_PIECE = 1 << 24


class UnreadableError(VoxlumeError):
    """Its message is the cause alone. Whoever knows the file's name puts that before it."""


class TooLargeError(UnreadableError):
    """Finding this out has taken as long as reading all that is allowed."""


def require(condition: Any, cause: str) -> None:
    if not condition:
        raise UnreadableError(cause)


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLargeError(f"it unpacks to more than {format_bytes(limit)}")


def inflated(data: bytes, limit: int) -> bytearray:
    """Unpacks a gzip or zlib stream."""
    stream, unpacked = zlib.decompressobj(32 + zlib.MAX_WBITS), bytearray()
    while not stream.eof:
        checkpoint()
        try:
            unpacked += (piece := stream.decompress(data, min(_PIECE, limit + 1 - len(unpacked))))
        except zlib.error:
            raise UnreadableError("its compressed data is damaged") from None
        require(piece or stream.eof, CUT_OFF)
        check_size(len(unpacked), limit)
        data = stream.unconsumed_tail
    return unpacked


@cache
def _hash_of(name: str) -> int:
    value = 2166136261  # This is FNV-1a.
    for byte in name.encode():
        value = (value ^ byte) * 16777619 & 0xFFFFFFFF
    return value


def _listed(rows: Any) -> np.ndarray:
    return np.array(rows, np.int64, ndmin=1)


class Tags:
    """The tags of some documents, as rows of a table. Row 0 stands for a tag that is missing."""

    def __init__(self, documents: Sequence[bytes | bytearray]) -> None:
        self._data = memoryview(documents[0] if len(documents) == 1 else b"".join(documents))
        self.data = np.frombuffer(self._data, np.uint8)
        starts = np.cumsum([0, *map(len, documents)], dtype=np.int32)
        counts = np.empty(len(documents), np.int32)
        shared = {"data": self.data, "starts": starts, "counts": counts}
        host().launch("index_tags", len(counts), **shared, first_rows=None, tags=None)
        counts[counts > TAG_LIMIT] = -4
        counts[(np.cumsum(counts.clip(0), dtype=np.int64) > TAG_LIMIT) & (counts > 0)] = -4
        self.faults = {int(at): _FAULTS[counts[at]] for at in np.flatnonzero(counts < 0)}
        """Why documents could not be read, by their index. Their root is 0."""
        sizes = counts.clip(0)
        self.roots = ((1 + np.cumsum(sizes, dtype=np.int32) - sizes) * (sizes > 0)).astype(np.int32)
        self._tags = new_records("Tag", 1 + int(sizes.sum(dtype=np.int64)))
        table = self._tags.view(np.uint32).reshape(len(self._tags), -1)
        host().launch("index_tags", len(counts), **shared, first_rows=self.roots, tags=table)
        self._hashes, self._parents = self._tags["name_hash"].copy(), self._tags["parent"].copy()
        self.starts = self._tags["start"]

    def child(self, rows: Any, *path: str) -> Any:
        """For a row or an array of rows, those of the tags that the names lead to."""
        for name in path:
            found = np.flatnonzero(self._hashes == _hash_of(name))
            by_parent = np.zeros(len(self._tags), np.int32)
            by_parent[self._parents[found]], by_parent[0] = found, 0
            rows = by_parent[rows]
        return rows

    def items(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """For all tags that some ascending rows hold: the index of its holder, and its row."""
        holders = np.full(len(self._tags), -1, np.int32)
        holders[_listed(rows)], holders[0] = np.arange(np.size(rows), dtype=np.int32), -1
        found = np.flatnonzero(holders[self._parents] >= 0)
        return holders[self._parents[found]], found

    def members(self, row: int) -> dict[str, int]:
        """The rows in one compound, by name. It takes no longer in a large table."""
        found, child, end = {}, row + 1, self._tags["next"][row]
        while child < end:
            at = int(self._tags["name_start"][child]) + 2
            name = self._data[at : at + int.from_bytes(self._data[at - 2 : at], "big")]
            found[str(name, "utf-8", "replace")], child = child, int(self._tags["next"][child])
        return found

    def is_a(self, rows: Any, kind: str) -> Any:
        return self._tags["kind"][rows] == KINDS[kind]

    def lengths(self, rows: Any, width: int) -> Any:
        """How many numbers of `width` bytes each tag has. One of another width has none."""
        tags = self._tags[rows]
        return (tags["end"] - tags["start"]).astype(np.int64) // width * (tags["width"] == width)

    def numbers(self, rows: Any, default: int = 0) -> np.ndarray:
        """The int64 values of whole numbers of any width."""
        tags = self._tags[_listed(rows)]
        is_whole = (tags["kind"] >= KINDS["BYTE"]) & (tags["kind"] <= KINDS["LONG"])
        shifts = 64 - 8 * np.maximum(tags["width"], 1)
        return np.where(is_whole, self.arrays(rows, ">i8", 1)[:, 0] >> shifts, default)

    def number(self, row: int, default: int = 0) -> int:
        return int(self.numbers(row, default)[0])

    def arrays(self, rows: Any, dtype: str, length: int) -> np.ndarray:
        """The first numbers of each tag as (n, length) int64. `lengths` says if they are there."""
        steps = np.arange(length * np.dtype(dtype).itemsize, dtype=np.int32)
        places = self.starts[_listed(rows), None] + steps
        return self.data.take(places, mode="clip").view(dtype).astype(np.int64)

    def payloads(self, rows: np.ndarray) -> list[bytes]:
        """The bytes of each tag's value, which are equal for equal values."""
        spans = zip(self.starts[rows].tolist(), self._tags["end"][rows].tolist(), strict=True)
        return [self._data[start:end].tobytes() for start, end in spans]

    def text(self, row: int) -> str:
        """The value of a string. Any other tag gives no text."""
        span = slice(self.starts[row], self._tags["end"][row] if self.is_a(row, "STRING") else 0)
        return str(self._data[span], "utf-8", "replace")

    def unpacked(
        self, arrays: np.ndarray, entries: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Looks up `count` indices of each `PackedIndices` record, and says which are damaged."""
        values, is_damaged = np.empty((len(arrays), count), np.uint16), np.zeros(len(arrays), bool)
        host().launch(
            "unpack_indices",
            len(arrays),
            data=self.data,
            arrays=host().upload_records(arrays),
            entries=entries,
            count=count,
            values=values,
            is_damaged=is_damaged.view(np.uint8),
        )
        return values, is_damaged


def index_bits(entry_counts: Any, least: int) -> Any:
    """The bits that an index into palettes of these sizes takes."""
    return np.frexp(np.maximum(entry_counts, 1.0) - 1)[1].astype(np.int64).clip(least)


def read_document(path: Path, data: bytes | None = None) -> Tags:
    """Reads a file that is one document, whose root is row 1. `data` stands for its content."""
    if data is None:
        with reading(path) as file:
            check_size(path.stat().st_size, UNPACKED_LIMIT)
            data = file.read()
    require(data, "it is empty")
    check_size(len(data), UNPACKED_LIMIT)
    # Bedrock Edition's numbers are little-endian, and its level.dat begins with its length.
    is_level = int.from_bytes(data[4:8], "little") == len(data) - 8 and data[8:9] == b"\n"
    require(not is_level and not re.match(rb"\n\0\0.[^\0]\0", data, re.DOTALL), BEDROCK)
    tags = Tags([inflated(data, UNPACKED_LIMIT) if data[0] in b"\x1f\x78" else data])
    require(not tags.faults, tags.faults.get(0, ""))
    return tags


_KINDS_OF_TYPES = {"int16": "SHORT", "int32": "INT", "int64": "LONG"}
_KINDS_OF_ARRAYS = {1: "BYTES", 4: "INTS", 8: "LONGS"}


def encoded(name: str, value: Any) -> list[Any]:
    """The pieces of a named tag. NumPy's types say how wide a number is."""
    kind, pieces = _payload(value)
    return [bytes([KINDS[kind]]), *_payload(name)[1], *pieces]


def _payload(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, str):  # Java writes each half of a surrogate pair by itself.
        units = np.frombuffer(value.encode("utf-16-le", "replace"), "<u2").tolist()
        data = "".join(map(chr, units)).encode(errors="surrogatepass")
        return "STRING", [struct.pack(">H", len(data)), data]
    if isinstance(value, dict):
        return "COMPOUND", [*(piece for item in value.items() for piece in encoded(*item)), b"\0"]
    if isinstance(value, list):
        items = list(map(_payload, value))
        header = struct.pack(">Bi", KINDS[items[0][0] if items else "COMPOUND"], len(items))
        return "LIST", [header, *(piece for _, pieces in items for piece in pieces)]
    swapped = np.asarray(value, value.dtype.newbyteorder(">"))
    if isinstance(value, np.ndarray):
        return _KINDS_OF_ARRAYS[value.itemsize], [
            struct.pack(">i", len(value)),
            swapped.view(np.uint8).data,
        ]
    return _KINDS_OF_TYPES[value.dtype.name], [swapped.tobytes()]
