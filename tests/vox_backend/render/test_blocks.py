"""Rays among blocks, beside a search of all their quads, on each device."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.fixtures.inn import write_inn
from scripts.fixtures.measure import block_difference
from tests.support.shapes import camera_above, moved, render, tilted
from tests.support.worlds import scene_of
from vox_backend.devices.cpu import host
from vox_backend.formats.block_mesh import BlockMesh
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.opening import open_world
from vox_backend.formats.minecraft.saves import Area

SIDE = 40


@pytest.fixture(scope="module")
def inn(tmp_path_factory):
    path = write_inn(tmp_path_factory.mktemp("blocks") / "Inn.schem")
    return open_world(path, Area(), 1, library_of(()))


def nearest_texels(mesh, origins, direction):
    """The distance along each ray to the first texel that is no hole, and that texel's alpha."""
    corners, found = mesh.corners.astype(float), []
    ways = np.stack([corners[:, 1] - corners[:, 0], corners[:, 3] - corners[:, 0]], axis=2)
    systems = np.dstack([ways, np.tile(-direction, (len(ways), 1))])
    is_met = np.abs(np.linalg.det(systems)) > 1e-9
    inverses, firsts, uvs = np.linalg.inv(systems[is_met]), corners[is_met, 0], mesh.uvs[is_met]
    for origin in origins:
        solved = np.einsum("nij,nj->ni", inverses, origin - firsts)
        at = np.flatnonzero((np.abs(solved[:, :2] - 0.5) <= 0.5).all(axis=1))
        a, b, distances = solved[at].T[..., None]
        places = uvs[at, 0] * (1 - a - b) + uvs[at, 1] * a + uvs[at, 3] * b
        x, y = (places * mesh.pixels.shape[1::-1]).astype(int).T
        hits = zip(distances.ravel(), mesh.pixels[y, x, 3], strict=True)
        found.append(min((hit for hit in hits if hit[1]), default=(0, 255)))
    return np.transpose(found)


@pytest.mark.parametrize("scale", [(1, 1, 1), (-0.9, 1.1, 1.3)])
def test_a_ray_stops_at_the_first_texel_of_any_quad(device, inn, scale):
    matrix = moved(0.013, 0.027, 0) @ tilted(-50) @ np.diag([*scale, 1.0])
    scene, camera = scene_of(inn, matrices=matrix), camera_above(40, 10, SIDE, y=3)
    depths = render(device, scene, camera, name="depth", samples=1).ravel()
    y, x = (np.indices((SIDE, SIDE)).reshape(2, -1) + 0.5) * 20 / SIDE - 10
    origins = np.column_stack([x, y + 3, np.full(len(x), 40)])
    mesh = BlockMesh.of([(inn, matrix[None])], "Inn", 100)
    expected, alphas = nearest_texels(mesh, origins, np.array([0, 0, -1.0]))
    is_solid = (alphas == 255) & (expected > 0)  # Glass and water are met by chance.
    assert is_solid.mean() > 0.5
    # A ray that grazes the edge of a texel may round either way.
    assert np.isclose(depths, expected, atol=2e-3)[is_solid].mean() > 0.995


def test_every_device_gives_the_same_torchlight(cuda_device, inn):
    night = scene_of(inn, matrices=tilted(-50), lamps=(), sky=0)
    camera = replace(camera_above(40, 10, 32, y=3), filter_width=1.5)
    ours, theirs = (render(d, night, camera, samples=2) for d in (cuda_device, host()))
    assert (theirs[..., :3].sum(axis=2) > 0).mean() > 0.3
    assert block_difference(ours, theirs) < 0.02
