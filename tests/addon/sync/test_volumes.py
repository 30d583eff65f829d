import math
import subprocess
import sys
from importlib.util import find_spec

import bpy
import numpy as np
import pytest

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import add_vdb
from scripts.places import ROOT
from tests.support.blender import (
    Nodes,
    add_box,
    add_light,
    both_engines,
    diffuse,
    look,
    node_group,
    report,
    voxlume_pixels,
)
from tests.support.needs import data_file
from vox_backend.formats.vdb_voxels import read_vdb
from voxlume.blender import versions
from voxlume.blender.versions import ensure_node_tree
from voxlume.demo.kit import volume_material


@pytest.fixture
def openvdb():
    if bpy.app.version < (4, 4) and not find_spec("pyopenvdb"):
        pytest.skip("this bpy wheel has no OpenVDB module")
    return versions.openvdb()


@pytest.fixture
def scene(scene):
    scene.render.film_transparent, scene.voxlume.samples = True, 16
    scene.voxlume.max_bounces = scene.cycles.volume_bounces = 0
    return scene


def filled(build):
    """A material with `build(nodes)` as its volume, and no surface."""
    result = volume_material("Volume")
    nodes = Nodes(result.node_tree)
    nodes.feed(nodes.tree.get_output_node("ALL").inputs["Volume"], build(nodes))
    return result


def write_vdb(openvdb, path, kind="FloatGrid", corner=(0, 0, 0), size=0.25, **grids):
    made = []
    for name, values in grids.items():
        made.append(grid := getattr(openvdb, "Vec3SGrid" if np.ndim(values) == 4 else kind)())
        grid.copyFromArray(
            np.array(values, float if kind == "DoubleGrid" else np.float32), ijk=corner
        )
        grid.name, grid.transform = name, openvdb.createLinearTransform(size)
    openvdb.write(str(path), grids=made)
    return made


def opened(path, **inputs):
    bpy.ops.object.volume_add()
    volume = bpy.context.object
    volume.data.filepath = str(path)
    volume.data.materials.append(volume_material("Volume", **inputs))
    return volume


def check_pair(ours, theirs, opacity, color):
    assert theirs[..., 3].max() > 0.2
    assert block_difference(ours[..., [3] * 3], theirs[..., [3] * 3]) < opacity
    assert block_difference(ours, theirs) < color


def compare(samples=32, color=0.1, is_coarse=False):
    """Before 5, Cycles puts a .vdb grid half a voxel off, which shows where voxels are coarse."""
    slack = 0.15 * (is_coarse and bpy.app.version < (5, 0))
    check_pair(*both_engines(samples), 0.05 + slack, color + slack)
    assert not report().warnings


def under_a_sun(scene):
    ensure_node_tree(scene.world).nodes["Background"].inputs[1].default_value = 0
    add_light("SUN", (3, -1, 4), energy=4)


@pytest.mark.parametrize("is_moved", [False, True])
@pytest.mark.parametrize("name", ["smoke.vdb", "wdas_cloud_sixteenth.vdb"])
def test_public_files_look_as_in_cycles(scene, openvdb, name, is_moved):
    volume = add_vdb(
        data_file(f"vdb/{name}"), 5, Color=(0.9, 0.7, 0.5, 1), Density=0.1, Anisotropy=0.3
    )
    under_a_sun(scene)
    if is_moved:
        volume.location.x += 0.5
        volume.rotation_euler, volume.scale = (
            (0.3, 0.2, 1),
            np.multiply(volume.scale, (1.3, 0.5, 0.9)),
        )
        volume.data.render.space = "WORLD" if "cloud" in name else "OBJECT"
        volume.active_material.node_tree.nodes["Principled Volume"].inputs[
            "Density"
        ].default_value *= 20 if "cloud" in name else 1
    compare()


@pytest.mark.parametrize(
    "build",
    [
        lambda n: n(
            "VolumePrincipled", {"Color": (0.8, 0.3, 0.1), "Absorption Color": (0.1, 0.6, 0.3)}
        ),
        lambda n: n("VolumePrincipled", {"Emission Strength": 0.5, "Emission Color": (1, 0.2, 0)}),
        lambda n: n(
            "AddShader",
            {
                0: n("VolumeScatter", {"Anisotropy": -0.4}),
                1: n("VolumeAbsorption", {"Color": (1, 0.5, 0)}),
            },
        ),
        lambda n: n(
            "MixShader",
            {
                0: n("TexChecker", {"Scale": 2}).outputs[1],
                1: n("VolumeScatter"),
                2: n("Emission", {1: 0.3}),
            },
        ),
        lambda n: n(
            "VolumePrincipled",
            {"Density": n("TexNoise", {"Vector": n("NewGeometry")}), "Color": n("TexCoord")},
        ),
    ],
    ids=["absorption", "emission", "add", "mix", "textures"],
)
def test_a_mesh_with_a_volume_shader_looks_as_in_cycles(scene, build):
    add_box(material=filled(build), low=-1.5, high=1.5).rotation_euler.z = 0.3
    add_box("Post", (-0.5, -0.5, -2), (0.5, 0.5, 2))
    add_light("POINT", (1, -2.5, 2), energy=100)
    scene.cycles.max_bounces = 0
    compare(color=0.05)


def test_multiple_scattering_is_cycles(scene):
    add_box(material=volume_material("Volume", Color=(0.95, 0.9, 0.6, 1), Density=3))
    under_a_sun(scene)
    scene.voxlume.max_bounces = scene.cycles.volume_bounces = scene.cycles.max_bounces = 32
    compare(64, color=0.05)


def test_fire_has_cycles_colour(scene, openvdb, tmp_path):
    x, y, z = np.mgrid[-1:1:16j, -1:1:16j, -1:1:16j]
    ball = np.maximum(1 - x * x - y * y - z * z, 0)
    write_vdb(
        openvdb, tmp_path / "fire.vdb", corner=(-8, -8, -8), density=ball, temperature=np.sqrt(ball)
    )
    opened(tmp_path / "fire.vdb", Blackbody_Intensity=1, Temperature=1900)
    under_a_sun(scene)
    compare(is_coarse=True)


def opacity_down_the_middle(scene):
    look((0, 0, 30), ortho_scale=0.01)
    return voxlume_pixels()[..., 3].mean()


@pytest.mark.parametrize("kind", ["FloatGrid", "DoubleGrid", "half"])
def test_each_type_of_grid_gives_the_exact_slab(scene, openvdb, tmp_path, kind):
    path = tmp_path / "Zoë 体素.VDB"
    grids = write_vdb(
        openvdb,
        path,
        kind.replace("half", "FloatGrid"),
        (-4, -4, 0),
        density=np.full((8, 8, 6), 0.5),
    )
    grids[0].saveFloatAsHalf = kind == "half"
    openvdb.write(str(path), grids=grids)
    volume = opened(path)
    for volume.voxlume.volume_filter in ("SMOOTH", "CRISP"):
        assert opacity_down_the_middle(scene) == pytest.approx(1 - math.exp(-0.75), abs=0.003)


def test_a_sequence_keeps_its_shared_voxel_in_place(scene, openvdb, tmp_path):
    for frame, corner in ((1, (2, 1, 0)), (2, (-70, -9, -33))):
        values = np.zeros(np.subtract((3, 2, 1), corner))
        values[-1, -1, -1], values[0, 0, 0] = 900, 900
        write_vdb(openvdb, tmp_path / f"puff_{frame:04}.vdb", corner=corner, density=values)
    volume = opened(tmp_path / "puff_0001.vdb")
    volume.data.is_sequence, volume.data.frame_duration = True, 3
    volume.location, volume.scale, volume.voxlume.volume_filter = (-1, -1, 0), (2, 4, 3), "CRISP"
    look((0, 0, 30), ortho_scale=3)
    frames = [scene.frame_set(frame) or voxlume_pixels()[..., 3] for frame in (1, 2)]
    assert np.allclose(*frames, atol=1e-3)
    assert frames[0][32, 48] == 1
    assert frames[0].sum() == pytest.approx(16 * 32, rel=0.01)

    scene.frame_set(3)
    assert not voxlume_pixels().any()
    assert report().warnings == ('"Volume": its .vdb file cannot be read: puff_0003.vdb not found',)
    scene.frame_set(9)
    assert not voxlume_pixels().any()
    assert not report().warnings


def test_grids_on_different_lattices_line_up(scene, openvdb, tmp_path):
    grids = write_vdb(openvdb, tmp_path / "a.vdb", corner=(-8, -8, -8), density=np.ones((17,) * 3))
    colors = np.zeros((5, 5, 5, 3)) + 0.1
    colors[:2, ..., 0] = colors[3:, ..., 2] = 0.9
    grids += write_vdb(openvdb, tmp_path / "a.vdb", corner=(-2, -2, -2), size=1, color=colors)
    openvdb.write(str(tmp_path / "a.vdb"), grids=grids)
    opened(tmp_path / "a.vdb", Color=(1, 1, 1, 1), Color_Attribute="color", Density=9)
    look((0, 0, 30), ortho_scale=6)
    scene.voxlume.lighting = "FLAT"
    assert np.allclose(
        voxlume_pixels()[32, [24, 48, 72], :3],
        [(0.9, 0.1, 0.1), (0.1,) * 3, (0.1, 0.1, 0.9)],
        atol=0.01,
    )


def test_modifiers_and_geometry_nodes_make_volumes(scene, openvdb):
    bpy.ops.object.volume_add(location=(-1.5, 0, 0))
    modifier = bpy.context.object.modifiers.new("Fill", "MESH_TO_VOLUME")
    modifier.object = add_box("Shape", (-3, -1, -1), (-0.5, 1, 1))
    modifier.object.hide_render = True
    host = add_box("Host")
    host.location.x = 1.5
    host.modifiers.new("Nodes", "NODES").node_group = node_group(
        lambda n, _: n("GeometryNodeVolumeCube")
    )
    compare(is_coarse=True)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["fixed", "adaptive"])
def test_a_smoke_simulation_looks_as_in_cycles(tmp_path, domain):
    command = [sys.executable, "-m", "tests.support.simulate_smoke", tmp_path, domain]
    subprocess.run(command, cwd=ROOT, check=True, timeout=600)
    check_pair(*np.load(tmp_path / "pair.npy"), opacity=0.05, color=0.1)


def test_add_smoke_is_animatable_and_applying_its_scale_changes_nothing(scene):
    assert bpy.ops.voxlume.add_smoke() == {"FINISHED"}
    smoke = bpy.context.object
    smoke.scale, smoke.voxlume.smoke.resolution = (1.5, 0.7, 1), 40
    scaled = voxlume_pixels()
    assert 0.03 < scaled[..., 3].mean() < 0.4
    bpy.ops.object.transform_apply()
    assert block_difference(voxlume_pixels(), scaled) < 0.002
    for frame, smoke.voxlume.smoke.offset in ((1, (0, 0, 0)), (2, (0, 0, 0.4))):
        smoke.keyframe_insert("voxlume.smoke.offset", frame=frame)
    frames = [scene.frame_set(frame) or voxlume_pixels() for frame in (1, 2)]
    assert block_difference(frames[0], scaled) < 0.002 < 0.1 < block_difference(*frames)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("missing", "bad.vdb not found"),
        ("truncated", "cannot be read"),
        ("other grid", 'needs a grid "density", and it has "soot"'),
        ("not finite", "not finite"),
        ("huge", "its bounds are 900002 x"),
        ("no module", "lacks the Python module openvdb"),
    ],
)
def test_a_bad_volume_is_named_and_the_rest_renders(
    scene, openvdb, tmp_path, monkeypatch, fault, message
):
    path, name = tmp_path / "bad.vdb", "soot" if fault == "other grid" else "density"
    (grid,) = write_vdb(
        openvdb, path, **{name: np.full((9, 9, 9), np.inf if fault == "not finite" else 1)}
    )
    if fault == "huge":
        grid.getAccessor().setValueOn((900_000,) * 3, 1.0)
    openvdb.write(str(path), grids=[grid])
    if fault == "truncated":
        path.write_bytes(path.read_bytes()[:-200])
    elif fault == "missing":
        path.unlink()
    elif fault == "no module":
        monkeypatch.setitem(sys.modules, "openvdb", None)
    add_box()
    expected = voxlume_pixels()
    opened(path)
    assert np.array_equal(voxlume_pixels(), expected)
    (warning,) = report().warnings
    assert warning.startswith('"Volume": ')
    assert message in warning


def ball_as_level_set(openvdb, path, *others):
    grid = openvdb.createLevelSetSphere(1.0, (0.3, 0, 0), 0.05)
    grid.name = "surface"
    openvdb.write(str(path), grids=[grid, *others])
    return path


@pytest.mark.parametrize("has_surface", [False, True])
def test_a_level_set_is_solid_voxels_in_its_material(scene, openvdb, tmp_path, has_surface):
    scene.voxlume.voxel_size = 0.1
    look((0.3, -7, 0), (0.3, 0, 0), ortho_scale=4)
    add_light("SUN", (0, -4, 0))
    volume = opened(ball_as_level_set(openvdb, tmp_path / "ball.vdb"))
    if has_surface:
        volume.data.materials[0] = diffuse(0.8, 0.1, 0.1, 1)
    pixels = voxlume_pixels()
    assert not report().warnings
    assert pixels[..., 3].sum() * (4 / max(pixels.shape)) ** 2 == pytest.approx(math.pi, rel=0.03)
    red, green = pixels[..., :2].sum(axis=(0, 1))
    assert red / green == pytest.approx(8 if has_surface else 1, rel=0.05)

    bpy.ops.voxlume.to_mesh(kind="POINTS")
    centres = np.array([b_vertex.co for b_vertex in bpy.context.object.data.vertices])
    assert len(centres) == pytest.approx(4 / 3 * math.pi * 10**3, rel=0.03)
    assert np.linalg.norm(centres - (0.3, 0, 0), axis=1).max() < 1.05


def test_fog_beside_a_level_set_is_still_fog(scene, openvdb, tmp_path):
    look((0, -9, 0), (0, 0, 0))
    (fog,) = write_vdb(openvdb, tmp_path / "fog.vdb", corner=(-8, 0, 0), density=np.ones((4,) * 3))
    alphas = []
    for path in (
        tmp_path / "fog.vdb",
        ball_as_level_set(openvdb, tmp_path / "ball.vdb"),
        ball_as_level_set(openvdb, tmp_path / "both.vdb", fog),
    ):
        volume, scene.voxlume.voxel_size = opened(path), 0.1
        alphas.append(voxlume_pixels()[..., 3].sum())
        bpy.data.objects.remove(volume)
    assert min(alphas) > 0.05 * alphas[2]
    assert alphas[2] == pytest.approx(alphas[0] + alphas[1], rel=0.02)


@pytest.mark.parametrize("operator", ["set_up_shot", "add_demo_scene"])
def test_new_surfaces_are_no_volumes_while_a_volume_is_active(openvdb, tmp_path, operator):
    opened(ball_as_level_set(openvdb, tmp_path / "ball.vdb"))
    assert getattr(bpy.ops.voxlume, operator)() == {"FINISHED"}
    b_material = bpy.data.materials["Ground" if operator == "set_up_shot" else "Demo Water"]
    assert b_material.node_tree.get_output_node("ALL").inputs["Surface"].is_linked


def test_a_level_set_converts_to_the_cells_inside_it(openvdb, tmp_path):
    cells = read_vdb(openvdb, ball_as_level_set(openvdb, tmp_path / "ball.vdb"), 100).cells
    assert len(cells) == pytest.approx(4 / 3 * math.pi * 20**3, rel=0.01)
    assert np.linalg.norm(cells - (6, 0, 0), axis=1).max() <= 20


def test_the_module_is_found_under_its_old_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvdb", None)
    monkeypatch.setitem(sys.modules, "pyopenvdb", math)
    assert versions.openvdb() is math
