"""A square with one voxel under each pixel shows a node's value in both engines."""

import contextlib

import bpy
import numpy as np
import pytest

from tests.support.blender import (
    SIDE,
    Nodes,
    add_box,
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
from voxlume.cli.staging import add_framing_camera, open_scene
from voxlume.demo.kit import add_object
from voxlume.nodes.graph import DEPTH_LIMIT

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


@pytest.mark.parametrize("interpolation", ["Linear", "Closest"])
@pytest.mark.parametrize("extension", ["REPEAT", "EXTEND", "CLIP", "MIRROR"])
def test_image_wrap_modes(square, extension, interpolation):
    def build(n):
        wide = n("Mapping", {0: uv(n), "Location": (-1.5, -1.5, 0), "Scale": (4, 4, 1)})
        return n(
            "TexImage", {0: wide}, image=image, extension=extension, interpolation=interpolation
        )

    image = image_of(FOUR_COLORS)
    assert_same(square, build)


@pytest.mark.parametrize("kind", ["sRGB", "Non-Color", "float", "packed"])
def test_image_colour_spaces_and_storage(square, tmp_path, kind):
    pixels = np.random.default_rng(0).random((4, 4, 4))
    pixels[..., 3] = 1
    image = image_of(pixels, float_buffer=kind == "float", is_data=kind == "Non-Color")
    if kind == "packed":
        image.save(filepath=str(path := tmp_path / "Zoë 体素.png"))
        (image := bpy.data.images.load(str(path))).pack()
        path.unlink()
    assert_same(square, lambda n: n("TexImage", image=image))


@pytest.mark.parametrize("state", ["on disk", "packed", "shown", "painted"])
def test_a_render_leaves_an_image_as_loaded_as_it_was(square, tmp_path, state):
    colors = np.array(FOUR_COLORS, np.float32)
    image_of(colors).save(filepath=str(path := tmp_path / "four.png"))
    image = bpy.data.images.load(str(path))
    if state == "packed":
        image.pack()
        path.unlink()
    elif state == "shown":
        assert tuple(image.size) == (2, 2)
    elif state == "painted":
        image.pixels.foreach_set((colors := colors[::-1]).ravel())
    show(square, lambda n: n("TexImage", image=image, interpolation="Closest"))
    for _ in range(2):
        assert np.allclose(voxlume_pixels(), np.kron(colors, np.ones((16, 16, 1))), atol=1e-3)
        assert image.has_data == (state in ("shown", "painted"))
    assert image.is_dirty == (state == "painted")
    assert np.array_equal(image.pixels[:], colors.ravel())


@pytest.mark.parametrize("shader", ["Emission", "BsdfDiffuse"])
def test_opening_framing_and_fitting_a_scene_decode_no_image(square, tmp_path, shader):
    image_of(FOUR_COLORS).save(filepath=str(path := tmp_path / "four.png"))
    image = bpy.data.images.load(str(path))
    square.data.materials.append(
        material(lambda n: n(shader, {"Color": n("TexImage", image=image)}))
    )
    bpy.context.scene.world = None
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "square.blend"), copy=True)
    add_framing_camera(open_scene(tmp_path / "square.blend"), range(1, 3))
    assert bpy.ops.voxlume.fit_voxel_size() == {"FINISHED"}
    assert bool(bpy.data.lights) == (shader != "Emission"), "only a dark scene gets daylight"
    assert not bpy.data.images["four.png"].has_data


@pytest.mark.parametrize("domain", ["POINT", "CORNER"])
@pytest.mark.parametrize("kind", ["FLOAT_COLOR", "BYTE_COLOR"])
def test_colour_attributes(square, domain, kind):
    colors = square.data.color_attributes.new("Paint", kind, domain)
    colors.data.foreach_set("color", np.ravel(FOUR_COLORS) * 0.6)
    assert_same(square, lambda n: n("VertexColor", layer_name="Paint"))
    assert_same(square, lambda n: n("Attribute", attribute_name="Paint"))


def test_four_texels_keep_their_corners(square):
    show(square, lambda n: n("TexImage", image=image_of(FOUR_COLORS), interpolation="Closest"))
    assert np.allclose(voxlume_pixels(), np.kron(FOUR_COLORS, np.ones((16, 16, 1))), atol=1e-3)


def test_a_fine_texture_is_averaged_over_the_voxel(square):
    pixels = np.ones((1000, 1000, 4))
    pixels[np.arange(1000) % 4 > 0, :, :3] = 0
    show(square, lambda n: n("TexImage", image=image_of(pixels), interpolation="Closest"))
    assert np.allclose(voxlume_pixels()[..., :3], 0.25, atol=0.03)


def test_a_clear_texel_leaves_no_voxel(square):
    def build(n):
        texture = n(
            "TexImage", image=image_of([[(0, 0, 0, 0), (1, 0, 0, 1)]]), interpolation="Closest"
        )
        return n("BsdfPrincipled", {"Base Color": texture, "Alpha": texture.outputs["Alpha"]})

    square.data.materials.append(material(build))
    assert np.allclose(voxlume_pixels()[:, :16], 1)
    assert report().statistics.voxel_count == SIDE * SIDE // 2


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


def test_an_unknown_node_falls_back_and_is_listed_once(square):
    def build(n):
        cells = n("TexIES", name="Cells")
        return n(
            "Mix",
            {0: cells, 1: cells, 2: (1, 0, 0)},
            data_type="RGBA",
        )

    show(square, build)
    add_box(low=-6, high=-5, material=square.data.materials[0])
    assert np.allclose(voxlume_pixels()[..., :3], (0.75, 0.25, 0.25), atol=0.01)
    assert report().warnings == (
        'Material "Material": node "Cells" is not supported (on "Box" and 1 more)',
    )


def lifted_by_one(nodes, output):
    """The kernels turn what is not a number into black, which this cannot be otherwise."""
    if output.type == "SHADER":
        return nodes("AddShader", {0: output, 1: nodes("Emission")})
    size = nodes("VectorMath", {0: output}, operation="ABSOLUTE")
    return nodes("VectorMath", {0: size, 1: (1, 1, 1)})


@pytest.mark.slow
def test_every_output_of_every_node_renders_in_a_material_and_in_the_world(square, scene):
    scene.voxlume.max_bounces = 2
    kinds = [name for name in dir(bpy.types) if name.startswith("ShaderNode")]
    show(square, lambda n: (1, 1, 1))
    rendered = 0
    for owner in (square.data.materials[0], scene.world):
        nodes = Nodes(owner.node_tree)
        surface = nodes.tree.get_output_node("ALL").inputs[0]
        for kind in kinds:
            with contextlib.suppress(RuntimeError):  # Base classes, and nodes of other trees.
                if "Output" not in kind:
                    nodes(kind)
        for output in [s for node in nodes.tree.nodes for s in node.outputs if s.enabled]:
            if owner is not scene.world or "Tex" in output.node.bl_idname:
                nodes.feed(surface, lifted_by_one(nodes, output))
                pixels = voxlume_pixels()[..., :3]
                assert 0.98 < pixels.min() <= pixels.max() < 1e6, output
                if "Bsdf" in output.node.bl_idname:
                    assert pixels.mean() > 1.005, output
                rendered += 1
    assert rendered > 200


def test_a_missing_image_is_named_and_shown_in_pink(square, tmp_path):
    image = image_of(FOUR_COLORS, "Bricks")
    image.source, image.filepath = "FILE", str(tmp_path / "gone.png")
    show(square, lambda n: n("TexImage", image=image))
    assert np.allclose(voxlume_pixels()[..., :3], (1, 0, 1))
    (warning,) = report().warnings
    assert 'Material "Material": image "Bricks" is missing' in warning
    assert "gone.png" in warning


def test_an_empty_slot_is_named(square):
    square.data.materials.append(None)
    assert voxlume_pixels()[..., :3].mean() == pytest.approx(0.8, abs=0.05)
    assert report().warnings == ('"Plane": material slot 1 is empty',)


def cycle(n):
    first = n("Invert", name="Loop")
    n.feed(first.inputs[1], n("Gamma", {0: first}))
    return first


def chain(length):
    def build(n):
        node = n("TexCoord")
        for _ in range(length):
            node = n("Mix", {1: node}, data_type="RGBA")
        return node

    return build


@pytest.mark.parametrize(
    ("build", "cause"), [(cycle, '"Loop" is part of a cycle'), (chain(DEPTH_LIMIT), "limit")]
)
def test_a_tree_that_cannot_be_read_is_named(square, build, cause):
    show(square, build)
    square.data.materials[0].diffuse_color = 0, 1, 0, 1
    # Its gloss reflects 4% of the white sky.
    assert voxlume_pixels()[..., :3].mean(axis=(0, 1)) == pytest.approx((0, 1, 0), abs=0.05)
    (warning,) = report().warnings
    assert warning.startswith('Material "Material"')
    assert cause in warning


def test_the_longest_allowed_chain_is_read(square):
    show(square, chain(DEPTH_LIMIT - 2))
    assert np.allclose(voxlume_pixels()[..., :3], 0.5, atol=0.01)
    assert not report().warnings
