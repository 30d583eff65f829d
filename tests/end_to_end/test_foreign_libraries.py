"""The kernels for other systems: what they export and import, and, where possible, what they do."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import lief
import numpy as np
import pytest

from scripts.package import PLATFORMS, compile_kernels
from scripts.places import ROOT
from tests.support.foreign_device import ForeignDevice
from tests.support.needs import need
from tests.support.shapes import body, box, camera_above, material, render, sphere
from tests.support.worlds import hills, scene_of
from vox_backend.devices.cpu import host, supported_variants
from vox_backend.kernels.compiler import TARGETS
from vox_backend.kernels.source import kernels_on
from vox_backend.runtime.self_check import check_gpu

pytestmark = pytest.mark.slow

# What each system has without anything installed.
SYSTEM_LIBRARIES = {
    "linux": ("libc.so.6", "libm.so.6", "libpthread.so.0", "libdl.so.2", "ld-linux-"),
    "windows": ("KERNEL32.dll", "api-ms-win-crt-"),
    "macos": ("/usr/lib/libSystem.B.dylib",),
}
EMULATORS = {
    "windows-x64": ["wine"],
    "linux-arm64": ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"],
}


@pytest.mark.parametrize("platform", PLATFORMS)
def test_each_library_exports_the_kernels_and_needs_only_the_system(platform):
    system, processor = platform.split("-")
    for path in compile_kernels(platform):
        library = lief.parse(path)
        assert library.format.name == {"linux": "ELF", "windows": "PE", "macos": "MACHO"}[system]
        assert (
            library.abstract.header.architecture.name
            == {"x64": "X86_64", "arm64": "ARM64"}[processor]
        )
        exported = {function.name.removeprefix("_") for function in library.exported_functions}
        assert exported >= set(kernels_on("CPU"))
        assert ("instruction_level" in exported) == path.name.startswith("baseline-x86")
        needed = set(library.abstract.libraries) - {path.name}  # A Mach-O file lists itself.
        assert not [name for name in needed if not name.startswith(SYSTEM_LIBRARIES[system])]
        if system == "linux":
            versions = [
                v.name
                for r in library.symbols_version_requirement
                for v in r.get_auxiliary_symbols()
            ]
            assert all(int(name.split(".")[1]) <= 28 for name in versions)
        if system == "macos":
            assert list(library.build_version.minos) == [11, 0, 0]
            assert library.has_code_signature or processor == "x64"  # Apple silicon insists.


@pytest.fixture(scope="module")
def wine_prefix(tmp_path_factory):
    return {"WINEPREFIX": str(tmp_path_factory.mktemp("wine")), "WINEDEBUG": "-all"}


@pytest.mark.parametrize(
    ("platform", "level"),
    [*(("windows-x64", level) for level in range(len(supported_variants()))), ("linux-arm64", 0)],
)
def test_an_emulated_system_gives_this_one_s_results(platform, level, tmp_path, wine_prefix):
    need(shutil.which(EMULATORS[platform][0]), f"needs {EMULATORS[platform][0]}")
    source, server = ROOT / "tests" / "support" / "kernel_server.cpp", tmp_path / "server.exe"
    zig = sys.executable, "-m", "ziglang", "cc", "-target", TARGETS[platform].triple
    subprocess.run([*zig, "-O1", source, "-o", server], check=True)
    library = Path(shutil.copy(compile_kernels(platform)[level], tmp_path))
    ball = body("ball", sphere(9, (0, 0, 50)), material(color=(1, 0.2, 0.1), roughness=0.3))
    scene = scene_of(hills(), ball, body("lamp", box(12, (15, 15, 60)), material(emission=5)))
    with subprocess.Popen(
        [*EMULATORS[platform], server, f"./{library.name}"],
        cwd=tmp_path,
        env=os.environ | wine_prefix,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        check_gpu(foreign := ForeignDevice(process))
        for structure in ("octree", "dag"):
            theirs, ours = (
                render(
                    device,
                    scene,
                    camera_above(99, 30, 64),
                    build={"structure": structure},
                    samples=2,
                )
                for device in (foreign, host())
            )
            assert ours[..., :3].std() > 0.1
            # Where a processor fuses a multiplication and an addition, a few paths go elsewhere.
            assert np.isclose(theirs, ours, atol=1e-3).mean() > 0.99
