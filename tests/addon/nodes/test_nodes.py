"""A square with one voxel under each pixel shows a node's value in both engines."""

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    assert_same,
    both_engines,
    image_of,
    look,
    material,
    node_group,
    report,
    shade,
    voxlume_pixels,
)
from tests.support.cases import slow_except
from vox_backend.shading.operations.numbers import MATH
from voxlume.demo.kit import add_object

FOUR_COLORS = [[(1, 0, 0, 1), (0, 1, 0, 1)], [(0, 0, 1, 1), (1, 1, 0, 1)]]


def show(square, build):
    """Under the white sky, a diffuse square shows its colour."""
    square.data.materials.clear()
    square.data.materials.append(material(lambda n: n("BsdfDiffuse", {"Color": build(n)})))


def uv(n):
    return n("TexCoord").outputs["UV"]


def u_and_v(n, low=0, high=1):
    ranged = n(
        "VectorMath", {0: uv(n), 1: [high - low] * 3, 2: [low] * 3}, operation="MULTIPLY_ADD"
    )
    return n("SeparateXYZ", {0: ranged}).outputs


def gradient(n, shift=0.0):
    u, v, _ = u_and_v(n)
    return n("CombineColor", {0: u, 1: v, 2: 0.3 + shift})


def ramp(n, interpolation):
    node = n("ValToRGB", {0: u_and_v(n)[0]})
    node.color_ramp.interpolation = interpolation
    node.color_ramp.elements.new(0.4).color = 1, 0, 0.3, 0.5
    return node


def curves(n):
    node = n("RGBCurve", {"Color": gradient(n)})
    node.mapping.curves[0].points.new(0.3, 0.6)
    node.mapping.curves[3].points.new(0.6, 0.4)
    node.mapping.update()
    return node


def muted(n):
    return n("Invert", {"Color": gradient(n)}, mute=True)


def nested_groups(n):
    options = {"kind": "ShaderNodeTree", "socket": "NodeSocketColor"}
    inner = node_group(lambda m, value: m("Gamma", {0: value, 1: 2}), **options)
    outer = node_group(
        lambda m, value: m("Group", {0: m("NodeReroute", {0: value})}, node_tree=inner), **options
    )
    return n("Group", {0: n("Group", {0: gradient(n)}, node_tree=outer)}, node_tree=outer)


def mapping(kind):
    inputs = {"Rotation": (0.3, 0.2, 0.5), "Scale": (0.7, 0.5, 2)}
    inputs |= {"Location": (0.3, 0.1, 0.4)} if kind in ("POINT", "TEXTURE") else {}
    return lambda n: n("Mapping", {0: uv(n)} | inputs, vector_type=kind)


GRAPHS = {
    **{
        name: lambda n, name=name: n("TexCoord").outputs[name]
        for name in ("Generated", "UV", "Object", "Normal")
    },
    "position": lambda n: n("NewGeometry").outputs["Position"],
    "uv map": lambda n: n("UVMap", uv_map="UVMap"),
    **{f"mapping {kind}": mapping(kind) for kind in ("POINT", "TEXTURE", "VECTOR", "NORMAL")},
    **{
        f"ramp {kind}": lambda n, kind=kind: ramp(n, kind)
        for kind in ("LINEAR", "CONSTANT", "EASE")
    },
    "ramp alpha": lambda n: ramp(n, "LINEAR").outputs["Alpha"],
    "hue": lambda n: n(
        "HueSaturation", {"Color": gradient(n), "Hue": 0.3, "Saturation": 0.7, "Value": 1.2, 3: 0.8}
    ),
    **{
        f"{mode} apart": lambda n, mode=mode: n(
            "CombineXYZ", dict(enumerate(n("SeparateColor", {0: gradient(n)}, mode=mode).outputs))
        )
        for mode in ("RGB", "HSV", "HSL")
    },
    **{
        f"{mode} together": lambda n, mode=mode: n(
            "CombineColor", {0: u_and_v(n)[0], 1: u_and_v(n)[1], 2: 0.6}, mode=mode
        )
        for mode in ("HSV", "HSL")
    },
    "checker": lambda n: n("TexChecker", {"Scale": 4, "Color1": gradient(n)}),
    "noise": lambda n: n("TexNoise"),
    "distorted noise": lambda n: n(
        "TexNoise", {"Detail": 1.6, "Distortion": 0.7, "Scale": 2}
    ).outputs["Color"],
    "gradient": lambda n: n("TexGradient", gradient_type="QUADRATIC_SPHERE"),
    "float mix": lambda n: n("Mix", {0: u_and_v(n)[0], 1: 0.9, 2: u_and_v(n)[1]}),
    "map range": lambda n: n("MapRange", {0: u_and_v(n)[0], 1: 0.2, 2: 0.7, 3: 0.9, 4: 0.1}),
    "smooth range": lambda n: n(
        "MapRange", {0: u_and_v(n)[0], 1: 0.2}, interpolation_type="SMOOTHERSTEP"
    ),
    "clamp": lambda n: n("Clamp", {0: u_and_v(n)[0], 1: 0.3, 2: 0.6}),
    "invert": lambda n: n("Invert", {0: 0.8, 1: gradient(n)}),
    "contrast": lambda n: n("BrightContrast", {0: gradient(n), 1: 0.1, 2: 0.5}),
    "grey": lambda n: n("RGBToBW", {0: gradient(n)}),
    "distance": lambda n: n("VectorMath", {0: uv(n), 1: (0.2, 0.4, 0)}, operation="DISTANCE"),
    "cross": lambda n: n("VectorMath", {0: uv(n), 1: (-0.5, 0.4, -1)}, operation="CROSS_PRODUCT"),
    "legacy mix": lambda n: n("MixRGB", {0: 0.6, 1: gradient(n)}, blend_type="SCREEN"),
    "box projection": lambda n: n(
        "TexImage", {0: n("TexCoord")}, image=image_of(FOUR_COLORS), projection="BOX"
    ),
    "curves": curves,
    "muted": muted,
    "nested groups": nested_groups,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_node_gives_what_cycles_gives(square, name):
    assert assert_same(square, GRAPHS[name])[..., :3].max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", GRAPHS)
def test_a_node_gives_what_cycles_gives_on_a_curved_moved_and_scaled_mesh(scene, name):
    """It is mirrored and parented too. Its middle fills the picture, so no outline counts."""
    scene.render.resolution_x = scene.render.resolution_y = 16
    scene.voxlume.voxel_size, scene.voxlume.max_bounces, scene.world = 1 / 96, 0, None
    bpy.ops.mesh.primitive_uv_sphere_add(location=(0.2, -0.1, 0.4), rotation=(0.3, -1.2, 0.7))
    (ball := bpy.context.object).scale = 0.7, -0.5, 0.6
    ball.data.shade_smooth()
    ball.parent = add_object(scene, "Parent", None, (0.5, 0.5, 0))
    ball.data.materials.append(material(lambda n: n("Emission", {"Color": GRAPHS[name](n)})))
    look((0.7, 0.4, 5), ortho_scale=0.6).rotation_euler = 0, 0, 0
    ours, theirs = (np.maximum(image[..., :3], 0) for image in both_engines(samples=16))
    # A hard edge moves by up to half a voxel, so blocks of a few pixels are compared.
    assert np.abs((ours - theirs).reshape(4, 4, 4, 4, 3).mean(axis=(1, 3))).mean() < 0.03 * max(
        theirs.mean(), 0.01
    )
    assert not report().warnings


@pytest.mark.parametrize("is_constant", [False, True])
@pytest.mark.parametrize("socket", ["NodeSocketInt", "NodeSocketBool"])
def test_a_groups_integer_or_boolean_socket_converts_a_number(square, socket, is_constant):
    def build(n):
        number = n("Value") if is_constant else u_and_v(n, -2, 3)[0]
        if is_constant:
            number.outputs[0].default_value = 1.7
        group = node_group(lambda _, value: value, "ShaderNodeTree", socket)
        passed = n("Group", {0: number}, node_tree=group)
        return n("Math", {0: passed, 1: 0.2, 2: 0.4}, operation="MULTIPLY_ADD")

    assert_same(square, build)


def test_a_textures_own_mapping_swaps_and_drops_axes_before_it_moves(square):
    def build(n):
        mapping = (texture := n("TexNoise")).texture_mapping
        mapping.mapping_x, mapping.mapping_y, mapping.mapping_z = "Y", "NONE", "X"
        mapping.translation, mapping.scale = (0.3, 0.1, 0), (0.5, 1, 0.2)
        return texture

    assert np.ptp(assert_same(square, build)[..., 0]) > 0.1


def enum_of(node_type, name):
    return node_type.bl_rna.properties[name].enum_items.keys()


@pytest.mark.parametrize(
    "operation", slow_except(enum_of(bpy.types.ShaderNodeMath, "operation"), "POWER", "WRAP")
)
def test_every_math_operation(square, operation):
    def build(n):
        u, v, _ = u_and_v(n, -1.33, 1.9)
        node = n("Math", operation=operation)
        for socket, value in zip(node.inputs, (u, n("Math", {0: v, 1: 0.013}), 0.4), strict=True):
            n.feed(socket, value)
        return n("Math", {0: node, 1: 0.2, 2: 0.5}, operation="MULTIPLY_ADD", use_clamp=True)

    assert operation in MATH
    assert_same(square, build, share=0.98)


@pytest.mark.parametrize(
    "operation", slow_except(enum_of(bpy.types.ShaderNodeVectorMath, "operation"), "REFRACT")
)
def test_every_vector_math_operation(square, operation):
    def build(n):
        u, v, _ = u_and_v(n, -1.33, 1.9)
        first = n("CombineXYZ", {0: u, 1: v, 2: 0.37})
        second = n("CombineXYZ", {0: n("Math", {0: v, 1: 0.013}), 1: -0.61, 2: u})
        node = n("VectorMath", operation=operation)
        for socket, value in zip(node.inputs, (first, second, (0.3, -0.2, 0.9), 1.2), strict=True):
            if socket.enabled:
                n.feed(socket, value)
        return n("VectorMath", {0: node, 1: [0.2] * 3, 2: [0.5] * 3}, operation="MULTIPLY_ADD")

    assert np.ptp(assert_same(square, build, share=0.97)[..., :3]) > 0.1


@pytest.mark.parametrize(
    "kind", slow_except(enum_of(bpy.types.ShaderNodeMix, "blend_type"), "OVERLAY", "HUE")
)
def test_every_blend_mode(square, kind):
    inputs = lambda n: {0: 0.7, 1: gradient(n), 2: (0.2, 0.7, 0.5)}  # noqa: E731
    assert_same(square, lambda n: n("Mix", inputs(n), data_type="RGBA", blend_type=kind))


@pytest.mark.parametrize("domain", ["POINT", "CORNER"])
@pytest.mark.parametrize("kind", ["FLOAT_COLOR", "BYTE_COLOR"])
def test_colour_attributes(square, domain, kind):
    colors = square.data.color_attributes.new("Paint", kind, domain)
    colors.data.foreach_set("color", np.ravel(FOUR_COLORS) * 0.6)
    assert_same(square, lambda n: n("VertexColor", layer_name="Paint"))
    assert_same(square, lambda n: n("Attribute", attribute_name="Paint"))


@pytest.mark.parametrize("coordinates", ["Generated", "Object", "UV"])
def test_colours_stay_put_on_a_moving_object(square, scene, coordinates):
    show(
        square,
        lambda n: n("TexNoise", {"Vector": n("TexCoord").outputs[coordinates]}).outputs["Color"],
    )
    before = voxlume_pixels()
    square.location.x = scene.camera.location.x = 3
    square.rotation_euler.z = np.pi / 2
    assert np.allclose(np.rot90(voxlume_pixels()), before, atol=0.01)
    assert before[..., :3].std() > 0.04


@pytest.mark.parametrize("space", ["TANGENT", "OBJECT", "WORLD"])
def test_normal_maps(square, scene, space):
    square.rotation_euler.z, scene.voxlume.surface = np.pi / 2, "SMOOTH"
    square.data.uv_layers[0].data.foreach_set("uv", [0, 1, 1, 1, 1, 0, 0, 0])  # Mirrored.

    def build(n):
        color = n("CombineColor", {0: u_and_v(n, 0.2, 0.8)[0], 1: u_and_v(n, 0.3, 0.7)[1], 2: 1})
        return n(
            "BsdfDiffuse",
            {"Normal": n("NormalMap", {"Color": color, "Strength": 0.8}, space=space)},
        )

    square.data.materials.append(material(build))
    shade(scene.world, lambda n: n("Background", {"Strength": 0}))
    bpy.ops.object.light_add(type="SUN", rotation=(0.4, 0.5, 0))
    ours, theirs = both_engines()
    assert np.abs(ours - theirs).max() < 0.05 * theirs[..., :3].max()
    assert np.ptp(theirs[..., 0]) > 0.05
