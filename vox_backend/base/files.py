"""Opens users' files so that a failure names the file, and loses nothing."""

import errno
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import VoxlumeError

if sys.platform != "win32":
    import fcntl

_PARTIAL_NAME = re.compile(r"\.[0-9a-f]{12}\.part")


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
    """Yields an empty file beside `path`, which replaces `path` once it is whole and on disk."""
    target = Path(os.path.realpath(path))
    with _naming(path):
        _check_replaceable(target)
        _remove_abandoned(target.parent)
        with _claimed_partial(target.parent) as (partial, claim):
            yield partial
            os.fsync(claim.fileno())
            if target.is_file():
                shutil.copymode(target, partial)
            if sys.platform == "win32":  # Windows cannot rename an open file.
                claim.close()
            partial.replace(target)


def check_writable(paths: Iterable[Path]) -> None:
    """Makes the paths' folders, and refuses now what saving would refuse after the work."""
    folders = set()
    for path in paths:
        target = Path(os.path.realpath(path))
        with _naming(path):
            _check_replaceable(target)
            if target.parent not in folders:
                folders.add(target.parent)
                target.parent.mkdir(parents=True, exist_ok=True)
                with _claimed_partial(target.parent):
                    pass


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise VoxlumeError(f"{path} was not saved: {error.strerror or error}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    with replacing_path(path) as partial, partial.open("wb") as file:
        yield file


def _check_replaceable(target: Path) -> None:
    """Refuses a target that is read-only or no file. Renaming checks only the folder's rights."""
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(errno.EISDIR, "it is a folder or a device")
    has_writers = target.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)
    if not has_writers or not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "the file is read-only")


@contextmanager
def _claimed_partial(folder: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file, held so that other processes can tell that it is still being written."""
    while True:
        partial = folder / f".{secrets.token_hex(6)}.part"
        try:
            with partial.open("xb") as claim:
                if sys.platform != "win32":  # On Windows, being open is enough.
                    with suppress(OSError):  # Some network folders have no locks.
                        fcntl.flock(claim, fcntl.LOCK_EX)
                if partial.exists():  # Another save may have removed it before it was locked.
                    yield partial, claim
                    return
        finally:
            with suppress(OSError):
                partial.unlink()


def _remove_abandoned(folder: Path) -> None:
    """Removes the partial files of processes that were killed while they saved."""
    names = []
    with suppress(OSError), os.scandir(folder) as entries:
        names = [e.name for e in entries if _PARTIAL_NAME.fullmatch(e.name) and e.is_file()]
    for partial in map(folder.joinpath, names):
        with suppress(OSError):
            if sys.platform == "win32":
                partial.unlink()
            else:
                with partial.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    partial.unlink()


def free_bytes(path: Path) -> int | None:
    """The room on the disk that `path` would be written to; None if that cannot be told."""
    try:
        return shutil.disk_usage(Path(os.path.realpath(path)).parent).free
    except OSError:
        return None


def file_identity(path: Path) -> Hashable:
    """A key that is equal for all names of one file, even a file that does not exist yet."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return os.path.normcase(os.path.abspath(path))  # noqa: PTH100
    return status.st_dev, status.st_ino


def is_same_file(first: Path, second: Path) -> bool:
    return file_identity(first) == file_identity(second)


def numbered(pattern: Path, frame: int) -> Path:
    """Puts the frame in place of the last run of #, or else after the name, as Blender does."""
    name = pattern.name if "#" in pattern.name else f"{pattern.stem}_####{pattern.suffix}"
    sign = "-" * (frame < 0)
    last_run = re.compile("#+(?=[^#]*$)")
    return pattern.with_name(last_run.sub(lambda run: f"{sign}{abs(frame):0{len(run[0])}}", name))
