"""Which part of a picture is denoised."""

import numpy as np
import pytest

from vox_backend.render.noisy_part import noisy_part


def sky():
    gradient = np.linspace(0.2, 2, 400, dtype=np.float32)
    return np.broadcast_to(gradient[:, None], (300, 400, 4)).copy(), np.zeros((300, 400, 3))


def test_an_even_sky_needs_nothing():
    color, normal = sky()
    assert not color[noisy_part(color, normal)].size


@pytest.mark.parametrize("seed", range(8))
def test_it_holds_surfaces_and_noisy_smoke_with_a_margin_and_little_more(seed):
    random, (color, normal) = np.random.default_rng(seed), sky()
    surface, smoke = random.integers(0, (290, 390), (2, 2))
    normal[surface[0], surface[1], 2] = -1
    color[smoke[0] : smoke[0] + 10, smoke[1] : smoke[1] + 10] *= random.uniform(
        0.9, 1.1, (10, 10, 1)
    )
    low, high = np.minimum(surface, smoke), np.maximum(surface, smoke + 9)
    for span, first, last in zip(noisy_part(color, normal), low, high, strict=True):
        assert first - 100 < span.start <= max(first - 30, 0)
        assert last + 30 < span.stop < last + 100
