"""Builds small scenes in Blender, and renders them with Voxlume and with Cycles."""

import os
from pathlib import Path

import bpy
import numpy as np
from PIL import Image

from scripts.fixtures.measure import block_difference
from scripts.fixtures.scenes import render_pixels
from scripts.places import ROOT
from tests.support.shapes import box, sphere
from voxlume.blender.versions import ensure_compositor, ensure_node_tree, own_curves
from voxlume.demo.kit import add_object, aim
from voxlume.render.session import session

SIDE = 32  # Pixels of the square that shows a node's value.


def add_mesh(name, vertices, faces, material=None):
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata(np.asarray(vertices).tolist(), [], np.asarray(faces).tolist())
    if material:
        mesh.materials.append(material)
    return add_object(bpy.context.scene, name, mesh)


def add_box(name="Box", low=-1, high=1, material=None):
    return add_mesh(name, *box(low, high), material)


def add_light(kind, location=(0, 0, 4), target=(0, 0, 0), **settings):
    light = add_object(bpy.context.scene, kind.title(), bpy.data.lights.new(kind, kind), location)
    aim(light, target)
    for name, value in settings.items():
        setattr(light.data, name, value)
    return light


def look(eye, target=(0, 0, 0), ortho_scale=None):
    camera = bpy.context.scene.camera
    camera.location = eye
    aim(camera, target)
    if ortho_scale:
        camera.data.type, camera.data.ortho_scale = "ORTHO", ortho_scale
    return camera


class Nodes:
    """`nodes("Math", {0: 0.5, 1: other}, operation="ADD")` adds a node, and links it."""

    def __init__(self, tree):
        self.tree = tree

    def __call__(self, kind, inputs=None, **settings):
        node = self.tree.nodes.new(kind if "Node" in kind else f"ShaderNode{kind}")
        for name, value in settings.items():
            setattr(node, name, value)
        for key, value in (inputs or {}).items():
            sockets = [socket for socket in node.inputs if socket.enabled]
            named = (s for s in sockets if key in (s.name, s.identifier))
            self.feed(sockets[key] if isinstance(key, int) else next(named), value)
        return node

    def feed(self, socket, value):
        if isinstance(value, bpy.types.Node):
            value = next(output for output in value.outputs if output.enabled)
        if isinstance(value, bpy.types.NodeSocket):
            self.tree.links.new(value, socket)
        else:
            socket.default_value = (*value, 1)[:4] if socket.type == "RGBA" else value


def shade(owner, build):
    """Replaces the surface of a material or world with `build(nodes)`."""
    nodes = Nodes(ensure_node_tree(owner))
    nodes.feed(nodes.tree.get_output_node("ALL").inputs[0], build(nodes))
    return owner


def material(build, name="Material"):
    return shade(bpy.data.materials.new(name), build)


def diffuse(*color):
    return material(lambda n: n("BsdfDiffuse", {"Color": color}))


def image_of(pixels, name="Image", **options):
    pixels = np.asarray(pixels, np.float32)
    image = bpy.data.images.new(name, pixels.shape[1], pixels.shape[0], alpha=True, **options)
    image.pixels.foreach_set(pixels.ravel())
    return image


def node_group(build, kind="GeometryNodeTree", socket="NodeSocketGeometry"):
    """With one input and one output. `build(nodes, input)` gives the output."""
    tree = bpy.data.node_groups.new("Group", kind)
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Value", in_out=side, socket_type=socket)
    nodes = Nodes(tree)
    nodes("NodeGroupOutput", {0: build(nodes, nodes("NodeGroupInput"))})
    return tree


def voxlume_pixels():
    bpy.context.scene.render.engine = "VOXLUME"
    return render_pixels(bpy.context.scene)


def report():
    return session.reports[bpy.context.scene.session_uid]


def both_engines(samples=1):
    """Voxlume's image and Cycles'. The pair is saved in out/pairs, to be looked at."""
    scene = bpy.context.scene
    scene.voxlume.samples = scene.cycles.samples = samples
    ours = voxlume_pixels()
    scene.render.engine = "CYCLES"
    theirs = render_pixels(scene)
    name = os.environ["PYTEST_CURRENT_TEST"].split("::")[-1].removesuffix(" (call)")
    save_picture(
        np.hstack([ours, theirs]), Path("pairs", "".join(c if c.isalnum() else "_" for c in name))
    )
    return ours, theirs


def assert_like_cycles(limit, samples=32):
    """In 8 x 8 blocks, with nothing left out. Returns both images."""
    ours, theirs = both_engines(samples)
    print(f"| {(difference := block_difference(ours, theirs)):.1%} from Cycles")
    assert difference < limit, f"{difference:.1%}"
    assert not report().warnings, report().warnings
    return ours, theirs


def match_bounces(scene):
    """By default, Cycles stops glossy paths sooner, and blurs what follows a rough bounce."""
    scene.cycles.blur_glossy = scene.cycles.sample_clamp_indirect = scene.voxlume.clamp_indirect = 0
    scene.cycles.diffuse_bounces = scene.cycles.glossy_bounces = scene.voxlume.max_bounces = 12
    scene.cycles.transparent_max_bounces = 64


def key(owner, path, first, last):
    """At frames 0 and 2, and evenly between them."""
    for frame, value in ((0, first), (2, last)):
        setattr(owner, path, value)
        owner.keyframe_insert(path, frame=frame)
    for curve in own_curves(owner.id_data):
        for point in curve.keyframe_points:
            point.interpolation = "LINEAR"


def composite(scene, name):
    """Makes a pass the result, by way of the compositor."""
    tree, output = ensure_compositor(scene)
    kind = output.bl_idname
    tree.nodes.clear()
    nodes = Nodes(tree)
    nodes(kind, {0: nodes("CompositorNodeRLayers").outputs[name]})


def save_picture(pixels, name):
    path = (ROOT / "out" / name).with_suffix(".png")
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((np.clip(pixels[::-1, :, :3], 0, 1) ** (1 / 2.2) * 255).astype(np.uint8)).save(
        path
    )


def overlap(a, b):
    """Of the two outlines: intersection over union."""
    a, b = a[..., 3] > 0.5, b[..., 3] > 0.5
    return (a & b).sum() / (a | b).sum()


def assert_same(square, build, share=0.99):
    """Cycles gets the colour as emission, which needs no sampling."""
    square.data.materials.clear()
    square.data.materials.append(material(lambda n: n("Emission", {"Color": build(n)})))
    ours, theirs = both_engines()
    assert (
        np.isclose(ours, np.maximum(theirs, 0), rtol=0.03, atol=0.012).all(axis=2).mean() >= share
    )
    assert not report().warnings, report().warnings
    return theirs


def add_porch():
    """A green box before a red wall, in the sun."""
    add_box("Floor", (-4, -4, -1), (4, 4, 0), diffuse(0.7, 0.7, 0.7))
    add_box("Wall", (-4, 2, 0), (4, 2.5, 3), diffuse(0.8, 0.1, 0.1))
    add_box("Box", (-1, -1, 0), (1, 1, 1), diffuse(0.1, 0.7, 0.1))
    add_light("SUN", (-3, -2, 3), energy=2)


def rig_of(b_object, joint, turn):
    """Two bones, of which the upper turns about the height `joint`."""
    bpy.ops.object.armature_add(enter_editmode=True)
    rig = bpy.context.object
    upper = rig.data.edit_bones.new("Upper")
    upper.head, upper.tail = (0, 0, joint), (0, 0, joint + 1)
    bpy.ops.object.mode_set(mode="OBJECT")
    groups = [b_object.vertex_groups.new(name=name) for name in ("Bone", "Upper")]
    for vertex in b_object.data.vertices:
        share = float(np.clip((vertex.co.z - joint) * 2 + 0.5, 0, 1))
        for group, weight in zip(groups, (1 - share, share), strict=True):
            group.add([vertex.index], weight, "REPLACE")
    b_object.modifiers.new("Armature", "ARMATURE").object = rig
    rig.pose.bones["Upper"].rotation_mode = "XYZ"
    key(rig.pose.bones["Upper"], "rotation_euler", (0, 0, 0), (0, 0, turn))
    return rig


def add_limb():
    vertices, faces = sphere(1, (0, 0, 0), rings=32)
    return add_mesh("Limb", vertices * (0.5, 0.5, 1.8), faces)
