"""Small worlds, and a plain reading of them."""

import numpy as np

import vox_backend as vb
from tests.support.shapes import moved, tilted
from vox_backend.description.expression import constant
from vox_backend.description.scene import Lamp, Scene, VoxelObject
from vox_backend.worlds.nodes import EMPTY, corners_of, keys_in_boxes
from vox_backend.worlds.stored import MemorySource
from vox_backend.worlds.terrain import Landscape, Terrain

SUN = Lamp("sun", tilted(30), (2, 2, 2), 0.1)
AIR = -1


def hills(width=96, **options):
    return Terrain(Landscape(**{"width": width, "height": 64, "scale": 70} | options), 1.0)


def source_of(cells, colors=(200, 100, 50)):
    return MemorySource.of(vb.Voxels.from_coords(cells, colors, device="cpu")._leaves)


def block(low, high):
    """(n, 3) cells."""
    ends = zip(np.broadcast_to(low, 3), np.broadcast_to(high, 3), strict=True)
    return np.mgrid[tuple(slice(*end) for end in ends)].reshape(3, -1).T


def dense_colors(world, low, high):
    """By x, y and z from `low` on: packed colours, or AIR. It asks for every brick in the box."""
    keys = keys_in_boxes(0, np.array([[low, high]]))
    corners = corners_of(0, keys)
    first = corners.min(axis=0)
    grid = np.full(corners.max(axis=0) + 8 - first, AIR)
    for (x, y, z), cells in zip(corners - first, world.bricks(keys), strict=True):
        colors = np.where(cells == EMPTY, AIR, (cells % np.uint64(2**24)).astype(int))
        grid[x : x + 8, y : y + 8, z : z + 8] = colors.reshape(8, 8, 8).T
    return grid[tuple(map(slice, low - first, high - first))]


def scene_of(world, *bodies, matrices=None, lamps=(SUN,), sky=0.4):
    placed = VoxelObject(
        "world", "world", world, np.reshape(moved() if matrices is None else matrices, (-1, 4, 4))
    )
    return Scene(bodies, lamps, constant(sky), (placed,))
