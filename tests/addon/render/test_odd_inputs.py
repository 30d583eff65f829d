"""Ordinary scenes and files that lie off the usual path."""

import tomllib

import bpy
import numpy as np
import pytest

from scripts.package import CPU
from scripts.places import ROOT
from tests.support.blender import add_box, diffuse, key, material, overlap, report, voxlume_pixels
from voxlume.demo.kit import add_object, aim
from voxlume.nodes import graph
from voxlume.render import thumbnail
from voxlume.render.viewport import within_half_float


def test_a_texture_named_in_another_encoding_is_only_missing(scene, tmp_path):
    (tmp_path / "a.obj").write_text("mtllib a.mtl\nv 0 0 0\nv 3 0 0\nv 0 3 0\nusemtl a\nf 1 2 3\n")
    (tmp_path / "a.mtl").write_text("newmtl a\nmap_Kd Tür.png\n", "cp1252")
    bpy.ops.wm.obj_import(filepath=str(tmp_path / "a.obj"))
    voxlume_pixels()
    assert "r.png" in report().warnings[0].encode().decode()
    assert bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox")) == {"FINISHED"}


@pytest.mark.parametrize(("missing", "is_ours"), [("a slip", True), ("MULTI_GGX", False)])
def test_only_an_unknown_mode_counts_as_unsupported(scene, monkeypatch, missing, is_ours):
    monkeypatch.setitem(graph.TRANSLATORS, "ShaderNodeBsdfGlass", lambda _: {}[missing])
    add_box(material=material(lambda n: n("BsdfGlass", distribution="MULTI_GGX")))
    if is_ours:
        with pytest.raises(RuntimeError, match=r"Internal error.*a slip"):
            voxlume_pixels()
    else:
        voxlume_pixels()
        assert "is not supported" in report().warnings[0]


def test_each_of_several_views_has_its_own_camera(scene, tmp_path):
    add_box()
    scene.camera.name, b_other = (
        "Eye_L",
        add_object(scene, "Eye_R", bpy.data.cameras.new("R"), (9, 2, 1)),
    )
    aim(b_other, (0, 1, 0))
    b_other.data.lens, b_other.data.shift_y = 90, 0.1
    b_render, found = scene.render, []
    b_render.use_multiview, b_render.views_format, b_render.film_transparent = (
        True,
        "MULTIVIEW",
        True,
    )
    b_render.image_settings.color_mode = "RGBA"
    for b_render.engine in ("VOXLUME", "CYCLES"):
        b_render.filepath = str(tmp_path / b_render.engine)
        bpy.ops.render.render(write_still=True)
        (path,) = tmp_path.glob(f"{b_render.engine}_R.*")
        found.append(np.reshape(bpy.data.images.load(str(path)).pixels[:], (64, 96, 4)))
    assert overlap(*found) > 0.97


def test_a_glow_on_its_own_grid_is_steady_beside_something_blurred(scene):
    scene.world, scene.render.use_motion_blur, scene.voxlume.samples = None, True, 16
    add_box("Floor", (-5, -5, -1), (5, 5, 0), diffuse(0.5, 0.5, 0.5))
    add_box("Glow", 0.5, 1, material(lambda n: n("Emission", {1: 9}))).voxlume.grid = "OBJECT"
    key(add_box("Mover", -0.2, 0.2), "location", (-4, 4, 0.3), (-4.03, 4, 0.3))
    lights = []
    for frame in (0, 1, 1, 2, 2, 3):
        scene.frame_set(frame)
        lights.append(voxlume_pixels()[:20, :, :3].mean())
    assert lights == pytest.approx([lights[0]] * 6, rel=0.03)


def test_smoke_that_cannot_fit_is_refused_after_a_few_samples(scene, monkeypatch):
    bpy.ops.voxlume.add_smoke()
    bpy.context.object.voxlume.smoke.resolution, scene.voxlume.memory_limit_mb = 2048, 256
    monkeypatch.setattr("vox_backend.volumes.build._Builder.tiles", None)
    with pytest.raises(RuntimeError, match="needs more than the memory limit"):
        voxlume_pixels()


def test_a_thumbnail_has_its_bounces_and_takes_all_its_samples():
    assert (thumbnail.SETTINGS.max_bounces, thumbnail.SETTINGS.noise_threshold) == (6, 0)


def test_the_sun_fits_into_the_viewports_texture():
    with np.errstate(over="raise"):
        halves = within_half_float(np.array([[0.25, 1.7e6]], np.float32)).astype(np.float16)
    assert halves.tolist() == [0.25, np.finfo(np.float16).max]


def test_the_package_declares_what_it_uses_and_suits_every_python_of_a_blender():
    manifest = tomllib.loads((ROOT / "blender_manifest.toml").read_text("utf-8"))
    uses_clipboard = any(
        ".clipboard" in p.read_text("utf-8") for p in (ROOT / "addon").rglob("*.py")
    )
    assert ("clipboard" in manifest["permissions"]) == uses_clipboard
    assert set(CPU.pythons) >= {f"3.{minor}" for minor in range(11, 15)}
