import ctypes
import json
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import vox_backend as vb
from tests.support.needs import ROOT, installed_cupy
from tests.support.shapes import box
from tests.support.strict_cupy import StrictCupy
from vox_backend.devices.cuda import CudaDevice
from vox_backend.devices.selection import get_device, release_devices
from vox_backend.kernels import compiler
from vox_backend.kernels.source import dtype_of, kernels, source_text, structs


def test_the_backend_knows_nothing_of_blender():
    forbidden = r"^\s*(?:import|from)\s+(bpy|bmesh|mathutils|gpu|voxlume|addon)\b"
    modules = list((ROOT / "vox_backend").rglob("*.py"))
    assert len(modules) > 30
    assert not [p for p in modules if re.search(forbidden, p.read_text("utf-8"), re.MULTILINE)]


def test_numpy_lays_out_each_struct_as_the_compiler_does(tmp_path):
    questions = {f"sizeof({name})": dtype_of(name).itemsize for name in structs()}
    for name, fields in structs().items():
        for field in fields:
            questions[f"__builtin_offsetof({name}, {field.name})"] = dtype_of(name).fields[
                field.name
            ][1]
    answers = f"const i64 all[] = {{{', '.join(questions)}}};"
    answer = f"EXPORT i64 answer(i32 i) {{ {answers} return all[i]; }}"
    hidden = source_text().replace("EXPORT i32 name(", "static i32 name(")  # Never emitted.
    path = tmp_path / f"layout{compiler.TARGETS[compiler.host_platform()].suffix}"
    compiler.compile_library(hidden + answer, path, ["-O1"])
    library = ctypes.CDLL(str(path))
    assert {text: library.answer(i) for i, text in enumerate(questions)} == questions


def test_a_launch_refuses_arrays_of_the_wrong_kind(device):
    masks, counts = device.xp.zeros(8, np.uint64), device.xp.zeros(8, np.int32)
    for wrong in ({"masks": counts}, {"masks": masks[::2]}, {"extra": 1}):
        with pytest.raises(TypeError):
            device.launch("count_voxels", 4, **{"masks": masks, "counts": counts} | wrong)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["sm_52", "sm_120"])
def test_nvrtc_compiles_every_kernel(architecture):
    version = installed_cupy().__version__
    command = [sys.executable, "-m", "scripts.cuda_report", architecture]
    report = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
    assert report.keys() == kernels().keys()
    assert all(0 < usage["registers"] <= 255 for usage in report.values())
    assert {name for name, usage in report.items() if usage["spill_bytes"]} <= {"emit_fragments"}
    record = ROOT / "out" / f"nvrtc-cupy{version.split('.')[0]}-{architecture}.json"
    record.parent.mkdir(exist_ok=True)
    record.write_text(json.dumps(report, indent=1), "utf-8")


def test_the_double_refuses_what_cupy_refuses():
    cupy = StrictCupy(installed_cupy())
    array, device = cupy.arange(4), CudaDevice(cupy)
    kernel, packed = device._functions["count_voxels"], np.zeros(1, dtype_of("CountVoxels"))
    for misuse in (
        lambda: np.asarray(array),
        lambda: array + np.arange(4),
        lambda: np.arange(4) + array,
        lambda: cupy.concatenate([array, np.arange(4)]),
        lambda: cupy.argsort(array, order="name"),
        lambda: cupy.busday_count(array, array),
        lambda: device.launch("count_voxels", 1, masks=np.zeros(1, np.uint64), counts=None),
        lambda: kernel((1,), (1,), (packed, 0, 0)),
        lambda: kernel((1,), (1,), (np.zeros(2), np.int32(0), np.int32(0))),
    ):
        with pytest.raises((TypeError, AttributeError)):
            misuse()


@pytest.fixture
def install_cupy(monkeypatch):
    cupy = StrictCupy(installed_cupy())
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    release_devices()
    yield cupy
    release_devices()


def test_a_gpu_that_passes_the_self_check_is_chosen(install_cupy):
    assert isinstance(get_device(), CudaDevice)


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
def test_the_cpu_takes_over_from_a_faulty_gpu_with_one_message(install_cupy, fault, cause):
    install_cupy.RawModule = broken_module(fault)
    with pytest.warns(vb.VoxlumeWarning, match=f"on the CPU.*{cause}") as caught:
        assert [len(vb.voxelize(*box(0, 2), 1)) for _ in range(2)] == [8, 8]
    assert len(caught) == 1
    with pytest.raises(vb.VoxlumeError, match=cause):
        get_device("cuda")
