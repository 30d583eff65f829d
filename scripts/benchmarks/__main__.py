"""Runs the named benchmarks, or all."""

import argparse
import re
import warnings
from importlib import import_module
from pathlib import Path

import bpy

import voxlume
from vox_backend import VoxlumeWarning
from vox_backend.runtime.selection import get_device

from ..places import DATA
from .harness.report import Report

NAMES = (
    *("artists", "lights"),
    *("voxelize", "trace", "frame", "clean", "shapes", "update", "viewport", "processors"),
    *("scaling", "objects", "scenery", "shading", "threads", "textures", "cuda", "dag", "stream"),
    *("volume", "vox", "animation", "blur", "sprites", "free", "minecraft", "everyday", "history"),
)


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text("utf-8"))
    return (
        f"{found[1] + ': ' if found else ''}{get_device().name}, Blender {bpy.app.version_string}"
    )


parser = argparse.ArgumentParser(prog="run.py bench")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--write", action="store_true", help="put figures and charts into the docs")
options = parser.parse_args()
if unknown := set(options.names) - set(NAMES):
    parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
if not DATA.is_dir():
    parser.error(f"the meshes are not in {DATA}; see docs/benchmarks.md")
warnings.simplefilter("ignore", VoxlumeWarning)  # The heading names the device.
voxlume.register()
print(_machine())
for name in options.names or NAMES:
    print(f"\n{name}")
    import_module(f".{name}", __package__).run(report := Report(name))
    if options.write:
        report.write(_machine())
voxlume.unregister()
