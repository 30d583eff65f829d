"""Builds the extension zip for this platform: the add-on, and the backend and lz4 as wheels."""

import json
import shutil
import subprocess
import sys
import tempfile
import tomllib
from importlib.metadata import files
from pathlib import Path

from vox_backend.kernels.compiler import host_platform

ROOT = Path(__file__).resolve().parents[1]
_LZ4 = "lz4==4.4.5"
_LEFT_OUT = shutil.ignore_patterns("__pycache__")
# Blender puts all extensions' wheels in one folder, so ours holds the backend and nothing else.
_BACKEND_PROJECT = """\
[project]
name = "voxlume-backend"
version = "{version}"
license = "GPL-3.0-or-later"
"""


def extension_tool(*arguments: str | Path) -> None:
    """Blender's own builder and validator, from the bpy wheel."""
    tool = next(file for file in files("bpy") or () if file.name == "blender_ext.py")
    subprocess.run([sys.executable, str(tool.locate()), *arguments], check=True)


def _build_backend_wheel(source: Path, wheels: Path, version: str) -> None:
    shutil.copytree(ROOT / "vox_backend", source / "vox_backend", ignore=_LEFT_OUT)
    for name in ("setup.py", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (source / "pyproject.toml").write_text(_BACKEND_PROJECT.format(version=version), "utf-8")
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", str(wheels)]
    result = subprocess.run([*command, str(source)], capture_output=True, text=True, check=False)
    if result.returncode:
        raise SystemExit(f"The backend's wheel did not build:\n{result.stdout}{result.stderr}")


def _download_lz4(wheels: Path) -> None:
    """For each Python that a supported Blender has."""
    for python in ("3.11", "3.13"):
        options = [
            "--only-binary=:all:",
            "--no-deps",
            "--python-version",
            python,
            "-d",
            str(wheels),
        ]
        subprocess.run([sys.executable, "-m", "pip", "download", "-q", *options, _LZ4], check=True)


def build_zip(folder: Path) -> Path:
    manifest = (ROOT / "blender_manifest.toml").read_text("utf-8")
    version, platform = tomllib.loads(manifest)["version"], host_platform()
    output = folder / f"voxlume-{version}-{platform}.zip"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        stage = Path(scratch, "voxlume")
        shutil.copytree(ROOT / "addon", stage, ignore=shutil.ignore_patterns("__pycache__", "cli"))
        shutil.copy(ROOT / "LICENSE", stage)
        _build_backend_wheel(Path(scratch, "backend"), stage / "wheels", version)
        _download_lz4(stage / "wheels")
        wheels = sorted(f"./wheels/{wheel.name}" for wheel in (stage / "wheels").iterdir())
        additions = f'platforms = ["{platform}"]\nwheels = {json.dumps(wheels)}\n'
        (stage / "blender_manifest.toml").write_text(additions + manifest, "utf-8")
        extension_tool("build", "--source-dir", stage, "--output-filepath", output)
    extension_tool("validate", output)
    return output


if __name__ == "__main__":
    print(f"Wrote {build_zip(ROOT / 'dist')}")
