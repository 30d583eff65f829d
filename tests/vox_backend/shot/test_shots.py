"""Cascades, thin parts and the search for a subject, against brute force and exact answers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.shapes import (
    body,
    box,
    camera_above,
    cell_set,
    material,
    moved,
    quad,
    render,
    sphere,
    tilted,
)
from vox_backend.base.geometry import transformed
from vox_backend.description.cascades import LEAST_SPREAD, Cascades
from vox_backend.description.expression import ONE
from vox_backend.description.mesh import Mesh, MeshAttribute
from vox_backend.description.scene import Lamp, Scene
from vox_backend.description.settings import VoxelSettings
from vox_backend.devices.cpu import host
from vox_backend.scene.builder import SceneBuilder
from vox_backend.scene.surroundings import Triangles
from vox_backend.shot.subject import find_subject
from vox_backend.structures.standalone import Tree
from vox_backend.voxelizer.subdivision import subdivided
from vox_backend.voxelizer.uploaded_mesh import upload_mesh

SEEDS = st.integers(0, 2**32 - 1)
BLACK = material(color=0, specular=0)


def cascades(spread, *centres, anchor=(0, 0, 0)):
    seeds = tuple((*centre, *centre, *[-spread] * 3, *[spread] * 3) for centre in centres)
    return Cascades(1.0, seeds, anchor)


@given(SEEDS)
def test_the_levels_of_a_box_hold_those_of_its_points(seed):
    random = np.random.default_rng(seed)
    own = cascades(LEAST_SPREAD, *random.normal(0, 300, (2, 3)), anchor=(0, 0, 3))
    boxes = np.sort(
        random.normal(0, 1, (50, 2, 3)) * 10 ** random.uniform(1, 4, (50, 1, 1)), axis=1
    )
    points = boxes[:, 0] + np.ptp(boxes, axis=1) * random.integers(0, 3, (50, 3)) / 2
    inside = [
        ((b[:, :1] <= points) & (points <= b[:, 1:])).all(axis=2).any(axis=0)
        for b in map(own.boxes, range(12))
    ]
    finest, coarsest = own.levels(boxes)
    assert ((finest <= np.argmax(inside, axis=0)) & (np.argmax(inside, axis=0) <= coarsest)).all()


def cells_by_level(device, bodies, **options):
    builder = SceneBuilder(device)
    builder.update(Scene(bodies), VoxelSettings(1.0, **options))
    voxels = ((task, builder._cache.voxels[key]) for key, task in builder.build.plan.tasks.items())
    return {t.level: v.packed.unpacked().painted(None) for t, v in voxels if v.packed}


@pytest.mark.slow_on_cuda
def test_each_level_has_the_cells_that_its_size_gives_in_its_own_zone(device):
    shell = (body("Shell", sphere(100, (70, 11, 5), rings=9)),)
    own = cascades(21, (-20, 0, 0), (30, 70, 40), anchor=(0, 0, 3))
    levels = cells_by_level(device, shell, cascades=own)
    assert len(levels) >= 4
    for level, leaves in levels.items():
        grid = own.grid(level)
        alone = replace(shell[0], matrices=np.linalg.inv(grid.to_world)[None])
        cells = cells_by_level(device, (alone,))[0].coords()
        centres = (cells + 0.5) * grid.voxel_size + grid.origin

        def within(boxes, centres=centres):
            return ((boxes[:, :1] < centres) & (centres < boxes[:, 1:])).all(axis=2).any(axis=0)

        is_kept = within(own.boxes(level)) & ~(within(own.boxes(level - 1)) & (level > 0))
        assert cell_set(leaves.coords()) == cell_set(cells[is_kept])


def is_sealed(bodies, eye, **build):
    """Whether no light from the sky or from lamps all round reaches a camera at `eye`."""
    camera = replace(camera_above(eye[2], 1e-3, 24, *eye[:2]), clip=(0, 1e6))
    lamps = tuple(Lamp("sun", tilted(degrees), (9, 9, 9)) for degrees in (10, 100, 200, 290))
    scene = Scene(tuple(bodies), lamps, ONE)
    return not render(host(), scene, camera, build=build, samples=24)[..., :3].any()


@pytest.mark.parametrize("thin", [False, True])
def test_no_light_leaks_between_levels(structure, thin):
    shell = body("Shell", sphere(60, (40, 9, 5), rings=7), material(color=1))
    build = {"cascades": cascades(13, (-15, 0, 0), anchor=(0, 0, 3)), "thin": thin}
    assert is_sealed([shell], (-8, 0, 0), structure=structure, **build)
    assert not is_sealed([shell], (-25, 0, 0), structure=structure, **build)


@settings(max_examples=12)
@given(SEEDS, st.floats(2.2, 12), st.integers(3, 30), st.floats(0, 0.25))
def test_a_closed_surface_stays_watertight(seed, radius, rings, roughness):
    random = np.random.default_rng(seed)
    vertices, faces = sphere(radius + 2.5, rings=rings)
    vertices *= 1 + random.uniform(0, roughness, (len(vertices), 1))
    if seed % 2:  # Each face has its own vertices.
        vertices, faces = vertices[faces.ravel()], np.arange(faces.size).reshape(-1, 3)
    shell = body("Shell", (vertices + random.random(3), faces), material(color=1))
    assert is_sealed([shell], (0.5, 0.5, 0.5), keeps_proportions=True)


def test_a_wall_of_slimmed_logs_stays_tight():
    logs = [
        body(f"Log {i}", box((1.3 * i, -9, 0.2), (1.3 * i + 1.3, 9, 1.5)), BLACK, moved(turn=0.3))
        for i in range(-6, 6)
    ]
    image = render(
        host(),
        Scene(tuple(logs), sky=ONE),
        camera_above(9, 4, 64),
        build={"keeps_proportions": True},
        samples=4,
    )
    assert not image[..., :3].any()


@pytest.mark.slow_on_cuda
def test_wires_hide_and_shade_as_much_as_they_are_wide(device, structure):
    wires = [
        body(f"Wire {i}", box((i + 0.3, -30, 3.4), (i + 0.4, 30, 3.5)), BLACK) for i in range(-9, 9)
    ]
    scene = Scene(
        (*wires, body("Floor", quad(30), material(color=1, specular=0))),
        (Lamp("sun", moved(), (np.pi,) * 3),),
    )
    build = {"keeps_proportions": True, "structure": structure}
    below, above = (
        render(device, scene, camera_above(height, 4, 131), build=build, samples=1, max_bounces=0)
        for height in (2, 9)
    )
    assert 1 - below[..., 0].mean() == pytest.approx(0.125, abs=0.03)
    assert above[..., 0].mean() == pytest.approx(below[..., 0].mean(), abs=0.01)


@given(SEEDS)
def test_rays_meet_the_triangles_that_brute_force_finds(seed):
    random = np.random.default_rng(seed)
    corners = random.normal(0, 2, (random.integers(1, 70), 1, 3)) + random.normal(0, 1, (1, 3, 3))
    origins, directions = random.normal(0, 2, (2, 60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    edges = np.broadcast_to((corners[:, 1:] - corners[:, :1]), (60, len(corners), 2, 3))
    systems = np.concatenate(
        [edges, np.broadcast_to(-directions[:, None, None], (*edges.shape[:2], 1, 3))], 2
    )
    solved = np.linalg.solve(systems.swapaxes(2, 3), (origins[:, None] - corners[:, 0])[..., None])
    u, v, t = np.moveaxis(solved[..., 0], -1, 0)
    wanted = np.where((u > 0) & (v > 0) & (u + v < 1) & (t > 0) & (t < 5), t, np.inf).min(axis=1)
    assert Triangles(corners).distances(origins, directions, 5) == pytest.approx(wanted, abs=1e-2)


def test_a_floor_that_passes_behind_the_camera_has_its_exact_depth():
    floor = body("Floor", quad(1000))
    projection = np.array([[4, 0, 0, 0], [0, 4, 0, 0], [0, 0, -1, -0.2], [0, 0, -1, 0.0]])
    camera = replace(
        camera_above(0, 1), to_world=tilted(45, z=3), projection=projection, clip=(0.1, 99)
    )
    subject = find_subject(camera, [floor], [upload_mesh(host(), floor.mesh)])
    assert subject.depth == pytest.approx(3 * 2**0.5, rel=0.02)
    assert subject.farthest == pytest.approx(3 * 2**0.5 / (1 - 63 / 64 / 4))


def test_subdividing_keeps_the_area_and_the_attributes():
    vertices, faces = box(0, 8)
    own = {"place": MeshAttribute(vertices.astype(np.float32), faces.astype(np.int32))}
    mesh = Mesh("Box", vertices, faces, slots=np.arange(12, dtype=np.int32), attributes=own)
    cut = subdivided(
        mesh, lambda c: (np.ptp(c, axis=1).max(axis=1) > 1) & ~c.any(axis=2).all(axis=1)
    )
    assert len(cut.triangles) > 30
    assert np.bincount(cut.slots, np.linalg.norm(cut.face_normals, axis=1)) == pytest.approx(64)
    assert (cut.attributes["place"].values == cut.vertices).all()


@pytest.mark.slow_on_cuda
def test_rays_find_the_nearest_voxel_of_all_levels(device, structure):
    """A tree of each level, traced alone, is the reference."""
    bowl = (body("Bowl", sphere(100, (70, 11, 5), rings=9), matrices=tilted(20, z=0)),)
    own = cascades(21, (-20, 0, 0), (30, 70, 40), anchor=(0, 0, 3))
    camera = replace(camera_above(0, 60, 96), to_world=tilted(80, x=30, z=2))
    image = render(
        device,
        Scene(bowl),
        camera,
        name="depth",
        build={"cascades": own, "structure": structure},
        samples=1,
    )
    places = np.mgrid[:96, :96][::-1].reshape(2, -1).T / 48 - 95 / 96
    origins = transformed(camera.to_world, camera.points_at(places, np.zeros(96**2)))
    directions = np.broadcast_to(-camera.to_world[:3, 2], origins.shape)
    trees = map(Tree, cells_by_level(host(), bowl, cascades=own).values())
    wanted = np.min([tree.trace(origins, directions).distance for tree in trees], axis=0)
    is_hit = np.isfinite(wanted)
    assert is_hit.mean() > 0.8
    assert np.isclose(image[..., 0].ravel()[is_hit], wanted[is_hit], atol=0.02).mean() > 0.999
