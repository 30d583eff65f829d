import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vox_backend.voxels.morton import morton_decode, morton_encode

COORDINATES = st.integers(0, 2**21 - 1) | st.integers(2046, 2049)


@given(st.lists(st.tuples(*[COORDINATES] * 3), max_size=4), st.sampled_from([np.int32, np.int64]))
def test_codes_interleave_the_bits_and_give_the_places_back(rows, dtype):
    places = np.array(rows, dtype).reshape(-1, 3)
    expected = [sum(int(f"{n:b}", 8) << axis for axis, n in enumerate(row)) for row in rows]
    assert morton_encode(places).tolist() == expected
    assert np.array_equal(morton_decode(morton_encode(places)), places)
