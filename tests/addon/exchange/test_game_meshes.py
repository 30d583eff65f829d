"""Convert to Mesh with a texture and a rig, and on through glTF."""

import shutil
from collections import Counter
from pathlib import Path

import bpy
import numpy as np
import pytest
from mathutils.bvhtree import BVHTree

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import new_scene
from tests.support.blender import add_box, both_engines, image_of, key, look, material
from tests.support.needs import data_file
from tests.support.voxel_objects import (
    BLUE,
    RED,
    enclosed_volume,
    imported,
    reopen,
    select,
    warnings_of,
)
from voxlume.timeline.as_rendered import handlers_muted


def posed_vertices(b_object, frame):
    bpy.context.scene.frame_set(frame)
    b_posed = b_object.evaluated_get(bpy.context.evaluated_depsgraph_get())
    return np.array([b_posed.matrix_world @ b_vertex.co for b_vertex in b_posed.data.vertices])


def play(name):
    b_armature = next(b for b in bpy.context.scene.objects if b.type == "ARMATURE")
    b_animation = b_armature.animation_data
    b_animation.action = next(b for b in bpy.data.actions if b.name.startswith(name))
    if hasattr(b_animation, "action_slot"):
        b_animation.action_slot = b_animation.action.slots[0]
    return next(b for b in b_armature.children if b.type == "MESH" and not b.hide_render)


def test_the_edges_of_a_mesh_of_voxels_are_those_that_blender_would_find(scene):
    random = np.random.default_rng(0)
    cells = [cell for cell in np.ndindex(9, 8, 7) if random.random() < 0.8]
    imported({cell: RED if cell[0] < 4 else BLUE for cell in cells}, voxel_size=1)
    bpy.ops.voxlume.to_mesh()
    b_mesh = bpy.context.object.data
    assert max(len(b_face.vertices) for b_face in b_mesh.polygons) > 4
    assert sorted(b_mesh.edge_keys) == sorted({e for b in b_mesh.polygons for e in b.edge_keys})
    assert not b_mesh.validate()


def test_each_face_of_the_atlas_has_its_voxels_colour_after_saving(scene, tmp_path):
    random = np.random.default_rng(0)
    colors = {
        cell: tuple(random.integers(0, 6, 3) * 51)
        for cell in np.ndindex(5, 4, 3)
        if cell != (4, 3, 2)
    }
    imported(colors, voxel_size=1)
    low = np.min(bpy.context.object.bound_box, axis=0)
    bpy.ops.voxlume.to_mesh(colors="TEXTURE")
    reopen(tmp_path / "textured.blend")
    b_mesh = bpy.context.object.data
    assert len(b_mesh.polygons) <= 12
    assert not b_mesh.color_attributes
    (b_node,) = [b for b in b_mesh.materials[0].node_tree.nodes if b.type == "TEX_IMAGE"]
    assert b_node.interpolation == "Closest"
    pixels = np.reshape(b_node.image.pixels[:], (*b_node.image.size[:][::-1], 4))
    for b_face in b_mesh.polygons:
        corners = np.array([b_mesh.vertices[index].co for index in b_face.vertices])
        uvs = np.array([b_mesh.uv_layers[0].data[index].uv for index in b_face.loop_indices])
        for weights in random.dirichlet(np.ones(len(corners)), 20):
            cell = np.floor(weights @ corners - np.array(b_face.normal) / 2 - low).astype(int)
            x, y = (weights @ uvs * b_node.image.size).astype(int)
            assert tuple(np.rint(pixels[y, x, :3] * 255)) == colors[tuple(cell)]


def test_a_textured_mesh_looks_in_cycles_as_its_voxels_did(scene):
    add_box(material=material(lambda n: n("BsdfPrincipled", {"Base Color": n("TexMagic")})))
    voxels, _ = both_engines(16)
    select(scene.objects["Box"])
    bpy.ops.voxlume.to_mesh(colors="TEXTURE")
    assert np.abs(both_engines(16)[1] - voxels).mean() < 0.01


def only_image():
    (b_image,) = {
        b.image for m in bpy.data.materials for b in m.node_tree.nodes if hasattr(b, "image")
    }
    return np.reshape(b_image.pixels[:], (*b_image.size[:][::-1], 4))


@pytest.mark.parametrize("colors", ["ATTRIBUTE", "TEXTURE"])
@pytest.mark.parametrize("seed", range(3))
def test_a_mesh_is_closed(scene, colors, seed):
    random = np.random.default_rng(seed)
    cells = [tuple(cell) for cell in np.argwhere(random.random((6, 6, 6)) < 0.7).tolist()]
    imported({cell: (RED, BLUE)[cell[0] // 3] for cell in cells}, voxel_size=1)
    bpy.ops.voxlume.to_mesh(colors=colors)
    b_triangles = bpy.context.object.data.loop_triangles
    edges = Counter((t.vertices[i - 1], t.vertices[i]) for t in b_triangles for i in range(3))
    assert all(count == edges[b, a] for (a, b), count in edges.items())
    assert enclosed_volume(bpy.context.object) == pytest.approx(len(cells))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:io_scene_fbx.*")
@pytest.mark.parametrize("when", ["at once", "after saving", "after reopening", "from an autosave"])
@pytest.mark.parametrize("suffix", ["obj", "fbx", "glb"])
def test_the_texture_arrives_with_the_mesh(scene, tmp_path, when, suffix):
    imported()
    bpy.ops.voxlume.to_mesh(colors="TEXTURE")
    texture, blend = only_image(), tmp_path / "game.blend"
    if when == "from an autosave":
        with handlers_muted(["save_pre"]):
            bpy.ops.wm.save_as_mainfile(filepath=str(blend))
    elif when != "at once":
        bpy.ops.wm.save_as_mainfile(filepath=str(blend), compress=False)
        assert bpy.app.tempdir.encode() not in blend.read_bytes()
    if when in ("after reopening", "from an autosave"):
        shutil.rmtree(Path(bpy.app.tempdir, "voxlume-textures"))
        bpy.ops.wm.open_mainfile(filepath=str(blend))
    write, read, options = {
        "obj": (bpy.ops.wm.obj_export, bpy.ops.wm.obj_import, {"path_mode": "COPY"}),
        "fbx": (bpy.ops.export_scene.fbx, bpy.ops.import_scene.fbx, {"path_mode": "COPY"}),
        "glb": (bpy.ops.export_scene.gltf, bpy.ops.import_scene.gltf, {}),
    }[suffix]
    write(filepath=str(tmp_path / f"game.{suffix}"), **options)
    new_scene()
    shutil.rmtree(Path(bpy.app.tempdir, "voxlume-textures"))
    read(filepath=str(tmp_path / f"game.{suffix}"))
    assert np.array_equal(only_image(), texture)


def test_three_mipmaps_give_a_face_no_colour_of_another(scene):
    """Each side of the cube has two shades of a hue of its own."""
    sides = {(0, 0): 0, (0, 6): 1, (1, 0): 2}
    cells = dict.fromkeys(np.ndindex(7, 7, 7), (0, 0, 0))
    for cell in cells:
        for (axis, place), hue in sides.items():
            if cell[axis] == place and 0 < cell[1 - axis] < 6 and 0 < cell[2] < 6:
                cells[cell] = tuple(np.eye(3, dtype=int)[hue] * (255 - 99 * (sum(cell) % 2)))
    imported(cells, voxel_size=1)
    bpy.ops.voxlume.to_mesh(colors="TEXTURE")
    pixels = only_image()[..., :3]
    blocks = pixels.reshape(len(pixels) // 8, 8, -1, 8, 3).max(axis=(1, 3))
    assert (blocks > 0).sum(axis=2).max() == 1


def test_a_picture_that_glows_keeps_its_colours(scene):
    y, x = np.indices((16, 16)) / 16
    picture = image_of(np.dstack([x, y, 1 - x * y, np.ones_like(x)]))
    screen = material(
        lambda n: n(
            "Emission", {"Color": n("TexImage", image=picture, interpolation="Closest"), 1: 3}
        )
    )
    bpy.ops.mesh.primitive_plane_add(size=4)
    bpy.context.object.data.materials.append(screen)
    look((0, -1, 8))
    before = both_engines(4)[1]
    bpy.ops.voxlume.to_mesh(colors="TEXTURE", voxel_size=1 / 32)
    assert block_difference(both_engines(4)[1], before) < 0.04
    assert len(bpy.context.object.data.materials) <= 2


def test_a_rigged_mesh_keeps_its_own_keys(scene):
    bpy.ops.object.armature_add()
    b_armature, b_box = bpy.context.object, add_box(low=0)
    b_box.vertex_groups.new(name="Bone").add(range(8), 1, "REPLACE")
    b_box.parent, b_box.modifiers.new("Armature", "ARMATURE").object = b_armature, b_armature
    key(b_box, "location", (0, 0, 0), (4, 0, 0))
    scene.frame_set(1)
    wanted = [posed_vertices(b_box, frame).min(axis=0) for frame in (0, 2, 1)]
    select(b_box)
    bpy.ops.voxlume.to_mesh(keep_rig=True)
    found = [posed_vertices(bpy.context.object, frame).min(axis=0) for frame in (0, 2, 1)]
    assert np.allclose(found, wanted, atol=1e-4)


def test_a_mesh_without_an_armature_converts_and_says_so(scene):
    select(add_box())
    assert warnings_of(bpy.ops.voxlume.to_mesh, keep_rig=True) == [
        '"Box" has no armature, so the result has no rig'
    ]
    assert enclosed_volume(bpy.context.object) > 0
    assert not bpy.context.object.modifiers


@pytest.mark.parametrize("is_moved", [False, True])
def test_a_voxel_fox_walks_after_a_trip_through_gltf(scene, tmp_path, is_moved):
    bpy.ops.import_scene.gltf(filepath=str(data_file("gltf/Fox.glb")))
    fox = play("Walk")
    if is_moved:
        fox.parent.location, fox.parent.scale = (9, -4, 2), (0.5, 0.5, 0.5)
        fox.parent.rotation_quaternion = 0.9, 0, 0, 0.43589
    fox.voxlume.voxel_size, frames = (size := 1.5 if is_moved else 3), (3, 11)
    wanted = [posed_vertices(fox, frame) for frame in frames]
    assert np.abs(wanted[0] - wanted[1]).max() > 8 * size
    select(fox)
    assert not warnings_of(bpy.ops.voxlume.to_mesh, colors="TEXTURE", keep_rig=True)
    assert fox.parent.data.pose_position == "POSE"
    b_mesh = (voxels := bpy.context.object).data
    assert all([b.weight for b in b_vertex.groups] == [1] for b_vertex in b_mesh.vertices)
    ends = np.array([b_edge.vertices for b_edge in b_mesh.edges])
    lengths = [
        np.linalg.norm(np.diff(posed_vertices(voxels, f)[ends], axis=1), axis=2) for f in frames
    ]
    assert np.allclose(*lengths, atol=1e-3)

    bpy.ops.export_scene.gltf(filepath=str(path := tmp_path / "fox.glb"), use_selection=True)
    scene = new_scene()
    bpy.ops.import_scene.gltf(filepath=str(path))
    voxels = play("Walk")
    for frame, points in zip(frames, wanted, strict=True):
        faces = [b_face.vertices[:] for b_face in voxels.data.polygons]
        tree = BVHTree.FromPolygons(posed_vertices(voxels, frame).tolist(), faces)
        assert np.quantile([tree.find_nearest(point)[3] for point in points], 0.95) < size
    scene.render.resolution_x, scene.render.resolution_y, scene.render.film_transparent = (
        192,
        128,
        True,
    )
    look((260, -60, 90), (0, 0, 40)).data.clip_end = 1000
    picture = both_engines(8)[1]
    red, _, blue = picture[picture[..., 3] == 1, :3].mean(axis=0)
    assert red > 1.5 * blue
