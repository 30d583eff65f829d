"""Seeded mixes of what can be in a scene with how it can be rendered."""

import random

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from tests.support import minecraft_files as mc
from tests.support.blender import (
    add_box,
    add_light,
    add_limb,
    key,
    look,
    material,
    report,
    rig_of,
    voxlume_pixels,
)
from tests.support.voxel_objects import imported
from vox_backend.runtime.selection import get_device
from voxlume.render.passes import MATTES, PASSES

_SETTINGS = {
    "structure": ("OCTREE", "DAG", "BRICKMAP"),
    "lighting": ("AUTO", "PATH", "CACHED", "DIRECT", "FLAT", "GRAPHIC"),
    "shape": ("CUBE", "CUBE", "ROUNDED", "SPHERE", "CYLINDER", "BRICK"),
    "surface": ("CUBES", "CUBES", "SMOOTH", "MESH"),
    "level_of_detail": ("OFF", "OFF", "PIXEL", "COARSE"),
    "palette": ("OFF", "OFF", "COUNT"),
    "attach": (True, True, False),
    "edges": (0, 0, 0.5),
}
_EFFECTS = (
    {},
    {},
    {"shatter": 0.05},
    {"reveal": 0.8},
    {"reveal": 0.8, "reveal_style": "DROP"},
    {"reveal": 0.8, "reveal_style": "GROW"},
)
_LOOKS = (
    lambda n: n("BsdfDiffuse", {"Color": n("TexChecker")}),
    lambda n: n("BsdfPrincipled", {"Metallic": 1, "Roughness": 0.3}),
    lambda n: n("BsdfPrincipled", {"Emission Color": n("TexNoise"), "Emission Strength": 2}),
    lambda n: n("BsdfDiffuse", {"Color": n("LayerWeight")}),
)


def rigged(look_of, _folder):
    limb = add_limb()
    limb.data.materials.append(material(look_of))
    rig = rig_of(limb, 0, 0.6)
    limb.parent, rig.scale = rig, (1.4, 1.4, 0.5)
    return rig


def blocks(_look_of, folder):
    path = mc.write_schem(folder / "a.schem", mc.cottage())
    bpy.ops.voxlume.import_minecraft(filepath=str(path), voxel_size=0.17, use_game_jar=False)
    return bpy.context.object


_SUBJECTS = (
    lambda look_of, _: add_box("Box", -0.7, 0.7, material(look_of)),
    rigged,
    blocks,
    lambda *_: imported(voxel_size=0.3),
)


def set_up(scene, seed, folder):
    """Each subject moves in a quarter of the picture."""
    chance = random.Random(seed)
    scene.render.resolution_x, scene.render.resolution_y = 96, 24
    scene.render.film_transparent, scene.render.use_motion_blur = True, chance.random() < 0.3
    scene.voxlume.samples, scene.voxlume.voxel_size, scene.frame_end = 4, 0.17, 2
    look((0, -10, 6), ortho_scale=16)
    add_light("SUN", (-3, -2, 4), energy=2)
    for quarter, make in enumerate(_SUBJECTS):
        subject, x = make(chance.choice(_LOOKS), folder), 4 * quarter - 6
        key(subject, "location", (x - 0.1, 0, 0), (x + 0.1, 0, 0))
        key(subject, "rotation_euler", (0, 0, 0), (0, 0, 0.3))
        for name, value in chance.choice(_EFFECTS).items():
            setattr(subject.voxlume, name, value)
    for name, values in _SETTINGS.items():
        setattr(scene.voxlume, name, chance.choice(values))
    for item in chance.sample([*PASSES, *MATTES], chance.randrange(4)):
        setattr(item.holder(scene.view_layers[0]), item.toggle, True)


def picture(scene, frame):
    scene.frame_set(frame)
    pixels = voxlume_pixels()
    assert not report().error
    assert not report().warnings
    assert np.isfinite(pixels).all()
    return pixels


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(n, marks=pytest.mark.slow) for n in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_each_subject_is_seen_and_a_frame_is_the_same_alone(scene, seed, tmp_path):
    set_up(scene, seed, tmp_path)
    first, second = picture(scene, 1), picture(scene, 2)
    assert not np.array_equal(first, second)
    for quarter in np.hsplit(second, 4):
        assert 0.01 < quarter[..., 3].mean() < 0.6
        assert quarter[..., :3].sum() > 0.02 * quarter[..., 3].sum()
    bpy.ops.voxlume.clear()
    assert np.array_equal(picture(scene, 2), second)


@pytest.mark.parametrize("seed", seeds(1, 10))
def test_both_devices_give_the_same_picture(scene, gpu, seed, tmp_path):
    set_up(scene, seed, tmp_path)
    get_device("cuda")
    ours = picture(scene, 2)
    assert not report().statistics.device.startswith("CPU")
    scene.voxlume.device = "CPU"
    # The devices draw the same samples, and rounding sends only a few paths elsewhere.
    assert block_difference(ours, picture(scene, 2)) < 0.02
