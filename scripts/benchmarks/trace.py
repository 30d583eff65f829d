"""Camera rays, and one diffuse ray from each hit, beside Embree on the same voxel faces."""

from functools import partial

import numpy as np

import vox_backend as vb
from vox_backend.structures.standalone import Tree

from .embree import Embree, compile_loop, exposed_faces
from .measure import best_in_turns, best_of, require
from .rays import VIEWS, Rays, camera_rays, diffuse_rays
from .report import Report
from .scenes import DRAGON, import_mesh, mesh_arrays, new_scene

_SIZE = 1 / 1024
_PEERS = "Embree, one ray a call", "Embree, packets of 8", "Embree, coherent packets"
_MORE_VIEWS = {"Dragon": (DRAGON, (0.6, 0.6, 1.6), (0.5, 0.35, 0.2))}


def run(report: Report) -> None:
    loop, rates = compile_loop(), {}
    report.table("", "Voxlume", *_PEERS, "Against Embree's best", "Build: Voxlume, Embree")
    for name, (mesh, eye, target) in (VIEWS | _MORE_VIEWS).items():
        new_scene()
        voxels = vb.voxelize(*mesh_arrays(import_mesh(mesh, upright=False)), _SIZE)
        our_build, tree = best_of(1, partial(vb.build, voxels))
        build, embree = best_of(1, partial(Embree, loop, *exposed_faces(voxels.coords(), _SIZE)))
        camera, builds = camera_rays(eye, target), f"{our_build * 1e3:.0f} ms, {build:.1f} s"
        diffuse = diffuse_rays(camera, tree.trace(*camera), _SIZE)
        for kind, rays in (("camera", camera), ("diffuse", diffuse)):
            found = rates[f"{name}, {kind}"] = _compare(tree, embree, rays)
            cells = *(f"{rate:.1f}" for rate in found), f"{found[0] / max(found[1:]):.2f}×"
            report.row(f"{name}, {kind}", *cells, builds * (kind == "camera"))
        embree.close()
    series = zip(("Voxlume", *_PEERS), zip(*rates.values(), strict=True), strict=True)
    report.chart("Million rays a second", list(rates), dict(series))
    ratios = [ours / max(theirs) for ours, *theirs in rates.values()]
    report.headline(
        "Rays",
        f"{min(ratios[::2]):.1f}× to {max(ratios[::2]):.1f}× Embree's best mode for camera rays, "
        f"{min(ratios[1::2]):.1f}× to {max(ratios[1::2]):.1f}× for diffuse rays",
    )


def _compare(tree: Tree, embree: Embree, rays: Rays) -> list[float]:
    modes = (False, False), (True, False), (True, True)
    ways = [partial(embree.trace, *rays, packets=a, coherent=b) for a, b in modes]
    ours = tree.trace(*rays).distance
    for way in ways:
        require(np.isclose(ours, way(), atol=_SIZE / 10).mean() > 0.999, "other hits")
    times = best_in_turns(9, partial(tree.trace, *rays), *ways)
    return [len(ours) / seconds / 1e6 for seconds in times]
