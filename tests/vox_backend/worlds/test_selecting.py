from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vox_backend.worlds.selecting import creases

CELLS = st.sets(st.tuples(*[st.integers(-2, 2)] * 3), max_size=60)


@given(cells=CELLS)
def test_creases_are_the_edges_with_an_odd_number_of_cells_round_them(cells):
    expected, steps = set(), np.eye(3, dtype=int)
    for corner, axis in product(product(range(-2, 4), repeat=3), range(3)):
        a, b = steps[axis - 1], steps[axis - 2]
        if sum(tuple(corner - offset) in cells for offset in (0 * a, a, b, a + b)) % 2:
            expected.add((*corner, *(corner + steps[axis])))
    found = creases(np.array([*cells], np.int64).reshape(-1, 3)).reshape(-1, 6).tolist()
    assert sorted(map(tuple, found)) == sorted(expected)
