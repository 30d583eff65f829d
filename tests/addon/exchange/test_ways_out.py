"""A render, a save, Stamp, Export and Convert agree on what they take, and how it looks."""

import bpy
import numpy as np
import pytest

import vox_backend as vb
from scripts.fixtures.measure import block_difference
from tests.support.blender import add_box, key, look, material, voxlume_pixels
from tests.support.voxel_objects import imported, select, shown
from vox_backend.formats import by_suffix
from vox_backend.formats.asset import VoxelAsset
from vox_backend.voxels.attributes import material_indices
from voxlume.blender import versions
from voxlume.render.session import session
from voxlume.sync.scene import SceneSync

SIZE = 0.25
FINISHES = {}, {"Metallic": 1}, {"Emission Strength": 2}


def listed(asset, matrix=None):
    """{cell of the scene's grid: (colour, is metal, glows)}."""
    to_world = (np.eye(4) if matrix is None else matrix) @ asset.leaves.grid.to_world
    cells = np.floor(((asset.cells + 0.5) @ to_world[:3, :3].T + to_world[:3, 3]) / SIZE)
    rows = asset.materials[material_indices(asset.attributes)]
    colors = map(tuple, asset.shown_colors().tolist())
    looks = zip(colors, rows["metallic"] > 0.5, rows["emission"].any(axis=1), strict=True)
    return dict(zip(map(tuple, cells.astype(int).tolist()), looks, strict=True))


def of_file(path):
    asset = by_suffix.read_frames(path, [0], 1000)[0]
    return listed(asset, np.diag([SIZE / asset.leaves.grid.voxel_size] * 3 + [1]))


def of_active_object():
    scene = SceneSync().read(bpy.context.evaluated_depsgraph_get())[0]
    (item,) = (i for i in scene.voxel_objects if bpy.context.object.session_uid in i.owners)
    return listed(VoxelAsset.of_source(item.world, "", 1000), item.matrices[0])


def random_objects(random):
    b_objects = []
    for number in range(3):
        primitive = random.choice(["cube", "ico_sphere", "cone", "torus"])
        place = np.add(random.uniform(-0.5, 0.5, 3), (4 * number, 0, 0))
        getattr(bpy.ops.mesh, f"primitive_{primitive}_add")(rotation=random.uniform(0, 3, 3))
        b_object, color = bpy.context.object, random.choice([0.02, 0.2, 1.0], 3)
        inputs = {"Base Color": color, "Emission Color": color}
        inputs |= {"Emission Strength": 0} | FINISHES[number]
        b_object.data.materials.append(material(lambda n, own=inputs: n("BsdfPrincipled", own)))
        b_object.voxlume.solid = True
        b_modifier = b_object.modifiers.new("Smooth", "SUBSURF")
        b_modifier.levels, b_modifier.render_levels = 0, int(random.integers(2))
        key(b_object, "location", place, place + random.uniform(-1, 1, 3))
        b_objects.append(b_object)
    return b_objects


@pytest.mark.parametrize("seed", range(4))
def test_a_random_scene_gives_the_same_voxels_by_every_way_out(scene, tmp_path, seed):
    scene.voxlume.voxel_size, scene.voxlume.keep_proportions = SIZE, False
    scene.voxlume.attach = False  # One file has one grid.
    b_objects = random_objects(np.random.default_rng(seed))
    scene.frame_set(1)
    voxlume_pixels()
    rendered = [leaves.coords() for _, leaves in session.renderer.idle_builder.body_leaves()]

    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "scene.vxlm"))
    wanted = of_file(tmp_path / "scene.vxlm")
    assert wanted.keys() == set(map(tuple, np.concatenate(rendered).tolist()))
    assert {look[1:] for look in wanted.values()} == {(0, 0), (1, 0), (0, 1)}

    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "scene.vox"))
    assert of_file(tmp_path / "scene.vox") == wanted

    bpy.ops.voxlume.add_voxel_object(voxel_size=SIZE)
    select(bpy.context.object, *b_objects)
    bpy.ops.voxlume.stamp(mode="ADD")
    assert of_active_object() == wanted
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "stamp.vxlm"))
    assert of_file(tmp_path / "stamp.vxlm") == wanted

    select(*b_objects)
    bpy.ops.voxlume.make_voxel_object()
    assert of_active_object() == wanted
    bpy.ops.voxlume.to_mesh(kind="POINTS")
    b_points = bpy.context.object
    centres = np.array([b_points.matrix_world @ b.co for b in b_points.data.vertices])
    assert set(map(tuple, np.floor(centres / SIZE).astype(int).tolist())) == wanted.keys()


def test_a_stamp_of_glass_and_glow_renders_as_its_meshes_did(scene):
    scene.world, scene.voxlume.samples = None, 64
    b_tools = [
        add_box("Lamp", (-1, -1, 0), (0, 0, 1), material(lambda n: n("Emission", {1: 5}))),
        add_box("Pane", (1, -2, 0), (1.5, 1, 2), material(lambda n: n("BsdfGlass", {1: 0}))),
        add_box("Floor", (-3, -3, -1), (3, 3, 0)),
    ]
    before = voxlume_pixels()
    bpy.ops.voxlume.add_voxel_object(voxel_size=1 / 8)
    b_model = bpy.context.object
    for b_tool in b_tools:
        b_tool.hide_render = True
        select(b_model, b_tool)
        bpy.ops.voxlume.stamp(mode="ADD")
        after = voxlume_pixels()
    assert block_difference(after, before) < 0.05


@pytest.mark.parametrize(("selected", "widths"), [("Prop", 1), ("Copy", 1), ("Prop Copy", 11)])
def test_an_instance_is_taken_only_with_its_instancer(scene, tmp_path, selected, widths):
    b_prop, b_kit = add_box("Prop", 0, 1), bpy.data.collections.new("Kit")
    b_kit.objects.link(b_prop)
    bpy.ops.object.collection_instance_add(collection="Kit", location=(10, 0, 0))
    bpy.context.object.name = "Copy"
    select(*(scene.objects[name] for name in selected.split()))
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox"), use_selection=True)
    assert np.ptp(vb.load(tmp_path / "a.vox").coords()[:, 0]) + 1 == 8 * widths


@pytest.mark.parametrize(("is_animated", "size"), [(False, 1 / 20), (True, 4 / 20)])
def test_resolution_counts_along_what_is_taken(scene, tmp_path, is_animated, size):
    scene.voxlume.voxel_size, scene.voxlume.resolution = 0, 20
    scene.frame_start, scene.frame_end = 0, 2
    add_box("Far", 30, 40)
    key(b_box := add_box("Near", 0, 1), "location", (0, 0, 0), (3, 0, 0))
    scene.frame_set(0)
    select(b_box)
    options = {"use_selection": True, "use_animation": is_animated}
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox"), **options)
    assert np.ptp(vb.load(tmp_path / "a.vox").coords()[:, 2]) + 1 == round(1 / size)


def test_a_rigid_body_is_taken_where_playing_has_put_it(scene):
    select(b_box := add_box(low=0))
    bpy.ops.rigidbody.object_add()
    for frame in range(1, 25):
        scene.frame_set(frame)
    height = b_box.evaluated_get(bpy.context.evaluated_depsgraph_get()).matrix_world.translation.z
    bpy.ops.voxlume.make_voxel_object()
    assert height < -3
    assert min(z for _, _, z in shown()) == pytest.approx(height, abs=1 / 8)
    assert not scene.rigidbody_world.point_cache.is_baked


def test_a_scene_that_renders_a_video_can_be_exported(scene, tmp_path):
    add_box()
    scene.render.resolution_x, scene.render.resolution_y = 1920, 1080
    versions.set_image_format(scene.render.image_settings, "FFMPEG")
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox"))
    assert len(vb.load(tmp_path / "a.vox")) == 16**3 - 14**3


def test_a_vox_keeps_a_glow_of_another_colour_than_its_surface(scene, tmp_path):
    inputs = {"Emission Color": (0.1, 1, 0.3), "Emission Strength": 4}
    b_box = add_box(material=material(lambda n: n("BsdfPrincipled", inputs)))
    scene.world = None
    before = voxlume_pixels()[32, 48]
    bpy.ops.voxlume.export_vox(filepath=str(tmp_path / "a.vox"))
    b_box.hide_render = True
    bpy.ops.voxlume.import_vox(filepath=str(tmp_path / "a.vox"), voxel_size=1 / 8)
    look((6, -8, 6), (0, 0, 1))
    assert voxlume_pixels()[32, 48] == pytest.approx(before, rel=0.03)


@pytest.mark.parametrize("exporter", ["gltf", "obj", "no exporter"])
@pytest.mark.parametrize("side", [1, 20])
def test_an_exporter_sees_every_dab_of_a_long_run(scene, tmp_path, exporter, side):
    cells = {cell: (255 * (sum(cell) % 2), 0, 0) for cell in np.ndindex(side, side, side)}
    b_model, finding = imported(cells, voxel_size=1), bpy.ops.__getattr__
    for x in range(110):
        bpy.ops.voxlume.dab(location=(x + 0.5, 0.5, 0.5), radius=0)
    if exporter == "no exporter":
        bpy.ops.object.select_all()
    elif exporter == "obj":
        bpy.ops.wm.obj_export(filepath=str(tmp_path / "a.obj"))
        assert "v 110.0" in (tmp_path / "a.obj").read_text()
    else:
        bpy.ops.export_scene.gltf(filepath=str(tmp_path / "a.glb"))
        assert b'"max":[110' in (tmp_path / "a.glb").read_bytes()
    assert max(b_vertex.co.x for b_vertex in b_model.data.vertices) == 110
    assert bpy.ops.__getattr__ is finding


@pytest.mark.skipif(bpy.app.version < (4, 5), reason="The 4.2 wheel has no OpenVDB module")
def test_an_exported_vdb_is_solid_in_blender(scene, tmp_path):
    b_box, scene.render.film_transparent = add_box(), True
    bpy.ops.voxlume.export_vdb(filepath=str(tmp_path / "a.vdb"), voxel_size=0.02)
    b_box.hide_render = True
    bpy.ops.object.volume_import(filepath=str(tmp_path / "a.vdb"))
    assert voxlume_pixels()[28:36, 44:52, 3].min() > 0.99
