import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.support.shapes import body, quad
from vox_backend.description.scene import Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.voxels.grid import Grid
from vox_backend.voxels.leaves import Leaves
from vox_backend.voxels.packed import PackedLeaves

# A mask and its attributes. Some differ only in their mask, or in their last voxel.
KINDS = [(0b11, [1, 2]), (0b101, [1, 2]), (0b11, [1, 3]), (1, [2]), (2**64 - 1, [7] * 64)]


@given(runs=st.lists(st.tuples(st.sampled_from(KINDS), st.integers(1, 6)), max_size=8))
def test_packing_loses_nothing_and_keeps_each_repeated_leaf_once(device, runs):
    kinds = [kind for kind, repeats in runs for _ in range(repeats)]
    attributes = [value for _, values in kinds for value in values]
    arrays = range(len(kinds)), [mask for mask, _ in kinds], attributes
    packed = PackedLeaves.of(
        Leaves(device, Grid(1), *(device.upload(a, np.uint64) for a in arrays))
    )
    assert device.download(packed.unpacked().attributes).tolist() == attributes
    needed = sum(len(kind[1]) for i, kind in enumerate(kinds) if not i or kind != kinds[i - 1])
    assert len(packed.attributes) == (
        needed if needed < 0.75 * len(attributes) else len(attributes)
    )


def test_a_plain_floor_takes_under_five_bytes_a_voxel(device):
    scene = Scene((body("floor", quad(100, z=0.5)),))
    statistics = SceneBuilder(device).update(scene, VoxelSettings(1.0))
    assert statistics.attribute_bytes < statistics.voxel_count
    assert statistics.memory_bytes < 5 * statistics.voxel_count
