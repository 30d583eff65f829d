"""Each mode of each procedural texture, pixel by pixel beside Cycles."""

from itertools import product

import bpy
import numpy as np
import pytest

from tests.support.blender import add_light, assert_same, both_engines, material, report

DIMENSIONS = "1D", "2D", "3D", "4D"
FEATURES = "F1", "F2", "SMOOTH_F1", "DISTANCE_TO_EDGE", "N_SPHERE_RADIUS"
FRACTALS = "FBM", "MULTIFRACTAL", "RIDGED_MULTIFRACTAL", "HYBRID_MULTIFRACTAL", "HETERO_TERRAIN"


def texture(kind, output, inputs=None, **settings):
    """On a slanted plane through all its dimensions. Values are brought near the range 0 to 1."""

    def build(n):
        place = n("TexCoord").outputs["Object"]
        point = n(
            "Mapping", {0: place, "Location": (0.13, -0.21, 0.4), "Rotation": (0.3, 0.5, 0.2)}
        )
        node = n(kind, **settings)
        fourth = n("VectorMath", {0: place, 1: (0.7, 0.31, 0)}, operation="DOT_PRODUCT")
        for name, value in ({"Vector": point, "W": fourth} | (inputs or {})).items():
            for socket in (s for s in node.inputs if s.name == name and s.enabled):
                n.feed(socket, value)
        own = next(s for s in node.outputs if output in (s.name, s.identifier) and s.enabled)
        return n("VectorMath", {0: own, 1: [0.5] * 3, 2: [0.6] * 3}, operation="MULTIPLY_ADD")

    return build


def check(square, build, share=0.98):
    assert np.ptp(assert_same(square, build, share)[..., :3]) > 0.03
    assert not report().warnings


def slow_in_4d(cases):
    return [
        pytest.param(*case, marks=[pytest.mark.slow] * (case[0] in ("1D", "4D"))) for case in cases
    ]


@pytest.mark.parametrize(("dimensions", "feature"), slow_in_4d(product(DIMENSIONS, FEATURES)))
def test_voronoi_features(square, dimensions, feature):
    output = "Radius" if feature == "N_SPHERE_RADIUS" else "Distance"
    inputs = {"Scale": 2.3, "Randomness": 0.9, "Smoothness": 0.6}
    check(
        square,
        texture("TexVoronoi", output, inputs, voronoi_dimensions=dimensions, feature=feature),
    )


@pytest.mark.parametrize(
    ("dimensions", "feature", "output", "distance"),
    [
        ("1D", "F1", "W", "EUCLIDEAN"),
        ("1D", "F2", "Color", "EUCLIDEAN"),
        ("2D", "SMOOTH_F1", "Color", "MANHATTAN"),
        ("2D", "F2", "Position", "CHEBYCHEV"),
        ("2D", "DISTANCE_TO_EDGE", "Distance", "EUCLIDEAN"),
        ("3D", "F2", "Distance", "MINKOWSKI"),
        ("3D", "F1", "Color", "EUCLIDEAN"),
        ("4D", "F1", "Color", "EUCLIDEAN"),
    ],
)
def test_fractal_voronoi(square, dimensions, feature, output, distance):
    modes = {"voronoi_dimensions": dimensions, "feature": feature, "distance": distance}
    inputs = {"Scale": 1.7, "Detail": 1.4, "Roughness": 0.6, "Exponent": 1.5}
    check(square, texture("TexVoronoi", output, inputs, normalize=True, **modes))


@pytest.mark.parametrize(
    ("dimensions", "kind"), [*product(DIMENSIONS, FRACTALS[:1]), *product(["3D"], FRACTALS[1:])]
)
def test_noise(square, dimensions, kind):
    inputs = {"Scale": 1.9, "Detail": 2.6, "Distortion": 0.4, "Offset": 0.5, "Gain": 1.3}
    check(
        square, texture("TexNoise", "Color", inputs, noise_dimensions=dimensions, noise_type=kind)
    )


@pytest.mark.parametrize("dimensions", DIMENSIONS)
def test_white_noise(square, dimensions):
    def build(n):
        cell = n(
            "VectorMath", {0: n("TexCoord").outputs["Generated"], 1: [0.375] * 3}, operation="SNAP"
        )
        inputs = {"Vector": cell, "W": n("SeparateXYZ", {0: cell})}
        return texture("TexWhiteNoise", "Color", inputs, noise_dimensions=dimensions)(n)

    check(square, build)


@pytest.mark.parametrize(
    "modes",
    [
        {},
        {"bands_direction": "DIAGONAL", "wave_profile": "SAW"},
        {"wave_type": "RINGS", "rings_direction": "Y", "wave_profile": "TRI"},
        {"wave_type": "RINGS", "rings_direction": "SPHERICAL"},
    ],
)
def test_wave(square, modes):
    check(
        square,
        texture("TexWave", "Fac", {"Scale": 0.7, "Distortion": 3, "Phase Offset": 1}, **modes),
    )


@pytest.mark.parametrize(("depth", "output"), [(0, "Color"), (2, "Fac"), (10, "Color")])
def test_magic(square, depth, output):
    check(
        square, texture("TexMagic", output, {"Scale": 1, "Distortion": 0.8}, turbulence_depth=depth)
    )


@pytest.mark.parametrize(("output", "smoothness"), [("Color", 0), ("Fac", 0.8)])
def test_brick(square, output, smoothness):
    inputs = {"Scale": 1.3, "Mortar Size": 0.04, "Mortar Smooth": smoothness, "Bias": 0.1}
    check(square, texture("TexBrick", output, inputs, squash=0.6, squash_frequency=3))


@pytest.mark.parametrize(
    ("kind", "invert"), [("AXIS_ANGLE", False), ("Y_AXIS", True), ("EULER_XYZ", True)]
)
def test_vector_rotate(square, kind, invert):
    inputs = {"Center": (0.2, 0.1, 0), "Axis": (1, 2, 3), "Angle": 0.8, "Rotation": (0.3, 1, -2)}
    check(square, texture("VectorRotate", "Vector", inputs, rotation_type=kind, invert=invert))


@pytest.mark.parametrize(
    ("how", "surface", "structure"),
    [
        ("node", "SMOOTH", "OCTREE"),
        ("inverted node", "SMOOTH", "OCTREE"),
        ("displacement", "SMOOTH", "OCTREE"),
        ("node", "CUBES", "OCTREE"),
        ("node", "CUBES", "BRICKMAP"),
    ],
)
def test_a_bump_catches_the_light_as_in_cycles(square, how, surface, structure):
    scene = bpy.context.scene
    scene.voxlume.surface, scene.voxlume.voxel_size, scene.world = surface, 1 / 256, None
    scene.voxlume.structure = structure
    square.scale, square.rotation_euler.z = (1.5, 1.8, 1.2), 0.4
    add_light("SUN", (3, 1, 3), energy=3)

    def build(n):
        height = n("TexNoise", {0: n("TexCoord").outputs["Object"], "Scale": 2, "Detail": 0})
        if how == "displacement":
            offset = n("Displacement", {"Height": height, "Scale": 0.3})
            n.feed(n.tree.get_output_node("ALL").inputs["Displacement"], offset)
            return n("BsdfDiffuse")
        bump = n("Bump", {"Height": height, "Distance": 0.4, "Strength": 0.8}, invert="inv" in how)
        return n("BsdfDiffuse", {"Normal": bump})

    square.data.materials.append(material(build))
    ours, theirs = (image[..., 0] for image in both_engines(4))
    assert theirs.std() > 0.1 * theirs.mean()
    limit = 0.03 if bpy.app.version >= (4, 5) else 0.032  # That Cycles dims grazing light more.
    assert np.abs(ours - theirs).mean() < limit * theirs.mean()
    assert not report().warnings


def test_a_shader_in_a_colour_socket_leaves_its_own_value(square):
    def build(n):
        node = n("Invert", {"Color": (0.2, 0.5, 0.9)})
        n.feed(node.inputs["Color"], n("BsdfGlossy"))
        return node

    assert assert_same(square, build)[0, 0, :3] == pytest.approx((0.8, 0.5, 0.1), abs=0.01)
