"""The World: fog, the Sky Texture, and skies that are finer than an image."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import bpy
import numpy as np
import pytest

from scripts.places import ROOT
from tests.support.blender import (
    Nodes,
    add_box,
    add_light,
    assert_like_cycles,
    both_engines,
    diffuse,
    look,
    material,
    report,
    shade,
    voxlume_pixels,
)
from tests.support.cases import slow_except
from voxlume.nodes import sky

SKY_TYPES = bpy.types.ShaderNodeTexSky.bl_rna.properties["sky_type"].enum_items.keys()


def fill_with_fog(scene, build):
    nodes = Nodes(scene.world.node_tree)
    nodes.feed(nodes.tree.get_output_node("ALL").inputs["Volume"], build(nodes))


def yard(scene):
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    add_box("Floor", (-4, -4, -1.5), (4, 4, -1), diffuse(0.6, 0.6, 0.6))
    add_box(material=diffuse(0.8, 0.3, 0.2))
    look((6, -8, 2))


FOGS = {
    "white": lambda n: n("VolumeScatter", {"Density": 0.05, "Anisotropy": 0.4}),
    "coloured": lambda n: n("VolumePrincipled", {"Color": (0.3, 0.6, 0.9), "Density": 0.06}),
    "absorbing": lambda n: n("VolumeAbsorption", {"Color": (0.9, 0.5, 0.2), "Density": 0.1}),
    "glowing": lambda n: n("VolumePrincipled", {"Density": 0.1, "Emission Strength": 0.02}),
}


@pytest.mark.parametrize(
    ("name", "bounces"),
    [("white", 0), *(pytest.param(name, 2, marks=pytest.mark.slow) for name in FOGS)],
)
def test_fog_shows_the_shaft_of_a_spot(scene, name, bounces):
    yard(scene)
    shade(scene.world, lambda n: n("Background", {"Strength": 0}))
    add_light("SPOT", (-3, 1, 6), energy=3000, spot_size=0.8, shadow_soft_size=0.3)
    scene.cycles.volume_bounces = bounces
    fill_with_fog(scene, FOGS[name])
    ours, _ = assert_like_cycles(0.05, samples=256)
    assert name != "white" or ours[26:, 12:24, :3].mean() > 5 * ours[26:, 40:, :3].mean()


def test_fog_that_varies_fills_a_box_and_says_so(scene):
    yard(scene)
    clear = voxlume_pixels()

    def low_mist(n):
        height = n("SeparateXYZ", {0: n("NewGeometry").outputs["Position"]}).outputs["Z"]
        density = n("Math", {0: height, 1: 0}, operation="LESS_THAN")
        return n("VolumeAbsorption", {"Color": (0, 0, 0), "Density": density})

    fill_with_fog(scene, low_mist)
    misty = voxlume_pixels()
    assert misty[:8, :, 0].mean() < 0.5 * clear[:8, :, 0].mean()
    assert np.allclose(misty[-2:], clear[-2:])
    assert "fills only a box" in report().warnings[0]


def sky_texture(scene, **settings):
    def build(n):
        return n("Background", {"Color": n("TexSky", **settings), "Strength": 0.3})

    shade(scene.world, build)


@pytest.mark.parametrize(
    "settings",
    [
        {"sun_elevation": 0.5, "sun_rotation": 2},
        pytest.param(
            {"sun_elevation": 0.05, "sun_rotation": -1.6, "sun_size": 0.1}, marks=pytest.mark.slow
        ),
        pytest.param({"sun_disc": False, "altitude": 3000}, marks=pytest.mark.slow),
        *(pytest.param({"sky_type": name}, marks=pytest.mark.slow) for name in SKY_TYPES),
    ],
    ids=str,
)
def test_the_sky_texture_lights_a_scene_with_its_sun(scene, settings):
    yard(scene)
    sky_texture(scene, **settings)
    scenes, images = len(bpy.data.scenes), {image.name for image in bpy.data.images}
    assert_like_cycles(0.05, samples=64)
    assert len(bpy.data.scenes) == scenes
    assert {image.name for image in bpy.data.images} <= images | {"Render Result"}


@pytest.mark.slow
def test_the_camera_sees_the_suns_disc(scene):
    sky_texture(scene, sun_elevation=0.4, sun_rotation=1, sun_size=0.1)
    look((0, 0, 0), (1.6, 1, 0.8))
    ours, theirs = (image[..., :3] for image in both_engines(samples=16))
    assert ours.sum(axis=(0, 1)) == pytest.approx(theirs.sum(axis=(0, 1)), rel=0.05)
    assert ((ours > 100) == (theirs > 100)).mean() > 0.99 > (theirs < 100).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"sun_elevation": 0}, {"sun_elevation": -0.03}, {"sun_size": 0}], ids=str
)
def test_a_sun_on_the_horizon_or_without_a_size_gives_cycles_light(scene, settings):
    sky_texture(scene, **{"sun_size": 0.1, "sun_elevation": 0.1} | settings)
    add_box("Ground", (-900, -900, -9), (900, 900, -0.01)).voxlume.voxelize = False
    look((0, 0, 0), (0, 1, 0))
    ours, theirs = (image[..., :3].sum(axis=(0, 1)) for image in both_engines(samples=32))
    assert ours == pytest.approx(theirs, rel=0.05)


@pytest.mark.slow
def test_the_sky_is_converted_once_under_another_colour_configuration(tmp_path):
    own = Path(bpy.utils.resource_path("LOCAL"), "datafiles", "colormanagement")
    config = shutil.copytree(own, tmp_path / "colors") / "config.ocio"
    config.write_text(
        re.sub(r"(?m)^  scene_linear: .*", "  scene_linear: ACEScg", config.read_text())
    )
    script = """if True:
        import os, voxlume
        from tests.addon.nodes.test_atmosphere import both_engines, sky_texture
        from scripts.fixtures.scenes import new_scene
        voxlume.register()
        scene = new_scene()
        scene.render.resolution_x = scene.render.resolution_y = 16
        scene.camera.rotation_euler.x = 2
        sky_texture(scene, sun_disc=False)
        ours, theirs = (image.mean(axis=(0, 1)) for image in both_engines(4))
        os._exit(int(abs(ours / theirs - 1).max() > 0.02))
    """
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"OCIO": str(config)}, cwd=ROOT, check=True
    )


def test_the_skys_process_has_the_scenes_threads_and_a_folder_of_its_own(scene, monkeypatch):
    sky_texture(scene, sun_elevation=0.321)
    scene.render.threads_mode, scene.render.threads = "FIXED", 1
    telling = "import os, sys; raise ValueError(sys.argv[2], os.environ['TEMP'] == sys.argv[3])"
    monkeypatch.setattr(sky, "_command", lambda: (sys.executable, "-c", telling))
    with pytest.raises(RuntimeError, match=r"\('1', True\)"):
        voxlume_pixels()


def test_a_full_temporary_folder_is_named(scene, monkeypatch, tmp_path):
    sky_texture(scene, sun_elevation=0.213)
    scene.render.engine = "VOXLUME"
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(RuntimeError, match=r"needs room in the temporary folder .*gone"):
        bpy.ops.render.render()


def test_a_sky_that_cycles_cannot_render_is_an_error(scene, monkeypatch):
    sky_texture(scene, sun_elevation=0.123)
    command = sky._command()[0], "-c", "raise ImportError('no Cycles here')"
    monkeypatch.setattr(sky, "_command", lambda: command)
    with pytest.raises(RuntimeError, match=r"The Sky Texture needs Cycles.*no Cycles here"):
        voxlume_pixels()


@pytest.mark.slow
def test_a_procedural_sky_is_sharp_through_a_long_lens(scene):
    scene.camera.data.lens = 2000
    shade(scene.world, lambda n: n("Background", {"Color": n("TexVoronoi", {"Scale": 400})}))
    ours, theirs = both_engines(samples=8)
    assert np.abs(ours - theirs).mean() < 0.03 * theirs.mean()
    assert theirs[..., 0].std() > 0.1


@pytest.mark.parametrize("ray", ["Is Camera Ray", "Is Glossy Ray"])
def test_the_sky_can_differ_by_ray(scene, ray):
    def build(n):
        skies = (n("Background", {"Color": color}) for color in ((1, 0.8, 0.2), (0.1, 0.2, 0.9)))
        return n("MixShader", {0: n("LightPath").outputs[ray], **dict(enumerate(skies, 1))})

    yard(scene)
    add_box(
        "Mirror",
        (2, -3, -1),
        (3, -1, 1),
        material(lambda n: n("BsdfAnisotropic", {"Roughness": 0})),
    )
    shade(scene.world, build)
    assert_like_cycles(0.03)


@pytest.mark.parametrize(
    "output", slow_except(["Window", "Camera", "Generated", "Normal", "Reflection"], "Generated")
)
def test_a_sky_has_cycles_coordinates(scene, output):
    def build(n):
        place = n("TexCoord").outputs[output]
        return n("VectorMath", {0: place, 1: [0.5] * 3, 2: [0.5] * 3}, operation="MULTIPLY_ADD")

    shade(scene.world, build)
    assert_like_cycles(0.01, samples=1)


@pytest.mark.parametrize("ray", ["camera", "diffuse"])
def test_the_sky_can_be_hidden_from_rays(scene, ray):
    yard(scene)
    add_light("POINT", energy=300)
    setattr(scene.world.cycles_visibility, ray, False)
    assert_like_cycles(0.03)
