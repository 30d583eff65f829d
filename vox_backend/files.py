"""Opens users' files so that a failure names the file, and loses nothing."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import VoxlumeError


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    try:
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise VoxlumeError(f"There is no file {path}")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise VoxlumeError(f"{path} cannot be read: {error.strerror}") from None


@contextmanager
def replacing_path(path: Path) -> Iterator[Path]:
    """A new name beside `path`. That file takes its place once it is whole and on the disk."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise VoxlumeError(f"{path} was not saved: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    with replacing_path(path) as partial, partial.open("xb") as file:
        yield file


def numbered(pattern: Path, frame: int) -> Path:
    """With the frame in place of each run of #, or else after the name."""
    name = pattern.name if "#" in pattern.name else f"{pattern.stem}_####{pattern.suffix}"
    return pattern.with_name(re.sub("#+", lambda run: f"{frame:0{len(run[0])}}", name))
