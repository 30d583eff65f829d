"""What a world knows beside its voxels. docs/world-format.md says how a file stores it."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..base.errors import VoxlumeError

SIZE_LIMIT = 1 << 26
_MOST_STEPS, _MOST_SAVES, _MOST_PALETTES = 1 << 20, 256, 256
_IDENTITY_BYTES = 16


@dataclass(frozen=True, eq=False)
class Save:
    """One time that edits were written into a file."""

    before: bytes
    """The identity of the file that the edits were made on."""
    steps: np.ndarray
    """A uint64 hash of each dab and stamp, in order."""


@dataclass(frozen=True, eq=False)
class Notes:
    palettes: np.ndarray = field(default_factory=lambda: np.empty((0, 256), np.uint64))
    """For each .vox file that voxels came from, the attribute of each colour index.

    Entries that no voxel used have 0 in place of NO_NORMAL.
    """
    saves: tuple[Save, ...] = ()
    """The oldest first."""
    block_names: tuple[str, ...] = ()
    """In a stamp of blocks, the names that its voxels point to."""

    def after_saving(self, save: Save) -> "Notes":
        saves = (*self.saves, save)[-_MOST_SAVES:]
        while len(saves) > 1 and sum(len(item.steps) for item in saves) > _MOST_STEPS:
            saves = saves[1:]
        return Notes(self.palettes, saves)

    def saved_since(self, identity: bytes | None) -> list[np.ndarray]:
        """The steps that were saved since the file had this identity.

        If the identity is None, there is one candidate for each save.
        """
        firsts = [at for at, save in enumerate(self.saves) if identity in (None, save.before)]
        return [np.concatenate([save.steps for save in self.saves[at:]]) for at in firsts]

    def encode(self) -> bytes:
        """The notes as a file stores them; no bytes if there is nothing to note."""
        palettes = self.palettes[:_MOST_PALETTES].astype("<u8")
        sections = [(b"PLTE", palette.tobytes()) for palette in palettes]
        sections += [(b"SAVE", s.before + s.steps.astype("<u8").tobytes()) for s in self.saves]
        sections += [(b"BLCK", name.encode()) for name in self.block_names]
        body = b"".join(tag + struct.pack("<I", len(data)) + data for tag, data in sections)
        return struct.pack("<II", len(body), zlib.crc32(body)) + body if body else b""

    @staticmethod
    def decode(body: bytes) -> "Notes":
        """Parses stored notes. Sections of unknown kinds are skipped."""
        palettes, saves, names = [Notes().palettes], [], []
        for tag, data in _sections(body):
            if tag == b"PLTE" and len(data) == 8 * 256:
                palettes.append(np.frombuffer(data, "<u8")[None])
            elif tag == b"SAVE" and len(data) >= _IDENTITY_BYTES and len(data) % 8 == 0:
                steps = np.frombuffer(data[_IDENTITY_BYTES:], "<u8")
                saves.append(Save(data[:_IDENTITY_BYTES], steps))
            elif tag == b"BLCK":
                names.append(data.decode(errors="replace"))
            elif tag in (b"PLTE", b"SAVE"):
                raise VoxlumeError("its notes are damaged")
        return Notes(
            np.concatenate(palettes[: 1 + _MOST_PALETTES]),
            tuple(saves[-_MOST_SAVES:]),
            tuple(names),
        )


def _sections(body: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at < len(body):
        end = at + 8 + int.from_bytes(body[at + 4 : at + 8], "little")
        if end > len(body):
            raise VoxlumeError("its notes are damaged")
        yield body[at : at + 4], body[at + 8 : end]
        at = end
