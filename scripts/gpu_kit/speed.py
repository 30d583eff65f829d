"""The card's times beside the CPU's, and each kernel's share of a frame."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, cycle
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

import vox_backend as vb
from vox_backend.devices.base import Device
from vox_backend.devices.cuda import CudaDevice
from vox_backend.render.cached_tracer import tracer_for
from vox_backend.render.interactive import InteractiveView
from vox_backend.render.reprojection import Picture
from vox_backend.scene.builder import SceneBuilder

from ..fixtures.measure import block_difference
from ..fixtures.rays import camera_rays, diffuse_rays
from .checks import Bench, Check, require
from .recordings import Shot, load, load_shots

MOVING, BUNNY, SPONZA = "bunny in Sponza", "bunny", "Sponza for rays"
_WARM_UPS, _RUNS, _QUICK_RUNS = 3, 9, 1
_QUICK_REDUCTION = 8
_TURN = 0.02
_KERNELS_SHOWN = 10
Step = Callable[[], Any]
"""One run of some work. The last one's result is compared with the CPU's."""


def _sponza(reduction: int) -> list[Shot]:
    def coarser(shot: Shot) -> Shot:
        voxels = replace(shot.voxels, voxel_size=shot.voxels.voxel_size * reduction)
        return replace(shot, voxels=voxels, camera=shot.camera.reduced(reduction))

    return [coarser(shot) for shot in load_shots(MOVING)]


def _built(device: Device, shot: Shot) -> SceneBuilder:
    builder = SceneBuilder(device)
    builder.update(shot.scene, shot.voxels)
    return builder


def _build(device: Device, reduction: int) -> Step:
    shot = _sponza(reduction)[0]
    return lambda: SceneBuilder(device).update(shot.scene, shot.voxels).voxel_count


def _update(device: Device, reduction: int) -> Step:
    shots, builder = cycle(_sponza(reduction)), SceneBuilder(device)
    return lambda: builder.update((shot := next(shots)).scene, shot.voxels).voxel_count


def _voxelize(device: Any, reduction: int) -> Step:
    vertices, triangles = load(BUNNY)
    return lambda: len(vb.voxelize(vertices, triangles, reduction / 1024, device=device))


def _octree(device: Any, reduction: int) -> Step:
    (vertices, triangles), *_ = load(SPONZA)

    def step() -> int:
        vb.build(voxels := vb.voxelize(vertices, triangles, reduction / 512, device=device))
        return len(voxels)

    return step


def _rays(device: Any, reduction: int, *, bounces: bool) -> Step:
    """The rays are on the device, and their distances stay there."""
    (vertices, triangles), eye, target = load(SPONZA)
    tree = vb.build(vb.voxelize(vertices, triangles, size := reduction / 1024, device=device))
    origins, directions = (part[:: reduction**2] for part in camera_rays(eye, target))
    if bounces:
        origins, directions = diffuse_rays(
            (origins, directions), tree.trace(origins, directions), size
        )
    return partial(tree.trace_on_device, device.upload(origins), device.upload(directions))


def _orbit(device: Device, reduction: int) -> Step:
    """Every pixel is traced, where a viewport would trace fewer to keep its pace."""
    shot, steps = _sponza(reduction)[0], count()
    scene, live = _built(device, shot).scene, InteractiveView(device, shot.scene)
    shown: Picture | None = None

    def step() -> np.ndarray:
        nonlocal shown
        angle, turn = _TURN * next(steps), np.eye(4)
        turn[::2, ::2] = (np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))
        camera = replace(shot.camera, to_world=shot.camera.to_world @ turn)
        live.follow(shot.scene)
        shown = Picture(live.frame(scene, camera, shot.render, shown, 1), camera)
        return shown.pixels

    return step


def _final(device: Device, reduction: int, **options: Any) -> Step:
    shot = _sponza(reduction)[0]
    scene, settings = _built(device, shot).scene, replace(shot.render, **options)

    def step() -> np.ndarray:
        tracer = tracer_for(scene, shot.camera, settings)
        deque(tracer.refine(seconds_per_step=1), maxlen=0)
        return tracer.film.take()

    return step


@dataclass(frozen=True)
class _Work:
    prepare: Callable[[Device, int], Step]
    target: str
    is_long: bool = False
    """One run is enough, and more would take a small CPU minutes."""


_WORKS = {
    "Voxelizing Sponza, and its octree, at 512": _Work(_octree, "5 ms"),
    "The same as a scene, with its materials": _Work(_build, "5 ms"),
    "The update for one moving object": _Work(_update, "4 ms"),
    "Voxelizing the bunny at 1024": _Work(_voxelize, "3 ms"),
    "Camera rays in Sponza": _Work(partial(_rays, bounces=False), "3,000 million a second"),
    "One bounce in Sponza": _Work(partial(_rays, bounces=True), "1,000 million a second"),
    "An orbit frame at 1080p": _Work(_orbit, "16 ms"),
    "A final frame at 1080p": _Work(_final, "", is_long=True),
    "The same with automatic lighting": _Work(
        partial(_final, is_adaptive=True, denoise=True), "", is_long=True
    ),
    "A final frame with cached light": _Work(partial(_final, is_cached=True), "", is_long=True),
}


def _timed(device: Device, step: Step) -> tuple[float, Any]:
    start, result = time.perf_counter(), step()
    device.synchronize()
    return time.perf_counter() - start, result


def _warmed(work: _Work, device: Device, bench: Bench) -> Step:
    step = work.prepare(device, _QUICK_REDUCTION if bench.is_quick else 1)
    for _ in range(int(device is bench.device) if work.is_long else _WARM_UPS):
        step()
    return step


def _measure(work: _Work, bench: Bench) -> dict[str, str]:
    seconds: list[float] = []
    results: list[Any] = []
    for device in (bench.device, bench.cpu):
        step = _warmed(work, device, bench)
        runs = _QUICK_RUNS if bench.is_quick or work.is_long else _RUNS
        earlier = [_timed(device, step)[0] for _ in range(runs - 1)]
        last, result = _timed(device, step)
        seconds.append(median([*earlier, last]))
        results.append(result if isinstance(result, int | np.ndarray) else device.download(result))
    ours, theirs = results
    cells = [f"{1e3 * time:,.1f} ms" for time in seconds]
    if np.ndim(theirs) == 1:
        require(np.isclose(ours, theirs, atol=1e-4).mean() > 0.999, "The rays have other hits")
        cells = [f"{len(theirs) / time / 1e6:,.0f} million a second" for time in seconds]
    elif np.ndim(theirs):
        require(block_difference(ours, theirs) < 0.1, "The picture is not the CPU's")
    else:
        require(ours == theirs, f"There are {ours:,} voxels, and on the CPU {theirs:,}")
    return {
        "Device": cells[0],
        "CPU": cells[1],
        "Speed": f"{seconds[1] / seconds[0]:.1f}×",
        "Target on an H100": "" if bench.is_quick else work.target,
    }


def _profile(work: _Work, bench: Bench) -> dict[str, str]:
    """It waits before and after each kernel, which makes the whole somewhat longer."""
    device, seconds, launches = bench.device, dict[str, float](), Counter[str]()
    launcher = "start" if isinstance(device, CudaDevice) else "_run"
    step, run = _warmed(work, device, bench), getattr(device, launcher)

    def run_alone(kernel: str, *rest: Any) -> None:
        device.synchronize()
        seconds[kernel] = seconds.get(kernel, 0) + _timed(device, partial(run, kernel, *rest))[0]
        launches[kernel] += 1

    with patch.object(device, launcher, run_alone):
        total, _ = _timed(device, step)
    longest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:_KERNELS_SHOWN]
    return {
        "Whole": f"{1e3 * total:,.1f} ms",
        "Kernels, and their calls": ", ".join(
            f"`{name}` {seconds[name] / total:.0%} ({launches[name]})" for name in longest
        ),
        "Python, array code and copies": f"{1 - sum(seconds.values()) / total:.0%}",
    }


CHECKS: dict[str, Check] = {
    **{name: partial(_measure, work) for name, work in _WORKS.items()},
    **{f"Shares: {name}": partial(_profile, work) for name, work in _WORKS.items()},
}
