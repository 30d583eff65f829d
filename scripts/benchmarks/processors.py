"""Each build of the kernels that this processor can run, on one thread and on all."""

from functools import partial
from typing import Any

import numpy as np

import vox_backend as vb
from vox_backend.devices.cpu import CpuDevice, supported_variants

from . import scenes
from .measure import best_of, require
from .rays import VIEWS, camera_rays, diffuse_rays
from .report import Report


def run(report: Report) -> None:
    scenes.new_scene()
    mesh, eye, target = VIEWS["Sponza"]
    arrays, camera = (
        scenes.mesh_arrays(scenes.import_mesh(mesh, upright=False)),
        camera_rays(eye, target),
    )
    report.table("", "Voxelizing", "Camera rays", "Diffuse rays")
    rows, diffuse, expected = {}, None, None
    for variant in supported_variants():
        for threads in dict.fromkeys((1, CpuDevice().threads)):
            device: Any = CpuDevice(threads, variant)
            seconds, voxels = best_of(5, partial(vb.voxelize, *arrays, 1 / 1024, device=device))
            tree = vb.build(voxels)
            diffuse = diffuse or diffuse_rays(camera, tree.trace(*camera), 1 / 1024)
            runs = [best_of(5, partial(tree.trace, *rays)) for rays in (camera, diffuse)]
            expected = expected or [hits.cell for _, hits in runs]
            for (_, hits), cells in zip(runs, expected, strict=True):
                require(np.mean((hits.cell == cells).all(axis=1)) > 0.999, "other hits")
            label = device.name.removeprefix("CPU (").removesuffix(")")
            rows[label] = [len(hits.cell) / time / 1e6 for time, hits in runs]
            report.row(label, f"{seconds * 1e3:.0f} ms", *(f"{rate:.1f}" for rate in rows[label]))
    series = zip(("Camera", "Diffuse"), zip(*rows.values(), strict=True), strict=True)
    report.chart("Million rays a second in Sponza", list(rows), dict(series))
