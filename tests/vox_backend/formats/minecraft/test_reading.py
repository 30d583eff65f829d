"""Minecraft's files, beside what other readers find in them."""

import gzip
import zlib
from pathlib import Path

import anvil
import numpy as np
import pytest
from nbtlib import Compound, String

import vox_backend as vb
from tests.support import minecraft_files as mc
from tests.support.needs import data_file
from vox_backend.devices.cpu import host
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.opening import cached_world, first_area, open_world
from vox_backend.formats.minecraft.regions import Regions
from vox_backend.formats.minecraft.saves import Area
from vox_backend.structures.standalone import Picker


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


SCHEMATICS = [
    *(f"{n}.schem" for n in ("sponge-v1", "green-cottage", "sponge-v3", "interior", "smallhouse1")),
    *("mansion.litematic", "all-items.litematic", "compost-pile.nbt", "village.nbt"),
    *map(slow, ("large.schem", "island.litematic", "quarry.litematic")),
]
REGIONS = [
    *("1.15.2/r.0.0", "1.17.1/r.-3.-2", "1.18.1/r.0.-2", "1.20.4/r.-3.-3"),
    *map(slow, ("1.13.2/r.-1.-1", "1.21/r.0.0")),
]


@pytest.mark.filterwarnings("ignore:compost-pile.nbt has blocks whose look is guessed")
@pytest.mark.parametrize("name", SCHEMATICS)
def test_a_schematic_has_the_blocks_that_another_reader_finds(name):
    path = data_file(f"minecraft/{name}")
    assert mc.from_corner(mc.loaded(path)) == mc.from_corner(mc.read(path))


@pytest.mark.parametrize("name", REGIONS)
def test_a_region_has_the_blocks_that_two_other_readers_find(name):
    blocks = mc.loaded(path := data_file(f"minecraft/regions/{name}.mca"))
    assert blocks == mc.read(path)
    region, places = anvil.Region.from_file(str(path)), [*blocks]
    for x, y, z in places[:: len(places) // 12]:
        found = region.get_chunk(x >> 4, z >> 4).get_block(x % 16, y, z % 16)
        assert blocks[x, y, z].partition("[")[0] == found.id


def test_a_save_is_all_of_its_regions_and_its_folder_stands_for_it():
    folder, expected = data_file("minecraft/save"), {}
    for path in folder.rglob("*.mca"):
        expected |= mc.read(path)
    assert mc.loaded(folder) == expected


def random_blocks(seed, low, high, kinds):
    rng = np.random.default_rng(seed)
    places = map(tuple, rng.integers(low, high, (3000, 3)).tolist())
    return {place: f"oak_leaves[distance={rng.integers(kinds)}]" for place in places}


@pytest.mark.parametrize("kinds", [1, 15, 16, 17, 70, 300])
def test_random_blocks_come_back_from_a_schematic_and_from_a_save(kinds, tmp_path):
    blocks = random_blocks(kinds, 0, (37, 5, 70), kinds)
    assert mc.loaded(mc.write_schem(tmp_path / "a.schem", blocks)) == blocks
    blocks = random_blocks(kinds, (-10, -70, 505), (20, -60, 515), kinds)
    assert mc.loaded(mc.write_save(tmp_path, mc.chunks_of(blocks))) == blocks


@pytest.mark.parametrize(
    "entry_of",
    [
        lambda state: String(mc.full(state)),
        lambda state: Compound({"": String(mc.full(state))}),
        lambda state: mc.palette_entry(state, "id", "properties"),
    ],
)
def test_each_shape_of_a_palette_entry_is_read(entry_of, tmp_path):
    assert (
        mc.loaded(mc.write_regions(tmp_path, mc.chunks_of(mc.cottage(), entry_of))) == mc.cottage()
    )


def test_each_kind_of_compression_is_read(tmp_path):
    """lz4-java 1.8.0 wrote the file beside this one from `tower`'s chunk, in two blocks."""
    tower = {(3, 16 * y + 1, 5): "stone" for y in range(-4, 30)}
    others = {(16 * x, 0, 0): "dirt" for x in range(1, 5)}
    in_lz4 = Path(__file__).with_name("tower.lz4").read_bytes()

    def stored(place, data):
        (tmp_path / "c.{}.{}.mcc".format(*place)).write_bytes(zlib.compress(data))
        kinds = (4, in_lz4), (1, gzip.compress(data)), (2, zlib.compress(data)), (3, data)
        return (*kinds, (130, b""))[place[0]]

    assert (
        mc.loaded(mc.write_regions(tmp_path, mc.chunks_of(tower | others), stored))
        == tower | others
    )


@pytest.mark.parametrize(
    ("dimension", "folder"),
    [
        ("the_nether", "DIM-1/region"),
        ("End", "DIM1/region"),
        ("minecraft:the_nether", "dimensions/minecraft/the_nether/region"),
        ("aether:sky", "dimensions/aether/sky/region"),
    ],
)
def test_a_dimension_is_found_in_its_folder(dimension, folder, tmp_path):
    path = mc.write_save(tmp_path, mc.chunks_of({(900, 7, -4): "netherrack"}), regions=folder)
    area = first_area(path, Area(dimension=dimension))
    assert area.centre[1] == 8
    assert open_world(path, area, 1, library_of(())).voxel_count == 1
    with pytest.raises(vb.VoxlumeError, match='dimension "overworld" has no region files'):
        vb.load(path)


def test_a_large_save_is_read_only_where_rays_reach(tmp_path, monkeypatch):
    (chunk,) = mc.chunks_of(mc.filled((0, 0, 0), (16, 3, 16), "stone")).values()
    packed, read, chunk_of = zlib.compress(chunk), set(), Regions._chunk
    chunks = {(x - 48, z - 48): chunk for x, z in np.ndindex(96, 96)}
    path = mc.write_save(tmp_path, chunks, stored=lambda *_: (2, packed))
    monkeypatch.setattr(Regions, "_chunk", lambda *a: (read.add(a[-1]), chunk_of(*a))[1])
    world = open_world(path, Area((0, 0, 0)), 1, library_of(()))
    origins = np.array([(700.5, -300.5, 90), (-40.5, 9.5, 90)])
    hits = Picker(host()).pick(world, origins, np.tile((0.0, 0, -1), (2, 1)))[0]
    assert hits.distance == pytest.approx(87, abs=1e-3)
    # Opening samples some chunks, and each ray brings in the region that it is in.
    assert len(read) <= 64 + 2 * 32**2 < len(chunks) / 4


def test_a_save_that_the_game_has_open_is_read_anew_and_never_written(tmp_path):
    path = mc.write_save(tmp_path, mc.chunks_of(mc.cottage()))
    (tmp_path / "session.lock").write_text("☃", "utf-8")
    (tmp_path / "region" / "r.5.5.mca").touch()

    def contents():
        return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in tmp_path.rglob("*.*")}

    def count():
        world = cached_world(path, Area((0, 0, 0)), 1, (), None)
        return VoxelAsset.of_source(world, "Save", 100).leaves.count

    before = contents()
    with (tmp_path / "region" / "r.0.0.mca").open("r+b"):
        assert count() == len(mc.cottage())
    assert contents() == before
    mc.write_regions(tmp_path / "region", mc.chunks_of(mc.cottage() | {(40, 9, 3): "stone"}))
    assert count() == len(mc.cottage()) + 1
