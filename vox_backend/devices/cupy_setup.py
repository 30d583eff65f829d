"""Imports CuPy so that it works from bundled wheels, with or without a CUDA Toolkit."""

import ctypes
import hashlib
import os
import re
import shutil
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.metadata import Distribution, PackageNotFoundError, distribution
from pathlib import Path
from typing import Any

from ..base.errors import VoxlumeError

_INCLUDE_OPTION = re.compile(r"(-I|--include-path=)(.+)")
_refused_source: ContextVar[str | None] = ContextVar("refused_source", default=None)


class NotCompiledError(Exception):
    """A kernel is not compiled yet."""


@contextmanager
def only_from_cache(source: str) -> Iterator[None]:
    """Has CuPy raise `NotCompiledError` in place of compiling code that starts with `source`."""
    token = _refused_source.set(source)
    try:
        yield
    finally:
        _refused_source.reset(token)


def _cuda_12_wheel(part: str) -> Distribution:
    """Returns one of the CUDA 12 wheels that our zips bring, if CuPy is for CUDA 12.

    Other packages bring these wheels too, and a CuPy for CUDA 13 must not get them.
    """
    distribution("cupy-cuda12x")
    return distribution(f"nvidia-cuda-{part}-cu12")


def import_cupy() -> Any | None:
    """Returns the CuPy module, or None if it is not installed."""
    with suppress(PackageNotFoundError):
        # CuPy 13 finds NVRTC in a CUDA Toolkit, but in its wheel only once that is loaded.
        for file in _cuda_12_wheel("nvrtc").files or ():
            if re.fullmatch(r"(lib)?nvrtc[\d_-]*(builtins[\d_]*)?\.(so[\d.]*|dll)", file.name):
                ctypes.CDLL(str(file.locate()))
        warnings.filterwarnings("ignore", "CUDA path could not be detected")
    _find_bundled_headers()
    try:
        cupy = import_module("cupy")
    except ModuleNotFoundError as error:
        if error.name != "cupy":
            raise
        return None
    # CuPy 14 loads these lazily. Blender would set that off after it has removed the wheels.
    for name in ("cupyx", "cupy.testing"):
        getattr(sys.modules.get(name), "__dict__", None)
    if compiler := sys.modules.get("cupy.cuda.compiler"):
        wrap_compiler(compiler._NVRTCProgram, needs_ascii=sys.platform == "win32")
    return cupy


def _find_bundled_headers() -> None:
    """Shows the bundled headers to cuda.pathfinder, which CuPy 14 asks and which caches answers."""
    try:
        folder = str(_cuda_12_wheel("runtime").locate_file(""))
        pathfinder = import_module("cuda.pathfinder")
    except (PackageNotFoundError, ImportError):
        return
    if folder not in site.getsitepackages():
        with _as_site_packages(folder):
            # Another add-on may have asked before, and have been told that there are none.
            getattr(pathfinder.locate_nvidia_header_directory, "cache_clear", lambda: None)()
            pathfinder.find_nvidia_header_directory("cudart")


@contextmanager
def _as_site_packages(folder: str) -> Iterator[None]:
    """Adds a folder to the site packages for a while.

    The pathfinder looks for wheels only there, and Blender puts them on `sys.path` alone.
    """
    original = site.getsitepackages
    site.getsitepackages = lambda prefixes=None: [folder, *original(prefixes)]
    try:
        yield
    finally:
        site.getsitepackages = original


def _bundled_includes() -> list[str]:
    """Returns the include options for the bundled headers, if their NVRTC is installed too."""
    try:
        _cuda_12_wheel("nvrtc")
        wheel = _cuda_12_wheel("runtime")
    except PackageNotFoundError:
        return []
    return [f"-I{wheel.locate_file('nvidia/cuda_runtime/include')}"]


def wrap_compiler(program_type: Any, *, needs_ascii: bool) -> None:
    """Has CuPy's compiles obey `only_from_cache`, and mends their include paths.

    CuPy 13 prefers the headers of any toolkit, whose version need not suit the wheel's NVRTC. And
    on Windows, NVRTC cannot open a path that is not ASCII.
    """
    original = getattr(program_type.compile, "__wrapped__", program_type.compile)
    bundled = _bundled_includes()

    def compile_program(program: Any, options: Any = (), *rest: Any, **named: Any) -> Any:
        if (refused := _refused_source.get()) and program.src.startswith(refused):
            raise NotCompiledError
        options = *(option for option in bundled if option not in options), *options
        options = tuple(map(_with_plain_path, options)) if needs_ascii else options
        return original(program, options, *rest, **named)

    compile_program.__wrapped__ = original  # type: ignore[attr-defined]
    program_type.compile = compile_program


def _with_plain_path(option: str) -> str:
    match = _INCLUDE_OPTION.fullmatch(option)
    if not match or option.isascii() or not Path(match[2]).is_dir():
        return option
    return match[1] + _plain_folder(match[2])


@cache
def _plain_folder(folder: str) -> str:
    """Returns an ASCII path for a folder: its short name or, on a disk without those, a copy."""
    if (short := _short_path(folder)).isascii():
        return short
    places = tempfile.gettempdir(), *map(os.environ.get, ("PUBLIC", "PROGRAMDATA"))
    for place in (_short_path(place) for place in places if place):
        if place.isascii():
            with suppress(OSError):
                return str(_copied(Path(folder), Path(place)))
    raise VoxlumeError(f"NVRTC cannot read {folder}, as its name is not ASCII")


def _short_path(path: str) -> str:
    if sys.platform == "win32":
        buffer = ctypes.create_unicode_buffer(32768)
        if ctypes.windll.kernel32.GetShortPathNameW(path, buffer, len(buffer)):
            return str(buffer.value)
    return path


def _copied(folder: Path, place: Path) -> Path:
    """Returns a copy of a folder, kept for reuse under a name that changes with the original."""
    stamp = os.fsencode(f"{folder} {folder.stat().st_mtime_ns}")
    copy = place / f"voxlume-headers-{hashlib.sha256(stamp).hexdigest()[:16]}"
    if not copy.is_dir():
        with tempfile.TemporaryDirectory(dir=place) as scratch:
            shutil.copytree(folder, Path(scratch, "headers"))
            with suppress(FileExistsError):  # Another Blender was quicker.
                Path(scratch, "headers").rename(copy)
    return copy
