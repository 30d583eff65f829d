import numpy as np
import pytest

from vox_backend.voxels.faces import Quads, merge_faces, sort_with_order
from vox_backend.voxels.grid import Grid


@pytest.mark.parametrize("bits", [3, 53, 54, 63])
def test_keys_are_sorted_stably_whether_or_not_their_index_fits_beside_them(bits):
    keys = np.random.default_rng(0).integers(0, 8, 1000, np.int64) << bits - 3
    found, order = sort_with_order(keys, bits)
    assert (order == np.argsort(keys, kind="stable")).all()
    assert (found == keys[order]).all()


@pytest.mark.parametrize("far", [6, 7, 2**20 - 2])
def test_faces_merge_however_far_apart_the_cells_are(far):
    cells = np.array([(-far, 0, 0), (far - 1, 0, 0), (far, 0, 0), (-far, 1, 0)], np.int32)
    quads = Quads.of([merge_faces(cells, np.zeros(4, np.uint64), 2, 1)], Grid(1))
    assert quads.vertices[quads.corners[:, ::2]].tolist() == [
        [[-far, 0, 1], [1 - far, 2, 1]],
        [[far - 1, 0, 1], [far + 1, 1, 1]],
    ]
