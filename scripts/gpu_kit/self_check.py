"""The first part: what a user's first start does, and what this machine is."""

import time

from vox_backend.devices.cupy_setup import import_cupy
from vox_backend.runtime.diagnosis import diagnose, versions, with_benchmark
from vox_backend.runtime.selection import gpu_probe
from vox_backend.runtime.self_check import check_gpu

from .checks import Bench, Check, Skipped, require

_ELSEWHERE = "Voxlume", "Blender"


def _machine(bench: Bench) -> dict[str, str]:
    if bench.choice == "cuda":
        import_cupy()
    return {"CPU": bench.cpu.name} | {k: v for k, v in versions().items() if k not in _ELSEWHERE}


def _first_start(bench: Bench) -> dict[str, str]:
    start, cells = time.perf_counter(), {}
    if bench.choice == "cpu":
        check_gpu(bench.device)
        name = bench.device.name
    else:
        while not (probe := gpu_probe()).is_ready:
            time.sleep(0.05)
        cells["Basic kernels after"] = f"{time.perf_counter() - start:.0f} s"
        probe.wait(for_compiling=True)
        require(probe.gpu, f"CUDA cannot be used: {probe.problem}")
        assert probe.gpu
        name = f"{probe.gpu.name}, {probe.gpu.description}"
    return {"Device": name, **cells, "Ready after": f"{time.perf_counter() - start:.0f} s"}


def _doctor(bench: Bench) -> dict[str, str]:
    if bench.choice == "cpu":
        raise Skipped("it chooses its device itself")
    found = with_benchmark(diagnose())
    require(found.is_sound, found.text())
    return dict(found.times)


CHECKS: dict[str, Check] = {"machine": _machine, "self-check": _first_start, "doctor": _doctor}
