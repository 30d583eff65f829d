"""Whole scenes by artists, at the default voxels. out/pairs/scenes.png shows them beside Cycles."""

import bpy
import numpy as np
import pytest
from PIL import Image

from scripts.benchmarks.scenes import block_difference
from scripts.places import ROOT
from tests.support.blender import report
from tests.support.needs import data_file

pytestmark = pytest.mark.slow

_WIDTH = 256
# Those that are further from Cycles, with the limit that they are held to.
EXCEPTIONS = {
    "cars": 0.48,  # Cubes do not mirror the light panel as curved paint does; Velvet.
    "dungeon": 0.25,  # Nearly black, and the walls swell over the lit floors.
    "lettering": 0.18,  # Subsurface scattering, and strokes two voxels wide.
    "ocean": 0.28,  # Rough glass from below.
    "robot": 0.42,  # Nearly black, with a subject 15 voxels wide.
    "teacup": 0.45,  # Its normal map is missing.
}
OTHERS = "beach bedroom haunted-house hilt isometric-world lighthouse mug picnic-table"


@pytest.fixture(scope="module")
def sheet():
    yield (pairs := [])
    image = Image.new("RGB", (6 * _WIDTH, 208 * -(-len(pairs) // 3) or 1))
    for index, pair in enumerate(pairs):
        image.paste(Image.fromarray(pair), (index % 3 * 2 * _WIDTH, index // 3 * 208))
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


@pytest.mark.parametrize("name", sorted([*EXCEPTIONS, *OTHERS.split()]))
def test_the_first_render_is_the_artists_shot(name, sheet, tmp_path):
    bpy.ops.wm.open_mainfile(filepath=str(data_file(f"scenes/{name}.blend")))
    scene = bpy.context.scene
    render = scene.render
    render.resolution_y = round(_WIDTH * render.resolution_y / render.resolution_x)
    render.resolution_x, render.resolution_percentage = _WIDTH, 100
    render.use_compositing = render.use_sequencer = render.use_border = render.use_motion_blur = (
        False
    )
    render.image_settings.file_format, render.image_settings.color_depth = "PNG", "8"
    scene.cycles.samples, scene.cycles.use_denoising, scene.voxlume.samples = 8, True, 8
    ours, theirs = (displayed(scene, engine, tmp_path) for engine in ("VOXLUME", "CYCLES"))
    sheet.append(np.hstack([theirs, ours]))
    across, difference = (
        frame_width(scene) / report().statistics.voxel_size,
        block_difference(ours, theirs),
    )
    print(f"| {name}: {across:.0f} voxels across, {difference:.1%} from Cycles")
    assert 60 < across < 400
    assert difference < EXCEPTIONS.get(name, 0.15)
    assert all('"' in warning for warning in report().warnings)
