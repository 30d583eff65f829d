"""The container of a .vox file: chunks, and the numbers, strings and dictionaries in them."""

import struct
from collections.abc import Iterator, Mapping

from ..base.errors import VoxlumeError

MAGIC = b"VOX "


class Cursor:
    """Reads forward, and refuses any count that the bytes that are left cannot hold."""

    def __init__(self, data: memoryview, name: str) -> None:
        self._data, self._at, self._name = data, 0, name

    def refuse(self, problem: str) -> VoxlumeError:
        return VoxlumeError(f"{self._name} cannot be read: {problem}")

    @property
    def bytes_left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self._data) - self._at:
            raise self.refuse(
                f"it is cut short or damaged, as it claims {size % 2**32:,} bytes where "
                f"{len(self._data) - self._at:,} are left"
            )
        self._at += size
        return self._data[self._at - size : self._at]

    def integer(self) -> int:
        return int.from_bytes(self.take(4), "little", signed=True)

    def real(self) -> float:
        return float(struct.unpack("<f", self.take(4))[0])

    def count(self, least_item_size: int) -> int:
        count = self.integer()
        if not 0 <= count * least_item_size <= len(self._data) - self._at:
            raise self.refuse(f"a count of {count % 2**32:,} is larger than the file has room for")
        return count

    def text(self) -> str:
        """Reads a string. The format names no encoding, so what is not UTF-8 is Windows-1252."""
        data = bytes(self.take(self.integer())).rstrip(b"\0")
        try:
            return data.decode("utf-8-sig")
        except UnicodeDecodeError:
            return data.decode("cp1252", "replace")

    def dictionary(self) -> dict[str, str]:
        return {self.text(): self.text() for _ in range(self.count(8))}

    def chunks(self) -> Iterator[tuple[bytes, "Cursor", "Cursor"]]:
        """Yields the id, the content and the children of each chunk."""
        while self._at < len(self._data):
            name, content, children = bytes(self.take(4)), self.integer(), self.integer()
            yield (
                name,
                Cursor(self.take(content), self._name),
                Cursor(self.take(children), self._name),
            )


def chunk(name: bytes, *fields: int | bytes | Mapping[str, str], children: bytes = b"") -> bytes:
    content = b"".join(map(_encode, fields))
    return name + struct.pack("<2i", len(content), len(children)) + content + children


def _encode(field: int | bytes | str | Mapping[str, str]) -> bytes:
    if isinstance(field, bytes):
        return field
    if isinstance(field, int):
        return struct.pack("<i", field)
    if isinstance(field, str):
        return _encode(len(data := field.encode(errors="replace"))) + data
    return _encode(len(field)) + b"".join(_encode(text) for pair in field.items() for text in pair)
