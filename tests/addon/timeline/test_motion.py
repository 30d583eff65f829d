"""Each cause of motion: the mover is known beforehand, and it alone is voxelized again."""

import bpy
import numpy as np
import pytest

from scripts.fixtures import scenes
from tests.support.blender import add_box, node_group, report, save_picture, voxlume_pixels
from tests.support.needs import data_file
from voxlume.cli.staging import add_framing_camera, open_scene
from voxlume.demo.kit import add_object
from voxlume.timeline.motion import is_animated


def key(owner, path, first, last):
    for frame, value in ((1, first), (3, last)):
        setattr(owner, path, value)
        owner.keyframe_insert(path, frame=frame)
    return owner


def flying_empty():
    return key(add_object(bpy.context.scene, "Empty", None), "location", (0, 0, 0), (0, 0, 2))


def keys(mover):
    key(mover, "location", (0, 0, 0), (0, 0, 2))


def parent(mover):
    mover.parent = flying_empty()


def constraint(mover):
    mover.constraints.new("COPY_LOCATION").target = flying_empty()


def driver(mover):
    mover.driver_add("location", 2).driver.expression = "frame - 1"


def armature(mover):
    bpy.ops.object.armature_add()
    rig = bpy.context.object
    mover.vertex_groups.new(name="Bone").add([1, 3, 5, 7], 1, "REPLACE")
    mover.modifiers.new("Armature", "ARMATURE").object = rig
    key(rig.pose.bones[0], "location", (0, 0, 0), (0, 2, 0))


def shape_key(mover):
    mover.shape_key_add()
    shape = mover.shape_key_add()
    shape.data[7].co.z += 2
    key(shape, "value", 0, 1)


def modifier(mover):
    wave = mover.modifiers.new("Wave", "WAVE")
    wave.speed, wave.height, wave.width, wave.narrowness = 1, 2, 3, 0.5


def geometry_nodes(mover):
    def lift(nodes, geometry):
        frame = nodes("GeometryNodeInputSceneTime").outputs["Frame"]
        return nodes(
            "GeometryNodeSetPosition", {0: geometry, "Offset": nodes("CombineXYZ", {"Z": frame})}
        )

    mover.modifiers.new("Nodes", "NODES").node_group = node_group(lift)


def simulate():
    """Blender steps a simulation only when the timeline is played, for Cycles too."""
    for frame in (1, 2, 3):
        bpy.context.scene.frame_set(frame)


def rigid_body(mover):
    bpy.context.view_layer.objects.active, bpy.context.scene.gravity = mover, (0, 0, 500)
    bpy.ops.rigidbody.object_add()
    simulate()


def cloth(mover):
    bpy.context.scene.gravity = 0, 0, 500
    mover.modifiers.new("Cloth", "CLOTH")
    simulate()


def visibility(mover):
    key(mover, "hide_render", True, False)


CAUSES = [
    keys,
    parent,
    constraint,
    driver,
    armature,
    shape_key,
    modifier,
    geometry_nodes,
    rigid_body,
    cloth,
    visibility,
]


@pytest.mark.parametrize("attach", [False, True])
@pytest.mark.parametrize("cause", CAUSES)
def test_motion_is_detected(scene, tmp_path, cause, attach):
    scene.voxlume.attach = attach
    still, mover = add_box("Still", (-3, -3, -2), (3, 3, -1)), add_box("Mover")
    cause(mover)
    assert (is_animated(still), is_animated(mover)) == (False, True)
    scene.frame_end, scene.render.filepath, scene.voxlume.voxel_size = 3, str(tmp_path / "#"), 0
    bpy.ops.render.render(animation=True)
    is_rigid = cause not in (shape_key, visibility)
    assert report().statistics.voxelized == (() if attach and is_rigid else ("Mover",))
    first, last = (scenes.load_pixels(tmp_path / f"{frame}.png") for frame in (1, 3))
    assert (np.abs(first - last) > 0.03).any(axis=2).mean() > 0.01


def test_an_object_marked_static_still_renders_where_it_is(scene):
    keys(mover := add_box())
    images = []
    for mover.voxlume.motion in ("STATIC", "DYNAMIC"):
        for frame in (1, 3):
            scene.frame_set(frame)
            images.append(voxlume_pixels())
    assert (images[1] == images[3]).all()
    assert (images[0] != images[1]).any()


def check_animation(scene, frames, name):
    scene.render.resolution_x, scene.render.resolution_y = 240, 160
    scene.voxlume.samples, scene.voxlume.denoise = 8, False
    if not scene.camera:
        add_framing_camera(scene, frames)
    images = []
    for frame in frames:
        scene.frame_set(frame)
        images.append(voxlume_pixels())
    save_picture(np.hstack(images), f"animations/{name}")
    for before, after in zip(images, images[1:], strict=False):  # noqa: RUF007
        assert before[..., :3].std() > 0.03
        assert (np.abs(before - after) > 0.1).any(axis=2).mean() > 0.003


@pytest.mark.parametrize(
    ("name", "frames"),
    [
        ("Fox", range(1, 60, 25)),
        ("BoxAnimated", range(1, 50, 22)),
        ("AnimatedMorphCube", range(1, 70, 30)),
    ],
)
def test_gltf_animations(name, frames):
    check_animation(open_scene(data_file(f"gltf/{name}.glb")), frames, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "mover"), [(scenes.bunny_in_sponza, "Bunny"), (scenes.dragon_in_buddha, "Dragon")]
)
def test_pans_scenes(make, mover):
    data_file("meshes")
    (scene := make()).voxlume.attach = False
    check_animation(scene, range(1, 24, 10), mover)
    assert report().statistics.voxelized == (mover,)
