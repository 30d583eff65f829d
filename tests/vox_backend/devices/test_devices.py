import ast
import ctypes
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.places import ROOT
from tests.support import default_integers
from tests.support.needs import installed_cupy
from vox_backend.devices.cpu import supported_variants
from vox_backend.devices.cuda import CudaDevice
from vox_backend.kernels import compiler
from vox_backend.kernels.modules import modules
from vox_backend.kernels.source import dtype_of, kernels, kernels_on, source_text, structs
from vox_backend.runtime.selection import get_device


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
    is_old = architecture == "sm_52"  # It differs only in what all kernels share.
    command = [sys.executable, "-m", "scripts.cuda_report", architecture, *["--basic"] * is_old]
    report = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
    assert is_old or report.keys() == kernels_on("CUDA").keys()
    assert all(0 < usage["registers"] <= 255 for usage in report.values())
    spilling = {name for name, usage in report.items() if usage["spill_bytes"]}
    assert all(name == "emit_fragments" or kernels()[name].function for name in spilling)
    for name in [n for m in modules() if m.is_basic for n in m.kernels if kernels()[n].function]:
        assert report[name]["registers"] <= 168
        assert report[name]["stack_bytes"] <= (528 if name == "shade_paths" else 2048)
    if not is_old:  # Older cards cannot read their arguments in place.
        # A copy in the stack makes nearly every load generic, and there are about 3,000.
        assert report["shade_paths_full"]["generic_loads"] < 300
    record = ROOT / "out" / f"nvrtc-cupy{version.split('.')[0]}-{architecture}.json"
    record.parent.mkdir(exist_ok=True)
    record.write_text(json.dumps(report, indent=1), "utf-8")


def test_the_double_refuses_what_cupy_refuses(cuda_double):
    cupy = cuda_double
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
        lambda: kernel((1,), (1,), (np.zeros(2), *np.zeros(2, np.uint32))),
    ):
        with pytest.raises((TypeError, AttributeError)):
            misuse()


@given(seed=st.integers(0, 99), count=st.integers(0, 200_000), bits=st.integers(1, 43))
@settings(max_examples=12)
def test_the_cpu_sorts_as_numpy_does(seed, count, bits):
    keys = np.random.default_rng(seed).integers(0, 1 << bits, count, np.uint64)
    values = np.uint64(1 << 63) | keys << np.uint64(20) | np.arange(count, dtype=np.uint64)
    assert np.array_equal(
        get_device("cpu").sort(values.copy(), range(20, 20 + bits)), np.sort(values)
    )


@pytest.mark.parametrize(
    ("source", "depends"),
    [
        ("np.array([2**20])", True),
        ("np.arange(np.int64(3))", True),
        ("np.zeros(3).astype(int)", True),
        ("np.ones(3, np.int32).sum()", True),
        ("np.ones(3, np.int32) + (1, 2, 3)", True),
        ("np.ones(3, bool) * 2", True),
        ("np.arange(3, dtype=np.int64) + (1, 2, 3)", False),
        ("np.argsort([2, 1]) * np.array([1.5])", False),
    ],
)
@pytest.mark.skipif(np.dtype(int) != np.int64, reason="Here it is 32 bits wide already")
def test_the_check_for_default_integers_finds_them(source, depends):
    assert bool(default_integers.check_source(source)) == depends


def test_no_line_that_the_tests_miss_asks_for_the_default_integer():
    sources = [*(ROOT / "vox_backend").rglob("*.py"), *(ROOT / "addon").rglob("*.py")]
    calls = [
        (path.name, node)
        for path in sources
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    ]
    assert not [
        (name, call.lineno)
        for name, call in calls
        if "int" in map(ast.unparse, (*call.args, *(item.value for item in call.keywords)))
        or (
            call.func.attr == "arange"
            and not call.keywords
            and "." not in ast.unparse(call.args[0])
        )
    ]


@pytest.mark.parametrize("variant", supported_variants())
def test_the_kernels_fit_the_small_stack_of_a_thread_on_macos(variant):
    code = f"""if True:
        import threading
        from concurrent.futures import ThreadPoolExecutor
        from vox_backend.devices import cpu
        from vox_backend.runtime import self_check
        from tests.support.every_feature import render_with_every_feature
        device = cpu.CpuDevice(1, {variant!r})
        threading.stack_size(448 << 10)
        for work in (self_check.check_answers, render_with_every_feature):
            ThreadPoolExecutor().submit(work, device).result()
    """
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0
