"""Runs the other tests again on other builds of the CPU kernels."""

import os
import shutil
import subprocess
import sys

import pytest

from scripts.places import ROOT
from tests.support.checked_builds import library
from tests.support.needs import need
from vox_backend.devices.cpu import supported_variants

pytestmark = pytest.mark.slow

OVERRUN = """
import numpy as np
from tests.support import checked_builds
from vox_backend.devices.cpu import CpuDevice
checked_builds.use("sanitized")
CpuDevice().launch("count_voxels", 1001, masks=np.ones(1000, np.uint64), counts=np.ones(1001, "i4"))
"""


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=False,
    )


def run_tests(build, *folders, **variables):
    chosen = "-k", "not cuda and not gpu", "--ignore", "tests/vox_backend/devices/test_devices.py"
    result = python("-m", "pytest", "-qs", f"--kernels={build}", *chosen, *folders, **variables)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]


@pytest.fixture(scope="module")
def sanitizers():
    need(sys.platform == "linux" and shutil.which("gcc"), "needs Linux, and GCC's sanitizers")
    library("sanitized")
    runtimes = (
        subprocess.check_output(["gcc", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libubsan", "libstdc++")
    )
    return {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}


def test_the_sanitizers_catch_a_read_past_an_array(sanitizers):
    assert "heap-buffer-overflow" in python("-c", OVERRUN, **sanitizers).stderr


def test_the_kernels_pass_under_the_sanitizers(sanitizers):
    run_tests("sanitized", "tests/vox_backend", **sanitizers)


def test_nothing_of_blenders_is_read_after_a_change_of_frame_frees_it(sanitizers):
    """Blender is not built with the checks, but it trips over freed memory that is overwritten."""
    options = "max_free_fill_size=65536:alloc_dealloc_mismatch=0:new_delete_type_mismatch=0"
    variables = sanitizers | {"ASAN_OPTIONS": f"{sanitizers['ASAN_OPTIONS']}:{options}"}
    names = "camera_and_output", "lenses_and_shutters", "motion", "passes", "shot_fit"
    files = (next(ROOT.glob(f"tests/addon/*/test_{name}.py")) for name in names)
    run_tests("sanitized", *map(str, files), **variables)


def test_the_sixteen_lane_code_passes_on_any_processor():
    need("avx2" in supported_variants() and shutil.which("gcc"), "needs AVX2 and GCC")
    run_tests("sixteen-lanes", "tests/vox_backend")
