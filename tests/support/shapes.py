"""Meshes and scenes for the backend's tests."""

from itertools import product

import numpy as np

from vox_backend.description.camera import Camera
from vox_backend.description.expression import constant
from vox_backend.description.material import Material
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Body
from vox_backend.description.settings import VoxelSettings
from vox_backend.render.path_tracer import PathTracer
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder

_SIDES = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)


def triangulate(quads):
    return np.asarray(quads)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def box(low, high):
    ends = np.broadcast_to(low, 3), np.broadcast_to(high, 3)
    return np.array(list(product(*zip(*ends, strict=True))), float), triangulate(_SIDES)


def sphere(radius, centre=(0, 0, 0), rings=24):
    """Closed: the poles and the seam share their vertices."""
    polar, around = np.meshgrid(
        np.arange(1, rings) * np.pi / rings, np.arange(2 * rings) * np.pi / rings, indexing="ij"
    )
    points = np.stack(
        [np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)], -1
    )
    vertices = np.vstack([points.reshape(-1, 3), [(0, 0, 1), (0, 0, -1)]])
    index = np.arange(polar.size).reshape(polar.shape)
    index = np.vstack([np.full(2 * rings, polar.size), index, np.full(2 * rings, polar.size + 1)])
    beside = np.roll(index, -1, axis=1)
    triangles = triangulate(
        np.stack([index[:-1], index[1:], beside[1:], beside[:-1]], -1).reshape(-1, 4)
    )
    is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return vertices * radius + centre, triangles[is_proper]


def cell_set(cells):
    return set(map(tuple, np.asarray(cells).tolist()))


def moved(x=0.0, y=0.0, z=0.0, turn=0.0, scale=1.0):
    cosine, sine = np.cos(turn), np.sin(turn)
    matrix = np.array([[cosine, -sine, 0, x], [sine, cosine, 0, y], [0, 0, 1, z], [0, 0, 0, 1.0]])
    matrix[:3, :3] *= scale
    return matrix


def tilted(degrees, **place):
    """Turned about x."""
    matrix, angle = moved(**place or {"z": 2}), np.radians(degrees)
    matrix[1:3, 1:3] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


def quad(half_width, z=0.0):
    corners = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * half_width + (0, 0, z)
    return corners, [[0, 1, 2], [0, 2, 3]]


def material(**values):
    triples = ("color", "emission")
    return Material.of(
        **{k: constant(*np.broadcast_to(v, 3 if k in triples else 1)) for k, v in values.items()}
    )


def body(name, shape, look=None, matrices=None, **options):
    matrices = np.reshape(moved() if matrices is None else matrices, (-1, 4, 4))
    return Body(name, name, Mesh(name, *shape), (look or Material(),), matrices, **options)


def camera_above(height, half_width, size=16, x=0.0, y=0.0):
    """Orthographic, looking straight down."""
    projection = np.diag([1 / half_width, 1 / half_width, -1, 1])
    return Camera(moved(x, y, height), projection, (size, size), (0, 1000), filter_width=0)


def render(device, scene, camera, voxel_size=1.0, name="combined", build=None, **options):
    voxels = SceneBuilder(device)
    voxels.update(scene, VoxelSettings(voxel_size, **build or {}))
    return film_of(voxels, camera, name, **options)


def film_of(voxels, camera, name="combined", **options):
    settings = RenderSettings(**{"clamp_indirect": 0, "passes": frozenset([name])} | options)
    tracer = PathTracer(voxels.scene, camera, settings)
    tracer.add_samples(settings.samples)
    return tracer.film.read(name)


def layer_trees(voxels):
    """Those of the first world grid, lowest first."""
    return next((stack.trees for stack in voxels.build.stacks.values()), [])
