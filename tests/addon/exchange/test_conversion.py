"""Export and Convert see what a render sees, say what it says, and keep what the source had."""

import json

import bpy
import numpy as np
import pytest

import vox_backend as vb
from scripts.fixtures.scenes import load_pixels
from tests.support import vox_files as vox
from tests.support.blender import (
    add_box,
    add_mesh,
    diffuse,
    material,
    node_group,
    report,
    voxlume_pixels,
)
from tests.support.voxel_objects import BLUE, GREEN, RED, imported, select, warnings_of
from tests.support.worlds import block
from vox_backend.bodies import budget
from voxlume.blender import versions
from voxlume.sync import scene as scene_sync

pytestmark = pytest.mark.usefixtures("scene")


@pytest.fixture
def export(tmp_path):
    """Gives the voxels of an exported .vox, and the warnings."""

    def run(**options):
        said = warnings_of(bpy.ops.voxlume.export_vox, filepath=str(tmp_path / "a.vox"), **options)
        return vb.load(tmp_path / "a.vox"), said

    return run


@pytest.fixture
def openvdb():
    try:
        return versions.openvdb()
    except vb.VoxlumeError as error:
        pytest.skip(str(error))


def colors_of(voxels):
    return set(map(tuple, voxels.colors().tolist()))


@pytest.mark.parametrize("engine", ["VOXLUME", "CYCLES"])
def test_an_export_has_the_voxels_of_a_render(scene, export, engine):
    add_box("Unrendered", 2, 3, diffuse(1, 0, 0)).hide_render = True
    add_box("Unseen", -3, -2, diffuse(0, 1, 0)).hide_viewport = True
    smoothing = add_box("Smooth", material=diffuse(0, 0, 1)).modifiers.new("Subdivision", "SUBSURF")
    smoothing.levels, smoothing.render_levels = 0, 2
    scene.voxlume.voxel_size, scene.voxlume.resolution = 0, 40
    scene.voxlume.fit = "SCENE"
    voxlume_pixels()
    rendered, scene.render.engine = report().statistics.voxel_count, engine
    voxels, said = export()
    assert (colors_of(voxels), len(voxels), said) == ({GREEN, BLUE}, rendered, [])


def test_bumps_do_not_darken_the_colours_of_an_export(export):
    def build(n):
        bumps = n("Bump", {"Height": n("TexNoise"), "Distance": 1})
        return n("BsdfDiffuse", {0: (1, 0, 0), "Normal": bumps})

    add_box(material=material(build))
    assert colors_of(export()[0]) == {RED}


def test_converting_leaves_out_and_names_what_no_render_shows():
    hidden, box = add_box("Hidden", 2, 3), add_box()
    hidden.hide_render = True
    select(box, hidden)
    (warning,) = warnings_of(bpy.ops.voxlume.to_mesh)
    assert warning == '"Hidden" was left out, as it is hidden in renders'
    assert (bpy.context.object.dimensions[:], hidden.hide_get()) == ((2, 2, 2), False)
    select(hidden)
    (warning,) = warnings_of(bpy.ops.voxlume.make_voxel_object)
    assert "read as the viewport has it" in warning
    assert bpy.context.object.dimensions[:] == (1, 1, 1)


def test_an_export_leaves_the_session_as_it_was(scene, export, tmp_path):
    box = add_box(material=diffuse(1, 0, 0))
    box.keyframe_insert("location")
    picture, calls = voxlume_pixels(), []
    box.location.x, scene.camera = 5, None
    kinds = bpy.data.scenes, bpy.data.objects, bpy.data.cameras, bpy.data.images
    before = [kind.keys() for kind in kinds]
    bpy.app.handlers.render_complete.append(handler := lambda *_: calls.append(1))
    export()
    bpy.app.handlers.render_complete.remove(handler)
    assert (box.location.x, calls, [kind.keys() for kind in kinds]) == (5, [], before)
    bpy.data.images["Render Result"].save_render(str(tmp_path / "last.exr"), scene=scene)
    assert np.array_equal(load_pixels(tmp_path / "last.exr"), picture)


@pytest.mark.parametrize("operator", ["export_vox", "to_mesh", "make_voxel_object"])
def test_the_warnings_of_a_render_are_given(tmp_path, operator):
    image = bpy.data.images.new("Gone", 1, 1)
    image.source, image.filepath = "FILE", str(tmp_path / "gone.png")
    textured = material(lambda n: n("BsdfDiffuse", {0: n("TexImage", image=image)}))
    vb.save(tmp_path / "w.vxlm", vb.Voxels.from_coords(block(0, 2)))
    bpy.ops.voxlume.open_world(filepath=str(tmp_path / "w.vxlm"))
    (tmp_path / "w.vxlm").unlink()
    select(bpy.context.object, add_box(material=textured))
    voxlume_pixels()
    expected = set(report().warnings)
    options = {"filepath": str(tmp_path / "a.vox")} if operator == "export_vox" else {}
    assert set(warnings_of(getattr(bpy.ops.voxlume, operator), **options)) == expected
    assert len(expected) == 2


def test_a_volume_is_named_as_left_out(export):
    add_box()
    bpy.ops.voxlume.add_smoke()
    assert export()[1] == ['"Smoke" was left out, as it is a volume']


def test_the_scenes_palette_is_exported_as_it_is_rendered(scene, export):
    add_box(material=material(lambda n: n("BsdfDiffuse", {0: n("TexNoise").outputs["Color"]})))
    scene.voxlume.palette, scene.voxlume.palette_size = "COUNT", 4
    assert len(colors_of(export()[0])) == 4


def test_an_empty_result_replaces_no_file(export, tmp_path):
    add_box(material=material(lambda n: n("BsdfTransparent")))
    (tmp_path / "a.vox").write_bytes(b"kept")
    with pytest.raises(RuntimeError, match="no voxels to write"):
        export()
    assert (tmp_path / "a.vox").read_bytes() == b"kept"


def test_vertex_colours_without_a_material_and_bare_points_are_kept(export):
    triangle = add_mesh("Triangle", [(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(0, 1, 2)])
    points = add_mesh("Points", [(2, 2, 2), (3, 2, 2)], [])
    add_mesh("Scaffold", [(5, 5, 5)], [])
    for b_object, colors in ((triangle, [1, 0, 0, 1] * 3), (points, [0, 1, 0, 1, 0, 0, 1, 1])):
        b_object.data.color_attributes.new("Paint", "FLOAT_COLOR", "POINT").data.foreach_set(
            "color", colors
        )
    assert colors_of(export()[0]) == {RED, GREEN, BLUE}


def test_an_unlit_colour_survives_in_every_format(export, tmp_path):
    gltf = {
        "asset": {"version": "2.0"},
        "extensionsUsed": ["KHR_materials_unlit"],
        "materials": [
            {
                "pbrMetallicRoughness": {"baseColorFactor": [0.021219] * 3 + [1]},
                "extensions": {"KHR_materials_unlit": {}},
            }
        ],
    }
    add_box()
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "a.gltf"), export_format="GLTF_SEPARATE")
    gltf = json.loads((tmp_path / "a.gltf").read_text()) | gltf
    gltf["meshes"][0]["primitives"][0]["material"] = 0
    (tmp_path / "a.gltf").write_text(json.dumps(gltf))
    bpy.data.objects.remove(bpy.data.objects["Box"])
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "a.gltf"))
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
    assert colors_of(export()[0]) == colors_of(vb.load(tmp_path / "a.vxlm")) == {(40, 40, 40)}


def test_palette_indices_survive_blender_and_painting(export, tmp_path):
    records = [(0, 0, 0, 57), (1, 0, 0, 121), (2, 0, 0, 121), (3, 0, 0, 200)]
    colors = vox.palette({57: RED, 121: RED, 200: BLUE, 201: (1, 2, 3)})
    path = vox.save(tmp_path / "in.vox", vox.model((4, 1, 1), records), colors)
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)
    bpy.ops.voxlume.dab(location=(2.5, 0.5, 0.5), radius=0, color=(0, 1, 0))
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
    assert not export()[1]
    indices, palette = vox.stored(tmp_path / "a.vox")
    assert indices == [1, 57, 121, 121, 200]
    assert [palette[index] for index in (1, 57, 121, 201)] == [GREEN, RED, RED, (1, 2, 3)]


def test_palettes_that_clash_are_reported(export):
    imported({(0, 0, 0): RED})
    imported({(0, 0, 0): GREEN}, location=(1, 0, 0))
    voxels, (warning,) = export()
    assert colors_of(voxels) == {RED, GREEN}
    assert "1 colour got another palette index" in warning


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_vdb_that_the_disk_cuts_short_replaces_nothing(openvdb, tmp_path, share):
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    add_box(material=material(lambda n: n("BsdfDiffuse", {0: n("TexNoise").outputs["Color"]})))
    bpy.ops.voxlume.export_vdb(filepath=str(path := tmp_path / "a.vdb"))
    good, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(good)), limits[1]))
    try:
        with pytest.raises(RuntimeError, match=r"a\.vdb was not saved"):
            bpy.ops.voxlume.export_vdb(filepath=str(path))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], good)


def test_a_vdb_that_a_volume_reads_is_not_replaced(openvdb, tmp_path):
    add_box()
    bpy.ops.voxlume.export_vdb(filepath=str(tmp_path / "a.vdb"))
    bpy.ops.object.volume_import(filepath=str(tmp_path / "a.vdb"))
    with pytest.raises(RuntimeError, match='because "a" reads it'):
        bpy.ops.voxlume.export_vdb(filepath=str(tmp_path / "a.vdb"))


def test_too_many_instances_are_refused_before_they_are_read(monkeypatch):
    monkeypatch.setattr(scene_sync, "_MANY_INSTANCES", 100)
    monkeypatch.setattr(budget, "INSTANCE_LIMIT", 3000)
    host = add_box("Host")

    def scattering(n, _):
        points = n("GeometryNodePoints", {"Count": 3001})
        return n("GeometryNodeInstanceOnPoints", {0: points, "Instance": n("GeometryNodeMeshCube")})

    host.modifiers.new("Nodes", "NODES").node_group = node_group(scattering)
    depsgraph = bpy.context.evaluated_depsgraph_get()
    assert len(scene_sync.SceneSync().read(depsgraph)[0].bodies[-1].matrices) == 3001
    host.voxlume.grid = "OBJECT"
    with pytest.raises(vb.MemoryLimitError, match='3,001 instances, most of them of "Host"'):
        scene_sync.SceneSync().read(bpy.context.evaluated_depsgraph_get())


def test_every_frame_of_a_long_animation_is_keyed(scene, tmp_path):
    keys = {"f": 0}, {"f": 3000, "t": "6000 0 0"}
    dot = vox.model((1, 1, 1), [(0, 0, 0, 1)])
    path = vox.save(tmp_path / "a.vox", dot, vox.transform(0, 1, *keys), vox.shape(1, 0))
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1)
    for frame in (1, 2, 1777, 3001):
        scene.frame_set(frame)
        assert bpy.context.object.location[:] == (2 * (frame - 1), 0, 0)
