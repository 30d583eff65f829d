"""Rays among blocks, beside a search of all their quads, on each device."""

from dataclasses import replace

import numpy as np
import pytest

from scripts.fixtures.inn import write_inn
from scripts.fixtures.measure import block_difference
from tests.support.shapes import camera_above, moved, render, tilted
from tests.support.worlds import scene_of
from vox_backend.base.geometry import transformed
from vox_backend.devices.cpu import host
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.opening import open_world
from vox_backend.formats.minecraft.saves import Area
from vox_backend.worlds.block_models import Finish

SIDE = 40


@pytest.fixture(scope="module")
def inn(tmp_path_factory):
    path = write_inn(tmp_path_factory.mktemp("blocks") / "Inn.schem")
    return open_world(path, Area(), 1, library_of(()))


def nearest_texels(world, origins, direction):
    """For rays among the cells: the distance to the first texel that faces each, and its finish."""
    (named,) = VoxelAsset.of_source(world, "Inn", 100).named
    models = [world.blocks.models[world.blocks.number_of(name)] for name in named.names]
    placed = zip(named.cells, named.indices, strict=True)
    faces = [(c, q) for c, at in placed for q in models[at].quads if direction @ q.normal < -1e-9]
    faces = [(cell, quad) for cell, quad in faces if not quad.needs]
    inverses = np.linalg.inv([np.transpose([q.across, q.down, -direction]) for _, q in faces])
    corners, found = np.array([cell + quad.corner for cell, quad in faces]), []
    for origin in origins:
        solved, hits = np.einsum("nij,nj->ni", inverses, origin - corners), []
        for at in np.flatnonzero((np.abs(solved[:, :2] - 0.5) < 0.5).all(axis=1)):
            finishes = faces[at][1].tile.finishes
            hits.append(
                (solved[at, 2], finishes[*(solved[at, 1::-1] * finishes.shape).astype(int)])
            )
        found.append(min((hit for hit in hits if hit[1]), default=(0, Finish.HOLE)))
    return np.transpose(found)


@pytest.mark.parametrize("scale", [(1, 1, 1), (-0.9, 1.1, 1.3)])
def test_a_ray_stops_at_the_first_texel_of_any_quad(device, inn, scale):
    matrix = moved(0.013, 0.027, 0) @ tilted(-50) @ np.diag([*scale, 1.0])
    scene, camera = scene_of(inn, matrices=matrix), camera_above(40, 10, SIDE, y=3)
    depths = render(device, scene, camera, name="depth", samples=1).ravel()
    y, x = (np.indices((SIDE, SIDE)).reshape(2, -1) + 0.5) * 20 / SIDE - 10
    to_cells = np.linalg.inv(matrix @ inn.grid.to_world)
    origins = transformed(to_cells, np.column_stack([x, y + 3, np.full(len(x), 40)]))
    expected, finishes = nearest_texels(inn, origins, -to_cells[:3, 2])
    is_solid = (finishes > Finish.HOLE) & (finishes < Finish.CLEAR)  # The rest are met by chance.
    assert is_solid.mean() > 0.5
    # A ray that grazes the edge of a texel may round either way.
    assert np.isclose(depths, expected, atol=2e-3)[is_solid].mean() > 0.995


def test_every_device_gives_the_same_torchlight(cuda_device, inn):
    night = scene_of(inn, matrices=tilted(-50), lamps=(), sky=0)
    camera = replace(camera_above(40, 10, 32, y=3), filter_width=1.5)
    ours, theirs = (render(d, night, camera, samples=2) for d in (cuda_device, host()))
    assert (theirs[..., :3].sum(axis=2) > 0).mean() > 0.3
    assert block_difference(ours, theirs) < 0.02
