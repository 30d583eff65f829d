import sys

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import held_memory
from scripts.fixtures.scenes import load_pixels
from tests.support.blender import add_box, add_light, diffuse
from tests.support.needs import need

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("structure", ["OCTREE", "DAG", "BRICKMAP"])
def test_a_thousand_frames_end_with_the_memory_of_the_first_hundreds(scene, tmp_path, structure):
    need(sys.platform == "linux", "memory is read from /proc")
    add_box("Floor", (-4, -4, -2), (4, 4, -1))
    add_light("POINT", energy=500)
    mover = add_box("Mover", material=diffuse(1, 0, 0))
    # No two frames are alike in shape, place or colour, so no cache could serve them all.
    mover.driver_add("rotation_euler", 2).driver.expression = "frame / 7"
    mover.driver_add("location", 0).driver.expression = "2 * sin(frame / 11)"
    color = mover.active_material.node_tree.nodes["Diffuse BSDF"].inputs[0]
    color.driver_add("default_value", 1).driver.expression = "frame / 1000"
    scene.frame_end, scene.voxlume.samples, scene.voxlume.structure = 1000, 1, structure
    scene.render.filepath, scene.voxlume.voxel_size, held = str(tmp_path / "#"), 1 / 16, []

    def measure(b_scene, *_):
        if b_scene.frame_current % 100 == 0:
            held.append(held_memory())

    bpy.app.handlers.render_post.append(measure)
    bpy.ops.render.render(animation=True)
    bpy.app.handlers.render_post.remove(measure)
    assert len(held) == 10
    assert held[-1] - held[1] < 2 << 20, np.diff(held)
    greens = [load_pixels(tmp_path / f"{frame}.png")[..., 1].mean() for frame in (35, 1000)]
    assert greens[1] > greens[0] + 0.01
