import sys
from types import SimpleNamespace

import pytest

import vox_backend as vb
from tests.support.shapes import box
from tests.support.strict_cupy import StrictCupy
from vox_backend.devices.cpu import CpuDevice
from vox_backend.devices.cuda import CudaDevice
from vox_backend.devices.selection import diagnose, get_device, on_device


def test_a_gpu_that_passes_the_self_check_is_chosen(gpu):
    assert isinstance(get_device(), CudaDevice)
    found = diagnose()
    assert (found.device, found.is_sound) == ("CUDA (double of CuPy)", True)


def broken_module(fault):
    working = StrictCupy.RawModule

    def get_function(module, name):
        function = module.get_function(name)

        def launch(grid, block, arguments):
            if fault == "raises":
                raise RuntimeError("CUDA_ERROR_NO_BINARY_FOR_GPU\nmore detail")
            if name == "emit_fragments":
                arguments[0]["thin"] = 1
            function(grid, block, arguments)

        return launch

    def make(**options):
        module = working(**options)
        return SimpleNamespace(get_function=lambda name: get_function(module, name))

    return make


@pytest.mark.parametrize(
    ("fault", "cause"), [("raises", "NO_BINARY_FOR_GPU$"), ("differs", "other voxels")]
)
def test_the_cpu_takes_over_from_a_faulty_gpu_with_one_message(gpu, fault, cause):
    gpu.RawModule = broken_module(fault)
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
