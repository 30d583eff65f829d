"""The emitters that are listed of a vast world."""

from dataclasses import replace

import numpy as np

import vox_backend as vb
from tests.support.shapes import camera_above, moved
from tests.support.worlds import block
from vox_backend.description.scene import VoxelObject
from vox_backend.scene.world_lights import WorldLights
from vox_backend.worlds.materials import plain_materials
from vox_backend.worlds.stored import MemorySource


def test_a_duplicate_out_of_view_leaves_a_vast_world_its_emitters():
    materials = plain_materials().copy()
    materials["emission"] = 1
    leaves = vb.Voxels.from_coords(block(0, (8, 8, 1)), (9, 9, 9), device="cpu")._leaves
    world = MemorySource.of(leaves, materials)
    world.is_vast = True
    seen = VoxelObject("world", "seen", world, moved()[None])
    unseen = replace(seen, name="unseen", matrices=moved(9000)[None])
    cameras = [camera_above(50, 4, x=4, y=4)]
    alone = WorldLights().update([seen], cameras)[world.digest]
    for objects in ([seen, unseen], [unseen, seen]):
        lights = WorldLights()
        for given in (cameras, ()):
            emitters = lights.update(objects, given)[world.digest]
            assert emitters
            assert np.array_equal(emitters.cells, alone.cells)
