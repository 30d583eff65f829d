"""Starts Blender as a Python module, or says what it lacks."""

import atexit
import io
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path

from vox_backend.base.errors import VoxlumeError

from .. import register

DEBIAN_PACKAGES = "libx11-6 libxi6 libxrender1 libxfixes3 libxxf86vm1 libxkbcommon0 libsm6 libgl1"
_FEDORA_PACKAGES = "libX11 libXi libXrender libXfixes libXxf86vm libxkbcommon libSM mesa-libGL"


def remedy_for(error: ImportError) -> str:
    if library := re.search(r"(lib[\w.+-]+\.so[\d.]*): cannot open", str(error)):
        return (
            f"Blender needs the system library {library[1]}. On Debian or Ubuntu, run "
            f"`sudo apt-get install {DEBIAN_PACKAGES}`; on Fedora, "
            f"`sudo dnf install {_FEDORA_PACKAGES}`."
        )
    if isinstance(error, ModuleNotFoundError):
        return (
            f'The module {error.name} is not installed. Run `pip install ".[blender]"` in a '
            "checkout of Voxlume, with Python 3.11 or 3.13."
        )
    return f"Blender did not start: {error}"


@contextmanager
def running_blender() -> Iterator[None]:
    """Starts Blender with the add-on registered, and keeps its log off standard output."""
    # This is never undone: Blender's C library writes its buffer, and more, as the process ends.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, errors="backslashreplace")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        for module in ("bpy", "PIL"):
            import_module(module)
    except ImportError as error:
        raise VoxlumeError(remedy_for(error)) from None
    register()
    with redirect_stdout(io.StringIO()):
        yield


def exit_if_blender_ran(status: int) -> None:
    """Ends the process. Blender's own exit hangs if Python still holds it, as a driver does."""
    if (bpy := sys.modules.get("bpy")) is None:
        return
    atexit._run_exitfuncs()
    if (folder := Path(bpy.app.tempdir)).name.startswith("blender_"):  # Or it is the shared one.
        shutil.rmtree(folder, ignore_errors=True)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
