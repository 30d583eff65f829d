import bpy

# isort: split
import bmesh
import pytest

from scripts.fixtures.measure import block_difference
from tests.support.blender import (
    add_box,
    add_light,
    add_mesh,
    both_engines,
    diffuse,
    look,
    node_group,
    overlap,
    report,
    voxlume_pixels,
)
from tests.support.needs import data_file
from tests.support.shapes import sphere
from voxlume.blender.versions import ensure_node_tree
from voxlume.cli.staging import add_framing_camera, open_scene
from voxlume.demo.kit import add_object


def modifiers():
    cube = add_box(low=-0.5, high=0.5)
    cube.modifiers.new("Array", "ARRAY").relative_offset_displace = 1.5, 0, 1
    cube.modifiers.new("Round", "SUBSURF")


def curve():
    bpy.ops.curve.primitive_bezier_circle_add(radius=2)
    bpy.context.object.data.bevel_depth = 0.4


def text():
    bpy.ops.object.text_add(location=(-2, 0, 0), rotation=(1.5, 0, 0))
    bpy.context.object.data.size, bpy.context.object.data.extrude = 4, 0.3


def metaballs():
    for x in (-1, 1):
        bpy.ops.object.metaball_add(location=(x, 0, 0))


def mirrored():
    add_box(low=0.25, high=(2, 1, 1), material=diffuse(0.8, 0.2, 0.1)).scale = -1, 1, 2


def collection_instances():
    collection = bpy.data.collections.new("Kit")
    collection.objects.link(cube := add_box(low=0, high=1, material=diffuse(0.1, 0.2, 0.8)))
    bpy.context.scene.collection.objects.unlink(cube)
    for x in (-2, 1):
        empty = add_object(bpy.context.scene, "Empty", None, (x, 0, 0))
        empty.instance_type, empty.instance_collection, empty.scale = (
            "COLLECTION",
            collection,
            (1, -1, x),
        )


def particles():
    emitter, grain = add_box("Emitter", -1.5, 1.5), add_box("Grain")
    grain.location.z, emitter.show_instancer_for_render = 50, False
    settings = emitter.modifiers.new("Particles", "PARTICLE_SYSTEM").particle_system.settings
    settings.count, settings.frame_end, settings.physics_type = 12, 1, "NO"
    settings.render_type, settings.instance_object, settings.particle_size = "OBJECT", grain, 0.6
    settings.size_random = 0.5  # Cycles blackens faces that coincide.


def cube_and_cone_instances():
    def build(n, _):
        joined = n("GeometryNodeJoinGeometry")
        for x, kind in ((-2, "GeometryNodeMeshCube"), (1, "GeometryNodeMeshCone")):
            points = n(
                "GeometryNodeMeshLine",
                {"Count": 2, "Start Location": (x, -1, -1), "Offset": (0, 2.5, 0)},
            )
            n.feed(
                joined.inputs[0],
                n("GeometryNodeInstanceOnPoints", {0: points, "Instance": n(kind)}),
            )
        return joined

    add_box().modifiers.new("Nodes", "NODES").node_group = node_group(build)


@pytest.mark.parametrize("grid", ["WORLD", "OBJECT"])
@pytest.mark.parametrize(
    "add",
    [
        modifiers,
        curve,
        text,
        metaballs,
        mirrored,
        collection_instances,
        particles,
        cube_and_cone_instances,
    ],
)
def test_all_that_blender_turns_into_meshes(scene, add, grid):
    add()
    for item in bpy.data.objects:
        item.voxlume.grid = grid
    add_light("SUN", (1, -2, 3), energy=2)
    scene.render.film_transparent, scene.voxlume.voxel_size, scene.voxlume.surface = (
        True,
        1 / 96,
        "SMOOTH",
    )
    ours, theirs = both_engines(samples=16)
    assert overlap(ours, theirs) > 0.93
    assert block_difference(ours, theirs) < 0.08
    assert not report().warnings
    assert add not in (curve, text, metaballs) or len(report().statistics.voxelized) == 1


def test_a_local_and_a_linked_mesh_of_one_name_keep_their_shapes(scene, tmp_path):
    ball = add_mesh("Thing", *sphere(1, (-2, 0, 0)))
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {ball})
    bpy.data.meshes.remove(ball.data)
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, wanted):
        wanted.objects = ["Thing"]
    scene.collection.objects.link(wanted.objects[0])
    assert add_box("Thing", (1, 0, 0), 2).data.name == wanted.objects[0].data.name
    scene.render.film_transparent, scene.voxlume.voxel_size = True, 1 / 64
    assert overlap(*both_engines(samples=8)) > 0.95


def test_render_visibility_and_view_layers(scene):
    add_box("Hidden", 2, 3).hide_render = True
    add_box("Shown").hide_viewport = True
    scene.collection.children.link(collection := bpy.data.collections.new("Extra"))
    collection.objects.link(extra := add_box("Extra", -3, -2))
    scene.collection.objects.unlink(extra)
    scene.view_layers[0].layer_collection.children["Extra"].exclude = True
    voxlume_pixels()
    assert report().statistics.voxelized == ("Shown",)
    scene.view_layers.new("All")
    voxlume_pixels()
    assert report().statistics.voxelized == ("Extra",)


@pytest.mark.slow
def test_a_hundred_thousand_instances_cost_the_voxels_of_one(scene):
    def build(n, tree):
        sides = {"Size X": 900, "Size Y": 750, "Vertices X": 400, "Vertices Y": 250}
        turn = n("FunctionNodeRandomValue", data_type="FLOAT_VECTOR")
        return n(
            "GeometryNodeInstanceOnPoints",
            {0: n("GeometryNodeMeshGrid", sides), "Instance": tree, "Rotation": turn},
        )

    tree = add_mesh("Tree", *sphere(0.8, rings=8), diffuse(0.1, 0.5, 0.1))
    tree.voxlume.grid, scene.voxlume.voxel_size, scene.render.film_transparent = (
        "OBJECT",
        1 / 32,
        True,
    )
    voxlume_pixels()
    one = report().statistics
    tree.modifiers.new("Forest", "NODES").node_group = node_group(build)
    assert overlap(*both_engines(samples=33)) > 0.93
    assert report().statistics.voxel_count == one.voxel_count
    assert report().statistics.memory_bytes - one.memory_bytes < 100_000 * 240


@pytest.mark.parametrize(("size", "height"), [(30, -1), (2000, -1), (2000, -1.01), (100_000, -1)])
def test_a_huge_ground_spoils_neither_the_voxel_size_nor_memory(scene, size, height):
    add_box(material=diffuse(0.8, 0.1, 0.1))
    bpy.ops.mesh.primitive_plane_add(size=size, location=(0, 0, height))
    bpy.context.object.data.materials.append(diffuse(0.2, 0.3, 0.1))
    add_light("SUN", (1, -2, 3), energy=2)
    look((6, -8, 1)).data.clip_end = 1e5
    scene.voxlume.voxel_size, scene.voxlume.resolution, scene.voxlume.memory_limit_mb = 0, 16, 1000
    scene.voxlume.fit = "SCENE"
    assert block_difference(*both_engines(samples=16)) < 0.02
    assert report().statistics.voxel_size == 1 / 8
    assert report().statistics.memory_bytes < 200 * 2**20


FILES = """
    gltf/AlphaBlendModeTest.glb gltf/AnimatedMorphCube.glb gltf/BoxAnimated.glb gltf/BoxTextured.glb
    gltf/Fox.glb gltf/SimpleInstancing.glb gltf/VertexColorTest.glb gltf/emission_strength.glb
    gltf/texture_transform.glb blend/tower.blend blend/deccer/SM_Deccer_Cubes_Textured_Complex.blend
"""


def check_against_cycles(scene):
    scene.render.resolution_x, scene.render.resolution_y, scene.render.resolution_percentage = (
        384,
        288,
        100,
    )
    scene.render.film_transparent, scene.render.use_compositing = True, False
    scene.world = bpy.data.worlds.new("White")
    ensure_node_tree(scene.world).nodes["Background"].inputs[0].default_value = 1, 1, 1, 1
    scene.voxlume.resolution, scene.voxlume.surface = 768, "SMOOTH"
    scene.voxlume.fit = "SCENE"
    scene.voxlume.denoise = scene.cycles.use_denoising = False
    add_framing_camera(scene, range(1, 2))
    ours, theirs = both_engines(samples=16)
    print(
        f"overlap {overlap(ours, theirs):.1%}, colour {block_difference(ours, theirs):.1%}",
        report().warnings,
    )
    assert overlap(ours, theirs) > 0.92
    assert block_difference(ours, theirs) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES.split())
def test_real_files_look_as_in_cycles(name):
    scene = open_scene(data_file(name))
    if "BoxAnimated" in name:
        part_overlapping_faces()
    check_against_cycles(scene)


def part_overlapping_faces():
    """The file has three triangles on each quad. In Cycles they shadow each other black."""
    for mesh in bpy.data.meshes:
        editable = bmesh.new()
        editable.from_mesh(mesh)
        bmesh.ops.split_edges(editable, edges=editable.edges[:])
        for index, face in enumerate(editable.faces):
            bmesh.ops.translate(
                editable, verts=face.verts[:], vec=face.normal * (index % 7 * -1e-4)
            )
        editable.to_mesh(mesh)
        editable.free()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:io_scene_fbx.*")
@pytest.mark.parametrize("suffix", ["fbx", "obj"])
def test_what_the_fbx_and_obj_importers_build(tmp_path, suffix):
    open_scene(data_file("gltf/BoxTextured.glb"))
    for image in bpy.data.images:
        image.filepath_raw = str(tmp_path / "texture.png")
        image.save()
    export = bpy.ops.export_scene.fbx if suffix == "fbx" else bpy.ops.wm.obj_export
    export(filepath=str(tmp_path / f"box.{suffix}"))
    check_against_cycles(open_scene(tmp_path / f"box.{suffix}"))
    assert any(image.size[0] and image.source == "FILE" for image in bpy.data.images)
    assert not report().warnings
