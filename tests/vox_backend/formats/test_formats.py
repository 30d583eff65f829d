import contextlib
import re
import struct

import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from pyvox.parser import VoxParser

import vox_backend as vb
from tests.support import vox_files as vox
from tests.support.needs import data_file
from tests.support.vox_files import contents
from vox_backend import VoxlumeError, VoxlumeWarning
from vox_backend.formats import by_suffix
from vox_backend.formats.asset import VoxelAsset, attributes_of
from vox_backend.formats.by_suffix import read_frames, write_frames
from vox_backend.formats.meshing import merged_faces
from vox_backend.formats.vox_reading import read_vox
from vox_backend.voxels.attributes import unpack_colors
from vox_backend.voxels.grid import Grid
from vox_backend.worlds.materials import plain_materials

SLAB = [(x, y, 0, 1 + x + 3 * y) for x in range(3) for y in range(2)]
REDS = vox.palette({index: (index, 0, 0) for index in range(1, 256)})
DOT = vox.model((1, 1, 1), [(0, 0, 0, 1)])
CELLS = st.sets(st.tuples(*[st.integers(-3, 3)] * 3), min_size=1, max_size=120).map(sorted)


def read(path):
    return read_frames(path, [0], 1000)[0]


def painted(cells, colors=((200, 100, 50),), grid=Grid(1.0)):  # noqa: B008
    colors, plain = np.resize(np.uint8(colors), (len(cells), 3)), plain_materials()
    attributes = attributes_of(colors, np.zeros(len(cells), int), plain)
    return VoxelAsset.of_cells(grid, np.array(cells), attributes, plain)


def test_all_rotations_alone_and_under_a_turned_parent(tmp_path):
    turns = list(vox.rotations())
    assert len(turns) == 48
    for (code, matrix), (parent_code, parent) in zip(
        turns * 2, [turns[1]] * 48 + turns[::-1], strict=True
    ):
        path = vox.save(
            tmp_path / "a.vox",
            vox.model((3, 2, 1), SLAB),
            REDS,
            vox.transform(0, 1, {"r": parent_code, "t": "-4 0 9"}),
            vox.group(1, 2),
            vox.transform(2, 3, {"r": code, "t": "10 20 30"}),
            vox.shape(3, 0),
        )
        placed = (np.array(SLAB)[:, :3] + 0.5 - (1, 1, 0)) @ matrix.T + (10, 20, 30)
        cells = np.floor(placed @ parent.T + (-4, 0, 9)).astype(int).tolist()
        expected = {tuple(cell): record[3] for cell, record in zip(cells, SLAB, strict=True)}
        assert {cell: look[0] for cell, look in contents(read(path)).items()} == expected


def test_colours_and_materials_stay_on_their_voxels(tmp_path):
    pair = vox.model((2, 1, 1), [(0, 0, 0, 1), (1, 0, 0, 255)])
    bare = contents(read(vox.save(tmp_path / "bare.vox", pair)))
    assert bare == {(0, 0, 0): (255, 255, 255, 0, 0, 0), (1, 0, 0): (17, 17, 17, 0, 0, 0)}
    path = vox.save(
        tmp_path / "Zoë 体素.VOX",
        pair,
        vox.chunk(b"WHAT", b"12345", vox.chunk(b"SIZE", b"")),
        vox.chunk(b"IMAP", bytes(range(255, -1, -1))),
        REDS,
        vox.finish(1, type="_metal", metal=0.5),
        vox.chunk(b"MATT", vox.ints(255, 2) + struct.pack("<fi", 0.25, 0)),
        version=200,
    )
    assert contents(read(path)) == {
        (0, 0, 0): (1, 0, 0, 0.5, 0, 0),
        (1, 0, 0): (255, 0, 0, 0, 0.25, 0),
    }


@pytest.mark.parametrize(("length", "models"), [(256, 1), (257, 2), (1500, 6), (2001, 8)])
def test_long_lines_are_split_without_a_gap_and_centred(tmp_path, length, models):
    line = painted([(x, 0, 0) for x in range(length)], [(x, 1, 2) for x in range(251)])
    with pytest.warns(VoxlumeWarning, match="2,000") if length > 2000 else contextlib.nullcontext():
        write_frames(tmp_path / "a.vox", [line])
    assert len(read_vox(tmp_path / "a.vox").models) == models
    shift = length // 2 * (length > 1000)
    back = contents(read(tmp_path / "a.vox"))
    assert {(x + shift, y, z): look for (x, y, z), look in back.items()} == contents(line)


@pytest.mark.parametrize("name", ["bevy_test", "deer", "godot_material_rod", "vengi_crabby"])
def test_every_frame_and_material_survives_being_written(tmp_path, name):
    frames = read_frames(data_file(f"vox/{name}.vox"), None, 1000)
    write_frames(tmp_path / "a.vox", frames)
    back = read_frames(tmp_path / "a.vox", None, 1000)
    assert list(map(contents, back)) == list(map(contents, frames))


def test_too_many_colours_become_a_close_palette(tmp_path):
    cells = np.indices((32, 32, 1)).reshape(3, -1).T
    write_frames(tmp_path / "a.vox", [ramp := painted(cells, cells * 8)])
    back = unpack_colors(read(tmp_path / "a.vox").attributes)
    assert 240 < len(np.unique(back, axis=0)) <= 255
    assert np.abs(back.astype(int) - unpack_colors(ramp.attributes)).mean() < 5


@given(CELLS)
def test_independent_readers_open_what_we_write(tmp_path_factory, cells):
    folder = tmp_path_factory.mktemp("files")
    voxels = painted(cells, [(x + 3, y + 3, z + 3) for x, y, z in cells], Grid(0.5))
    for name in ("a.vox", "a.binvox", "a.vxlm"):
        write_frames(folder / name, [voxels])
    theirs, low = VoxParser(folder / "a.vox").parse(), np.min(cells, axis=0)
    found = {(v.x, v.y, v.z): theirs.palette[v.c - 1][:3] for v in theirs.models[0].voxels}
    assert found == {tuple(cell - low): tuple(np.add(cell, 3)) for cell in cells}
    if np.ptp(cells, axis=0).any():  # trimesh divides by the side less one.
        filled = trimesh.load(folder / "a.binvox").sparse_indices
        assert sorted(map(tuple, filled + low)) == cells
    back = read(folder / "a.binvox")
    assert sorted(map(tuple, back.cells + np.array(back.leaves.grid.origin) * 2)) == cells
    assert contents(read(folder / "a.vox")) == contents(read(folder / "a.vxlm")) == contents(voxels)


@given(CELLS)
def test_merged_faces_cover_what_is_exposed_and_enclose_the_voxels(cells):
    quads = merged_faces(painted(cells, [(255 * (z > 0), 0, 0) for _, _, z in cells]))
    a, b, _, d = quads.vertices[quads.corners].transpose(1, 0, 2)
    areas, steps = np.cross(b - a, d - a), np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
    exposed = sum(tuple(cell + step) not in cells for cell in cells for step in steps)
    assert np.abs(areas).sum() == exposed
    assert (areas * a).sum() == 3 * len(cells)


def test_a_block_of_one_colour_has_six_faces():
    assert len(merged_faces(painted(np.indices((9, 5, 7)).reshape(3, -1).T)).corners) == 6


def doubling(levels):
    for node in range(0, 2 * levels, 2):
        yield vox.transform(node, node + 1) + vox.group(node + 1, node + 2, node + 2)
    yield vox.transform(2 * levels, 2 * levels + 1) + vox.shape(2 * levels + 1, 0)


BAD = {
    "cycle": [DOT, vox.transform(0, 1), vox.group(1, 2), vox.transform(2, 3), vox.group(3, 0)],
    "multiply past": [DOT, *doubling(60)],
    "larger than the file": [
        vox.chunk(b"SIZE", vox.ints(1, 1, 1)),
        vox.chunk(b"XYZI", vox.ints(2**30)),
    ],
    "nested over": [DOT, *(vox.transform(n, n + 1) for n in range(300)), vox.shape(300, 0)],
    "cut short": [DOT[:-2]],
    "names a model": [DOT, vox.transform(0, 1), vox.shape(1, 7)],
    "not a rotation": [DOT, vox.transform(0, 1, {"r": 0}), vox.shape(1, 0)],
    "no model": [REDS],
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_are_refused_by_name(tmp_path, cause):
    with pytest.raises(VoxlumeError, match=rf"bad\.vox.*{cause}"):
        read(vox.save(tmp_path / "bad.vox", *BAD[cause]))


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (vox.shape(5), "shape 5 has no model"),
        (vox.shape(5, 9), "shape 5 names a model that it does not have"),
        (b"", "lacks the node 5"),
        (
            vox.chunk(b"SIZE", vox.ints(2, 2, 2)) + vox.chunk(b"TDCZ", b"?") + vox.shape(5, 1),
            "TDCZ",
        ),
    ],
)
def test_what_is_sound_in_an_odd_file_loads_and_the_rest_is_named(tmp_path, second, cause):
    first = vox.transform(0, 1), vox.group(1, 2, 4), vox.transform(2, 3), vox.shape(3, 0)
    path = vox.save(tmp_path / "odd.vox", DOT, *first, vox.transform(4, 5), second)
    with pytest.warns(VoxlumeWarning, match=rf"odd\.vox.*{cause}"):
        assert read(path).cells.tolist() == [[0, 0, 0]]


def test_a_model_keeps_its_number_after_one_that_cannot_be_read(tmp_path):
    foreign = vox.chunk(b"SIZE", vox.ints(2, 2, 2)) + vox.chunk(b"TDCZ", b"?")
    with pytest.raises(VoxlumeError, match="its voxels are in TDCZ chunks"):
        read(vox.save(tmp_path / "a.vox", foreign))
    with pytest.warns(VoxlumeWarning, match="TDCZ"):
        voxels = read(
            vox.save(tmp_path / "a.vox", foreign, DOT, vox.transform(0, 1), vox.shape(1, 1))
        )
    assert voxels.leaves.count == 1


@pytest.mark.parametrize("entries", [1, 255, 256, 300])
def test_a_palette_of_any_length_loads(tmp_path, entries):
    path = vox.save(tmp_path / "a.vox", DOT, vox.chunk(b"RGBA", bytes([7, 8, 9, 255]) * entries))
    assert contents(read(path)) == {(0, 0, 0): (7, 8, 9, 0, 0, 0)}


def test_loosely_written_nodes_load(tmp_path):
    graph = vox.transform(0, 1, {"t": "2.0 0 0", "r": ""}), vox.group(1, 2), vox.shape(2, 0)
    assert read(vox.save(tmp_path / "a.vox", DOT, *graph)).cells.tolist() == [[2, 0, 0]]


@given(
    st.dictionaries(
        st.integers(1, 255), st.sampled_from([(1, 2, 3), (0, 0, 0), (9, 9, 9)]), min_size=1
    )
)
def test_palette_indices_survive_also_where_colours_repeat(tmp_path_factory, colors):
    folder, records = tmp_path_factory.mktemp("files"), [(i, 0, 0, i) for i in colors]
    glow = vox.finish(min(colors), type="_emit", emit=0.5)
    vox.save(folder / "a.vox", vox.model((256, 1, 1), records), vox.palette(colors), glow)
    for source, target in (("a.vox", "b.vxlm"), ("b.vxlm", "c.vox")):
        write_frames(folder / target, [read(folder / source)])
    assert vox.stored(folder / "c.vox") == vox.stored(folder / "a.vox")


@pytest.mark.filterwarnings("ignore::vox_backend.VoxlumeWarning")
@pytest.mark.parametrize("name", ["a.vox", "a.binvox"])
def test_mutated_files_are_read_or_refused(tmp_path, name):
    path, random, refused = tmp_path / name, np.random.default_rng(7), 0
    if name == "a.vox":
        keys = {"r": 17, "t": "1 2 3"}, {"f": 2, "t": "9 9 9"}
        vox.save(
            path,
            vox.model((3, 2, 1), SLAB),
            DOT,
            vox.transform(0, 1),
            vox.group(1, 2),
            vox.transform(2, 3, *keys, layer=0, name="Arm"),
            vox.shape(3, 0, 1),
            vox.layer(0, hidden=0),
            vox.finish(1, type="_emit", emit=0.5, flux=2),
        )
    else:
        write_frames(path, [painted([(0, 0, 0), (1, 2, 3), (9, 9, 9)])])
    whole = path.read_bytes()
    for turn in range(1500):
        data = bytearray(whole[: turn + 1] if turn < len(whole) - 1 else whole)
        for at in random.integers(len(data), size=turn % 4):
            data[at] = random.choice([0, 1, 45, 57, 255, random.integers(256)])
        path.write_bytes(data)
        try:
            assert read(path).leaves.count <= 1000
        except VoxlumeError:
            refused += 1
    assert 300 < refused < 1500


@pytest.mark.parametrize("suffix", [".vox", ".binvox", ".vxlm"])
@pytest.mark.parametrize("cells", [[], [(-700, 3, 9)], [(0, 0, 0), (300, -2, 1)]])
def test_save_and_load_keep_what_the_format_can(tmp_path, suffix, cells):
    path = tmp_path / f"Zoë 体素{suffix.upper()}"
    vb.save(path, vb.Voxels.from_coords(np.array(cells, int).reshape(-1, 3), device="cpu"))
    back = vb.load(str(path), device="cpu")
    assert sorted(map(tuple, back.coords() + np.array(back.origin))) == cells


@pytest.mark.parametrize("side", [255, 256, 510, 1291])
def test_a_binvox_keeps_runs_longer_than_a_byte_can_count(tmp_path, side):
    cells = [*((0, y, 0) for y in range(side)), (0, 0, 2), (side - 1,) * 3]
    vb.save(tmp_path / "a.binvox", vb.Voxels.from_coords(cells, device="cpu"))
    assert sorted(map(tuple, vb.load(tmp_path / "a.binvox", device="cpu").coords())) == sorted(
        cells
    )


def test_a_binvox_may_have_comments_in_its_header(tmp_path):
    header = b"#binvox 1\n# Made by hand\ndim 2 2 2 # cells\ntranslate 0 0 0#m\nscale 4 # m\ndata\n"
    (tmp_path / "a.binvox").write_bytes(header + bytes([1, 3, 0, 5]))
    voxels = vb.load(tmp_path / "a.binvox")
    assert (len(voxels), voxels.voxel_size) == (3, 2)


def test_no_shape_of_an_animation_starts_with_an_empty_model(tmp_path):
    frames = [
        painted(np.reshape(cells, (-1, 3))) for cells in ([], [0, 0, 0], [0, 0, 0, 300, 0, 0])
    ]
    by_suffix.write_frames(path := tmp_path / "a.vox", frames)
    data = path.read_bytes()
    counts = [data[found.end() + 8] for found in re.finditer(b"XYZI", data)]
    firsts = [data[found.end() + 20] for found in re.finditer(b"nSHP", data)]
    assert [counts[model] for model in firsts] == [1, 1]
    assert [frame.leaves.count for frame in by_suffix.read_frames(path, None, 100)] == [0, 1, 2]
