"""Hands Blender's importers a clean copy of a text file that they would misread.

The importers take a byte order mark for part of the first word, ignore a lone CR, and some
stumble over spaces at the end of a line.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vox_backend.base.files import reading
from vox_backend.base.progress import warn

_KEEP_BYTES = "surrogateescape"
_LIBRARY = re.compile(rb"^[ \t]*mtllib[ \t]+(.+)$", re.MULTILINE)
_PLY_HEADER_END = re.compile(rb"end_header[ \t]*(\r\n|\r|\n)")


@contextmanager
def cleaned(path: Path) -> Iterator[tuple[Path, list[Path]]]:
    """The file to import, and the folders in which the images that it names may lie."""
    suffix = path.suffix.lower()
    if suffix not in (".obj", ".ply", ".stl"):
        yield path, []
        return
    data = _read(path)
    files, folders = {path.name: _CLEANERS[suffix](data)}, [path.parent]
    is_changed = files[path.name] != data
    if suffix == ".obj":
        libraries = _libraries(path, files[path.name])
        for number, library in enumerate(libraries):
            files[f"{number}.mtl"] = _text(original := _read(library))
            is_changed |= files[f"{number}.mtl"] != original
            folders.insert(0, library.parent)
        names = b"".join(b"mtllib %d.mtl\n" % number for number in range(len(libraries)))
        files[path.name] = names + _LIBRARY.sub(b"", files[path.name]) if is_changed else b""
    del data
    if not is_changed:
        yield path, []
        return
    with tempfile.TemporaryDirectory() as scratch:
        for name in list(files):
            Path(scratch, name).write_bytes(files.pop(name))
        yield Path(scratch, path.name), folders


def _read(path: Path) -> bytes:
    with reading(path) as file:
        return file.read()


def _libraries(path: Path, text: bytes) -> list[Path]:
    """Returns the .mtl files that an .obj names and the one of its own name, as Blender does."""
    listed = _LIBRARY.findall(text) if b"mtllib" in text else []
    names = [name.decode(errors="replace").strip('"').replace("\\", "/") for name in listed]
    libraries = [path.parent / name for name in names if (path.parent / name).is_file()]
    if (namesake := path.with_suffix(".mtl")).is_file() and namesake not in libraries:
        libraries.append(namesake)
    if names and not libraries:
        warn(f"{path} names the material library {names[0]}, which is missing")
    return libraries


def _text(data: bytes) -> bytes:
    """Returns the text as UTF-8, with plain line ends and no spaces before them."""
    data = data.decode(json.detect_encoding(data), _KEEP_BYTES).encode(errors=_KEEP_BYTES)
    is_plain = not any(odd in data for odd in (b"\r", b" \n", b"\t\n")) and data.endswith(b"\n")
    if is_plain:
        return data
    lines = (line.rstrip(b" \t") for line in data.splitlines())
    return b"\n".join(lines) + b"\n"


def _ply(data: bytes) -> bytes:
    """Cleans a .ply file, or only its header if the rest is binary."""
    end = _PLY_HEADER_END.search(data)
    if end and re.search(rb"format[ \t]+binary", data[: end.start()]):
        return _compact(_text(data[: end.end()])) + data[end.end() :]
    return _compact(_text(data))


def _compact(text: bytes) -> bytes:
    """Returns the text without empty lines, and with one space between words."""
    text = text.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    if not any(odd in text for odd in (b"\n\n", b"\t", b"  ", b"\n ")) and text[:1].strip():
        return text
    return b"".join(
        b" ".join(words) + b"\n" for words in map(bytes.split, text.splitlines()) if words
    )


def _stl(data: bytes) -> bytes:
    is_binary = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    return _text(data) if b"facet" in data[:1024].replace(b"\0", b"") and not is_binary else data


_CLEANERS = {".obj": _text, ".ply": _ply, ".stl": _stl}
