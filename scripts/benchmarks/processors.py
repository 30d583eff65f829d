"""Each build of the kernels that this processor can run, on one thread and on all."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

import vox_backend as vb
from vox_backend.devices.cpu import CpuDevice, supported_variants

from ..fixtures import scenes
from ..fixtures.measure import require, timed_in_turns
from ..fixtures.rays import camera_rays, diffuse_rays
from ..fixtures.scenes import VIEWS
from .harness.report import Report


def run(report: Report) -> None:
    scenes.new_scene()
    mesh, eye, target = VIEWS["Sponza"]
    arrays, camera = (
        scenes.mesh_arrays(scenes.import_mesh(mesh, upright=False)),
        camera_rays(eye, target),
    )
    works: dict[str, list[Callable[[], Any]]] = {}
    diffuse, expected = None, None
    for variant in supported_variants():
        for threads in dict.fromkeys((1, CpuDevice().threads)):
            device: Any = CpuDevice(threads, variant)
            voxelize = partial(vb.voxelize, *arrays, 1 / 1024, device=device)
            tree = vb.build(voxelize())
            diffuse = diffuse or diffuse_rays(camera, tree.trace(*camera), 1 / 1024)
            traces = [partial(tree.trace, *rays) for rays in (camera, diffuse)]
            expected = expected or [trace().cell for trace in traces]
            for trace, cells in zip(traces, expected, strict=True):
                require(np.mean((trace().cell == cells).all(axis=1)) > 0.999, "other hits")
            works[device.name.removeprefix("CPU (").removesuffix(")")] = [voxelize, *traces]

    assert expected
    times = np.reshape(timed_in_turns(9, *chain(*works.values())), (-1, 3))
    rates = [len(cells) / 1e6 for cells in expected] / times[:, 1:]
    report.table("", "Voxelizing", "Camera rays", "Diffuse rays")
    for label, seconds, own in zip(works, times[:, 0], rates, strict=True):
        report.row(label, f"{seconds * 1e3:.0f} ms", *(f"{rate:.1f}" for rate in own))
    series = {"Camera": rates[:, 0].tolist(), "Diffuse": rates[:, 1].tolist()}
    report.chart("Million rays a second in Sponza", list(works), series)
