"""Runs the named benchmarks, or all."""

import argparse
import warnings
from importlib import import_module

import bpy

import voxlume
from vox_backend import VoxlumeWarning
from vox_backend.devices.selection import get_device

from .scenes import DATA

NAMES = ("voxelize", "trace", "frame", "update", "dag", "stream", "volume", "vox")

parser = argparse.ArgumentParser(prog="run.py bench")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
if not DATA.is_dir():
    parser.error(f"the meshes are not in {DATA}; see docs/benchmarks.md")
warnings.simplefilter("ignore", VoxlumeWarning)  # The heading names the device.
voxlume.register()
print(f"{get_device().name}, Blender {bpy.app.version_string}")
for name in names:
    print(f"\n{name}")
    import_module(f".{name}", __package__).run()
voxlume.unregister()
