"""Camera rays, and one diffuse ray from each hit, beside Embree on the same voxel faces."""

from functools import partial

import numpy as np

import vox_backend as vb
from vox_backend.structures.standalone import Hits, Tree

from .embree import Embree, compile_loop, exposed_faces
from .measure import best_of, require, show
from .scenes import BUNNY, SPONZA, import_mesh, mesh_arrays, new_scene

_SIZE = 1 / 1024
_VIEWS = {
    "Bunny": (BUNNY, (0.6, 0.7, 2.3), (0.5, 0.48, 0.4)),
    "Sponza": (SPONZA, (0.2, 0.12, 0.215), (0.8, 0.16, 0.22)),
}
Rays = tuple[np.ndarray, np.ndarray]


def run() -> None:
    loop = compile_loop()
    for name, (mesh, eye, target) in _VIEWS.items():
        new_scene()
        voxels = vb.voxelize(*mesh_arrays(import_mesh(mesh, upright=False)), _SIZE)
        our_build, tree = best_of(1, partial(vb.build, voxels))
        build, embree = best_of(1, partial(Embree, loop, *exposed_faces(voxels.coords(), _SIZE)))
        camera = _camera_rays(eye, target)
        _compare(f"{name}, camera", tree, embree, camera)
        _compare(f"{name}, diffuse", tree, embree, _diffuse_rays(camera, tree.trace(*camera)))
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


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True), np.float32)


def _camera_rays(eye: tuple[float, ...], target: tuple[float, ...]) -> Rays:
    """1280 x 720, and 53 degrees across."""
    forward = _unit(np.subtract(target, eye))
    right = _unit(np.cross(forward, (0, 1, 0)))
    y, x = np.mgrid[-359.5:360, -639.5:640].reshape(2, -1, 1) / 1280
    directions = _unit(forward + x * right + y * np.cross(right, forward))
    return np.tile(np.array(eye, np.float32), (len(directions), 1)), directions


def _diffuse_rays(camera: Rays, hits: Hits) -> Rays:
    hit = np.isfinite(hits.distance)
    points = camera[0][hit] + camera[1][hit] * hits.distance[hit, None]
    within = np.clip(points / _SIZE - hits.cell[hit] - 0.5, -0.5, 0.5)
    normals = np.eye(3)[np.abs(within).argmax(axis=1)] * np.sign(within)
    origins = (hits.cell[hit] + 0.5 + 0.98 * within + 0.03 * normals) * _SIZE
    on_sphere = _unit(np.random.default_rng(0).normal(size=points.shape))
    return origins.astype(np.float32), _unit(normals + 0.999 * on_sphere)
