"""The backend on real CuPy, whose PTX a stand-in driver runs, and in Windows Python under Wine."""

import re
import shutil
import subprocess
import sys

import pytest

from scripts.places import ROOT
from tests.support.needs import installed_cupy, need, shared_file
from vox_backend.kernels.compiler import host_platform

pytestmark = pytest.mark.slow

WINDOWS_FIRST_RUN = """
from vox_backend.runtime.diagnosis import diagnose, with_benchmark
from tests.support.shapes import camera_above, render
from tests.support.worlds import scene_of
from vox_backend.runtime.selection import get_device
from vox_backend.worlds.stand_in import stand_in
from vox_backend.worlds.terrain import Landscape, Terrain
found, terrain = with_benchmark(diagnose()), Terrain(Landscape(), 0.0125)
print(found.text())
image = render(get_device(), scene_of(terrain), camera_above(9, 2, 32), samples=1)
assert found.is_sound and image.std() > 0.1 and len(stand_in(terrain).quads.corners) > 1000
"""


def run(tool, *arguments):
    need(host_platform() == "linux-x64", "needs Linux on x86-64")
    command = ["bash", shared_file(f"tools/{tool}/run"), *arguments]
    result = subprocess.run(
        command,
        cwd=ROOT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        check=False,
    )
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout


def passed(output):
    return int(re.search(r"(\d+) passed", output)[1])


def backend_tests(*names):
    return (
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *(
            next(ROOT.glob(f"tests/vox_backend/*/test_{n}.py")).relative_to(ROOT).as_posix()
            for n in names
        ),
    )


def test_real_cupy_passes_the_self_check_and_compiles_no_cub():
    installed_cupy()
    assert "GPU " in run("cuda-standin", sys.executable, "tests/end_to_end/first_gpu_frame.py")


def test_real_cupy_passes_the_backend_tests():
    installed_cupy()
    chosen = *backend_tests("voxelize", "trace", "textures", "update"), "-k", "cuda"
    limits = "--standin-limit", "1", "--standin-examples", "2"
    assert passed(run("cuda-standin", sys.executable, *chosen, *limits)) >= 25


@pytest.fixture
def windows(monkeypatch):
    if not shutil.which("micromamba"):
        pytest.skip("needs micromamba, which fetches Python for Windows")
    monkeypatch.setenv("PYTHON", sys.executable)
    monkeypatch.delenv("CI", raising=False)  # That Python has no CuPy, so tests may skip there.
    return lambda *arguments: run("windows-python", *arguments)


def test_windows_passes_the_self_check_and_renders_the_default_terrain(windows):
    assert "windows-x64" in windows("-c", WINDOWS_FIRST_RUN)


def test_windows_passes_the_backend_tests(windows):
    names = "brickmap", "worlds", "world_file", "formats", "stand_in", "volumes", "device_choice"
    names += "dag", "models", "interactive", "blocks"
    chosen = "not cuda and not gpu and not mutated and (not device_choice or ascii)"
    assert passed(windows(*backend_tests(*names), "-k", chosen)) >= 100
