"""Builds the extension zips into dist/, each folder with an index that makes it a repository."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.metadata import distribution, files
from pathlib import Path

from vox_backend.base.files import replacing_path
from vox_backend.kernels.compiler import TARGETS, build_variant, host_platform
from vox_backend.kernels.source import source_text

from .places import ROOT
from .run import CUPY

PLATFORMS = ("linux-x64", "windows-x64", "macos-x64", "macos-arm64")
CUDA_PLATFORMS = ("linux-x64", "windows-x64")
LZ4 = "lz4==4.4.5"
# CuPy compiles its own kernels too, with the headers in the runtime's wheel.
_NVRTC = ("nvidia-cuda-nvrtc-cu12==12.9.86", "nvidia-cuda-runtime-cu12==12.9.79")
_LICENCE = re.compile(r"\.dist-info/(.*/)?(licen[cs]e|copying|notice)[^/]*$", re.IGNORECASE)
# Blender puts all extensions' wheels in one folder, so ours holds the backend and nothing else.
_BACKEND_PROJECT = """\
[project]
name = "voxlume-backend"
version = "{version}"
license = "GPL-3.0-or-later"
"""


@dataclass(frozen=True)
class Flavour:
    suffix: str
    pythons: tuple[str, ...]
    requirements: tuple[str, ...] = ()
    """Installed without their dependencies: another NumPy would replace Blender's."""
    first_blender: str = "4.2.0"
    too_new_blender: str | None = None


CPU = Flavour("", ("3.11", "3.12", "3.13", "3.14"))  # Linux distributions build Blender with any.
# Blender 5.1 moved to Python 3.13 and NumPy 2. CuPy 14 does not work with NumPy 1.
CUDA = (
    Flavour(
        "-cuda-blender4.2",
        ("3.11",),
        (CUPY["3.11"], "fastrlock==0.8.4", *_NVRTC),
        too_new_blender="5.1.0",
    ),
    Flavour(
        "-cuda-blender5.1",
        ("3.13",),
        (CUPY["3.13"], "cuda-pathfinder==1.10.1", *_NVRTC),
        first_blender="5.1.0",
    ),
)


def _run(what: str, *arguments: str | Path, **variables: str) -> None:
    result = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | variables,
        capture_output=True,
        errors="replace",
        check=False,
    )
    if result.returncode:
        raise SystemExit(f"Could not {what}:\n{result.stdout}{result.stderr}")


def _extension_tool(command: str, *arguments: str | Path) -> None:
    """Blender's own builder, validator and indexer, from the bpy wheel."""
    tool = next(file for file in files("bpy") or () if file.name == "blender_ext.py")
    _run(f"{command} the extension", str(tool.locate()), command, *arguments)


def compile_kernels(platform: str) -> list[Path]:
    """Into the checkout, where they are kept until a header changes."""
    target, folder = TARGETS[platform], ROOT / "vox_backend" / "kernels" / "lib"
    build = partial(build_variant, source_text(), target, folder=folder)
    with ThreadPoolExecutor() as pool:
        return list(pool.map(build, target.variants))


def _build_backend_wheel(source: Path, wheels: Path, version: str, platform: str) -> None:
    compile_kernels(platform)
    left_out = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "vox_backend", source / "vox_backend", ignore=left_out)
    for name in ("setup.py", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (source / "pyproject.toml").write_text(_BACKEND_PROJECT.format(version=version), "utf-8")
    command = ("-m", "build", "--wheel", "--no-isolation", "-o", wheels, source)
    _run("build the backend's wheel", *command, VOXLUME_PLATFORM=platform)


def _download_wheels(wheels: Path, platform: str, flavour: Flavour) -> None:
    tags = [tag := TARGETS[platform].wheel_tag]
    if tag.startswith("manylinux"):  # Only from this name does pip infer the older ones.
        tags.append(tag.replace("_2_28", "2014"))
    options = [f"--platform={tag}" for tag in tags] + ["--only-binary=:all:", "--no-deps"]
    for python in flavour.pythons:
        command = ["-m", "pip", "download", *options, f"--python-version={python}", f"-d{wheels}"]
        _run(f"download the wheels for {platform}", *command, LZ4, *flavour.requirements)


def _gather_licences(stage: Path, platform: str) -> None:
    """Copies those of each wheel, and of what Zig links into the kernels."""
    for wheel in (stage / "wheels").iterdir():
        with zipfile.ZipFile(wheel) as archive:
            if not (names := [*filter(_LICENCE.search, archive.namelist())]):
                raise SystemExit(f"{wheel.name} has no licence file")
            (folder := stage / "licenses" / wheel.name.partition("-")[0]).mkdir(exist_ok=True)
            for name in names:
                (folder / Path(name).name).write_bytes(archive.read(name))
    zig = Path(str(distribution("ziglang").locate_file("ziglang")))
    shutil.copy(zig / "LICENSE", stage / "licenses" / "Zig.txt")
    if platform.startswith("windows"):
        shutil.copy(zig / "lib/libc/mingw/COPYING", stage / "licenses" / "MinGW-w64.txt")


def build_zip(folder: Path, platform: str = host_platform(), flavour: Flavour = CPU) -> Path:
    manifest = (ROOT / "blender_manifest.toml").read_text("utf-8")
    version = tomllib.loads(manifest)["version"]
    output = folder / f"voxlume-{version}-{platform}{flavour.suffix}.zip"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, replacing_path(output) as unfinished:
        stage = Path(scratch, "voxlume")
        shutil.copytree(ROOT / "addon", stage, ignore=shutil.ignore_patterns("__pycache__", "cli"))
        shutil.copy(ROOT / "LICENSE", stage)
        _build_backend_wheel(Path(scratch, "backend"), stage / "wheels", version, platform)
        _download_wheels(stage / "wheels", platform, flavour)
        _gather_licences(stage, platform)
        fields = {
            "platforms": [platform],
            "blender_version_min": flavour.first_blender,
            "blender_version_max": flavour.too_new_blender,
            "wheels": sorted(f"./wheels/{wheel.name}" for wheel in (stage / "wheels").iterdir()),
        }
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in fields.items() if value]
        (stage / "blender_manifest.toml").write_text("".join(lines) + manifest, "utf-8")
        _extension_tool("build", "--source-dir", stage, "--output-filepath", unfinished)
        _extension_tool("validate", unfinished)
    for older in set(folder.glob(f"voxlume-*-{platform}{flavour.suffix}.zip")) - {output}:
        older.unlink()  # A repository may offer each Blender one version only.
    return output


def write_index(folder: Path) -> None:
    _extension_tool("server-generate", "--repo-dir", folder, "--html")


def main() -> None:
    parser = argparse.ArgumentParser(prog="run.py package", description=__doc__)
    parser.add_argument(
        "--platform",
        action="append",
        choices=["this", *TARGETS],
        help=f"may be repeated; by default {', '.join(PLATFORMS)}",
    )
    parser.add_argument("--no-cuda", action="store_true", help="leave out the large CUDA zips")
    options = parser.parse_args()
    platforms = [host_platform() if name == "this" else name for name in options.platform or ()]
    for platform in platforms or PLATFORMS:
        has_cuda = platform in CUDA_PLATFORMS and not options.no_cuda
        for flavour in (CPU, *CUDA * has_cuda):
            print(f"Building {platform}{flavour.suffix}", flush=True)
            # The flavours share one id, so that a .blend finds either, and need a folder each.
            folder = ROOT / "dist" / ("" if flavour is CPU else "cuda")
            output = build_zip(folder, platform, flavour)
            write_index(folder)
            print(f"Wrote {output.relative_to(ROOT)}, {output.stat().st_size / 2**20:.0f} MB")


if __name__ == "__main__":
    main()
