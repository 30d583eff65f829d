"""Camera rays, and one diffuse ray from each hit, beside Embree on the same voxel faces."""

from functools import partial

import bpy
import numpy as np

import vox_backend as vb
from vox_backend.base.geometry import transformed
from vox_backend.description.settings import VoxelSettings
from vox_backend.runtime.selection import get_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.structures.geometry import Geometry
from vox_backend.structures.standalone import Tree
from vox_backend.worlds.stored import all_leaves
from voxlume.sync.scene import SceneSync

from ..fixtures.measure import require, timed, timed_in_turns
from ..fixtures.rays import Rays, camera_rays, diffuse_rays
from ..fixtures.scenes import DRAGON, VIEWS, import_mesh, mesh_arrays, new_scene
from ..places import DATA
from .harness.embree import Embree, compile_loop, exposed_faces
from .harness.report import Report

_SIZE = 1 / 1024
_PEERS = "Embree, one ray a call", "Embree, packets of 8", "Embree, coherent packets"
_MODELS = "monu9.vox", "teapot.vox"
_MORE_VIEWS = {"Dragon": (DRAGON, (0.6, 0.6, 1.6), (0.5, 0.35, 0.2))}


def run(report: Report) -> None:
    loop, rates = compile_loop(), {}
    report.table("", "Voxlume", *_PEERS, "Against Embree's best", "Build: Voxlume, Embree")
    for name, (mesh, eye, target) in (VIEWS | _MORE_VIEWS).items():
        new_scene()
        voxels = vb.voxelize(*mesh_arrays(import_mesh(mesh, upright=False)), _SIZE)
        our_build, tree = timed(partial(vb.build, voxels))
        build, embree = timed(partial(Embree, loop, *exposed_faces(voxels.coords(), _SIZE)))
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
        f"{min(ratios[::2]):.1f}× to {max(ratios[::2]):.1f}× as fast as Embree for camera rays, "
        f"{min(ratios[1::2]):.1f}× to {max(ratios[1::2]):.1f}× for diffuse rays",
    )
    _models_beside_the_octree(report)


def _models_beside_the_octree(report: Report) -> None:
    """Both get the same rays, straight from the kernel."""
    report.table("An imported .vox, against its octree", "Voxels", "Camera rays", "Diffuse rays")
    for name in _MODELS:
        new_scene()
        bpy.ops.voxlume.import_vox(filepath=str(next(DATA.rglob(name))), voxel_size=1)
        (scene, _), shown = (
            SceneSync().read(bpy.context.evaluated_depsgraph_get()),
            SceneBuilder(get_device()),
        )
        shown.update(scene, VoxelSettings(1))
        (model,) = scene.voxel_objects
        assert model.bounds is not None
        leaves = all_leaves(model.world, lambda _: True)
        assert leaves
        corner = transformed(model.matrices[0] @ leaves.grid.to_world, np.zeros((1, 3)))[0]
        tree = vb.build(vb.Voxels.from_coords(leaves.coords(), origin=corner))
        middle, size = model.bounds.mean(axis=0), np.ptp(model.bounds, axis=0).max()
        camera = camera_rays(middle + size * np.array([0.9, -1.2, 0.8]), middle)
        found = tree.trace(*camera)
        diffuse = diffuse_rays((camera[0] - corner, camera[1]), found, 1)
        ratios = []
        for origins, directions in (camera, (diffuse[0] + corner.astype(np.float32), diffuse[1])):
            ways = [
                partial(_distances, geometry, np.asarray(origins - shift, np.float32), directions)
                for geometry, shift in ((tree._geometry, corner), (shown.scene.geometry, 0))
            ]
            require(np.isclose(ways[0](), ways[1](), atol=0.1).mean() > 0.999, "other hits")
            octree, ours = timed_in_turns(9, *ways)
            ratios.append(octree / ours)
        report.row(name, f"{leaves.count:,}", *(f"{ratio:.2f}×" for ratio in ratios))


def _distances(geometry: Geometry, origins: np.ndarray, directions: np.ndarray) -> np.ndarray:
    device = geometry.pool.device
    distances = device.xp.empty(len(origins), np.float32)
    device.launch(
        "trace_rays",
        len(origins),
        geometry=geometry.arguments(),
        origins=device.upload(origins),
        directions=device.upload(directions),
        root_cell=(0, 0, 0),
        distances=distances,
        **dict.fromkeys(("max_distances", "cells", "attributes", "requests")),
    )
    return device.download(distances)


def _compare(tree: Tree, embree: Embree, rays: Rays) -> list[float]:
    modes = (False, False), (True, False), (True, True)
    ways = [partial(embree.trace, *rays, packets=a, coherent=b) for a, b in modes]
    ours = tree.trace(*rays).distance
    for way in ways:
        require(np.isclose(ours, way(), atol=_SIZE / 10).mean() > 0.999, "other hits")
    times = timed_in_turns(9, partial(tree.trace, *rays), *ways)
    return [len(ours) / seconds / 1e6 for seconds in times]
