import errno
import hashlib
import os
import struct
import subprocess
import sys
import zlib

import lz4.block
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vox_backend as vb
from scripts.places import ROOT
from tests.support.shapes import camera_above, render, sphere
from tests.support.worlds import block, dense_colors, hills, scene_of, source_of
from vox_backend.base.errors import Cancelled
from vox_backend.base.files import replacing
from vox_backend.base.progress import Observer, observed_by
from vox_backend.runtime.selection import get_device
from vox_backend.worlds.census import count_voxels
from vox_backend.worlds.edited import EditedSource
from vox_backend.worlds.edits import Dabs
from vox_backend.worlds.file import (
    ENTRY,
    HEADER,
    WorldFile,
    estimate_file_size,
    pack_world,
    save_world,
)
from vox_backend.worlds.materials import plain_materials
from vox_backend.worlds.ram_cache import RAM_CACHE
from vox_backend.worlds.stored import MemorySource, all_chunks

SPECKS = np.array([(-90, 0, 0), (0, 0, 0), (1, 0, 0), (3, 40, 9)])
SAMPLE = source_of(SPECKS, [(255, 0, 0), (0, 255, 0), (0, 0, 255), (9, 9, 9)])


@given(
    seed=st.integers(0, 99),
    spread=st.sampled_from([2, 50, 90_000]),
    count=st.sampled_from([0, 1, 90]),
)
@settings(max_examples=15)
def test_voxels_come_back_exactly(tmp_path, device, seed, spread, count):
    random = np.random.default_rng(seed)
    cells, colors = (
        random.integers(-spread, spread, (count, 3)),
        random.integers(0, 256, (count, 3)),
    )
    voxels = vb.Voxels.from_coords(
        cells, colors if seed % 5 else None, 0.3, (1, 2e9, -3), device=device
    )
    vb.save(path := tmp_path / "Zoë 体素 #1.VXLM", voxels)
    loaded = vb.load(str(path), device=device)
    assert (loaded.voxel_size, loaded.origin) == (voxels.voxel_size, voxels.origin)
    assert np.array_equal(loaded.coords(), voxels.coords())
    assert np.array_equal(loaded.colors(), voxels.colors())


def test_normals_and_the_inside_are_kept(tmp_path):
    voxels = vb.voxelize(*sphere(30), 1, solid=True, normals=True)
    vb.save(tmp_path / "ball.vxlm", voxels)
    assert np.array_equal(vb.load(tmp_path / "ball.vxlm").normals(), voxels.normals())


def test_an_edited_terrain_is_saved_whole_and_small():
    world = EditedSource(
        hills(), [Dabs.along(np.array([(-80, -80, -30)]), "erase", False, 20, 0)], snow=1
    )
    saved = WorldFile(data := pack_world(world))
    assert np.array_equal(dense_colors(saved, *world.bounds), dense_colors(world, *world.bounds))
    assert 3 * saved.voxel_count > 5 * len(data)


def test_the_file_is_as_the_manual_says():
    """A reader written from docs/world-format.md."""
    data, found = pack_world(SAMPLE), {}
    assert data[:12] == b"VXLM\r\n\x1a\n\1\0\0\0"
    materials, chunks, tables, tables_crc, crc = struct.unpack_from("<IIQII", data, 72)
    assert (crc, tables_crc) == (zlib.crc32(data[:92]), zlib.crc32(data[tables:]))
    for entry in struct.iter_unpack("<qQQQ8I", data[tables + 40 * materials :]):
        key, offset, _, shared, varying, bricks, voxels, first, second = entry[:9]
        places = lz4.block.decompress(data[offset : offset + first], 10 * bricks)
        body = lz4.block.decompress(data[offset + first : offset + first + second], 1 << 25)
        codes = [
            key << 21 | place << 9 | bit
            for brick, place in enumerate(struct.unpack_from(f"<{bricks}H", places))
            for bit in range(512)
            if body[64 * brick + bit // 8] >> bit % 8 & 1
        ]
        planes = [byte for byte in range(8) if varying >> byte & 1]
        for rank, code in enumerate(codes):
            cell = (
                sum((code >> 3 * bit + axis & 1) << bit for bit in range(22)) for axis in range(3)
            )
            own = (
                body[64 * bricks + n * voxels + rank] << 8 * byte for n, byte in enumerate(planes)
            )
            found[tuple(value - 0x155554 for value in cell)] = (shared + sum(own)) % 2**24
    assert chunks == 2
    assert found == dict(
        zip(map(tuple, SPECKS.tolist()), (0xFF, 0xFF00, 0xFF0000, 0x090909), strict=True)
    )


def test_a_material_is_stored_as_the_ten_numbers_of_the_manual():
    rows = plain_materials()
    names = "roughness", "metallic", "transmission", "alpha", "ior", "specular", "edge_whiten"
    values = 4, 5, 6, 0.125, 0.25, 0.375, 0.5, 1.625, 0.75, 0.875
    rows["emission"] = values[:3]
    for name, value in zip(names, values[3:], strict=True):
        rows[name] = value
    data = pack_world(MemorySource.of(vb.Voxels.from_coords(SPECKS, device="cpu")._leaves, rows))
    assert struct.unpack_from("<10f", data, *struct.unpack_from("<Q", data, 80)) == values
    assert WorldFile(data).materials == rows


def test_a_file_of_version_1_opens():
    voxels = vb.load(ROOT / "tests" / "released" / "version-1.vxlm")
    assert (len(voxels), voxels.voxel_size) == (6**3, 0.5)
    assert np.array_equal(voxels.colors(), voxels.coords() * 40 + 120)


def resealed(data):
    """With right checksums wherever they can be found, so that damage reaches the later checks."""
    data = bytearray(data)
    header = np.frombuffer(data, HEADER, 1)
    tables = int(header["tables_offset"][0])
    start = tables + 40 * int(header["material_count"][0])
    if start < len(data) and (len(data) - start) % ENTRY.itemsize == 0:
        for entry in np.frombuffer(data, ENTRY, offset=start):
            ends = [int(entry["offset"]) + sum(entry["sizes"][:n].tolist()) for n in range(3)]
            entry["crcs"] = [zlib.crc32(data[ends[n] : ends[n + 1]]) for n in range(2)]
    header["tables_crc"] = zlib.crc32(data[tables:])
    header["crc"] = zlib.crc32(data[: HEADER.itemsize - 4])
    return bytes(data)


@pytest.mark.parametrize("reseal", [False, True])
def test_a_mutated_file_is_refused_or_renders(reseal):
    random, data, refused = np.random.default_rng(0), pack_world(SAMPLE), 0
    for _ in range(500):
        mutant = np.frombuffer(data, np.uint8).copy()
        mutant[random.integers(len(data))] ^= random.choice([1, 2, 16, 64, 128, 255])
        RAM_CACHE.clear()
        try:
            world = WorldFile(resealed(mutant) if reseal else mutant.tobytes(), "mutant.vxlm")
            list(all_chunks(world))
        except vb.VoxlumeError as error:
            refused += "mutant.vxlm cannot be read" in str(error)
            continue
        image = render(get_device("cpu"), scene_of(world), camera_above(20, 2, size=4), samples=1)
        assert np.isfinite(image).all()
    assert 150 < refused < 450 if reseal else refused == 500


def test_each_kind_of_bad_file_is_named(tmp_path):
    data, path = pack_world(SAMPLE), tmp_path / "bad.vxlm"
    for length in range(0, len(data), 7):
        with pytest.raises(vb.VoxlumeError, match="cut short" if length > 7 else "not a Voxlume"):
            WorldFile(data[:length])
    huge = resealed(data[:76] + struct.pack("<I", 2**32 - 1) + data[80:])
    for content, message in (
        (data[:8] + b"\2" + data[9:], "version 2.*newer"),
        (huge, "4,294,967,295 chunks"),
    ):
        path.write_bytes(content)
        with pytest.raises(vb.VoxlumeError, match=f"bad.vxlm cannot be read.*{message}"):
            vb.load(path)
    with pytest.raises(vb.VoxlumeError, match=r"There is no file .*gone\.vxlm"):
        vb.load(tmp_path / "gone.vxlm")
    with pytest.raises(vb.VoxlumeError, match=r"does not end in"):
        vb.load(tmp_path / "bad.txt")
    path.write_bytes(data)
    with pytest.raises(vb.MemoryLimitError, match="at least 4 voxels"):
        vb.load(path, memory_limit_mb=1e-6)


def test_chunks_are_read_when_needed_and_a_changed_file_is_noticed(tmp_path):
    save_world(path := tmp_path / "world.vxlm", SAMPLE)
    RAM_CACHE.clear()
    world = WorldFile(path)
    assert RAM_CACHE.used_bytes == 0
    save_world(path, source_of(block(0, 9)))
    with pytest.raises(vb.VoxlumeError, match="has changed since it was opened"):
        world.chunk(1)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    save_world(path := tmp_path / "world.vxlm", SAMPLE)
    old, calls = path.read_bytes(), iter(range(10**6))
    with pytest.raises(Cancelled), observed_by(Observer(lambda: next(calls) > 20)):
        save_world(path, hills())

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(vb.VoxlumeError, match=r"world\.vxlm was not saved: No space left"):
        save_world(path, hills())
    assert list(tmp_path.iterdir()) == [path]

    killed = (
        "import os, sys, vox_backend as vb; os.fsync = lambda _: os._exit(9); "
        "vb.save(sys.argv[1], vb.Voxels.from_coords([(0, 0, 0)], device='cpu'))"
    )
    assert (
        subprocess.run([sys.executable, "-c", killed, path], cwd=ROOT, check=False).returncode == 9
    )
    assert path.read_bytes() == old

    monkeypatch.undo()
    assert len(list(tmp_path.iterdir())) == 2
    with replacing(tmp_path / "other") as file:  # A save that is under way is left alone.
        save_world(path, SAMPLE)
        file.write(b"whole")
    assert sorted(item.name for item in tmp_path.iterdir()) == ["other", "world.vxlm"]


@pytest.mark.parametrize("name", ["a.vxlm", "a.vox", "a.binvox"])
def test_no_writer_replaces_a_read_only_file(tmp_path, name):
    (path := tmp_path / name).write_bytes(b"kept")
    path.chmod(0o444)
    with pytest.raises(vb.VoxlumeError, match="was not saved: the file is read-only"):
        vb.save(path, vb.Voxels.from_coords(SPECKS, device="cpu"))
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"kept")


def test_a_file_notes_the_edits_that_it_has_taken_as_the_manual_says():
    before = pack_world(SAMPLE)
    dabs = Dabs.along(np.array([(1, -2, 3), (4, 5, 6)]), "paint", True, 2, 0x123456)
    data = pack_world(EditedSource(WorldFile(before), [dabs]))
    hashes = []
    for row in dabs.table().tolist():
        value = 0
        for number in row:
            value = (value + number % 2**32 + 1) * 0x9E3779B97F4A7C15 % 2**64
            value ^= value >> 32
        hashes.append(value)
    tables = before[struct.unpack_from("<Q", before, 80)[0] :]
    body = b"SAVE\x20\0\0\0" + hashlib.sha256(before[:96] + tables).digest()[:16]
    body += struct.pack("<2Q", *hashes)
    assert dabs.table()[0].tolist() == [1, -2, 3, 2, 1, 2, 0x123456]
    assert data[12] & 2
    assert data[96:144] == struct.pack("<II", 40, zlib.crc32(body)) + body
    for at in range(96, 144):
        with pytest.raises(vb.VoxlumeError, match="notes are damaged"):
            WorldFile(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


def test_the_size_and_the_count_are_estimated_from_a_sample():
    terrain = hills(512)
    saved = WorldFile(data := pack_world(terrain))
    assert estimate_file_size(terrain) == pytest.approx(len(data), rel=0.2)
    assert count_voxels(terrain) == (pytest.approx(saved.voxel_count, rel=0.2), False)
    assert count_voxels(hills()) == (WorldFile(pack_world(hills())).voxel_count, True)
