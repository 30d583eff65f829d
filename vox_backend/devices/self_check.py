"""A tiny scene that a GPU must voxelize and trace as the CPU does before it is trusted."""

import numpy as np

from ..errors import VoxlumeError
from ..scene.description import Mesh
from ..structures.standalone import Tree
from ..voxelizer.placed_mesh import PlacedMesh
from ..voxelizer.plain import voxelize_plain
from ..voxelizer.uploaded_mesh import UploadedMesh
from ..voxels.grid import Grid
from .base import Device


def compare_devices(device: Device, reference: Device) -> None:
    results, expected = _run_scene(device), _run_scene(reference)
    for name, values in results.items():
        if values.shape != expected[name].shape or not np.allclose(values, expected[name], 1e-4):
            raise VoxlumeError(f"the self-check gave other {name} than the CPU")


def _run_scene(device: Device) -> dict[str, np.ndarray]:
    corners = np.array([[-7.3, -6.1, -5.2], [9.4, -4.7, -3.9], [0.6, 8.8, -4.4], [1.2, 0.3, 9.1]])
    faces = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3]])
    mesh = UploadedMesh(device, Mesh("self-check", corners, faces))
    placed = PlacedMesh(mesh, np.eye(4)[None], Grid(1.0))
    voxels = voxelize_plain(placed, thin=False, solid=True, colors=None, normals=True)
    directions = np.random.default_rng(0).normal(size=(64, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hits = Tree(voxels).trace(directions * -20, directions)
    return {"voxels": voxels.coords(), "normals": voxels.normals(), "hits": hits.distance}
