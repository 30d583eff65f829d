"""Voxelizes meshes and traces rays through the voxels, on a CUDA GPU or the CPU.

The names below are the public interface. Submodules serve the Blender add-on and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .base.errors import MemoryLimitError, VoxlumeError, VoxlumeWarning

if TYPE_CHECKING:
    from .api import Voxels, build, load, save, voxelize

__all__ = [
    "MemoryLimitError",
    "Voxels",
    "VoxlumeError",
    "VoxlumeWarning",
    "build",
    "load",
    "save",
    "voxelize",
]


def __getattr__(name: str) -> object:
    """Imports the functions at their first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".api", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
