"""Shapes, real meshes and reveals, against marching through their own distance fields."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vox_backend as vb
from tests.support.shapes import (
    body,
    box,
    camera_above,
    cell_set,
    film_of,
    material,
    moved,
    render,
    sphere,
    tilted,
)
from vox_backend.bodies.flatten import flatten
from vox_backend.description.expression import ONE
from vox_backend.description.scene import Scene, VoxelObject
from vox_backend.description.settings import VoxelSettings
from vox_backend.description.style import SHAPES, VoxelStyle
from vox_backend.devices.cpu import host
from vox_backend.formats.asset import VoxelAsset, attributes_of
from vox_backend.scene.builder import SceneBuilder
from vox_backend.voxels.grid import Grid
from vox_backend.voxels.reveal import Reveal
from vox_backend.worlds.materials import plain_materials
from vox_backend.worlds.revealed import Revealed
from vox_backend.worlds.terrain import Landscape, Terrain

MESH = VoxelStyle(stays_mesh=True)
HEAP = np.argwhere(np.random.default_rng(1).random((6, 6, 6)) < 0.6) - 3


def world_of(cells):
    looks = attributes_of(
        np.full((len(cells), 3), 200, np.uint8), np.zeros(len(cells), np.int64), plain_materials()
    )
    return VoxelAsset.of_cells(Grid(1), cells, looks, plain_materials()).source()


def rounded_box(points, sides, radius):
    return np.linalg.norm(np.maximum(np.abs(points) - sides + radius, 0), axis=-1) - radius


def peg(points, width, height, radius):
    flat = np.stack([np.hypot(points[..., 0], points[..., 1]), points[..., 2]], axis=-1)
    return rounded_box(flat, np.array([width, height]), radius)


def distances(points, shape, half):
    """To the nearest solid of the heap, with the proportions that the manual gives."""
    own = points[:, None] - HEAP - 0.5
    if shape == "cylinder":
        return peg(own, half, half, 0.015 * half).min(axis=1)
    if shape != "brick":
        return rounded_box(
            own, half, half * {"cube": 0.015, "rounded": 0.36, "sphere": 1}[shape]
        ).min(axis=1)
    filled = cell_set(HEAP)
    drops = np.outer([(x, y, z + 1) not in filled for x, y, z in HEAP.tolist()], (0, 0, 0.2 * half))
    studs = peg(own - (0, 0, 0.6 * half), 0.6 * half, 0.4 * half, 0.06 * half)
    return np.minimum(rounded_box(own + drops, half - drops, 0.09 * half), studs).min(axis=1)


@pytest.mark.parametrize(
    ("shape", "gap"), [*((s, 0.3) for s in SHAPES), ("brick", 0), ("sphere", 0)]
)
def test_rays_end_where_marching_ends(device, shape, gap):
    camera = replace(
        camera_above(0, 5, size=20), to_world=moved(turn=0.5) @ tilted(63, z=0) @ moved(z=9)
    )
    places = (np.indices((20, 20))[::-1].reshape(2, -1).T - 9.5) / 2
    origins = places @ camera.to_world[:3, :2].T + camera.to_world[:3, 3]
    depths, is_open = np.zeros(len(origins)), np.ones(len(origins), bool)
    for _ in range(300):
        steps = distances(
            origins[is_open] - np.outer(depths[is_open], camera.to_world[:3, 2]),
            shape,
            (1 - gap) / 2,
        )
        depths[is_open] += steps
        is_open[is_open] = (steps > 1e-4) & (depths[is_open] < 20)
    assert 100 < (depths < 20).sum() < 350
    cubes = Scene((body("heap", box(0, 1), matrices=[moved(*cell) for cell in HEAP]),))
    stored = Scene(voxel_objects=(VoxelObject(0, "heap", world_of(HEAP), np.eye(4)[None]),))
    for scene, structure in (
        (cubes, "octree"),
        (cubes, "dag"),
        (cubes, "brickmap"),
        (stored, "octree"),
    ):
        build = {"structure": structure, "shape": shape, "gap": gap}
        seen = render(device, scene, camera, name="depth", build=build, samples=1, max_bounces=0)
        assert np.isclose(seen.ravel().clip(0, 20), depths.clip(0, 20), atol=0.01).mean() > 0.99


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("look", [{}, {"transmission": 1, "roughness": 0}], ids=["matte", "glass"])
def test_white_shapes_under_a_white_sky_lose_and_gain_no_light(shape, look):
    scene = Scene((body("block", box(-2, 2), material(color=1, **look)),), sky=ONE)
    camera = replace(camera_above(0, 2), to_world=moved(turn=0.4) @ tilted(40, z=0) @ moved(z=9))
    seen = render(host(), scene, camera, build={"shape": shape, "gap": 0.1}, max_bounces=400)
    assert seen[..., :3].mean() == pytest.approx(1, abs=0.03)


def test_shapes_take_no_memory_and_changing_them_voxelizes_nothing(device, structure):
    voxels, scene = SceneBuilder(device), Scene((body("ball", sphere(12)),))
    settings = VoxelSettings(1, structure=structure)
    plain = voxels.update(scene, settings).memory_bytes
    assert voxels.update(scene, replace(settings, shape="brick")).memory_bytes < 1.1 * plain
    assert not voxels.update(scene, replace(settings, shape="sphere", gap=0.5)).voxelized


def test_a_real_mesh_is_met_at_its_triangles_and_has_no_voxels(device):
    ball = body("ball", sphere(1, rings=48), matrices=moved(0.1, 0, 1, 0.3, (3, 3, -2)), style=MESH)
    voxels = SceneBuilder(device)
    assert voxels.update(Scene((ball,)), VoxelSettings(1)).voxel_count == 0
    seen = film_of(voxels, camera_above(10, 2, x=0.1), "depth", samples=1)
    squares = (((np.indices((16, 16)) - 7.5) / 4) ** 2).sum(axis=0)
    assert np.allclose(seen.reshape(16, 16), 9 - 2 * np.sqrt(1 - squares / 9), atol=0.01)
    voxels.update(Scene(), VoxelSettings(1))
    assert voxels.pool.used_bytes == 0


@pytest.mark.parametrize(
    "style", [MESH, VoxelStyle(voxel_size=2, shape="sphere")], ids=["mesh", "shape"]
)
def test_a_glowing_ball_gives_the_light_of_its_size(device, style):
    form = sphere(1, (1, 1, 1)) if style is MESH else box(0, 2)
    ball = body("ball", form, material(color=0, emission=9), moved(z=2), style=style)
    floor = body("floor", box((-9, -9, -1), (9, 9, 0)), material(color=1), style=MESH)
    seen = render(
        device, Scene((ball, floor)), camera_above(1, 1e-3, x=1, y=1), max_bounces=0, samples=64
    )
    assert seen[..., :3].mean() == pytest.approx(9 / 3**2, rel=0.02)
    assert seen[..., :3].std() < 0.25


ORDERS = st.sampled_from(["x", "y", "z", "point", "random"])


def revealed_cells(reveal, matrix=None):
    ball = body("ball", sphere(7), matrices=matrix, style=VoxelStyle(reveal=reveal))
    return flatten(host(), Scene((ball,)), np.eye(4), Grid(1), VoxelSettings(1)).cells


@given(shares=st.lists(st.floats(0, 1), min_size=2, max_size=2), order=ORDERS, back=st.booleans())
def test_a_reveal_shows_its_share_and_takes_nothing_back(shares, order, back):
    everything = revealed_cells(None)
    reveals = [Reveal(share, order, back, (3, 0, 1)) for share in sorted(shares)]
    stored = [
        VoxelAsset.of_source(Revealed(world_of(everything), r), "", 100).cells for r in reveals
    ]
    for less, more in ([revealed_cells(r) for r in reveals], stored):
        assert cell_set(less) <= cell_set(more) <= cell_set(everything)
        assert [len(less), len(more)] == [round(r.share * len(everything)) for r in reveals]


def test_a_reveal_follows_its_order_and_its_object():
    low = revealed_cells(Reveal(0.5))
    assert low[:, 2].max() <= 1
    assert revealed_cells(Reveal(0.3, "x", is_reversed=True))[:, 0].min() > 0
    assert revealed_cells(Reveal(0.2, "point", point=(0, -7, 0)))[:, 1].max() < -1
    assert cell_set(revealed_cells(Reveal(0.5), moved(5, -3, 40))) == cell_set(
        low + np.array([5, -3, 40])
    )


def test_half_a_landscape_of_billions_is_shown_without_reading_it():
    world = Revealed(Terrain(Landscape(width=8192), 1), Reveal(0.5, "x"))
    scene = Scene(voxel_objects=(VoxelObject(0, "land", world, np.eye(4)[None]),))
    seen = render(host(), scene, camera_above(400, 4000), samples=1, unlit=True, transparent=True)
    assert seen[:, :6, 3].all()
    assert not seen[:, 10:, 3].any()


def test_a_size_that_is_too_fine_is_refused_with_one_that_fits():
    def scene(size):
        return Scene((body("floor", box(0, 9)), body("Fox", sphere(1), style=VoxelStyle(size))))

    voxels, settings = SceneBuilder(host()), VoxelSettings(1, memory_limit_mb=20)
    with pytest.raises(vb.VoxlumeError, match=r'size of (\S+) fits for "Fox"') as refusal:
        voxels.update(scene(1e-4), settings)
    size = float(str(refusal.value).split()[-4])
    assert 15 / size**2 < voxels.update(scene(size), settings).voxel_count < 22 / size**2
