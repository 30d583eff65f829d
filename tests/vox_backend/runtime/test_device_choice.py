import math
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import vox_backend as vb
from tests.support.shapes import box
from tests.support.strict_cupy import MULTIPROCESSORS, DeviceArray, StrictCupy
from vox_backend.devices.cpu import CpuDevice
from vox_backend.devices.cuda import CudaDevice
from vox_backend.devices.cupy_setup import wrap_compiler
from vox_backend.kernels.source import dtype_of, kernels
from vox_backend.runtime import diagnosis
from vox_backend.runtime.diagnosis import diagnose, with_benchmark
from vox_backend.runtime.selection import get_device, on_device, reconsider_gpu


def test_a_gpu_that_passes_the_self_check_is_chosen(gpu):
    assert isinstance(get_device(), CudaDevice)
    found = diagnose()
    assert (found.device, found.is_sound) == ("CUDA (double of CuPy)", True)


def break_kernels(gpu, fault):
    def get_function(module, name):
        function = module.get_function(name)

        def launch(grid, block, arguments):
            if fault == "raises":
                raise RuntimeError("CUDA_ERROR_NO_BINARY_FOR_GPU\nmore detail")
            if name == "emit_fragments" and fault == "differs":
                arguments[0].view(dtype_of(kernels()[name].arguments))["thin"] = 1
            if fault == f"unlit {name}":
                arguments[0].view(dtype_of("RunStage"))["paths"]["unlit"] = 1
            if name != fault:
                function(grid, block, arguments)

        return launch

    def make(**options):
        module = working(**options)
        return SimpleNamespace(get_function=lambda name: get_function(module, name))

    working, gpu.RawModule = gpu.RawModule, make


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raises", "NO_BINARY_FOR_GPU$"),
        ("differs", "other voxels"),
        ("shade_paths", "its paths do not end"),
        ("unlit shade_paths_cached", "another"),
        ("unlit shade_paths_full", "from shade_paths_full"),
        ("take_in_batches", "another"),
        ("reproject_pixels", "another view in motion"),
    ],
)
def test_the_cpu_takes_over_from_a_faulty_gpu_with_one_message(gpu, fault, cause):
    break_kernels(gpu, fault)
    with pytest.warns(vb.VoxlumeWarning, match=f"on the CPU.*{cause}") as caught:
        assert [len(vb.voxelize(*box(0, 2), 1)) for _ in range(2)] == [8, 8]
    assert len(caught) == 1
    with pytest.raises(vb.VoxlumeError, match=cause):
        get_device("cuda")
    found = diagnose()
    assert (found.device[:3], found.is_sound) == ("CPU", True)
    assert cause.rstrip("$") in found.reason


def test_without_cupy_the_cpu_is_chosen_in_silence_and_the_doctor_says_why(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert isinstance(get_device(), CpuDevice)
    assert "use the CUDA build" in diagnose().reason


def test_the_self_check_finds_a_cpu_that_gives_wrong_light(gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    run = CpuDevice._run
    monkeypatch.setattr(
        CpuDevice,
        "_run",
        lambda self, name, *rest: name == "render_paths" or run(self, name, *rest),
    )
    assert diagnose().self_check.startswith("failed: the self-check gave wrong")


@pytest.mark.parametrize(("choice", "error"), [("cuda", MemoryError), ("auto", KeyError)])
def test_only_a_failure_of_a_gpu_that_nobody_asked_for_is_retried(gpu, choice, error):
    def work(device):
        devices.append(device)
        raise error

    devices = []
    with pytest.raises(error):
        on_device(work, choice, None)
    assert devices == [get_device()]


def test_a_gpu_leaves_the_settings_of_cupy_as_they_were(gpu):
    accelerators = gpu._core.get_reduction_accelerators
    assert on_device(lambda device: accelerators(), "auto", None) == []
    assert accelerators() == [1]


@pytest.mark.parametrize("method", ["sort", "argsort"])
@pytest.mark.parametrize(
    "failure", ["silence", RuntimeError("thrust::system_error"), MemoryError()]
)
def test_the_cpu_takes_over_from_a_sort_that_fails(gpu, monkeypatch, method, failure):
    """Out of memory, CuPy 13 returns without having sorted, and CuPy 14 raises a plain error."""

    def failing(values, **_):
        if failure != "silence":
            raise failure
        return gpu.zeros(len(values), np.int64)

    def work(device):
        values = device.upload([3, 1, 2], np.uint64)
        found = (
            device.sort(values, range(2)) if method == "sort" else values[device.argsort(values)]
        )
        return device.download(found).tolist()

    assert on_device(work, "auto", None) == [1, 2, 3]
    monkeypatch.setattr(
        DeviceArray if method == "sort" else StrictCupy,
        method,
        failing if method == "sort" else staticmethod(failing),
        raising=False,
    )
    with pytest.warns(vb.VoxlumeWarning, match="on the CPU.*(memory|thrust)"):
        assert on_device(work, "auto", None) == [1, 2, 3]


def test_what_the_card_has_no_room_for_is_built_on_the_cpu(gpu):
    get_device()
    gpu.taken_bytes = gpu.memory_bytes - gpu.stack_bytes - 2**20
    with pytest.raises(vb.MemoryLimitError, match="the GPU has"):
        vb.voxelize(*box(0, 300), 1, device="cuda", normals=True)
    with pytest.warns(vb.VoxlumeWarning), pytest.raises(vb.MemoryLimitError, match=r"^Voxels of"):
        vb.voxelize(*box(0, 300), 1, normals=True, memory_limit_mb=2)
    assert isinstance(get_device(), CudaDevice)  # No device had room for that one.
    with pytest.warns(vb.VoxlumeWarning, match="on the CPU.*the GPU has"):
        assert len(vb.voxelize(*box(0, 300), 1, normals=True)) == 300**3 - 298**3


def test_the_budget_is_what_other_programs_and_the_driver_leave_free(gpu):
    def budget(held_bytes=0):
        with get_device().within_memory(math.inf, held_bytes) as limit:
            return limit * 2**20

    gpu.taken_bytes = 5 << 30
    assert budget() == pytest.approx(0.8 * ((3 << 30) - 7184 * 1536 * MULTIPROCESSORS))
    free, gpu.pooled_bytes = budget(), 1 << 30
    assert budget() == free  # CuPy hands its freed blocks out again.
    gpu.taken_bytes += 1 << 20
    assert budget(held_bytes=1 << 20) == free


@pytest.mark.parametrize(("cuda_version", "driver"), [(12090, 525), (13000, 580)])
def test_the_advice_names_the_driver_that_this_cupy_needs(gpu, cuda_version, driver):
    def no_driver(_):
        raise gpu._real.cuda.runtime.CUDARuntimeError(35)

    gpu.cuda.runtime.getDeviceProperties = no_driver
    gpu.cuda.driver = SimpleNamespace(get_build_version=lambda: cuda_version)
    gpu.cuda.nvrtc = SimpleNamespace(getVersion=lambda: (cuda_version // 1000, 4))
    found = diagnose()
    assert found.reason.endswith(f"older than version {driver}")
    assert found.details["NVRTC"] == f"{cuda_version // 1000}.4"


def test_trying_again_frees_memory_and_cannot_revive_a_dead_context(gpu):
    def work(device):
        if isinstance(device, CudaDevice):
            gpu.fault = gpu._real.cuda.runtime.CUDARuntimeError(700)
        device.synchronize()

    get_device()
    DeviceArray.traffic.clear()
    reconsider_gpu()
    assert DeviceArray.traffic["pool freed"] == DeviceArray.traffic["pinned pool freed"] == 1
    with pytest.warns(vb.VoxlumeWarning, match="IllegalAddress.*Blender must restart"):
        on_device(work, "auto", None)
    reconsider_gpu()
    assert isinstance(get_device(), CpuDevice)
    assert diagnose().reason.count("Blender must restart") == 1


def test_the_benchmark_sets_the_gpu_beside_the_cpu_and_checks_its_picture(gpu, monkeypatch):
    monkeypatch.setattr(diagnosis, "_SIDES", (16, 32))
    rows = dict(line.split(maxsplit=1) for line in with_benchmark(diagnose()).text().splitlines())
    assert re.fullmatch(r"CPU [\d.,]+ ms, GPU [\d.,]+ ms", rows["Rendering"])
    assert rows["GPU"] == "8 GB, compute capability 86, a driver for CUDA 12.9"
    found = diagnose()
    get_device()._functions["trace_shadow_rays"] = lambda *_: None
    assert with_benchmark(found).times == {"Benchmark": "failed: the GPU gave a wrong picture"}


def test_nvrtc_is_given_no_include_path_that_is_not_ascii(tmp_path, monkeypatch):
    (folder := tmp_path / "Zoë 体素").mkdir()
    (folder / "a.h").write_text("// A header.")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    program = type(
        "Program", (), {"src": "", "compile": lambda self, options, log_stream=None: options}
    )
    for _ in range(2):
        wrap_compiler(program, needs_ascii=True)
    *_, include, other = program().compile((f"-I{folder}", "-DNAME=é"), None)
    assert (include.isascii(), other) == (True, "-DNAME=é")
    assert Path(include[2:], "a.h").read_text() == "// A header."
