import json
import struct

import bpy
import numpy as np
import pytest
from mathutils import Vector

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import render_pixels
from scripts.places import DATA
from tests.support import vox_files as vox
from tests.support.blender import (
    add_box,
    add_light,
    diffuse,
    image_of,
    look,
    material,
    save_picture,
    voxlume_pixels,
)
from tests.support.needs import data_file
from tests.support.vox_files import contents
from vox_backend import VoxlumeError
from vox_backend.formats.by_suffix import read_frames
from voxlume.blender import versions
from voxlume.cli.staging import add_framing_camera
from voxlume.exchange.extraction import Shots
from voxlume.sync.scene import SceneSync

DOT = vox.model((1, 1, 1), [(0, 0, 0, 1)])
BAR = vox.model((3, 1, 1), [(x, 0, 0, 2) for x in range(3)])
FILES = sorted(path.name for path in DATA.glob("vox/*.vox")) or ["chr_cat.vox"]
LARGE = "bevy_study.vox", "bevy_cloud.vox", "nature.vox"


def load(path, voxel_size=1):
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=voxel_size)


def shown(frame=1):
    return contents(next(Shots(bpy.context, [frame], voxel_size=1).assets()))


def at_origin(voxels):
    low = np.min(list(voxels), axis=0).tolist()
    return {(x - low[0], y - low[1], z - low[2]): look for (x, y, z), look in voxels.items()}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in LARGE)) for n in FILES]
)
def test_real_files_render_and_come_back_from_an_export(scene, tmp_path, name):
    load(path := data_file(f"vox/{name}"), 0.1)
    add_light("SUN", (-1, -2, 3), energy=2)
    scene.render.resolution_x = scene.render.resolution_y = 200
    add_framing_camera(scene, range(1, 2))
    save_picture(pixels := voxlume_pixels(), f"vox/{name}")
    assert pixels[..., :3].std() > 0.01
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "back.vox"))
    back, first = (
        at_origin(contents(read_frames(p, [0], 1000)[0])) for p in (tmp_path / "back.vox", path)
    )
    assert not back.items() ^ first.items()


@pytest.mark.parametrize("finish", [{"trans": 0.6}, {"trans": 1, "rough": 0.5}])
def test_imported_glass_stays_stored_voxels(scene, tmp_path, finish):
    vox.save(path := tmp_path / "glass.vox", BAR, vox.finish(2, type="_glass", **finish))
    load(path)
    shots = Shots(bpy.context, [1], voxel_size=1)
    assert (shots.warnings, shots.scenes[0].bodies) == ([], ())
    assert at_origin(shown()) == at_origin(contents(read_frames(path, [0], 1000)[0]))
    assert not SceneSync().read(bpy.context.evaluated_depsgraph_get())[0].bodies


def test_all_rotations_become_object_transforms(scene, tmp_path):
    nodes = [
        vox.transform(0, 1, {"r": 17, "t": "3 1 2"}),
        vox.group(1, *range(3, 51)),
        vox.shape(2, 0),
    ]
    for node, (code, _) in enumerate(vox.rotations(), start=3):
        nodes.append(vox.transform(node, 2, {"r": code, "t": f"{6 * node} 0 0"}))
    slab = vox.model((3, 2, 1), [(x, y, 0, 1 + x + 3 * y) for x in range(3) for y in range(2)])
    load(path := vox.save(tmp_path / "a.vox", slab, *nodes))
    assert shown() == contents(read_frames(path, [0], 100)[0])


def test_instances_keep_names_and_layers_and_are_stored_once(scene, tmp_path):
    names = [f"体 {number}".encode() for number in range(299)] + ["Zoë".encode("cp1252")]
    nodes = [
        vox.transform(3 + n, 2, {"t": f"{2 * n} 0 0"}, layer=n % 2, name=name, hidden=int(n == 0))
        for n, name in enumerate(names)
    ]
    graph = vox.transform(0, 1), vox.group(1, *range(3, 303)), vox.shape(2, 0)
    layers = vox.layer(0, name="Even"), vox.layer(1, name="Odd", hidden=1)
    load(vox.save(tmp_path / "a.vox", DOT, *graph, *nodes, *layers))
    (tmp_path / "a.vox").unlink()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "a.blend"))
    assert [mesh.users for mesh in bpy.data.meshes] == [300]
    assert {o.name for o in bpy.data.collections["Even"].objects} == {
        f"体 {n}" for n in range(0, 300, 2)
    }
    assert "Zoë" in bpy.data.collections["Odd"].objects
    assert sorted(shown()) == [(x, 0, 0) for x in range(4, 600, 4)]


@pytest.mark.parametrize(
    "rest",
    [vox.chunk(b"PACK", vox.ints(2)), vox.transform(0, 1) + vox.shape(1, 0, 1)],
    ids=["old", "keyed"],
)
def test_frames_show_one_at_a_time(scene, tmp_path, rest):
    load(vox.save(tmp_path / "a.vox", rest, DOT, BAR))
    assert [len(shown(frame)) for frame in (1, 2, 1)] == [1, 3, 1]


@pytest.mark.parametrize(("loop", "end"), [(False, [3, 3, 3, 3]), (True, [1, 1, 1, 3])])
def test_frames_can_be_held_and_looped(scene, tmp_path, loop, end):
    path = vox.save(tmp_path / "a.vox", DOT, BAR, vox.transform(0, 1), vox.shape(1, 0, 1))
    bpy.ops.voxlume.import_vox(filepath=str(path), voxel_size=1, hold=3, loop=loop)
    assert [len(shown(frame)) for frame in range(1, 11)] == [1, 1, 1, 3, 3, 3, *end]


def test_keyed_transforms_are_imported_and_exported_as_frames(scene, tmp_path):
    keys = {"f": 0}, {"f": 2, "t": "8 0 0"}
    load(vox.save(tmp_path / "a.vox", DOT, vox.transform(0, 1, *keys), vox.shape(1, 0)))
    scene.frame_end = 3
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "b"), use_animation=True)
    frames = read_frames(tmp_path / "b.vox", None, 100)
    assert [frame.cells.tolist() for frame in frames] == [[[x, 0, 0]] for x in (0, 4, 8)]
    assert scene.frame_current == 1


def test_one_bad_file_among_several_leaves_the_scene_unchanged(scene, tmp_path):
    vox.save(tmp_path / "Zoë 体素.VOX", DOT)
    vox.save(tmp_path / "b.vox", BAR[:-1])
    options = {"directory": str(tmp_path), "files": [{"name": "Zoë 体素.VOX"}, {"name": "b.vox"}]}
    with pytest.raises(RuntimeError, match=r"b\.vox cannot be read"):
        bpy.ops.voxlume.import_vox(**options)
    assert (len(bpy.data.objects), len(bpy.data.meshes), len(bpy.data.collections)) == (1, 0, 0)
    vox.save(tmp_path / "b.vox", BAR)
    bpy.ops.voxlume.import_vox(**options)
    assert sorted(bpy.data.objects.keys()) == ["Camera", "Zoë 体素", "b"]


def test_the_selection_is_exported_with_its_material(scene, tmp_path):
    add_box("Other", 5, 6)
    metal = material(lambda n: n("BsdfPrincipled", {"Base Color": (1, 0, 0), "Metallic": 1}))
    add_box("Chosen", 0.1, 1.9, metal).select_set(True)
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox"), use_selection=True, voxel_size=1)
    found = contents(read_frames(tmp_path / "a.vox", None, 100)[0])
    assert found == dict.fromkeys(np.ndindex(2, 2, 2), (255, 0, 0, 1, 0, 0))


def test_blender_opens_an_exported_vdb_sequence(scene, tmp_path):
    try:
        openvdb = versions.openvdb()
    except VoxlumeError as error:
        pytest.skip(str(error))
    add_box("Red", (1.1, 0.1, 0.1), (2.9, 0.9, 0.4), diffuse(1, 0, 0))
    scene.frame_end = 2
    bpy.ops.voxlume.export_vdb(filepath=str(tmp_path / "a.vdb"), voxel_size=0.5, use_animation=True)
    bpy.ops.object.volume_import(filepath=str(tmp_path / "a_0002.vdb"))
    volume = bpy.context.object.evaluated_get(bpy.context.evaluated_depsgraph_get())
    assert sorted(grid.name for grid in volume.data.grids) == ["color", "density"]
    density, color = (
        openvdb.read(str(tmp_path / "a_0001.vdb"), name) for name in ("density", "color")
    )
    assert density.activeVoxelCount() == 8
    assert density.evalActiveVoxelBoundingBox() == ((2, 0, 0), (5, 1, 0))
    assert density.transform.indexToWorld((2, 0, 0)) == (1.25, 0.25, 0.25)
    assert color.getAccessor().getValue((2, 0, 0)) == (1, 0, 0)


def convert(**options):
    bpy.ops.voxlume.to_mesh(**options)
    return bpy.context.object.data


@pytest.mark.parametrize("name", ["chr_knight", "monu9", "dotvox_metal-material", "deer"])
def test_a_converted_mesh_in_cycles_looks_as_the_voxels_do(scene, name):
    load(data_file(f"vox/{name}.vox"), 0.1)
    add_light("SUN", (-1, -2, 3), energy=2)
    add_framing_camera(scene, range(1, 2))
    scene.render.film_transparent = True
    scene.voxlume.samples = scene.cycles.samples = 64
    ours = voxlume_pixels()
    convert()
    scene.render.engine = "CYCLES"
    theirs = render_pixels(scene)
    save_picture(np.hstack([ours, theirs]), f"pairs/converted_{name}")
    assert block_difference(ours, theirs) < 0.03


def test_gltf_gets_the_colours_and_materials(scene, tmp_path):
    colors = vox.palette({2: (255, 0, 0)})
    load(vox.save(tmp_path / "a.vox", BAR, colors, vox.finish(2, type="_metal", metal=0.5)))
    assert len(convert().polygons) == 6
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "a.glb"), use_selection=True)
    data = (tmp_path / "a.glb").read_bytes()
    tree = json.loads(data[20 : 20 + struct.unpack_from("<I", data, 12)[0]])
    assert tree["materials"][0]["pbrMetallicRoughness"]["metallicFactor"] == 0.5
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "a.glb"))
    (colors,) = bpy.context.selected_objects[0].data.color_attributes
    assert {tuple(item.color) for item in colors.data} == {(1, 0, 0, 1)}


def test_points_carry_colour_and_size(scene, tmp_path):
    load(vox.save(tmp_path / "a.vox", BAR, vox.palette({2: (0, 255, 0)})), 0.5)
    mesh = convert(kind="POINTS")
    places = sorted(tuple(bpy.context.object.matrix_world @ Vector(v.co)) for v in mesh.vertices)
    assert places == [(x, 0.25, 0.25) for x in (-0.25, 0.25, 0.75)]
    assert {tuple(item.color) for item in mesh.attributes["Color"].data} == {(0, 1, 0, 1)}
    assert {item.value for item in mesh.attributes["size"].data} == {0.5}


@pytest.mark.parametrize("structure", ["OCTREE", "DAG", "BRICKMAP"])
def test_the_palette_limits_the_rendered_colours(scene, structure):
    add_box(
        low=(-2, -2, -1),
        high=(2, 2, 0),
        material=material(lambda n: n("BsdfDiffuse", {0: n("TexNoise").outputs["Color"]})),
    )
    look((0, 0, 5), ortho_scale=3)
    scene.voxlume.structure, scene.voxlume.lighting, scene.voxlume.samples = structure, "FLAT", 1

    def colors():
        return np.unique(voxlume_pixels()[..., :3].reshape(-1, 3).round(3), axis=0)

    assert len(colors()) > 50
    scene.voxlume.palette, scene.voxlume.palette_size = "COUNT", 5
    assert len(colors()) == 5
    scene.voxlume.palette = "IMAGE"
    scene.voxlume.palette_image = image_of(
        [[(0.4, 0.6, 0.5, 1), (0.6, 0.4, 0.5, 1)]], float_buffer=True
    )
    assert colors() == pytest.approx(np.array([(0.4, 0.6, 0.5), (0.6, 0.4, 0.5)]), abs=0.01)
