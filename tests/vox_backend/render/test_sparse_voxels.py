"""Rays pass the cores of sparse voxels alike, whether they go alone or as beams."""

import numpy as np
import pytest

from tests.support.shapes import body, box, camera_above, material, moved, render, tilted
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.structure import STRUCTURES
from vox_backend.devices.cpu import cpu_device


def thicket():
    random = np.random.default_rng(0)
    places = [
        moved(*random.uniform(-8, 8, 2), turn=random.uniform(0, 3))
        @ tilted(random.uniform(60, 90), z=random.uniform(4, 8))
        for _ in range(30)
    ]
    twigs = body("twigs", box((-0.05, -0.05, -9), (0.05, 0.05, 9)), material(color=0), places)
    floor = body("floor", box((-40, -40, -4), (40, 40, -3)), material(color=1))
    return Scene(bodies=(twigs, floor), lamps=(Lamp("sun", tilted(20), (3, 3, 3)),), sky=ONE)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_thicket_is_the_same_in_every_structure_and_on_both_devices(device, structure):
    def picture(on, **build):
        shot = thicket(), camera_above(30, 8, size=64)
        return render(on, *shot, build={"keeps_proportions": True} | build, samples=2)[..., 0]

    expected = picture(cpu_device(None))
    assert 0.05 < (expected == 0).mean() < 0.3  # Whole voxels would hide nearly all of the floor.
    assert (np.abs(picture(device, structure=structure) - expected) > 1e-3).mean() < 0.002
