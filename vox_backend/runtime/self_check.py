"""Tiny scenes that a device must get right before it is trusted."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from ..base.errors import VoxlumeError
from ..description.camera import Camera
from ..description.expression import OBJECT_POSITION, ONE, Texture, constant
from ..description.material import Material
from ..description.mesh import Mesh
from ..description.scene import Body, Lamp, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..devices.cpu import cpu_device
from ..kernels.source import constant as kernel_constant
from ..kernels.source import kernels
from ..render.cached_tracer import CachedTracer, tracer_for
from ..render.interactive import InteractiveView
from ..render.irradiance_cache import IrradianceCache
from ..render.path_tracer import PathTracer
from ..render.reprojection import Picture
from ..render.settings import RenderSettings
from ..scene.builder import SceneBuilder
from ..shading.compose import add, apply, channels, multiply, saturate
from ..structures.standalone import Tree
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.plain import voxelize_plain
from ..voxelizer.uploaded_mesh import upload_mesh
from ..voxels.grid import Grid

_CUBE_SIDES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
# Both devices draw the same samples. Rounding sends a few paths elsewhere, by far less than this.
_PICTURE_TOLERANCE = 0.05
_SIDE, _GRID = 16, VoxelSettings(1, keeps_proportions=True)


def _box(name: str, low: Sequence[float], high: Sequence[float], material: Material) -> Body:
    corners = np.array(list(product(*zip(low, high, strict=True))), float)
    triangles = np.array(_CUBE_SIDES, np.int64)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return Body(name, name, Mesh(name, corners, triangles), (material,), np.eye(4)[None])


def check_gpu(gpu: Device) -> None:
    """Raises unless the GPU gives the exact answers, and the CPU's results."""

    def results_of(device: Device) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        rarer = _rarer_pictures(device) if gpu.has_all_kernels else {}
        return _query_results(device), _view_pictures(device) | rarer

    with gpu.in_use():
        check_answers(gpu)
        results = results_of(gpu)
    expected = results_of(cpu_device(None))
    for name, values in results[0].items():
        other = expected[0][name]
        if values.shape != other.shape or not np.allclose(values, other, 1e-4):
            raise VoxlumeError(f"the self-check gave other {name} than the CPU")
    for name, pixels in results[1].items():
        if not _is_alike(pixels, expected[1][name]):
            raise VoxlumeError(f"the self-check gave another {name} than the CPU")


def check_answers(device: Device) -> None:
    """Raises unless a device gives the known answers for a yellow cube of 6 cells a side.

    The camera is 10 above the cube, which shows its own colour under a white sky.
    """
    cube = _box("cube", (-3, -3, -3), (3, 3, 3), Material.of(color=constant(1, 1, 0)))
    voxels, eye = SceneBuilder(device), np.eye(4)
    count = voxels.update(Scene((cube,), sky=ONE), VoxelSettings(1)).voxel_count
    eye[2, 3] = 13
    settings = RenderSettings(passes=frozenset(["depth"]))
    tracer = PathTracer(voxels.scene, Camera(eye, np.eye(4), (8, 8), (0, 20)), settings)
    tracer.add_samples(2)
    for name, actual, expected in (
        ("voxels", count, 6**3 - 4**3),
        ("distances", tracer.film.read("depth"), 10),
        ("light", tracer.film.read(), (1, 1, 0, 1)),
    ):
        if not np.allclose(actual, expected, atol=1e-3):
            raise VoxlumeError(f"the self-check gave wrong {name}")


def _query_results(device: Device) -> dict[str, np.ndarray]:
    corners = np.array([[-7.3, -6.1, -5.2], [9.4, -4.7, -3.9], [0.6, 8.8, -4.4], [1.2, 0.3, 9.1]])
    faces = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]], np.int64)
    mesh = upload_mesh(device, Mesh("self-check", corners, faces))
    placed = PlacedMesh(mesh, np.eye(4)[None], Grid(1.0))
    voxels = voxelize_plain(placed, thin=False, solid=True, colors=None, normals=True)
    directions = np.random.default_rng(0).normal(size=(64, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hits = Tree(voxels).trace(directions * -20, directions)
    return {"voxels": voxels.coords(), "normals": voxels.normals(), "hits": hits.distance}


def _view_pictures(device: Device) -> dict[str, np.ndarray]:
    """What a viewport shows of a small yard in which a crate moves. It takes all basic kernels."""
    camera, settings = _above_yard(), RenderSettings(samples=4, max_bounces=2)
    scene, voxels = _yard(), SceneBuilder(device)
    voxels.update(scene, _GRID)
    plain = PathTracer(voxels.scene, camera, settings)
    plain.add_samples(1)
    cached = CachedTracer(voxels.scene, camera, settings, cache=(cache := IrradianceCache(device)))
    cached.top_up(1)
    cache.grow()
    cached.add_samples(1)

    live = InteractiveView(device, scene)
    shown = Picture(live.settle(voxels.scene, camera, settings), camera)
    *still, crate = scene.bodies
    for step in (1, 2):  # The first move gives the crate its own layer; the second updates it.
        matrices = crate.matrices + np.eye(4, k=3) * step
        scene = replace(scene, bodies=(*still, replace(crate, matrices=matrices)))
        voxels.update(scene, _GRID)
    live.follow(scene)
    return {
        "path traced picture": plain.film.take(),
        "picture with cached light": cached.film.take(),
        "view at rest": shown.pixels,
        "view in motion": live.frame(voxels.scene, camera, settings, shown, 2),
    }


def _rarer_pictures(device: Device) -> dict[str, np.ndarray]:
    """Returns pictures of the yard from each variant of the integrator that is not basic."""
    voxels, settings = SceneBuilder(device), RenderSettings(samples=1, max_bounces=2)
    pictures, yard = {}, _yard()
    masks = {k.features: name for name, k in kernels().items() if k.function == "shade_stage"}
    for mask, name in masks.items():
        if not mask & ~kernel_constant("WITH_CACHE"):
            continue
        coated = Material.of(coat=constant(bool(mask & kernel_constant("WITH_PROGRAMS"))))
        *others, crate = yard.bodies
        voxels.update(replace(yard, bodies=(*others, replace(crate, materials=(coated,)))), _GRID)
        variant_settings = replace(settings, is_cached=mask == kernel_constant("WITH_ALL"))
        tracer = tracer_for(replace(voxels.scene, features=mask), _above_yard(), variant_settings)
        deque(tracer.refine(1), maxlen=0)
        pictures[f"picture from {name}"] = tracer.film.take()
    return pictures


def _is_alike(pixels: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.abs(pixels - expected).mean() < _PICTURE_TOLERANCE * expected.mean())


def _above_yard() -> Camera:
    eye = np.eye(4)
    eye[1:3] = (0, 0.8, -0.6, -12), (0, 0.6, 0.8, 16)
    return Camera(eye, np.diag([1 / 6, 1 / 6, -1, 1]), (_SIDE, _SIDE), (0, 50))


def _yard() -> Scene:
    pixels = np.random.default_rng(0).integers(64, 256, (8, 8, 4), np.uint8)
    place = multiply(channels(OBJECT_POSITION, 0, 2), 0.1)
    image = apply("image", place, parameters=(Texture("tiles", pixels), "REPEAT", True, True))
    tiles = Material.of(color=channels(image, 0, 3), roughness=channels(image, 3))
    # So many crumbs in one leaf take the kernels for crowded leaves.
    crumb = _box("crumbs", (2.2, 2.2, 0.2), (2.21, 2.21, 0.21), Material())
    crumbs = replace(
        crumb, matrices=np.eye(4) + np.eye(4, k=3) * np.linspace(0, 1, 64)[:, None, None]
    )
    bodies = (
        _box("floor", (-6, -6, -1), (6, 6, 0), tiles),
        _box("ember", (-4, 2, 0), (-3, 3, 1), Material.of(emission=constant(4, 2, 1))),
        _box("ice", (2, -4, 0), (5, -1, 3), Material.of(transmission=ONE, roughness=constant(0))),
        crumbs,
        _box("crate", (-3, -2, -0.5), (-1, 0, 2), Material()),
    )
    sky = saturate(add(OBJECT_POSITION, 0.5))
    return Scene(bodies, (Lamp("sun", np.eye(4), (2, 2, 2), 0.05),), sky)
