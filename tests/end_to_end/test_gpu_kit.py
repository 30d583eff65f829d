"""The GPU kit, in a Python that has only what a card's machine is expected to have."""

import gzip
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from scripts.gpu_kit import recordings, scenes
from scripts.gpu_kit.checks import Bench, Failed
from scripts.places import ROOT
from scripts.run import find_python
from scripts.waiting import wait_until
from tests.support.needs import data_file, installed_cupy, need, shared_file
from vox_backend.devices.cuda import CudaDevice
from vox_backend.kernels.compiler import host_platform

pytestmark = pytest.mark.slow

ON_THE_CPU = "--device", "cpu", "--quick"


@pytest.fixture(scope="module")
def built_kit(tmp_path_factory):
    need(host_platform() == "linux-x64", "needs Linux on x86-64")
    data_file("animations/cubes.blend")
    folder = tmp_path_factory.mktemp("built") / "gpu-kit"
    command = [sys.executable, "-m", "scripts.gpu_kit.build", "--output", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.fixture
def kit(built_kit, tmp_path):
    return shutil.copytree(built_kit, tmp_path / "a kit")


@pytest.fixture(scope="module")
def bare_python(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bare")
    subprocess.run([find_python("3.12") or sys.executable, "-m", "venv", folder], check=True)
    packages = "numpy>=2", "pytest", "hypothesis", "pillow", "tqdm"
    subprocess.run(
        [folder / "bin/pip", "install", "-q", *packages], check=True, capture_output=True
    )
    return folder / "bin/python"


def check(kit, *command):
    """Returns the exit status and the report."""
    words = [kit / word if word == "check.py" else word for word in command]
    status = subprocess.run(words, cwd=kit.parent, capture_output=True, check=False).returncode
    return status, (kit / "report.md").read_text("utf-8")


def test_it_passes_on_the_cpu_with_a_report_and_a_sheet(kit, bare_python):
    assert sum(path.stat().st_size for path in kit.rglob("*")) <= 50e6
    status, report = check(kit, bare_python, "check.py", *ON_THE_CPU)
    assert status == 0, report
    assert f"scenes: {len(scenes.NAMES)} passed, 0 failed, 0 skipped" in report
    assert "speed: 20 passed" in report
    assert "`render_paths_full`" in report
    assert str(kit) not in report
    with Image.open(kit / "sheet.png") as sheet:
        assert len(np.unique(np.reshape(sheet, (-1, 3)), axis=0)) > 1000


def test_a_crash_or_a_damaged_scene_does_not_stop_the_rest(kit, bare_python):
    (kit / "recordings" / scenes.NAMES[0]).write_bytes(gzip.compress(b"cos\nabort\n(tR."))
    (kit / "recordings" / scenes.NAMES[1]).write_bytes(b"damaged")
    status, report = check(kit, bare_python, "check.py", "scenes", *ON_THE_CPU)
    assert (status, f"scenes: {len(scenes.NAMES) - 2} passed, 2 failed" in report) == (1, True)
    assert "Fatal Python error: Aborted" in report


def test_a_run_that_is_cut_off_keeps_its_results_and_goes_on(kit, bare_python):
    job = subprocess.Popen([bare_python, kit / "check.py", "scenes", *ON_THE_CPU])
    journal = kit / "progress/cpu-quick/scenes/journal"
    wait_until(lambda: journal.exists() and '"passed"' in journal.read_text(), "a result")
    job.send_signal(signal.SIGTERM)
    assert job.wait() == 130
    assert "cut off" in (kit / "report.md").read_text("utf-8")
    assert f"| {scenes.NAMES[0]} |" in (kit / "report.md").read_text("utf-8")
    before = journal.read_text()
    assert check(kit, bare_python, "check.py", "scenes", *ON_THE_CPU)[0] == 0
    assert journal.read_text().count(scenes.NAMES[0]) == before.count(scenes.NAMES[0]) == 2


@pytest.mark.parametrize(
    ("kernel", "field", "value", "message"),
    [
        ("emit_fragments", "bands_per_thread", 0, "voxel_count"),
        ("shade_paths", "unlit", 1, "from the CPU's"),
        ("shade_paths", "max_bounces", 0, "the CPU's"),
    ],
)
def test_a_card_that_is_wrong_fails_a_scene(
    built_kit, cuda_double, monkeypatch, tmp_path, kernel, field, value, message
):
    def start(name, packed, items):
        if name.startswith(kernel):
            (packed["paths"] if kernel == "shade_paths" else packed)[field] = value
        working(name, packed, items)

    monkeypatch.setattr(recordings, "ROOT", built_kit)
    bench = Bench("cuda", True, tmp_path)
    vars(bench)["device"] = device = CudaDevice(cuda_double)
    working, device.start = device.start, start
    with pytest.raises(Failed, match=message):
        scenes.CHECKS["bedroom"](bench)


def test_real_cupy_renders_an_artists_animation_as_the_cpu_does(kit):
    installed_cupy()
    stand_in = "bash", shared_file("tools/cuda-standin/run"), sys.executable
    status, report = check(kit, *stand_in, "check.py", "scenes", "--quick", "--only", "of cubes")
    assert status == 0, report
    assert "| 3, 0, 0, 0 |" in report  # What moves keeps the voxels of the first frame.
