"""Damaged, foreign and oversized files get a message. Nothing else may escape from a reader."""

import gzip
import io
import struct
import tracemalloc
import warnings
import zlib
from contextlib import suppress

import nbtlib
import numpy as np
import pytest
from nbtlib import Compound, Int, List, Short, String
from PIL import Image

import vox_backend as vb
from tests.support import minecraft_files as mc
from tests.support.needs import data_file
from vox_backend.formats.minecraft import nbt, regions
from vox_backend.formats.minecraft.png import decode_png

ROW = {(16 * x, 0, 0): "stone" for x in range(3)}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: (2, zlib.compress(data)[:-20]), "cut off"),
        (lambda data: (2, b"x" * 50), "compressed data is damaged"),
        (lambda data: (2, zlib.compress(data[:-40])), "cut off"),
        (lambda data: (2, zlib.compress(bytes(1 << 25))), "unpacks to more than 16"),
        (lambda data: (9, data), "unknown kind 9"),
        (lambda data: (130, b""), r"c\.1\.0\.mcc"),
        (lambda data: (3, mc.nbt_bytes({"Level": Compound()})), r"before Minecraft 1\.13"),
    ],
)
def test_a_damaged_chunk_is_named_and_the_rest_loads(damage, cause, tmp_path):
    def stored(place, data):
        return damage(data) if place == (1, 0) else (3, data)

    path = mc.write_save(tmp_path, mc.chunks_of(ROW), stored=stored)
    with pytest.warns(vb.VoxlumeWarning, match=rf"chunk \(1, 0\) in r\.0\.0\.mca .*{cause}"):
        assert [*mc.loaded(path)] == [(0, 0, 0), (32, 0, 0)]


def test_a_cut_off_region_gives_what_it_has(tmp_path):
    path = mc.write_regions(tmp_path, mc.chunks_of(ROW))
    path.write_bytes(path.read_bytes()[:-4096])
    with pytest.warns(vb.VoxlumeWarning, match=r"chunk \(2, 0\).*cut off"):
        assert len(mc.loaded(path)) == 2


def bedrock_level(path):
    nbtlib.File({"LevelName": String("Home")}).write(stream := io.BytesIO(), "little")
    path.write_bytes(struct.pack("<II", 10, len(stream.getvalue())) + stream.getvalue())


def cut(path):
    path.write_bytes(mc.write_schem(path, mc.cottage()).read_bytes()[:-60])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("level.dat", bedrock_level, "Bedrock Edition. Convert it"),
        ("a.mcworld", lambda path: path.write_bytes(b"PK"), "Bedrock Edition"),
        ("a.mcr", lambda path: path.touch(), r"before Minecraft 1\.13"),
        ("level.dat", lambda p: mc.write_save(p.parent, {(0, 0): b""}, 1343), "Optimize World"),
        ("a.schem", cut, "cut off. Copy or download it again"),
        ("a.schem", lambda path: path.touch(), "it is empty"),
        ("a.schem", lambda path: path.write_text("<html>", "utf-8"), "not NBT"),
        ("a.schem", lambda path: mc.write_schem(path, {(3, 3, 3): "cave_air"}), "no blocks"),
        ("a.nbt", lambda path: mc.write_nbt(path, {"Health": Int(3)}), "no schematic or structure"),
        ("r.0.0.mca", lambda path: path.write_bytes(bytes(100)), "cut off"),
        ("r.0.0.mca", lambda path: path.write_bytes(bytes(8192)), "no chunks"),
    ],
)
def test_a_file_that_cannot_be_read_says_what_it_is(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(vb.VoxlumeError, match=rf"{name} cannot be read: .*{message}"):
        vb.load(tmp_path / name)


def test_a_real_schematic_with_numbered_blocks_says_how_to_upgrade_it():
    with pytest.raises(vb.VoxlumeError, match=r"before 1\.13.*save it again"):
        vb.load(data_file("minecraft/viking-house.schematic"))


def huge_structure():
    size = List([Int(60_000)] * 3)
    return mc.nbt_bytes({"size": size, "blocks": List[Compound](), "palette": List[Compound]()})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"\n\0\0" + b"\n\0\1a" * 100_000, "nest more than 512"),
        (lambda: b"\n\0\0\t\0\1a" + b"\t\0\0\0\1" * 100_000, "nest more than 512"),
        (lambda: b"\n\0\0\x0c\0\1a\x7f\xff\xff\xff", "cut off"),
        (lambda: b"\n\0\0\t\0\1a\n\0\x90\0\0" + bytes(0x900001), "more than 8,388,608 tags"),
        (huge_structure, "60,000 x 60,000 x 60,000 blocks"),
        (lambda: bytes(1 << 27), "unpacks to more than 32"),
    ],
)
def test_what_is_past_a_limit_is_refused_in_little_memory(make, message, tmp_path, monkeypatch):
    (path := tmp_path / "a.nbt").write_bytes(gzip.compress(make(), 1))
    monkeypatch.setattr(nbt, "UNPACKED_LIMIT", 1 << 25)
    tracemalloc.start()
    try:
        with pytest.raises(vb.VoxlumeError, match=message):
            vb.load(path)
        assert tracemalloc.get_traced_memory()[1] < 3 * nbt.UNPACKED_LIMIT
    finally:
        tracemalloc.stop()


def test_a_size_that_the_blocks_do_not_fill_is_refused(tmp_path):
    sides = dict.fromkeys(("Width", "Height", "Length"), Short(600))
    with pytest.raises(vb.VoxlumeError, match="damaged or cut off"):
        vb.load(mc.write_schem(tmp_path / "a.schem", ROW, **sides))


def mutations(data, count):
    """Most of a file is bulk, so half of the changes fall on bytes that begin a tag or a length."""
    rng, original = np.random.default_rng(len(data)), np.frombuffer(data, np.uint8)
    heads = np.flatnonzero((original[:-2] <= 12) & (original[1:-1] == 0) & (original[2:] != 0))
    for _ in range(count):
        changed = original.copy()
        for _ in range(rng.integers(1, 4)):
            at = rng.choice(heads) + rng.integers(12) if rng.random() < 0.5 else rng.integers(1e9)
            changed[at % len(data)] = rng.choice([rng.integers(13), 127, 255, rng.integers(256)])
        yield changed[: rng.integers(len(data)) if rng.random() < 0.05 else None].tobytes()


def outcomes(path, files):
    found = set()
    for data in files:
        if data is not None:
            path.write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vb.VoxlumeWarning)
            try:
                found.add(len(vb.load(path, device="cpu")) > 0)
            except vb.VoxlumeError as error:
                found.add(path.name in str(error) and "refused")
    return found


ROUNDS = [60, pytest.param(600, marks=pytest.mark.slow)]


@pytest.mark.parametrize("count", ROUNDS)
@pytest.mark.parametrize("name", ["sponge-v3.schem", "mansion.litematic", "compost-pile.nbt"])
def test_a_changed_schematic_loads_or_is_refused(name, count, tmp_path):
    data = gzip.decompress(data_file(f"minecraft/{name}").read_bytes())
    assert outcomes(tmp_path / name, mutations(data, count)) == {True, "refused"}


@pytest.mark.parametrize("count", ROUNDS)
@pytest.mark.parametrize("name", ["1.15.2/r.0.0", "1.18.1/r.0.-2"])
def test_a_changed_chunk_loads_or_is_refused(name, count, tmp_path):
    data = mc.nbt_bytes(next(mc.chunks_in(data_file(f"minecraft/regions/{name}.mca"))))
    files = (
        mc.write_regions(tmp_path, {(0, 0): chunk}) and None for chunk in mutations(data, count)
    )
    assert outcomes(tmp_path / "r.0.0.mca", files) == {True, "refused"}


def test_a_changed_region_header_loads_or_is_refused(tmp_path):
    data = (path := mc.write_regions(tmp_path, mc.chunks_of(ROW))).read_bytes()
    assert outcomes(path, mutations(data, 100)) == {True, "refused"}


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_a_png_has_the_pixels_that_pillow_finds_and_a_changed_one_does_no_harm(mode):
    noise = np.random.default_rng(0).integers(0, 40, (13, 21, 4)).cumsum(axis=1) % 256
    data = mc.png(noise, mode, **({"bits": 4} if mode == "P" else {}))
    assert np.array_equal(decode_png(data), Image.open(io.BytesIO(data)).convert("RGBA"))
    for changed in mutations(data, 300):
        with suppress(vb.VoxlumeError):
            assert decode_png(changed).shape[2] == 4


def test_a_region_full_of_oversized_chunks_is_given_up_after_a_few(tmp_path, monkeypatch):
    bomb, tries = zlib.compress(bytes(1 << 25)), []
    chunks = dict.fromkeys(np.ndindex(32, 32), b"")
    path = mc.write_regions(tmp_path, chunks, lambda *_: (2, bomb))
    monkeypatch.setattr(regions, "inflated", lambda *a: (tries.append(1), nbt.inflated(*a))[1])
    with pytest.raises(vb.VoxlumeError, match="unpack"):
        vb.load(path)
    assert len(tries) < 40
