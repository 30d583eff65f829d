"""Sees to it that the wheels of this zip are what Python imports, also after an update.

Windows cannot delete a library that is loaded, so an update makes Blender put off removing a
wheel's folder until the next start. By then the new wheel lies there, and Blender takes it for
installed. And on every system, Python keeps the modules of the old backend.
"""

import importlib
import sys
import zipfile
import zlib
from functools import cache
from pathlib import Path

import bpy

_WHEELS = Path(__file__).with_name("wheels")
_INSTALLED = ".local/lib/python{}.{}/site-packages".format(*sys.version_info)
_BACKEND = "vox_backend"


@cache  # An update imports this module anew.
def use_own_wheels() -> None:
    """Restores this zip's wheels and unloads the old backend. The pip package needs neither."""
    if not _WHEELS.is_dir():
        return
    python = f"cp{sys.version_info.major}{sys.version_info.minor}"
    folder = Path(bpy.utils.user_resource("EXTENSIONS"), _INSTALLED)
    for wheel in sorted(_WHEELS.glob("*.whl")):
        name, version, *_, tag, _, _ = wheel.stem.split("-")
        # Where another extension brings a newer version, Blender installs that one alone.
        others = {path.name for path in folder.glob(f"{name}-*.dist-info")}
        is_replaced = bool(others - {f"{name}-{version}.dist-info"})
        if not is_replaced and (tag == python or not tag.startswith("cp")):
            _restore(wheel, folder)
    for module in [name for name in sys.modules if name.partition(".")[0] == _BACKEND]:
        del sys.modules[module]
    importlib.invalidate_caches()


def _restore(wheel: Path, folder: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        members = [item for item in archive.infolist() if not item.is_dir()]
        # Blender removes whole packages, so for other wheels their first files tell.
        is_backend = any(item.filename.startswith(f"{_BACKEND}/") for item in members)
        telling = [item for item in members if is_backend or item.filename.endswith("/__init__.py")]
        if all(_is_there(item, folder, is_backend) for item in telling):
            return
        try:
            for item in members:
                if not _is_there(item, folder, is_backend):
                    archive.extract(item, folder)
        except OSError as error:
            raise RuntimeError(
                f"Voxlume could not finish its update ({error}). Restart Blender"
            ) from None


def _is_there(item: zipfile.ZipInfo, folder: Path, compares: bool) -> bool:
    path = folder / item.filename
    if not compares or ".dist-info/" in item.filename:
        return path.exists() or ".data/" in item.filename
    return path.is_file() and zlib.crc32(path.read_bytes()) == item.CRC
