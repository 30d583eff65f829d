import ctypes.util
import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import zipfile
from importlib.metadata import distributions
from pathlib import Path

import bpy
import numpy as np
import pytest
from packaging.requirements import Requirement
from PIL import Image

from scripts.package import CUDA, PLATFORMS, build_zip, write_index
from scripts.places import ROOT
from tests.support.needs import need
from vox_backend.kernels.compiler import TARGETS, host_platform, library_name
from vox_backend.kernels.source import source_text

pytestmark = pytest.mark.slow

VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
NOT_IN_BLENDER = ("cuda", "cupy", "fastrlock", "lz4", "nvidia", "nvmath", "tqdm", "ziglang")


def test_the_zip_holds_the_add_on_and_its_wheels(extension_zip):
    with zipfile.ZipFile(extension_zip) as archive:
        names, manifest = (
            archive.namelist(),
            tomllib.loads(archive.read("blender_manifest.toml").decode()),
        )
        *others, wheel = sorted(name for name in names if name.endswith(".whl"))
        with zipfile.ZipFile(archive.open(wheel)) as inner:
            packages = {name.split("/")[0].split("-")[0] for name in inner.namelist()}
    assert {"__init__.py", "render/engine.py", "LICENSE"} <= set(names)
    assert {f"licenses/{name}" for name in ("lz4/LICENSE", "LZ4.txt", "Zig.txt")} <= set(names)
    assert [name.split("-")[:3:2] for name in others] == [
        ["wheels/lz4", f"cp{v}"] for v in (311, 312, 313, 314)
    ]
    assert packages == {"vox_backend", "voxlume_backend"}
    assert manifest["version"] == VERSION


def run_in_profile(tmp_path, script, *arguments, **more):
    """With Blender's libraries alone, and without the machine's CUDA Toolkit."""
    profile, libraries = tmp_path / "Zoë 体素", tmp_path / "site-packages"
    if not profile.exists():
        profile.mkdir()
        libraries.mkdir()
        for path in Path(sysconfig.get_path("purelib")).iterdir():
            if not path.name.startswith(NOT_IN_BLENDER):
                (libraries / path.name).symlink_to(path)
    variables = {k: v for k, v in os.environ.items() if "CUDA" not in k and "CONDA" not in k}
    variables |= {"BLENDER_USER_RESOURCES": str(profile), "PYTHONPATH": str(libraries)}
    # Without `site`, the editable install of this checkout cannot stand in for the zip's backend.
    result = subprocess.run(
        [sys.executable, "-S", Path(__file__).with_name(script), profile, *arguments],
        env=variables | {"PATH": os.defpath, "LD_LIBRARY_PATH": ""} | more,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )
    assert "Traceback" not in result.stderr, result.stderr
    return profile, result


def install_and_render(archive, tmp_path, **variables):
    """In a clean, read-only profile. Returns it, the script's summary, and what was printed."""
    profile, result = run_in_profile(tmp_path, "render_from_zip.py", archive, **variables)
    assert "Warning:" not in result.stderr
    summary = json.loads((profile / "summary.json").read_text("utf-8"))
    assert Path(summary["backend"]).is_relative_to(profile)
    assert (summary["numpy_is_unchanged"], summary["other_names"]) == (True, [])
    centres = []
    for frame in (1, 2, 3):
        with Image.open(profile / f"{frame}.png") as image:
            pixels = np.asarray(image)
        assert pixels[pixels[..., 3] == 255, 0].std() > 10
        centres.append(np.nonzero(pixels[..., 3])[1].mean())
    assert min(np.diff(centres)) > 5
    return profile, summary, result.stdout


def test_the_zip_installs_into_a_clean_profile_and_renders_an_animation(extension_zip, tmp_path):
    _, summary, printed = install_and_render(extension_zip, tmp_path)
    assert summary["cuda"] is None
    assert "CUDA" not in printed


def test_the_cuda_zip_compiles_with_its_own_nvrtc_and_says_why_it_uses_the_cpu(tmp_path):
    need(host_platform() == "linux-x64", "needs Linux on x86-64")
    (flavour,) = (item for item in CUDA if sysconfig.get_python_version() in item.pythons)
    archive = build_zip(tmp_path, flavour=flavour)
    with zipfile.ZipFile(archive) as zipped:
        names = [Path(name) for name in zipped.namelist() if not name.endswith("/")]
    bundled = {name.name.partition("-")[0] for name in names if name.suffix == ".whl"}
    assert bundled == {name.parts[1] for name in names if name.match("licenses/*/*")}
    (decoy := tmp_path / "toolkit" / "include").mkdir(parents=True)
    for name in ("cuda_runtime.h", "cuda_fp16.h"):
        (decoy / name).write_text("#error The headers of a toolkit were used")
    # The machine's toolkit is off the PATH, and this one must not be preferred to the zip's.
    profile, summary, printed = install_and_render(archive, tmp_path, CUDA_PATH=str(decoy.parent))
    assert summary["cuda"]["compiled"] == [True, True]
    assert len(summary["cuda"]["files"]) >= 3  # CuPy, NVRTC and its built-ins.
    assert all(Path(path).is_relative_to(profile) for path in summary["cuda"]["files"])
    (folder,) = profile.rglob("site-packages")
    versions = {item.name: item.version for item in distributions(path=[str(folder)])}
    for item in distributions(path=[str(folder)]):
        for wanted in map(Requirement, item.requires or ()):
            if not wanted.marker or wanted.marker.evaluate():
                assert (versions | {"numpy": np.__version__})[wanted.name] in wanted.specifier
    has_driver = ctypes.util.find_library("cuda")
    assert printed.count("on the CPU, because CUDA cannot be used: there is no NVIDIA") == (
        not has_driver
    )


@pytest.mark.skipif(bpy.app.version < (4, 5), reason="bpy 4.2 crashes on reading preferences")
@pytest.mark.parametrize(("locks", "version"), [("locked", "99.0.0"), ("free", VERSION)])
def test_an_update_after_a_render_runs_the_new_backend_now_and_after_a_restart(
    extension_zip, tmp_path, locks, version
):
    def updated(data):
        """Of a zip or a wheel."""
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(copy := io.BytesIO(), "w") as new,
        ):
            for name in old.namelist():
                data = old.read(name) + b"IS_NEW = True\n" * (name == "vox_backend/base/errors.py")
                if name.startswith("wheels/voxlume_backend"):
                    data = updated(data)
                elif name.endswith((".toml", "RECORD", "METADATA")):
                    data = data.replace(VERSION.encode(), version.encode())
                new.writestr(name.replace(VERSION, version), data)
        return copy.getvalue()

    (newer := tmp_path / "newer.zip").write_bytes(updated(extension_zip.read_bytes()))
    for arguments in ((locks, extension_zip, newer), ()):
        _, result = run_in_profile(tmp_path, "update_from_zip.py", *arguments)
        assert "The new backend has rendered" in result.stdout, result.stdout + result.stderr


def test_an_index_offers_each_system_its_zip(extension_zip, tmp_path):
    shutil.copy(extension_zip, tmp_path)
    for platform in set(PLATFORMS) - {host_platform()}:
        build_zip(tmp_path, platform)
    write_index(tmp_path)
    entries = json.loads((tmp_path / "index.json").read_text("utf-8"))["data"]
    assert {entry["platforms"][0] for entry in entries} >= set(PLATFORMS)
    for entry in entries:
        target, path = TARGETS[entry["platforms"][0]], tmp_path / entry["archive_url"]
        assert entry["archive_hash"] == f"sha256:{hashlib.sha256(path.read_bytes()).hexdigest()}"
        with zipfile.ZipFile(path) as archive:
            wheels = sorted(name for name in archive.namelist() if name.endswith(".whl"))
            with zipfile.ZipFile(archive.open(wheels[-1])) as backend:
                held = {Path(name).name for name in backend.namelist() if "/lib/" in name}
        assert held == {library_name(source_text(), target, name) for name in target.variants}
        assert all(
            target.wheel_tag[:3] in name and target.wheel_tag[-5:] in name for name in wheels
        )
