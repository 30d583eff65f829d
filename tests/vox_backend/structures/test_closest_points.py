import numpy as np
import pytest

from vox_backend.structures.closest_points import ClosestPoints


@pytest.mark.parametrize(("count", "scale"), [(1, 1), (5, 1e-6), (70, 1e6)])
def test_no_point_of_any_triangle_is_closer(count, scale):
    random = np.random.default_rng(count)
    corners = random.normal(size=(count, 1, 3)) + random.normal(size=(count, 3, 3)) / 3
    corners[-1, 2] = corners[-1, 1]  # It has no area.
    points = random.normal(size=(200, 3)) * 2
    triangles, weights = ClosestPoints(corners * scale).find(points * scale)
    found = np.linalg.norm(np.einsum("nk,nkc->nc", weights, corners[triangles]) - points, axis=1)
    lattice = np.array([(a, b, 20 - a - b) for a in range(21) for b in range(21 - a)]) / 20
    others = (lattice @ corners).reshape(-1, 3)
    assert (found <= np.linalg.norm(others - points[:, None], axis=2).min(axis=1) + 1e-5).all()
    assert weights.min() >= 0
    assert weights.sum(axis=1) == pytest.approx(1, abs=1e-5)
