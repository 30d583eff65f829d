"""No action harms what it was not asked to change, and nothing stored names other files."""

import bpy
import numpy as np
import pytest

import vox_backend as vb
from tests.support import vox_files
from tests.support.blender import add_box, add_light, diffuse, key
from tests.support.voxel_objects import BLUE, HOOK, RED, imported, select, shown
from voxlume.demo.kit import add_object
from voxlume.operators.presets import PRESETS, is_in_use


def corner_values(b_mesh, name):
    b_uvs = b_mesh.uv_layers[name].data
    return {
        (b_face.center[:], b_mesh.vertices[b_mesh.loops[at].vertex_index].co[:]): b_uvs[at].uv[:]
        for b_face in b_mesh.polygons
        for at in b_face.loop_indices
    }


@pytest.mark.parametrize("action", ["paint", "add", "erase", "update", "save"])
def test_new_faces_keep_weights_uvs_seams_and_attributes(scene, tmp_path, action):
    b_object = imported(voxel_size=1)
    b_mesh, random = b_object.data, np.random.default_rng(1)
    b_group = b_object.vertex_groups.new(name="Arm")
    for b_vertex in b_mesh.vertices:
        b_group.add([b_vertex.index], 0.5 + b_vertex.co.x / 10, "REPLACE")
    for name in ("First", "Second"):
        b_mesh.uv_layers.new(name=name).data.foreach_set("uv", random.random(2 * len(b_mesh.loops)))
    b_mesh.uv_layers.active_index = 1
    b_mesh.attributes.new("Part", "INT", "FACE").data.foreach_set(
        "value", [7] * len(b_mesh.polygons)
    )
    b_edge = min(b_mesh.edges, key=lambda b: sum(b_mesh.vertices[i].co.x for i in b.vertices))
    b_edge.use_seam, seam = True, {b_mesh.vertices[index].co[:] for index in b_edge.vertices}
    before, tip = corner_values(b_mesh, "Second"), max(shown())

    if action == "update":
        bpy.ops.voxlume.update_stand_in()
    elif action == "save":
        bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
    else:
        place = np.add(tip, (action == "add", 0, 0))
        bpy.ops.voxlume.dab(location=place, radius=0, mode=action.upper(), color=(1, 1, 0))

    after = corner_values(b_mesh, "Second")
    kept = before.keys() & after.keys()
    assert len(kept) > len(before) / 2
    assert np.allclose([after[at] for at in kept], [before[at] for at in kept], atol=2e-3)
    assert [b.name for b in b_mesh.uv_layers] == ["First", "Second"]
    assert b_mesh.uv_layers.active.name == "Second"
    weights = [b_object.vertex_groups["Arm"].weight(b.index) for b in b_mesh.vertices]
    wanted = [0.5 + min(b.co.x, tip[0] + 0.5) / 10 for b in b_mesh.vertices]
    assert np.allclose(weights, wanted, atol=1e-3)
    assert {b.value for b in b_mesh.attributes["Part"].data} == {7}
    assert [{b_mesh.vertices[i].co[:] for i in b.vertices} for b in b_mesh.edges if b.use_seam] == [
        seam
    ]


@pytest.mark.parametrize("action", ["reveal", "snow", "copy", "export", "import"])
def test_changes_without_keys_stay(scene, tmp_path, action):
    b_hero, b_light, b_model = add_box("Hero"), add_light("POINT").data, imported()
    b_hero["mood"], scene.frame_end = 0.0, 3
    b_hero.keyframe_insert('["mood"]')
    key(b_hero, "location", (0, 0, 0), (1, 0, 0)), key(b_light, "energy", 1, 2)
    key(b_model, "scale", (1, 1, 1), (2, 2, 2))
    scene.frame_set(2)
    b_hero.location.x, b_hero["mood"], b_light.energy, b_model.scale.z = 7, 0.5, 9, 3
    select(b_model, b_hero)
    frames = [vox_files.model((2, 1, 1), [(x, 0, 0, 1)]) for x in range(2)]
    {
        "reveal": bpy.ops.voxlume.add_reveal,
        "snow": bpy.ops.voxlume.add_snow,
        "copy": bpy.ops.voxlume.copy_settings,
        "export": lambda: bpy.ops.voxlume.export_vox(
            filepath=str(tmp_path / "a.vox"), use_animation=True
        ),
        "import": lambda: bpy.ops.voxlume.import_vox(
            filepath=str(vox_files.save(tmp_path / "a.vox", *frames))
        ),
    }[action]()
    bpy.context.view_layer.update()
    assert (b_hero.matrix_world.translation.x, b_hero["mood"], b_light.energy) == (7, 0.5, 9)
    assert b_model.scale.z == 3


def test_copy_to_selected_brings_the_keys_and_spares_others_of_the_same_action(scene):
    b_first, b_second, b_third = add_box("First"), add_box("Second"), add_box("Third")
    key(b_second, "location", (0, 0, 0), (1, 0, 0))
    b_third.animation_data_create().action = b_second.animation_data.action
    scene.frame_end = 11  # The reveal takes four fifths of the range.
    select(b_first, b_second)
    bpy.ops.voxlume.add_reveal()
    bpy.ops.voxlume.copy_settings()
    for frame, share in ((1, 0), (5, 0.5), (9, 1)):
        scene.frame_set(frame)
        assert [b.voxlume.reveal for b in (b_first, b_second, b_third)] == pytest.approx(
            [share, share, 1]
        )
    assert b_second.location.x == 1


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("look", ["FLAT", "CACHED"])
def test_a_preset_keeps_a_look(scene, preset, look):
    scene.voxlume.lighting = look
    bpy.ops.voxlume.use_preset(preset=preset)
    assert scene.voxlume.lighting == look
    assert is_in_use(preset, scene)


@pytest.mark.parametrize("action", ["build", "fit_voxel_size", "render"])
def test_the_views_keep_the_camera_of_the_present_cut(scene, action):
    b_close = add_object(scene, "Close", scene.camera.data, (3, -4, 2))
    key(add_box(), "location", (0, 0, 0), (1, 0, 0))
    for frame, b_camera in ((1, scene.camera), (5, b_close)):
        scene.timeline_markers.new("Cut", frame=frame).camera = b_camera
    scene.voxlume.voxel_size = 0
    scene.frame_set(9)
    b_views = [a.spaces[0] for s in bpy.data.screens for a in s.areas if a.type == "VIEW_3D"]
    (bpy.ops.render.render if action == "render" else getattr(bpy.ops.voxlume, action))()
    assert {b_view.camera for b_view in b_views} == {b_close}


def test_shared_files_name_no_private_folder(scene, tmp_path):
    (private := tmp_path / "secret client").mkdir()
    imported()
    bpy.ops.wm.save_as_mainfile(filepath=str(private / "pitch.blend"))
    bpy.ops.voxlume.save_world(filepath=str(private / "model.vxlm"))
    bpy.ops.wm.save_mainfile()
    bpy.ops.export_scene.gltf(filepath=str(tmp_path / "a.glb"), export_extras=True)
    bpy.ops.voxlume.save_world(filepath=str(tmp_path / "model.vxlm"))
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "public.blend"), compress=False)
    assert b"model.vxlm" not in (tmp_path / "a.glb").read_bytes()
    assert b"secret client" not in (tmp_path / "a.glb").read_bytes()
    assert b"pitch.blend" not in (tmp_path / "public.blend").read_bytes()


@pytest.mark.parametrize("cover", ["material", "palette"])
def test_saving_a_covered_world_keeps_its_own_colours(scene, tmp_path, cover):
    b_object, own, other = imported(), tmp_path / "own.vxlm", tmp_path / "other.vxlm"
    bpy.ops.voxlume.save_world(filepath=str(own))
    before, b_materials = shown(), b_object.data.materials[:]
    if cover == "palette":
        scene.voxlume.palette, scene.voxlume.palette_size = "COUNT", 1
    else:
        for b_slot in b_object.material_slots:
            b_slot.material = diffuse(0, 0, 1)
    for path, colors in ((other, 1), (own, 3)):
        bpy.ops.voxlume.save_world(filepath=str(path))
        assert len(np.unique(vb.load(path).colors(), axis=0)) == colors
    for b_slot, b_material in zip(b_object.material_slots, b_materials, strict=True):
        b_slot.material = b_material
    assert shown() == before


def test_swapped_colours_are_saved_once(scene, tmp_path):
    b_object = imported()
    for b_material in b_object.data.materials:
        b_material.voxlume.color = b_material.voxlume.color[:][::-1]
    swapped, b_materials = shown(), b_object.data.materials[:]
    assert sorted(swapped.values()).count(BLUE) == list(HOOK.values()).count(RED)
    for _ in range(2):
        bpy.ops.voxlume.save_world(filepath=str(tmp_path / "a.vxlm"))
        assert shown() == swapped
        assert sorted(map(tuple, vb.load(tmp_path / "a.vxlm").colors().tolist())) == sorted(
            swapped.values()
        )
    assert b_object.data.materials[:] == b_materials
