"""Schematics that Voxlume writes, as other readers find them."""

import gzip
import json

import numpy as np
import pytest

import vox_backend as vb
from tests.support import minecraft_files as mc
from tests.support.needs import data_file
from tests.support.worlds import block
from vox_backend.base.srgb import SRGB_TO_LINEAR
from vox_backend.formats.asset import VoxelAsset
from vox_backend.formats.minecraft.exporting import BLOCK_SETS, BlockChoice, write_schematic
from vox_backend.formats.minecraft.library import library_of
from vox_backend.formats.minecraft.states import State
from vox_backend.shading.palette import oklab
from vox_backend.voxels.attributes import unpack_colors

suffixes = pytest.mark.parametrize("suffix", [".schem", ".litematic"])


def colors_of(blocks):
    library = library_of(())
    return unpack_colors(library.attributes[[library.number_of(mc.full(b)) for b in blocks]])


def exported(path, cells, colors, *choice):
    asset = VoxelAsset.plain(vb.Voxels.from_coords(cells, colors, device="cpu")._leaves)
    write_schematic(path, asset, BlockChoice(*choice))
    return mc.read(path)


@suffixes
@pytest.mark.parametrize("name", ["all-items.litematic", "smallhouse1.schem", "village.nbt"])
def test_imported_blocks_keep_their_states(name, suffix, tmp_path):
    original = data_file(f"minecraft/{name}")
    vb.save(path := tmp_path / f"Häuschen 🏠{suffix}", vb.load(original))
    assert mc.read(path) == mc.from_corner(mc.read(original)) == mc.loaded(path)


@suffixes
@pytest.mark.parametrize("block_set", BLOCK_SETS)
def test_each_voxel_becomes_the_nearest_block_in_oklab(block_set, suffix, tmp_path):
    cells, options = block((-3, 2, 5), (2, 9, 8)), BLOCK_SETS[block_set]
    colors = np.random.default_rng(0).integers(0, 256, cells.shape)
    gaps = np.linalg.norm(oklab(colors)[:, None] - oklab(colors_of(options)), axis=2)
    expected = {
        (x, z, -y): options[at] for (x, y, z), at in zip(cells, gaps.argmin(1), strict=True)
    }
    assert exported(tmp_path / f"a{suffix}", cells, colors, block_set) == mc.from_corner(expected)


def test_dithering_brings_a_walls_mean_colour_nearer(tmp_path):
    cells, errors = block(0, (16, 1, 16)), np.zeros(2)
    for color in np.random.default_rng(0).integers(40, 220, (8, 3)):
        for dither in (0, 1):
            blocks = exported(tmp_path / "a.schem", cells, color, "CONCRETE", dither)
            mean = SRGB_TO_LINEAR[colors_of(blocks.values())].mean(axis=0)
            errors[dither] += np.linalg.norm(mean - SRGB_TO_LINEAR[color])
    assert errors[1] < 0.7 * errors[0]


def test_the_sets_have_only_whole_blocks_of_the_game_that_stay_where_they_are():
    listed = json.loads(gzip.decompress(data_file("minecraft/blocks-26.1.json.gz").read_bytes()))
    whole = {b["name"] for b in listed if b["boundingBox"] == "block" and not b["transparent"]}
    assert set(BLOCK_SETS["ALL"]) <= whole
    assert not [b for b in BLOCK_SETS["ALL"] if b.endswith(("sand", "gravel", "powder", "anvil"))]


def test_a_tall_model_is_written_and_too_wide_a_box_is_refused(tmp_path):
    assert len(exported(tmp_path / "a.schem", block(0, (1, 1, 20_000)), (9, 9, 9))) == 20_000
    with pytest.raises(vb.VoxlumeError, match=r"a\.schem was not saved.*Use larger voxels"):
        exported(tmp_path / "a.schem", [(0, 0, 0), (900, 900, 900)], (9, 9, 9))
    assert len(mc.read(tmp_path / "a.schem")) == 20_000


@pytest.mark.parametrize(
    ("state", "turned", "mirrored"),
    [
        (
            "a[facing=east,shape=inner_left]",
            "a[facing=north,shape=inner_left]",
            "a[facing=west,shape=inner_right]",
        ),
        ("a[axis=x]", "a[axis=z]", "a[axis=x]"),
        ("a[east=true,north=false]", "a[north=true,west=false]", "a[north=false,west=true]"),
        ("a[rotation=3]", "a[rotation=15]", "a[rotation=13]"),
        ("a[shape=north_east]", "a[shape=north_west]", "a[shape=north_west]"),
        ("a[shape=north_south]", "a[shape=east_west]", "a[shape=north_south]"),
    ],
)
def test_a_state_turns_to_the_left_and_is_mirrored_in_x(state, turned, mirrored):
    maps = np.array([(0, -1, 0), (1, 0, 0), (0, 0, 1.0)]), np.diag([-1.0, 1, 1])
    assert [mc.short(State.parse(state).turned(linear)) for linear in maps] == [turned, mirrored]
