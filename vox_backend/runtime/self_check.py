"""Tiny scenes that a device must get right before it is trusted."""

from itertools import product

import numpy as np

from ..description.camera import Camera
from ..description.expression import ONE, constant
from ..description.material import Material
from ..description.mesh import Mesh
from ..description.scene import Body, Scene
from ..description.settings import VoxelSettings
from ..devices.base import Device
from ..errors import VoxlumeError
from ..render.path_tracer import PathTracer
from ..render.settings import RenderSettings
from ..scene.builder import SceneBuilder
from ..structures.standalone import Tree
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.plain import voxelize_plain
from ..voxelizer.uploaded_mesh import upload_mesh
from ..voxels.grid import Grid

_CUBE_SIDES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]


def check_answers(device: Device) -> None:
    """From 10 above a yellow cube of 6 cells a side. Under a white sky it shows its own colour."""
    corners = np.array(list(product((-3.0, 3.0), repeat=3)))
    mesh = Mesh(
        "self-check", corners, np.array(_CUBE_SIDES, np.int64)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    )
    cube = Body(0, mesh.name, mesh, (Material.of(color=constant(1, 1, 0)),), np.eye(4)[None])
    voxels, eye = SceneBuilder(device), np.eye(4)
    count = voxels.update(Scene((cube,), sky=ONE), VoxelSettings(1)).voxel_count
    eye[2, 3] = 13
    settings = RenderSettings(passes=frozenset(["depth"]))
    tracer = PathTracer(voxels.scene, Camera(eye, np.eye(4), (8, 8), (0, 20)), settings)
    tracer.add_samples(2)
    for name, found, expected in (
        ("voxels", count, 6**3 - 4**3),
        ("distances", tracer.film.read("depth"), 10),
        ("light", tracer.film.read(), (1, 1, 0, 1)),
    ):
        if not np.allclose(found, expected, atol=1e-3):
            raise VoxlumeError(f"the self-check gave wrong {name}")


def compare_devices(device: Device, reference: Device) -> None:
    results, expected = _run_scene(device), _run_scene(reference)
    for name, values in results.items():
        if values.shape != expected[name].shape or not np.allclose(values, expected[name], 1e-4):
            raise VoxlumeError(f"the self-check gave other {name} than the CPU")


def _run_scene(device: Device) -> dict[str, np.ndarray]:
    corners = np.array([[-7.3, -6.1, -5.2], [9.4, -4.7, -3.9], [0.6, 8.8, -4.4], [1.2, 0.3, 9.1]])
    faces = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]], np.int64)
    mesh = upload_mesh(device, Mesh("self-check", corners, faces))
    placed = PlacedMesh(mesh, np.eye(4)[None], Grid(1.0))
    voxels = voxelize_plain(placed, thin=False, solid=True, colors=None, normals=True)
    directions = np.random.default_rng(0).normal(size=(64, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hits = Tree(voxels).trace(directions * -20, directions)
    return {"voxels": voxels.coords(), "normals": voxels.normals(), "hits": hits.distance}
