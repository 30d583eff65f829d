"""Small voxel objects, which are kept as trees, beside the same as bricks."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.rooms import YARD, built, orbiting
from tests.support.shapes import film_of, material, moved
from tests.support.worlds import block, scene_of, source_of
from vox_backend.bodies.flatten import flatten
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import Dabs
from vox_backend.worlds.stored import MemorySource

HEAP = source_of(np.random.default_rng(0).integers(-6, 6, (300, 3)))


@pytest.mark.parametrize("kind", ["octree", "dag"])
@pytest.mark.parametrize("others", [(), YARD.bodies[:1]], ids=["alone", "on a floor"])
@pytest.mark.slow_on_cuda
def test_a_model_looks_as_its_bricks_do(device, kind, others, monkeypatch):
    glass = replace(YARD.bodies[3], materials=(material(transmission=1, roughness=0),))
    parts = Scene((*YARD.bodies[1:3], glass, YARD.bodies[4]))
    asset = flatten(device, parts, np.eye(4), Grid(1.0), VoxelSettings(1.0))
    scene = scene_of(
        MemorySource.of(asset.leaves, asset.materials), *others, matrices=moved(turn=1)
    )
    model = built(device, scene, structure=kind)
    monkeypatch.setattr("vox_backend.scene.models.MOST_MODEL_VOXELS", asset.leaves.count - 1)
    bricks = built(device, scene, structure=kind)
    assert bricks.scene.brick_cache
    assert not model.scene.brick_cache
    ours, theirs = (film_of(voxels, orbiting(), samples=2) for voxels in (model, bricks))
    assert np.isclose(ours, theirs, atol=1e-3).mean() > 0.99


def test_models_and_bricks_stand_side_by_side_and_are_freed(device):
    dab = Dabs.along(np.array([(0, 0, 0)]), "add", False, 3, 0xFF)
    edited = scene_of(EditedSource(source_of(block(0, 2)), [dab]), matrices=moved(6, -4, 3))
    scene = scene_of(HEAP, matrices=[moved(-6), moved(0, 9)])
    scene = replace(scene, voxel_objects=edited.voxel_objects + scene.voxel_objects)
    voxels = built(device, scene)
    assert list(voxels.build.models) == [HEAP.digest]
    images = [film_of(voxels, orbiting(), "albedo", samples=1)]
    voxels.update(scene, VoxelSettings(1.0, structure="brickmap"))
    images.append(film_of(voxels, orbiting(), "albedo", samples=1))
    assert np.isclose(*images, atol=1e-3).mean() > 0.99
    assert voxels.pool.node_arena.used == voxels.pool.voxel_arena.used == 0
