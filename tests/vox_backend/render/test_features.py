"""The features that the plain integrator lacks, against exact answers and on every device."""

from collections import deque
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.every_feature import render_with_every_feature
from tests.support.shapes import body, box, camera_above, material, moved, render, sphere, tilted
from vox_backend.description import rays
from vox_backend.description.expression import ONE, constant
from vox_backend.description.material import Lobe, Medium
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import cpu_device
from vox_backend.devices.cuda import CudaDevice
from vox_backend.kernels.source import constant as kernel_constant
from vox_backend.render.cached_tracer import tracer_for
from vox_backend.render.film import PASSES
from vox_backend.render.mattes import ranked_mattes
from vox_backend.render.settings import RenderSettings
from vox_backend.scene.builder import SceneBuilder
from vox_backend.shot.shutter import Moment, Shutter
from vox_backend.voxelizer.primitives import ball_mesh, strand_mesh

FLOOR = box((-40, -40, -1), (40, 40, 0))
ABOVE = camera_above(10, 1)


def test_every_device_gives_the_same_passes(cuda_device, structure):
    ours, theirs = (
        render_with_every_feature(d, structure) for d in (cuda_device, cpu_device(None))
    )
    for name in PASSES.keys() - {"mattes"}:
        assert np.isclose(ours.read(name), theirs.read(name), 1e-2, 1e-3).mean() > 0.97, name
    assert ours.read("glossy_indirect").any()
    names = [item.name for item in ours.labels.renderables]
    assert (ranked_mattes(ours, names, 2) == ranked_mattes(theirs, names, 2)).mean() > 0.99


@pytest.mark.parametrize(
    ("look", "changes", "options", "kernel"),
    [
        ({}, {}, {}, "shade_paths"),
        ({}, {}, {"is_cached": True}, "shade_paths_cached"),
        ({}, {}, {"passes": frozenset({"mist"})}, "shade_paths_styled"),
        ({}, {"fog": Medium(ONE, absorb=constant(0.01))}, {}, "shade_paths_styled"),
        ({"coat": 1}, {}, {}, "shade_paths_with_programs"),
        ({"subsurface": 1, "subsurface_radius": 1}, {}, {}, "shade_paths_full"),
    ],
)
def test_a_scene_takes_the_smallest_kernel_and_gets_the_picture_of_the_largest(
    cuda_double, look, changes, options, kernel
):
    ball = body("ball", sphere(3), material(color=0.6, metallic=0.5, **look))
    builder = SceneBuilder(CudaDevice(cuda_double))
    builder.update(Scene((body("floor", FLOOR), ball), sky=ONE, **changes), VoxelSettings(1))
    pictures = []
    for scene in (replace(builder.scene, features=kernel_constant("WITH_ALL")), builder.scene):
        tracer = tracer_for(scene, camera_above(10, 5), RenderSettings(samples=2, **options))
        deque(tracer.refine(1))
        pictures.append(tracer.film.read())
    assert [run.kernel for run in cuda_double.launches if "shade" in run.kernel][-1] == kernel
    assert np.allclose(*pictures, atol=1e-5)


def test_fog_dims_by_beers_law(device):
    depths = np.array([0.02, 0.05, 0.1])
    fog = Medium(ONE, absorb=constant(*depths))
    scene = Scene((body("floor", FLOOR, material(color=0, emission=1)),), fog=fog)
    seen = render(device, scene, ABOVE, samples=16)[..., :3].mean(axis=(0, 1))
    assert seen == pytest.approx(np.exp(-10 * depths), rel=0.02)


@pytest.mark.parametrize(
    "look",
    [
        {"subsurface": 1, "subsurface_radius": 2},
        {"lobe": Lobe.DIFFUSE_TOON},
        {"coat": 1, "coat_roughness": 0.1},
        {"sheen": 1},
        {"transmission": 1, "roughness": 0.7},
    ],
    ids=str,
)
def test_a_white_surface_under_a_white_sky_loses_and_gains_no_light(device, look):
    scene = Scene((body("floor", FLOOR, material(color=1, **look)),), sky=ONE)
    seen = render(device, scene, ABOVE, samples=16, max_bounces=64)
    assert seen[..., :3].mean() == pytest.approx(1, abs=0.04)


def test_a_catcher_under_a_roof_that_the_camera_does_not_see_is_all_shadow(device):
    floor = body("floor", FLOOR, visibility=rays.ALL_RAYS | rays.CATCHER)
    roof = body("roof", box((0, -9, 4), (9, 9, 5)), material(color=0), visibility=rays.SHADOW)
    scene = Scene((floor, roof), (Lamp("sun", moved(), (3, 3, 3)),))
    seen = render(device, scene, ABOVE, samples=2, transparent=True)
    assert np.allclose(seen[:, :8], 0, atol=1e-4)
    assert np.allclose(seen[:, 8:], (0, 0, 0, 1), atol=1e-4)


@given(first=st.floats(-180, 180), turn=st.floats(-170, 170), time=st.floats(-1, 1))
def test_a_turn_is_followed_along_its_arc(first, turn, time):
    def moment(share):
        matrix = tilted(first + turn * share, z=3 * share) @ np.diag([1, 2, -0.5, 1])
        return Moment(Scene((body("box", box(0, 1), matrices=matrix),)), [ABOVE])

    (found,) = (
        Shutter([moment(share) for share in (-1, 0, 1)]).scene(time - 1e-9, time + 1e-9).bodies
    )
    assert np.allclose(found.matrices, moment(time).scene.bodies[0].matrices, atol=1e-6)


@given(counts=st.lists(st.integers(1, 6), min_size=1, max_size=5), seed=st.integers(0, 99))
def test_straight_strands_and_balls_have_the_area_that_they_should(counts, seed):
    random, counts = np.random.default_rng(seed), np.array(counts, np.int64)
    ways = random.normal(size=(len(counts), 3))
    points = np.concatenate([np.outer(range(n), way) for n, way in zip(counts, ways, strict=True)])
    radii = np.full(len(points), 0.01)
    lengths = (counts - 1) @ np.linalg.norm(ways, axis=1)
    for mesh, area in (
        (strand_mesh("hair", points, radii, counts, {}), 2 * np.pi * 0.01 * lengths),
        (ball_mesh("points", points, radii, {}), 4 * np.pi * 0.01**2 * len(points)),
    ):
        assert np.linalg.norm(mesh.face_normals, axis=1).sum() / 2 == pytest.approx(
            area, 0.01, 1e-9
        )
        assert ((mesh.face_normals[:, None] * mesh.corner_normals).sum(axis=2) > 0).all()
