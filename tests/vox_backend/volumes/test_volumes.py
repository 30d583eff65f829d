"""Volumes whose light is known exactly, and the sparse tree beside the dense marcher."""

import math
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from scripts.probes.marchers import march_dense, march_sparse
from tests.support.shapes import (
    body,
    box,
    camera_above,
    film_of,
    material,
    moved,
    render,
    sphere,
    tilted,
)
from vox_backend.base.errors import VoxlumeWarning
from vox_backend.description.expression import ONE, ZERO, constant
from vox_backend.description.material import Medium
from vox_backend.description.mesh import Mesh
from vox_backend.description.scene import Lamp, Scene, Volume
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shading.compose import attribute, channels, grid, multiply, spread
from vox_backend.shading.lowering import TO_WORLD
from vox_backend.volumes.fields import DenseField, MeshField, Smoke, SmokeField

DENSITY = grid("density", 1)
SLAB = np.array([(-50.0, -50, 0), (50, 50, 2)])
FLOOR = body("floor", box((-40, -40, -2), (40, 40, -1)), material(color=1))
NOON = Lamp("sun", moved(), (math.pi,) * 3)
ABOVE = camera_above(30, 1)

CPU = cpu_device(None)  # The marchers run only there.
needs_compiler = pytest.mark.skipif(not find_spec("ziglang"), reason="Zig compiles the marchers")


def medium(scatter=0.0, absorb=0.0, **more):
    return Medium(DENSITY, *(constant(*np.broadcast_to(c, 3)) for c in (scatter, absorb)), **more)


def volume(values, bounds, look, matrix=None, name="volume", **options):
    field = DenseField({"density": np.asarray(values, np.float32)}, np.asarray(bounds, float))
    return Volume(
        name, field, look, np.reshape(moved() if matrix is None else matrix, (-1, 4, 4)), **options
    )


def slab(look, matrix=None, **options):
    return volume(np.ones((3, 3, 2)), SLAB, look, matrix, **{"is_smooth": False} | options)


def built(device, *volumes, **options):
    voxels = SceneBuilder(device)
    voxels.update(Scene(volumes=volumes), VoxelSettings(1.0, **options))
    return voxels


@needs_compiler
@pytest.mark.parametrize("is_smooth", [False, True])
@pytest.mark.parametrize(("layers", "scale"), [(1, 1), (7, 0.01), (300, 40)])
def test_a_uniform_slab_passes_exp_minus_sigma_d(device, is_smooth, layers, scale):
    bounds, matrix = SLAB / (1, 1, scale), moved(turn=0.3, scale=(1, 1, scale))
    fog = volume(
        np.full((9, 9, layers), 0.3), bounds, medium(absorb=2), matrix, is_smooth=is_smooth
    )
    depth = march_sparse(built(CPU, fog), [(0.3, 0.1, 9)], [(0, 0, -1)])
    assert depth[0] == pytest.approx(1.2, rel=1e-3)
    image = render(device, Scene(sky=ONE, volumes=(fog,)), ABOVE, samples=64)
    assert image[..., :3].mean() == pytest.approx(math.exp(-1.2), rel=0.005)
    alpha = render(device, Scene(volumes=(fog,)), ABOVE, samples=64, transparent=True)[..., 3]
    assert alpha.mean() == pytest.approx(1 - math.exp(-1.2), rel=0.005)


def assert_like_the_dense_marcher(values, random):
    origins = random.uniform(-20, 90, (200, 3))
    directions = random.random((200, 3)) * values.shape - origins
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    fog = volume(values, [(0, 0, 0), values.shape], medium(absorb=1), is_smooth=False)
    reference = march_dense(values, origins, directions, 0.01)
    assert np.allclose(march_sparse(built(CPU, fog), origins, directions), reference, atol=0.01)


@needs_compiler
@settings(max_examples=10)
@given(
    seed=st.integers(0, 99),
    shape=st.tuples(*[st.sampled_from([1, 5, 23, 134])] * 3).filter(lambda s: min(s) < 134),
    share=st.sampled_from([0.002, 0.1, 1]),
)
def test_the_tree_agrees_with_the_dense_marcher(seed, shape, share):
    random = np.random.default_rng(seed)
    values = (random.random(shape) * (random.random(shape) < share) / 8).astype(np.float32)
    assert_like_the_dense_marcher(values, random)


@needs_compiler
@pytest.mark.parametrize("seed", range(4))
def test_even_regions_of_any_size_agree_with_the_dense_marcher(seed):
    random, shape = np.random.default_rng(seed), (150, 70, 70)
    values = np.full(shape, 1 / 64, np.float32)
    for _ in range(4):
        low, high = np.sort(random.integers(0, shape, (2, 3)), axis=0)
        values[tuple(map(slice, low, high))] = random.choice([0, 1 / 128, 1 / 32])
    assert_like_the_dense_marcher(values, random)


@needs_compiler
def test_smooth_cells_blend_their_corners():
    x, y, z = np.indices((20, 20, 134)) + 0.5
    fog = volume((x + 2 * y + z) / 10_000, [(0, 0, 0), (20, 20, 134)], medium(absorb=1))
    places = np.random.default_rng(0).uniform(1, 19, (50, 2))
    for side in (1, -1):
        origins = np.column_stack([places, np.full(50, 67 - 80 * side)])
        depths = march_sparse(built(CPU, fog), origins, [(0, 0, side)] * 50)
        assert np.allclose(depths, (places @ (1, 2) + 67) * 0.0134, rtol=2e-3)


def test_memory_follows_what_is_filled(device):
    values = np.zeros((200, 200, 200))
    values[0, 0, 0] = values[-1, -1, -1] = 1
    assert built(device, volume(values, SLAB, medium(absorb=1))).pool.used_bytes < 2500
    with pytest.raises(vb.MemoryLimitError, match='"volume" needs more than'):
        built(device, volume(values + 1, SLAB, medium(absorb=1)), memory_limit_mb=1)


def test_overlapping_volumes_multiply_in_each_colour(device):
    red, grey = (
        slab(medium(absorb=(0.1, 0.5, 1))),
        slab(medium(absorb=0.25), [moved(z=1), moved(z=-9)]),
    )
    image = render(device, Scene(sky=ONE, volumes=(red, grey)), ABOVE, samples=128)
    assert image[..., :3].mean(axis=(0, 1)) == pytest.approx(
        np.exp(-2 * np.array([0.6, 1, 1.5])), rel=0.03
    )


@pytest.mark.parametrize("shows_meshes", [False, True])
def test_a_volume_dims_and_shadows_a_surface_within_it(device, structure, shows_meshes):
    scene = Scene((FLOOR,), (NOON,), volumes=(slab(medium(absorb=0.4), moved(z=-2)),))
    image = render(
        device,
        scene,
        ABOVE,
        1,
        build={"structure": structure, "shows_meshes": shows_meshes},
        samples=32,
    )
    # The hybrid's shadow ray starts a voxel above its triangle, which is the top of the fog.
    assert image[..., :3].mean() == pytest.approx(
        math.exp(-0.4 if shows_meshes else -0.8), rel=0.01
    )


@pytest.mark.parametrize("anisotropy", [-0.5, 0, 0.7])
@pytest.mark.parametrize("options", [{"ambient": True}, {"max_bounces": 0}], ids=str)
def test_single_scattering_is_exact(device, anisotropy, options):
    scene = Scene((), (NOON,), volumes=(slab(medium(0.3, 0.2, anisotropy=anisotropy)),))
    backward = (1 - anisotropy**2) / (4 * math.pi * (1 + anisotropy) ** 3)
    exact = math.pi * 0.3 * backward * (1 - math.exp(-2)) / (2 * 0.5)
    assert render(device, scene, ABOVE, samples=32, **options)[..., :3].mean() == pytest.approx(
        exact, rel=0.01
    )


@pytest.mark.parametrize("scatter", [1, (0.5, 1, 1.5)])
def test_white_smoke_vanishes_in_a_white_furnace_only_with_all_its_bounces(device, scatter):
    lumps = np.random.default_rng(0).random((6, 6, 6))
    scene = Scene(
        sky=ONE, volumes=(volume(lumps, [(-2,) * 3, (2,) * 3], medium(scatter, anisotropy=0.4)),)
    )
    assert render(device, scene, ABOVE, samples=64, max_bounces=200)[..., :3].mean(
        axis=(0, 1)
    ) == pytest.approx([1] * 3, rel=0.03)
    assert render(device, scene, ABOVE, ambient=True)[..., 1].mean() < 0.7


def test_a_surface_casts_a_shaft_through_fog(device):
    blind = body("blind", box((0, -60, 40), (60, 60, 41)))
    image = render(
        device, Scene((blind,), (NOON,), volumes=(slab(medium(0.3)),)), ABOVE, ambient=True
    )
    assert image[:, :8, 0].min() > 0 == image[:, 8:, 0].max()


@pytest.mark.parametrize("absorb", [0, 0.5, (0.1, 0.5, 2)])
def test_a_glowing_slab_is_exact_and_lights_a_floor(device, absorb):
    fire = slab(medium(absorb=absorb, emission=constant(1, 2, 3)))
    sigma = np.maximum(absorb, 1e-6)
    exact = np.array([1, 2, 3]) * -np.expm1(-2 * sigma) / sigma
    image = render(device, Scene(volumes=(fire,)), ABOVE, samples=64)
    assert image[..., :3].mean(axis=(0, 1)) == pytest.approx(exact, rel=0.015)
    assert (
        render(device, Scene((FLOOR,), volumes=(fire,)), camera_above(-0.5, 1))[..., 0].mean() > 1
    )


@pytest.mark.parametrize("height", [5, -5, 0])
def test_an_absorber_dims_the_glow_behind_it_alone_and_without_noise_if_they_are_apart(
    device, height
):
    fire = slab(replace(medium(emission=ONE), density=ZERO), name="fire")
    soot = slab(medium(absorb=0.5), moved(z=height))
    image = render(device, Scene(volumes=(fire, soot)), ABOVE, samples=1 if height else 64)[..., 0]
    exact = {5: 2 * math.exp(-1), -5: 2, 0: 2 * -math.expm1(-1)}[height]
    assert (image if height else image.mean()) == pytest.approx(exact, rel=0.015)


def test_a_colour_grid_gives_the_albedo(device):
    colors = np.zeros((2, 1, 1, 3))
    colors[0, ..., 0], colors[1, ..., 2] = 0.8, 0.4
    color = channels(attribute("named:color", (0, 0, 0, 0)), 0, 3)
    rest = channels(attribute("named:rest", (0, 0, 0, 0)), 0, 3)
    field = DenseField(
        {"density": np.full((2, 1, 1), 9), "color": colors, "rest": 1 - colors}, SLAB
    )
    fog = Volume("fog", field, Medium(DENSITY, color, rest), moved()[None], is_smooth=False)
    image = render(device, Scene(volumes=(fog,)), ABOVE, unlit=True)
    assert np.allclose(image[8, [0, 15], :3], [(0.8, 0, 0), (0, 0, 0.4)], atol=0.01)


@needs_compiler
def test_a_mesh_is_filled():
    ball = Volume(
        "ball", MeshField(Mesh("ball", *sphere(2)), 64), Medium(ONE, ZERO, ONE), moved()[None]
    )
    depths = march_sparse(
        built(CPU, ball), [(0, 0, 9), (1.2, 0, 9), (1.9, 1.9, 9)], [(0, 0, -1)] * 3
    )
    assert depths == pytest.approx([4, 3.2, 0], abs=0.1)


@needs_compiler
def test_smoke_keeps_its_shape_at_any_resolution():
    def depths(**options):
        field = SmokeField(Smoke(**options), np.array([(-1.0,) * 3, (1,) * 3]), np.ones(3))
        origins = np.mgrid[-1:1:20j, -1:1:20j, 5:6].reshape(3, -1).T
        smoke = Volume("smoke", field, medium(absorb=1), moved()[None])
        return march_sparse(built(CPU, smoke), origins, [(0, 0, -1)] * len(origins))

    usual = depths()
    assert 0.2 < (usual > 0.05).mean() < 0.7
    assert not usual.reshape(20, 20)[[0, -1], [0, -1]].any()
    assert np.abs(depths(resolution=61) - usual).mean() < 0.05 * usual.mean()
    assert np.abs(depths(seed=1) - usual).mean() > 0.2 * usual.mean()
    assert depths(threshold=0.3).sum() < 0.7 * usual.sum()


@pytest.mark.parametrize(
    ("values", "look", "message"),
    [
        (np.nan, medium(absorb=1), 'grid "density" has values that are not finite'),
        (np.inf, medium(absorb=1), "not finite"),
        (1, Medium(grid("soot", 1), ONE), 'needs a grid "soot", and it has "density"'),
    ],
)
def test_a_bad_volume_is_named_and_the_rest_renders(device, values, look, message):
    scene = Scene((FLOOR,), (NOON,), volumes=(volume([[[1, values]]], SLAB, look, name="bad"),))
    with pytest.warns(VoxlumeWarning, match=f'"bad": .*{message}'):
        assert np.allclose(render(device, scene, ABOVE), 1)


def test_a_shader_that_reads_the_matrix_follows_it(device):
    look, voxels = Medium(channels(TO_WORLD, 0), absorb=spread(ONE)), SceneBuilder(device)
    for scale in (0.25, 0.5):
        fog = slab(look, moved(scale=(scale, 1, 1)))
        voxels.update(Scene(sky=ONE, volumes=(fog,)), VoxelSettings(1.0))
        image = film_of(voxels, ABOVE)
        assert image[..., :3].mean() == pytest.approx(math.exp(-2 * scale), rel=0.01)


def test_a_moving_volume_is_built_once_and_a_changing_one_does_not_grow(device):
    voxels, used = SceneBuilder(device), set()
    for frame in range(6):
        fog = slab(Medium(multiply(DENSITY, 1 + frame // 2), spread(ONE)), moved(frame))
        known = list(voxels._volumes._built.values())
        voxels.update(Scene(volumes=(fog,)), VoxelSettings(1.0))
        assert (list(voxels._volumes._built.values()) == known) == frame % 2
        used.add(voxels.pool.used_bytes)
    assert len(used) == 1
    voxels.update(Scene(volumes=(replace(fog, matrices=0 * tilted(0)[None]),)), VoxelSettings(1.0))
    assert voxels.pool.used_bytes == 0


@pytest.mark.parametrize("is_fog", [False, True])
def test_the_emission_pass_has_all_light_of_a_glowing_medium(device, is_fog):
    glow = Medium(ONE, ZERO, constant(0.1, 0.2, 0.4), emission=constant(0.3, 0.2, 0.1))
    scene = (
        Scene(fog=glow)
        if is_fog
        else Scene(volumes=(slab(glow),), fog=medium(absorb=(0, 0.02, 0.05)))
    )
    emission = render(device, scene, ABOVE, name="emission", samples=16)
    assert emission.mean() > 0.05
    assert np.allclose(emission, render(device, scene, ABOVE, samples=16)[..., :3], rtol=1e-4)
