from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import vox_backend as vb
from tests.support.brute_force import cells_crossed, leaks
from tests.support.shapes import box, cell_set, sphere, triangulate
from vox_backend.devices.cpu import CpuDevice, supported_variants

COVERAGES = ["conservative", "thin"]
# Coarse steps put corners and edges exactly on the grid's planes, where voxelizers go wrong.
triangles = st.sampled_from([1, 2, 256]).flatmap(
    lambda steps: arrays(
        int, (3, 3), elements=st.integers(-4 * steps, 4 * steps), fill=st.nothing()
    ).map(lambda corners: corners / steps)
)


@given(corners=triangles)
def test_conservative_coverage_is_exact(device, corners):
    assume(np.cross(corners[1] - corners[0], corners[2] - corners[0]).any())
    assume(not ((np.ptp(corners, axis=0) == 0) & (corners[0] % 1 == 0)).any())
    cells = cell_set(vb.voxelize(corners, [[0, 1, 2]], 1, device=device).coords())
    assert cells == cells_crossed(corners)
    assert (
        cell_set(vb.voxelize(corners, [[0, 1, 2]], 1, coverage="thin", device=device).coords())
        <= cells
    )


@pytest.mark.parametrize("coverage", COVERAGES)
@given(
    radius=st.integers(8, 24),
    centre=arrays(int, 3, elements=st.integers(-3, 3)),
    rings=st.integers(2, 9),
)
def test_a_closed_mesh_gives_a_closed_shell(device, coverage, radius, centre, rings):
    cells = vb.voxelize(
        *sphere(radius / 2, centre / 2, rings), 1, coverage=coverage, device=device
    ).coords()
    assert not leaks(cells, centre // 2)


def test_triangles_are_exact_on_both_sides_of_the_limit_for_narrow_integers():
    widest = (
        np.array([(0, 0, 1), (1, 0, 0), (0, 1, 0)]),
        np.array([(0, 0, 0), (1, 1, 0), (1, 0, 1)]),
    )
    for shape, excess in product(widest, (0, 1)):
        corners = shape * (32 + excess / 256) - (0.25, 1.75, 3.875)
        cells = vb.voxelize(corners, [[0, 1, 2]], 1, device="cpu").coords()
        assert cell_set(cells) == cells_crossed(corners)


def test_a_thin_slope_is_one_voxel_deep(device):
    corners = np.array([(0, 0, 0.3), (20, 0, 9.3), (20, 20, 16.3), (0, 20, 7.3)])
    cells = vb.voxelize(
        corners, triangulate([range(4)]), 1, coverage="thin", device=device
    ).coords()
    assert sorted(cells[:, :2].tolist()) == [
        list(column) for column in product(range(20), repeat=2)
    ]


@pytest.mark.parametrize("coverage", COVERAGES)
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("flipped", [False, True])
def test_a_quad_on_a_grid_plane_fills_the_layer_behind_it(device, coverage, axis, flipped):
    corners = np.roll([(0, 0, 0), (0, 4, 0), (0, 4, 4), (0, 0, 4)], axis, axis=1)
    quad = triangulate([[3, 2, 1, 0] if flipped else [0, 1, 2, 3]])
    cells = vb.voxelize(corners, quad, 1, coverage=coverage, device=device).coords()
    layer = [(0 if flipped else -1, u, v) for u, v in product(range(4), repeat=2)]
    assert cell_set(cells) == cell_set(np.roll(layer, axis, axis=1))


@pytest.mark.parametrize("coverage", COVERAGES)
@pytest.mark.parametrize("corner", [(0, 0, 0), (-6.7, 0, 1.2)])
def test_a_unit_cube_keeps_its_size(device, coverage, corner):
    vertices, faces = box(corner, np.add(corner, 1))
    cells = vb.voxelize(
        vertices.astype(np.float32), faces, 0.1, coverage=coverage, device=device
    ).coords()
    shell = {cell for cell in product(range(10), repeat=3) if {0, 9} & set(cell)}
    assert cell_set(cells - np.rint(np.multiply(corner, 10))) == shell


def test_a_large_cube_has_no_gap_along_its_diagonals(device):
    corner = np.array([150.1, 400.1, 150.1])
    assert len(vb.voxelize(*box(corner, corner + 400), 1, device=device)) == 401**3 - 399**3


def test_far_apart_triangles_cost_a_few_kilobytes(device):
    tiny = np.array([(0.2, 0.2, 0.2), (0.7, 0.2, 0.3), (0.2, 0.7, 0.4)])
    voxels = vb.voxelize(np.vstack([tiny, tiny + 65535]), [[0, 1, 2], [3, 4, 5]], 1, device=device)
    assert voxels.coords().tolist() == [[0, 0, 0], [65535] * 3]
    assert vb.build(voxels).geometry_bytes < 1024
    assert vb.build(voxels).attribute_bytes == 0


def test_triangles_far_smaller_than_a_voxel_still_fill_it(device):
    assert vb.voxelize(*sphere(1e-5, (2.5, 3.5, -0.5)), 1, device=device).coords().tolist() == [
        [2, 3, -1]
    ]


def test_a_long_needle_costs_its_length_and_not_its_bounds(device):
    corners = np.array([(0.5, 0.3, 0.2), (50000.5, 50000.3, 50000.2), (0.5, 0.3, 0.2001)])
    assert len(vb.voxelize(corners, [[0, 1, 2]], 1, device=device, memory_limit_mb=16)) == 150001


@pytest.mark.parametrize("coverage", COVERAGES)
def test_a_wide_triangle_has_the_cells_of_its_narrow_parts(device, coverage):
    def strip(cuts):
        x, y = np.repeat(np.linspace(0, 4096, cuts + 1), 2), np.tile([0, 72], cuts + 1)
        quads = 2 * np.arange(cuts)[:, None] + (0, 2, 3, 1)
        mesh = np.stack([x, y, x / 4 + y / 2], axis=1) + 0.25, triangulate(quads)
        return vb.voxelize(*mesh, 1, coverage=coverage, device=device).coords()

    assert np.array_equal(strip(1), strip(64))


@given(seed=st.integers(0, 99), count=st.integers(200, 3000))
@settings(max_examples=8)
def test_in_a_crowded_leaf_each_voxel_has_the_colour_of_the_nearest_speck(device, seed, count):
    random = np.random.default_rng(seed)
    cells = random.integers(-1, 3, (count, 3))
    cells[0] = 3  # Only one of the many has this cell.
    cells, offsets = random.permutation(cells), random.integers(-100, 101, (count, 3))
    specks = ((cells + 0.5) + offsets / 256)[:, None] + np.eye(3) * 1e-4
    colors = np.repeat(np.abs(offsets).astype(np.uint8), 3, axis=0)
    triangles = np.arange(3 * count).reshape(-1, 3)
    voxels = vb.voxelize(specks.reshape(-1, 3), triangles, 1, colors=colors, device=device)
    assert cell_set(voxels.coords()) == cell_set(cells)
    for cell, color in zip(voxels.coords(), voxels.colors().astype(np.int64), strict=True):
        assert (color**2).sum() == (offsets[(cells == cell).all(axis=1)] ** 2).sum(axis=1).min()


def test_a_crowded_cell_keeps_the_same_colour_in_any_order(device):
    random = np.random.default_rng(0)
    cells, colors = random.integers(0, 3, (5000, 3)), random.integers(0, 256, (5000, 3))
    cells[-1] = 3
    voxels = vb.Voxels.from_coords(cells, colors, device=device)
    assert cell_set(voxels.coords()) == cell_set(cells)
    for cell, color in zip(voxels.coords(), voxels.colors(), strict=True):
        rivals = colors[(cells == cell).all(axis=1), ::-1].tolist()
        assert color[::-1].tolist() == max(rivals)


def test_the_origin_moves_the_grid(device):
    voxels = vb.voxelize(*box(1e6, 1e6 + 1), 0.5, origin=(1e6, 1e6, 1e6 + 1), device=device)
    assert cell_set(voxels.coords()) == set(product((0, 1), (0, 1), (-2, -1)))


@pytest.mark.parametrize("coverage", COVERAGES)
def test_a_solid_cube(device, coverage):
    assert len(vb.voxelize(*box(0, 8), 1, coverage=coverage, solid=True, device=device)) == 512


@pytest.mark.parametrize("across", [32, 50, 64])
@pytest.mark.parametrize("damage", ["none", "holes", "flipped faces"])
def test_a_solid_sphere_has_no_streaks(device, across, damage):
    vertices, faces = sphere(across / 2, (0.5, 0.5, 0.5), rings=40)
    chosen = np.random.default_rng(1).choice(len(faces), 6)
    faces[chosen] = faces[chosen, ::-1] if damage == "flipped faces" else faces[chosen]
    faces = np.delete(faces, chosen if damage == "holes" else [], axis=0)
    radii = np.linalg.norm(
        vb.voxelize(vertices, faces, 1, solid=True, device=device).coords(), axis=1
    )
    lattice = np.linalg.norm(np.mgrid[-33:34, -33:34, -33:34], axis=0)
    assert (radii < across / 2 - 1).sum() == (lattice < across / 2 - 1).sum()
    assert radii.max() < across / 2 + 0.87


def test_solid_fill_keeps_overlaps_and_gaps(device):
    parts = [box(0, 12), box(6, 18), box((1000, 0, 0), (1012, 12, 12))]
    vertices = np.vstack([part[0] for part in parts])
    faces = np.vstack([part[1] + 8 * index for index, part in enumerate(parts)])
    voxels = vb.voxelize(vertices, faces, 1, solid=True, colors=(9, 8, 7), device=device)
    assert len(voxels) == 3 * 12**3 - 6**3
    assert cell_set(voxels.colors()) == {(9, 8, 7)}


def test_colours_and_normals_follow_the_surface(device):
    vertices, faces = sphere(20, rings=48)
    linear = (vertices + 20) / 40
    colors = np.rint(
        255 * np.where(linear < 0.0031, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    )
    voxels = vb.voxelize(vertices, faces, 1, colors=colors, device=device)
    outward = (voxels.coords() + 0.5) / np.linalg.norm(voxels.coords() + 0.5, axis=1, keepdims=True)
    assert (voxels.normals() * outward).sum(axis=1).min() > 0.995
    assert np.abs(((voxels.colors() / 255 + 0.055) / 1.055) ** 2.4 - (outward + 1) / 2).max() < 0.01


def test_every_device_and_thread_count_gives_the_same_bytes(cuda_device):
    random = np.random.default_rng(2)
    vertices = np.repeat(random.uniform(-30, 30, (900, 3)), 3, axis=0) + random.normal(
        0, 4, (2700, 3)
    )
    mesh = vertices, np.arange(2700).reshape(-1, 3), 0.7
    colors = random.integers(0, 256, vertices.shape)
    devices = [cuda_device, CpuDevice(1), *(CpuDevice(5, name) for name in supported_variants())]
    results = [vb.voxelize(*mesh, colors=colors, device=device) for device in devices]
    assert (
        len({b"".join(a.tobytes() for a in (v.coords(), v.colors(), v.normals())) for v in results})
        == 1
    )


@given(cells=arrays(int, (30, 3), elements=st.integers(-3, 3) | st.integers(-(2**20), 2**20)))
def test_from_coords_keeps_cells_and_colours(device, cells):
    voxels = vb.Voxels.from_coords(cells, cells % 251, device=device)
    assert sorted(map(tuple, voxels.coords().tolist())) == sorted(cell_set(cells))
    assert (voxels.colors() == voxels.coords() % 251).all()


def test_nothing_in_gives_nothing_out(device):
    for voxels in (
        vb.voxelize([], [], 1, solid=True, normals=True, device=device),
        vb.Voxels.from_coords([], device=device),
    ):
        assert voxels.coords().shape == voxels.colors().shape == (0, 3)
        assert vb.build(voxels).trace([[0, 0, 0]], [[1, 0, 0]]).distance[0] == np.inf


def test_unusable_triangles_are_skipped_with_a_warning(device):
    vertices, faces = box(0, 4)
    vertices = np.vstack([vertices, [(np.nan, 0, 0), (np.inf, 0, 0), (1e9, 0, 0)]])
    with pytest.warns(vb.VoxlumeWarning, match="skipped 2 non-finite"):
        voxels = vb.voxelize(
            vertices, [*faces, (0, 1, 8), (0, 9, 2), (10, 10, 1)], 1, device=device
        )
    assert len(voxels) == 4**3 - 2**3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"triangles": [[0, 1, 8]]}, "Triangle 0 .* index 8, but there are only 8"),
        ({"triangles": [[0, 1, 2], [0, -1, 2]]}, "Triangle 1 .* index -1"),
        ({"triangles": [[0, 1, 2**32]]}, "whole numbers"),
        ({"triangles": [[0, 1, 1.5]]}, "whole numbers"),
        ({"triangles": [[0, 1, 2, 3]]}, r"shape \(n, 3\)"),
        ({"vertices": "cube"}, "vertices must be numbers"),
        *[
            ({"voxel_size": size}, "voxel size must be")
            for size in (0, -1, np.nan, np.inf, None, "a")
        ],
        ({"origin": (0, np.nan, 0)}, "origin must be finite"),
        ({"origin": (5e6, 0, 0)}, "5,000,000 voxels from the origin"),
        ({"coverage": "thick"}, "'conservative' or 'thin'"),
        ({"colors": (0, 0, 256)}, "from 0 to 255"),
        ({"device": "metal"}, "device must be"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    vertices, faces = box(0, 4)
    with pytest.raises(vb.VoxlumeError, match=message):
        vb.voxelize(**{"vertices": vertices, "triangles": faces, "voxel_size": 1} | change)


@pytest.mark.parametrize(
    ("shape", "solid"), [(box(0, (1000, 1000, 0.001)), False), (box(0, 20), True)]
)
def test_too_large_a_build_is_refused_with_a_size_that_fits(shape, solid):
    with pytest.raises(vb.MemoryLimitError, match=r"need about [\d.]+ [GT]B") as refusal:
        vb.voxelize(*shape, 0.01, solid=solid, memory_limit_mb=20)
    size = float(str(refusal.value).split()[-2])
    assert len(vb.voxelize(*shape, size, solid=solid, memory_limit_mb=20)) > 100_000
