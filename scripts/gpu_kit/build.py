"""Builds dist/gpu-kit: the backend, its tests, recorded scenes, and check.py to run them."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from vox_backend.base.fingerprint import fingerprint
from vox_backend.kernels.source import source_text
from voxlume.cli.blender_module import running_blender

from ..package import LZ4, compile_kernels
from ..places import ROOT
from .recordings import FOLDER

_MOST_BYTES = 50e6
_PYTHONS = "3.11", "3.12", "3.13", "3.14"
_SOURCES = (
    "LICENSE",
    "pyproject.toml",
    "vox_backend",
    "scripts/__init__.py",
    "scripts/places.py",
    "scripts/waiting.py",
    "scripts/fixtures/__init__.py",
    "scripts/fixtures/inn.py",
    "scripts/fixtures/measure.py",
    "scripts/fixtures/rays.py",
    "scripts/gpu_kit",
    "scripts/probes",
    "tests/conftest.py",
    "tests/support",
    "tests/vox_backend",
)
_LEFT_OUT = shutil.ignore_patterns("__pycache__", "lib", "check.py")
_NOTICE = """\
Run `python3 check.py`, and send us report.md and sheet.png. `--help` says more.

It needs Linux on x86-64, Python 3.11 to 3.14, and these packages: numpy, cupy-cuda12x or
cupy-cuda13x with NVRTC, pytest, hypothesis, pillow and tqdm.

The recordings hold other people's models, some for non-commercial use only. Do not publish them.
"""


def _copy_sources(kit: Path) -> None:
    for name in _SOURCES:
        (kit / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, kit / name, ignore=_LEFT_OUT)
        else:
            shutil.copy(ROOT / name, kit / name)
    # The formats run on the host alone, and their tests need other readers.
    shutil.rmtree(kit / "tests" / "vox_backend" / "formats")
    shutil.copy(Path(__file__).with_name("check.py"), kit)
    (libraries := kit / "vox_backend" / "kernels" / "lib").mkdir()
    for library in compile_kernels("linux-x64"):
        shutil.copy(library, libraries)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    kernels = fingerprint(source_text()).hex()[:8]
    (kit / "VERSION").write_text(f"Voxlume {version} with kernels {kernels}", "utf-8")
    (kit / "README.txt").write_text(_NOTICE, "utf-8")


def _add_lz4(kit: Path) -> None:
    for python in _PYTHONS:
        command = [sys.executable, "-m", "pip", "install", "--no-compile", "--only-binary=:all:"]
        command += ["--platform=manylinux2014_x86_64", f"--python-version={python}", LZ4]
        command += ["--target", str(folder := kit / "lz4" / f"python{python}")]
        result = subprocess.run(command, capture_output=True, errors="replace", check=False)
        if result.returncode:
            raise SystemExit(f"Could not download lz4:\n{result.stderr}")
        shutil.rmtree(folder / "lz4" / "frame")  # It is large, and we use only blocks.


def build(kit: Path) -> str:
    """An earlier kit is replaced only by a whole one. Returns what to print."""
    if kit.exists() and not (kit / "check.py").exists():
        raise SystemExit(f"{kit} is there already, and is no GPU kit")
    kit.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=kit.parent) as scratch:
        _copy_sources(stage := Path(scratch, "gpu-kit"))
        _add_lz4(stage)
        with running_blender():
            from .record import record_all  # It imports bpy.

            missing = record_all(stage / FOLDER)
        size = sum(path.stat().st_size for path in stage.rglob("*") if path.is_file())
        if size > _MOST_BYTES:
            raise SystemExit(
                f"The kit has {size / 1e6:.0f} MB, and may have {_MOST_BYTES / 1e6:.0f}"
            )
        shutil.rmtree(kit, ignore_errors=True)
        stage.rename(kit)
    lacks = f". It lacks the scenes of {', '.join(missing)}; set VOXLUME_DATA" * bool(missing)
    return f"Wrote {kit}, {size / 1e6:.0f} MB{lacks}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="run.py gpu-kit", description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "dist" / "gpu-kit", help="its folder")
    result = build(parser.parse_args().output.absolute())
    print(result)
