"""The files of resource packs, mods and the game's own jar."""

import io
import json
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import VoxlumeError
from ...base.files import reading
from .nbt import UnreadableError, check_size, require
from .png import decode_png

_JSON_LIMIT, _IMAGE_LIMIT = 1 << 22, 1 << 26
_ZIP_FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
)
_ROOT = re.compile(r"((?:[^/]+/)?)assets/[^/]+/(?:blockstates|models|textures)/")


@dataclass(frozen=True)
class PackFile:
    path: Path
    """A zip, or the pack.mcmeta of a folder."""
    state: object = None
    """It changes when the file does."""
    data: bytes | None = field(default=None, compare=False, repr=False)
    """The zip's content, if it is not to be read from the disk."""

    @staticmethod
    def at(path: Path) -> "PackFile":
        path = path / "pack.mcmeta" if path.is_dir() else path
        try:
            return PackFile(path, ((status := path.stat()).st_mtime_ns, status.st_size))
        except (OSError, ValueError):
            return PackFile(path)


class _Pack:
    def __init__(self, file: PackFile) -> None:
        self.path, self._zip = file.path, None
        if file.path.suffix == ".mcmeta":
            require(
                (file.path.parent / "assets").is_dir(), "there is no folder of assets beside it"
            )
            return
        require(file.data or file.path.is_file(), "there is no such file")
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(file.data) if file.data else file.path)
        except _ZIP_FAULTS:
            raise UnreadableError("it is no zip or jar, or is cut off") from None
        self._members = {item.filename.replace("\\", "/"): item for item in self._zip.infolist()}
        # People often zip the pack's folder, and not what is in it.
        roots = {found[1] for found in map(_ROOT.match, self._members) if found}
        require(roots, "it has no block states, models or textures of Java Edition")
        self._root = min(roots, key=len)

    def read(self, name: str, limit: int) -> bytes | None:
        if self._zip is None:
            if not (path := self.path.parent / name).is_file():
                return None
            with reading(path) as file:
                data = file.read(limit + 1)
        elif item := self._members.get(self._root + name):
            try:
                with self._zip.open(item) as member:
                    data = member.read(limit + 1)
            except _ZIP_FAULTS:
                raise UnreadableError("its compressed data is damaged") from None
        else:
            return None
        check_size(len(data), limit)
        return data


class Packs:
    """A stack of packs, in which the first that has a file gives it. It is not thread-safe."""

    def __init__(self, files: Sequence[PackFile]) -> None:
        self._packs, self._documents = list[_Pack](), dict[str, Any]()
        self.problems: list[str] = []
        for file in files:
            try:
                self._packs.append(_Pack(file))
            except UnreadableError as error:
                self.problems.append(f"The pack {file.path} cannot be read: {error}")

    def __bool__(self) -> bool:
        return bool(self._packs)

    def _read(self, name: str, limit: int, decode: Any) -> Any:
        for pack in self._packs if ".." not in name else ():
            try:
                if (data := pack.read(name, limit)) is not None:
                    return decode(data)
            except (VoxlumeError, ValueError, RecursionError, OSError) as error:
                raise UnreadableError(
                    f"{name} in {pack.path.name} cannot be read ({error})"
                ) from None
        return None

    def document(self, folder: str, resource: str, top: str = "assets") -> Any:
        """The JSON of a resource such as `minecraft:block/stone`; None if no pack has it."""
        if (name := _file_name(top, folder, resource) + ".json") not in self._documents:
            self._documents[name] = self._read(name, _JSON_LIMIT, json.loads)
        return self._documents[name]

    def image(self, resource: str) -> np.ndarray | None:
        image: np.ndarray | None = self._read(
            _file_name("assets", "textures", resource) + ".png", _IMAGE_LIMIT, decode_png
        )
        return image


def _file_name(top: str, folder: str, resource: str) -> str:
    namespace, _, name = resource.rpartition(":")
    return f"{top}/{namespace or 'minecraft'}/{folder}/{name}"


def find_game_jar() -> Path | None:
    """The jar of the latest release that Minecraft's own launcher has installed."""
    folder = Path.home() / ".minecraft"
    if sys.platform == "win32":
        folder = Path(os.environ.get("APPDATA", Path.home() / "AppData/Roaming"), ".minecraft")
    elif sys.platform == "darwin":
        folder = Path.home() / "Library/Application Support/minecraft"

    def rank(jar: Path) -> tuple[bool, list[int]]:
        return bool(re.fullmatch(r"[\d.]+", jar.stem)), [*map(int, re.findall(r"\d+", jar.stem))]

    for jar in sorted(folder.glob("versions/*/*.jar"), key=rank, reverse=True):
        with suppress(UnreadableError):  # The jars of mod loaders are empty.
            if _Pack(PackFile(jar)).read("assets/minecraft/textures/block/stone.png", _IMAGE_LIMIT):
                return jar
    return None
