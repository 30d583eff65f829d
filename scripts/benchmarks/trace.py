"""Camera rays, and one diffuse ray from each hit, beside Embree on the same voxel faces."""

from functools import partial

import numpy as np

import vox_backend as vb
from vox_backend.structures.standalone import Tree

from .embree import Embree, compile_loop, exposed_faces
from .measure import best_of, require, show
from .rays import VIEWS, Rays, camera_rays, diffuse_rays
from .scenes import import_mesh, mesh_arrays, new_scene

_SIZE = 1 / 1024


def run() -> None:
    loop = compile_loop()
    for name, (mesh, eye, target) in VIEWS.items():
        new_scene()
        voxels = vb.voxelize(*mesh_arrays(import_mesh(mesh, upright=False)), _SIZE)
        our_build, tree = best_of(1, partial(vb.build, voxels))
        build, embree = best_of(1, partial(Embree, loop, *exposed_faces(voxels.coords(), _SIZE)))
        camera = camera_rays(eye, target)
        _compare(f"{name}, camera", tree, embree, camera)
        _compare(f"{name}, diffuse", tree, embree, diffuse_rays(camera, tree.trace(*camera), _SIZE))
        show(f"{name}, build", f"{our_build * 1e3:.0f} ms; Embree {build:.1f} s")
        embree.close()


def _compare(label: str, tree: Tree, embree: Embree, rays: Rays) -> None:
    ours = single = packets = float("inf")
    for _ in range(5):  # In turns, so that a noisy moment does not fall on one side alone.
        seconds, hits = best_of(1, partial(tree.trace, *rays))
        ours = min(ours, seconds)
        seconds, distances = best_of(1, partial(embree.trace, *rays, packets=False))
        single = min(single, seconds)
        packets = min(packets, best_of(1, partial(embree.trace, *rays, packets=True))[0])
    require(np.isclose(hits.distance, distances, atol=_SIZE / 10).mean() > 0.999, "other hits")
    rates = [len(distances) / seconds / 1e6 for seconds in (ours, single, packets)]
    show(
        label,
        "{:.1f} Mrays/s, {ratio:.2f}x Embree ({:.1f}; in packets {:.1f})".format(
            *rates, ratio=single / ours
        ),
    )
