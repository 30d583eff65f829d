"""The compiler and the interpreter, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vox_backend as vb
from vox_backend.description.expression import HIT_NORMAL, OBJECT_POSITION, constant
from vox_backend.description.material import Material
from vox_backend.shading.columns import ColumnProgram
from vox_backend.shading.compose import add, apply, attribute, channels, math, multiply
from vox_backend.shading.program import REGISTER_COUNT
from vox_backend.shading.surface_shader import compile_material
from vox_backend.shading.textures import TextureCache

A, B = attribute("a", (0,)), attribute("b", (0,))
FUNCTIONS = {
    "ADD": np.add,
    "SUBTRACT": np.subtract,
    "MULTIPLY": np.multiply,
    "MINIMUM": np.minimum,
    "MAXIMUM": np.maximum,
    "DIVIDE": np.divide,
    "POWER": np.power,
    "ARCTAN2": np.arctan2,
    "LOGARITHM": lambda a, b: np.log(a) / np.log(b),
    "LESS_THAN": np.less,
    "SQRT": lambda a, _: np.sqrt(a),
    "EXPONENT": lambda a, _: np.exp(a),
    "SINE": lambda a, _: np.sin(a),
    "COSINE": lambda a, _: np.cos(a),
    "TANH": lambda a, _: np.tanh(a),
    "ARCSINE": lambda a, _: np.arcsin(np.clip(a, -1, 1)),
    "FLOOR": lambda a, _: np.floor(a),
    "TRUNC": lambda a, _: np.trunc(a),
}


def run(device, outputs, a, b):
    program = ColumnProgram(
        TextureCache(device),
        [(o, 1) for o in outputs],
        lambda s, column: column(s.parameters[0], 1),
    )
    columns = {"a": device.upload([a], np.float32), "b": device.upload([b], np.float32)}
    return device.download(program.run(columns, len(a)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_operation_gives_numpys_value_whether_it_is_run_or_folded(device, name):
    special = [0, 1, -1, 2, -3, 0.5, 7, -0.25, 20]
    pairs = [(a, b) for a in special for b in special]
    a, b = np.vstack([pairs, np.random.default_rng(0).normal(0, 4, (200, 2))]).astype("f4").T
    with np.errstate(all="ignore"):
        expected = np.nan_to_num(
            FUNCTIONS[name](a.astype(float), b.astype(float)) * 1.0, posinf=0, neginf=0
        )
    assert np.allclose(run(device, [math(name, A, B)], a, b)[0], expected, 2e-5, 3e-6)
    folded = [math(name, *pair).value[0] for pair in pairs]
    assert np.allclose(folded, expected[: len(pairs)], 2e-5, 3e-6)


@given(
    steps=st.lists(
        st.tuples(
            st.sampled_from(["ADD", "SUBTRACT", "MULTIPLY", "MINIMUM"]), *[st.integers(0, 99)] * 2
        ),
        min_size=1,
        max_size=40,
    ),
    kept=st.lists(st.integers(0, 99), min_size=1, max_size=4),
)
def test_any_graph_keeps_each_value_until_its_last_use(device, steps, kept):
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 19)).astype(np.float32)
    nodes = [(A, a), (B, b), *((constant(n), np.full(19, n, np.float32)) for n in (0, 1))]
    for name, *operands in steps:
        (x, of_x), (y, of_y) = (nodes[-1 - index % len(nodes)] for index in operands)
        nodes.append(
            (apply("clamp", math(name, x, y), -9, 9), np.clip(FUNCTIONS[name](of_x, of_y), -9, 9))
        )
    outputs, expected = zip(*(nodes[-1 - index % len(nodes)] for index in kept), strict=True)
    assert np.array_equal(run(device, outputs, a, b), expected)


def test_a_program_with_too_many_values_at_once_is_refused(device):
    terms = [add(A, n + 1) for n in range(REGISTER_COUNT)]
    assert np.array_equal(run(device, terms[:200], [1], [0])[:, 0], np.arange(2, 202))
    with pytest.raises(vb.VoxlumeError, match="more than 256 numbers at once"):
        run(device, [*terms, B], [1], [0])


def test_only_what_depends_on_the_hit_runs_there():
    pattern = apply("noise", OBJECT_POSITION, 2, 0.5, 2, 0, parameters=(0, True))
    for _ in range(30):
        pattern = math("SINE", add(pattern, 0.1))
    plain, textured = Material.of(roughness=constant(0.3)), Material.of(roughness=pattern)
    rimmed = Material.of(roughness=multiply(pattern, channels(HIT_NORMAL, 2)))
    shaders = [compile_material(material) for material in (plain, textured, rimmed)]
    assert [bool(shader.voxel_program) for shader in shaders] == [False, True, True]
    assert [bool(shader.hit_program) for shader in shaders] == [False, False, True]
    assert shaders[2].hit_input_count == 1
    assert len(shaders[2].hit_program.words) < 60 < len(shaders[2].voxel_program.words)
