"""Any node tree renders. What cannot be translated is replaced, and named in a warning."""

import contextlib

import bpy
import numpy as np
import pytest

from tests.addon.nodes.test_nodes import show
from tests.support.blender import (
    Nodes,
    add_box,
    report,
    voxlume_pixels,
)
from voxlume.nodes.graph import DEPTH_LIMIT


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
