"""Voxelizes meshes and traces rays through the voxels, on a CUDA GPU or the CPU.

The names below are the public interface. Submodules serve the Blender add-on and may change.
"""

from .api import Voxels, build, load, save, voxelize
from .base.errors import MemoryLimitError, VoxlumeError, VoxlumeWarning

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
