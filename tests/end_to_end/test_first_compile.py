"""Jobs that end while the GPU's kernels compile, with a CuPy whose compiler waits to be told."""

import os
import subprocess
import sys

import pytest

from scripts.places import ROOT
from scripts.waiting import wait_until
from tests.support.needs import installed_cupy

# It is the double of CuPy, with a cache on disk and a compiler that notes who runs it.
SITE = """
import os, pathlib, sys, time, types, warnings
warnings.simplefilter("ignore")
from tests.support.strict_cupy import StrictCupy
from vox_backend.devices.cupy_setup import import_cupy
cupy = import_cupy()
cache = pathlib.Path(os.environ["CUPY_CACHE_DIR"])

class Program:
    def compile(self, options):
        (cache / f"compiler-{os.getpid()}").touch()
        while not (cache / "go").exists():
            time.sleep(0.02)
        if fault := (cache / "go").read_text():
            raise RuntimeError(fault)

class Cupy(StrictCupy):
    def RawModule(self, *, code, options):
        if not (cache / "kernels").exists():
            (program := Program()).src = code
            program.compile(options)
            (cache / "kernels").touch()
        return super().RawModule(code=code, options=options)

sys.modules["cupy"] = Cupy(cupy)
sys.modules["cupy.cuda.compiler"] = types.SimpleNamespace(_NVRTCProgram=Program)
"""
JOB = """
import os, sys
from vox_backend.runtime.selection import get_device, gpu_probe, ready_choice
if sys.argv[1] == "waits":
    gpu_probe().wait(for_compiling=True)
print(os.getpid(), gpu_probe().problem or get_device(ready_choice("auto", waits=True)).name)
"""


@pytest.fixture
def job(tmp_path):
    def run(kind="hurries"):
        command = [sys.executable, "-c", JOB, kind]
        result = subprocess.run(
            command, env=env, capture_output=True, text=True, timeout=120, check=True
        )
        assert not result.stderr
        number, _, device = result.stdout.strip().partition(" ")
        assert not (tmp_path / f"compiler-{number}").exists()
        return device

    installed_cupy()
    (tmp_path / "sitecustomize.py").write_text(SITE)
    paths = os.pathsep.join(map(str, (tmp_path, ROOT)))
    env = os.environ | {"PYTHONPATH": paths, "CUPY_CACHE_DIR": str(tmp_path)}
    yield run
    (tmp_path / "go").touch()


def test_jobs_end_at_once_and_the_one_compile_goes_on_for_the_next(job, tmp_path):
    assert job().startswith("CPU")
    wait_until(lambda: list(tmp_path.glob("compiler-*")), "the compiler")
    assert job().startswith("CPU")
    (tmp_path / "go").touch()
    wait_until((tmp_path / "kernels").exists, "the kernels")
    assert job().startswith("CUDA")
    assert len(list(tmp_path.glob("compiler-*"))) == 1


def test_the_compilers_error_reaches_the_job(job, tmp_path):
    (tmp_path / "go").write_text("unsupported architecture")
    assert job("waits") == "unsupported architecture"
