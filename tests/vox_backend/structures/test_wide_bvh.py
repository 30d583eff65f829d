"""The eight-wide BVH, through rays among triangles, against trying every one."""

import numpy as np
import pytest

from vox_backend.scene.surroundings import Triangles


def nearest_hits(corners, origins, directions):
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    normals, away = np.cross(a, b), origins[:, None] - corners[:, 0]
    scale, turned = -1 / (directions @ normals.T), np.cross(away, directions[:, None])
    u, v, t = ((x * y).sum(axis=2) * scale for x, y in ((turned, b), (turned, -a), (away, normals)))
    return np.where((u >= 0) & (v >= 0) & (u + v <= 1) & (t > 0), t, np.inf).min(axis=1)


@pytest.mark.parametrize("count", [1, 8, 9, 16, 17, 64, 65, 513, 4097, 33000])
def test_rays_find_the_nearest_at_each_depth_of_tree(count):
    random = np.random.default_rng(count)
    corners = random.random((count, 1, 3)) + random.normal(0, count**-0.5, (count, 3, 3))
    origins = random.random((64, 3)) * 3 - 1
    directions = corners[random.integers(count, size=64)].mean(axis=1) - origins
    directions[:6] = np.concatenate([np.eye(3), -np.eye(3)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = Triangles(corners).distances(origins, directions, 9)
    assert found == pytest.approx(nearest_hits(corners, origins, directions), rel=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_ray_that_is_not_a_number_meets_nothing(bad):
    triangles, wrong = Triangles(np.random.default_rng(0).random((70, 3, 3))), np.full((9, 3), bad)
    for origins, directions in (
        (wrong, wrong),
        (wrong, np.ones((9, 3))),
        (np.zeros((9, 3)), wrong),
    ):
        assert np.isinf(triangles.distances(origins, directions, 9)).all()
