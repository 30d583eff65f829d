"""Voxel objects outside Voxlume's own render, the brush, and the statistics."""

import subprocess
import sys

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import load_pixels
from scripts.places import ROOT
from tests.support import vox_files as vox
from tests.support.blender import add_light, both_engines, report, voxlume_pixels
from tests.support.needs import data_file
from tests.support.voxel_objects import (
    BLUE,
    HOOK,
    enclosed_volume,
    imported,
    scene_warnings,
    select,
    shown,
    warnings_of,
)
from vox_backend.base.srgb import to_srgb_bytes
from vox_backend.devices.cpu import CpuDevice
from voxlume.cli.staging import add_framing_camera
from voxlume.ui.object_panels import VOXLUME_PT_object, VOXLUME_PT_sidebar_object
from voxlume.worlds import bursts
from voxlume.worlds.history import count_edits

pytestmark = pytest.mark.usefixtures("scene")


def solid_colors(b_mesh):
    """Of each face, as Solid mode shows it by default."""
    colors = [b_mesh.materials[face.material_index].diffuse_color[:3] for face in b_mesh.polygons]
    return [tuple(color) for color in to_srgb_bytes(np.array(colors)).tolist()]


@pytest.mark.parametrize("name", ["chr_knight", "monu9", "dragon", "godot_material_rod"])
def test_cycles_shows_an_imported_model_as_voxlume_does(scene, name):
    bpy.ops.voxlume.import_vox(filepath=str(data_file(f"vox/{name}.vox")))
    add_light("SUN", (-1, -2, 3), energy=2)
    add_framing_camera(scene, range(1, 2))
    scene.render.film_transparent = True
    assert block_difference(*both_engines(64)) < (0.06 if "material" in name else 0.03)
    assert not report().warnings


def test_an_edited_material_changes_its_voxels_in_both_engines(scene):
    hook = imported(voxel_size=0.5)
    scene.world.node_tree.nodes["Background"].inputs[1].default_value = 0.1
    before = voxlume_pixels()
    inputs = hook.data.materials[0].node_tree.nodes["Principled BSDF"].inputs
    inputs["Emission Color"].default_value, inputs["Emission Strength"].default_value = (1,) * 4, 2
    ours, theirs = both_engines(16)
    assert block_difference(ours, theirs) < 0.03 < 0.1 < block_difference(ours, before)


def test_a_file_shows_its_voxels_without_the_add_on(scene, tmp_path):
    imported(voxel_size=0.5, finishes=[vox.finish(2, type="_emit", emit=1)])
    scene.voxlume.samples = scene.cycles.samples = 16
    ours, scene.render.engine = voxlume_pixels(), "CYCLES"
    scene.render.filepath = str(tmp_path / "a.exr")
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    script = (
        "import bpy, os, sys; bpy.ops.wm.open_mainfile(filepath=sys.argv[1]); "
        "bpy.ops.render.render(write_still=True); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.blend"], check=True)
    assert block_difference(load_pixels(tmp_path / "a.exr"), ours) < 0.01


def test_solid_mode_has_each_colour_and_each_stroke():
    hook = imported()
    assert set(solid_colors(hook.data)) == set(HOOK.values())
    bpy.ops.voxlume.dab(location=(0, 0, 2), radius=1, shape="BOX", color=(1, 1, 0))
    assert solid_colors(hook.data).count((255, 255, 0)) == 6
    assert enclosed_volume(hook) == pytest.approx((len(HOOK) + 27) * 0.25**3)


def test_one_voxel_painted_on_a_wide_terrain_shows_among_its_coarse_cubes():
    bpy.ops.voxlume.add_terrain(voxel_size=1)
    terrain = bpy.context.object
    assert not terrain.data.voxlume.is_exact
    assert len(terrain.data.materials) <= 40
    bpy.ops.voxlume.dab(location=(0.5, 0.5, 230), radius=0, color=(1, 0, 1))
    colors = solid_colors(terrain.data)
    areas = [
        f.area for f, c in zip(terrain.data.polygons, colors, strict=True) if c == (255, 0, 255)
    ]
    assert areas == [1] * 6


def test_the_brush_suits_the_model_until_its_size_is_chosen():
    brush = bpy.context.window_manager.voxlume_brush
    brush.property_unset("radius")
    bpy.ops.voxlume.import_vox(filepath=str(data_file("vox/chr_knight.vox")))
    knight = bpy.context.object
    assert brush.radius == 0
    bpy.ops.voxlume.add_terrain(width=256, height=32)
    assert brush.radius == 8
    brush.radius = 5
    select(knight)
    bpy.context.view_layer.update()
    assert brush.radius == 5


@pytest.mark.slow
def test_the_work_of_a_dab_does_not_grow_with_the_history(monkeypatch):
    """Counted in dabs that kernels replay, and in entries that Blender copies."""
    hook, random, replayed, run = imported(), np.random.default_rng(0), [0], CpuDevice.launch

    def counting(device, kernel, count, /, **arguments):
        replayed[-1] += count * arguments.get("dab_count", 0)
        run(device, kernel, count, **arguments)

    monkeypatch.setattr(CpuDevice, "launch", counting)
    expected = shown()
    monkeypatch.setattr(bursts, "DRAWN_DABS", 1000)
    for step in range(300):
        replayed.append(0)
        place, mode = (random.integers(-3, 3, 3) + 0.5) / 4, ("ADD", "PAINT", "ERASE")[step % 3]
        bpy.ops.voxlume.dab(location=place, mode=mode, radius=0, color=(0, 0, 1))
        if (centre := tuple(place.tolist())) in expected and mode == "ERASE":
            del expected[centre]
        elif (centre in expected) == (mode == "PAINT") and mode != "ERASE":
            expected[centre] = BLUE
    assert 0 < sum(replayed[-50:]) <= 1.5 * sum(replayed[50:100]) < 1000
    assert len(hook.data.voxlume.edits) < 32
    assert (count_edits(hook.data.voxlume), shown()) == (300, expected)


@pytest.mark.parametrize("then", ["move", "duplicate", "save", "render"])
def test_the_faces_wait_for_the_end_of_a_long_run_of_dabs(scene, tmp_path, monkeypatch, then):
    monkeypatch.setattr(bursts, "DRAWN_DABS", 3)
    monkeypatch.setattr(bursts, "DRAWN_FACES", 0)
    hook = imported()
    for step in range(8):
        bpy.ops.voxlume.dab(location=(step, 5, 0), radius=0)
    assert (enclosed_volume(hook) * 64, len(shown())) == pytest.approx(
        (len(HOOK) + 3, len(HOOK) + 8)
    )
    if then == "move":
        bpy.ops.transform.translate(value=(1, 0, 0))
    elif then == "duplicate":
        bpy.ops.object.duplicate()
    elif then == "save":
        bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    else:
        scene.render.engine, scene.cycles.samples = "CYCLES", 1
        bpy.ops.render.render()
    for b_object in (hook, bpy.context.object):
        assert enclosed_volume(b_object) * 64 == pytest.approx(len(HOOK) + 8)


def test_statistics_count_voxel_objects(scene):
    imported().scale = 2, 2, 2
    scene.voxlume.voxel_size = 0
    bpy.ops.voxlume.dab(location=(0, 0, 5), radius=1, shape="BOX")
    voxlume_pixels()
    found = report().statistics
    assert (found.voxel_size, found.voxel_count, found.is_count_exact) == (
        0.5,
        len(HOOK) + 27,
        True,
    )


def test_converting_an_animated_object_says_what_keeps_the_animation():
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    select(bpy.data.objects["fox"])
    (warning,) = warnings_of(bpy.ops.voxlume.make_voxel_object, voxel_size=4)
    assert warning.startswith('"fox" is animated, and the result holds only frame 1')
    assert "The original keeps its animation" in warning


def test_convert_to_mesh_is_offered_under_another_engine(scene):
    hook = imported()
    hook.scale = 1, -2, 1
    bpy.ops.object.transform_apply()
    scene.render.engine = "CYCLES"
    assert VOXLUME_PT_object.poll(bpy.context)
    assert VOXLUME_PT_sidebar_object.poll(bpy.context)
    bpy.ops.voxlume.to_mesh()
    assert enclosed_volume(bpy.context.object) == pytest.approx(2 * len(HOOK) * 0.25**3)
    assert np.allclose(bpy.context.object.bound_box, hook.bound_box, atol=1e-6)
    assert (scene.render.engine, len(bpy.data.scenes)) == ("CYCLES", 1)


def test_objects_of_version_1_get_colours_and_follow_blender():
    bpy.ops.wm.open_mainfile(filepath=str(ROOT / "tests" / "released" / "version-1.blend"))
    b_objects = [item for item in bpy.context.scene.objects if item.type == "MESH"]
    assert all(item.data.materials and item.data.voxlume.is_exact for item in b_objects)
    before = voxlume_pixels()
    select(*b_objects)
    bpy.ops.object.transform_apply()
    assert block_difference(voxlume_pixels(), before) < 0.005
    assert not scene_warnings()
