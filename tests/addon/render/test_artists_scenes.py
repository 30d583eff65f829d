"""Whole scenes by artists. out/pairs/scenes.png shows them beside Cycles."""

import bpy
import numpy as np
import pytest
from PIL import Image

from scripts.fixtures.measure import block_difference
from scripts.places import ROOT
from tests.support.blender import report
from tests.support.needs import data_file

pytestmark = pytest.mark.slow

_WIDTH = 256
# Those that are further from Cycles, with their limits at the default voxels and at finer ones.
EXCEPTIONS = {
    "lettering": (0.15, 0.08),  # Light does not walk through its strokes.
    "robot": (0.3, 0.1),  # Nearly black, with a small subject whose lamps touch the floor.
}
# With Voxelize off, only shading and noise are left to differ.
# The robot has two bodies in one place, of different materials, and either may be in front.
MESH_EXCEPTIONS = {"dungeon": 0.04, "lettering": 0.07, "robot": 0.1, "teacup": 0.04}
# At 16 samples, the noise of these is a large part of the difference.
SAMPLES = {"dungeon": 64, "robot": 64}
NAMES = "beach bedroom cars dungeon haunted-house hilt isometric-world lettering lighthouse mug"
NAMES += " ocean picnic-table robot teacup"


@pytest.fixture(scope="module")
def sheet():
    yield (pairs := [])
    image = Image.new("RGB", (6 * _WIDTH, 208 * -(-len(pairs) // 2) or 1))
    for index, pair in enumerate(pairs):
        image.paste(Image.fromarray(pair), (index % 2 * 3 * _WIDTH, index // 2 * 208))
    (ROOT / "out/pairs").mkdir(parents=True, exist_ok=True)
    image.save(ROOT / "out/pairs/scenes.png")


def displayed(scene, engine, folder):
    scene.render.engine, scene.render.filepath = engine, str(folder / f"{engine}.png")
    bpy.ops.render.render(write_still=True)
    with Image.open(scene.render.filepath) as image:
        return np.array(image.convert("RGB"))


def frame_width(scene):
    """At the median depth of what Blender's own rays find."""
    depsgraph, to_world = (
        bpy.context.evaluated_depsgraph_get(),
        scene.camera.matrix_world.normalized(),
    )
    if scene.camera.data.type == "ORTHO":
        return scene.camera.data.ortho_scale
    corners = [corner / -corner.z for corner in scene.camera.data.view_frame(scene=scene)]
    depths = []
    for u, v in np.mgrid[0.2:0.8:7j, 0.2:0.8:7j].reshape(2, -1).T.tolist():
        point = corners[2] + (corners[1] - corners[2]) * u + (corners[3] - corners[2]) * v
        is_hit, place, *_ = scene.ray_cast(
            depsgraph, to_world.translation, to_world.to_3x3() @ point
        )
        depths += [(place - to_world.translation).length / point.length] * is_hit
    return np.median(depths) * (corners[1] - corners[2]).length


def opened(name, samples):
    bpy.ops.wm.open_mainfile(filepath=str(data_file(f"scenes/{name}.blend")))
    scene = bpy.context.scene
    render = scene.render
    render.resolution_y = round(_WIDTH * render.resolution_y / render.resolution_x)
    render.resolution_x, render.resolution_percentage = _WIDTH, 100
    render.use_compositing = render.use_sequencer = render.use_border = False
    render.image_settings.file_format, render.image_settings.color_depth = "PNG", "8"
    scene.cycles.samples, scene.cycles.use_denoising, scene.voxlume.samples = samples, True, samples
    return scene


@pytest.mark.parametrize("name", NAMES.split())
def test_the_first_render_is_the_artists_shot_and_finer_voxels_give_cycles(name, sheet, tmp_path):
    scene = opened(name, SAMPLES.get(name, 16))
    ours, theirs = (displayed(scene, engine, tmp_path) for engine in ("VOXLUME", "CYCLES"))
    across = frame_width(scene) / report().statistics.voxel_size
    scene.voxlume.surface, scene.voxlume.voxels_across = "SMOOTH", 4 * scene.voxlume.voxels_across
    finer = displayed(scene, "VOXLUME", tmp_path)
    sheet.append(np.hstack([theirs, ours, finer]))
    differences = [block_difference(image, theirs) for image in (ours, finer)]
    print(f"| {name}: {across:.0f} voxels across, {differences[0]:.1%} and {differences[1]:.1%}")
    assert 60 < across < 400
    assert np.less(differences, EXCEPTIONS.get(name, (0.15, 0.06))).all()
    assert all('"' in warning for warning in report().warnings)
    for b_object in bpy.data.objects:
        b_object.voxlume.voxelize = False
    apart = block_difference(displayed(scene, "VOXLUME", tmp_path), theirs)
    print(f"| {apart:.1%} as meshes")
    assert apart < MESH_EXCEPTIONS.get(name, 0.03)
