"""The looks of blocks, by our own rules and from packs."""

import gzip
import io
import json
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests.support import minecraft_files as mc
from tests.support.needs import data_file
from vox_backend.formats.minecraft.library import Library, library_of
from vox_backend.formats.minecraft.opening import open_world
from vox_backend.formats.minecraft.packs import PackFile, find_game_jar
from vox_backend.formats.minecraft.png import decode_png
from vox_backend.formats.minecraft.saves import Area
from vox_backend.voxels.attributes import unpack_colors

RED, BLUE = (200, 0, 0), (0, 0, 200)


def with_packs(*paths):
    return Library([*map(PackFile.at, paths)])


def model_of(state, library=None):
    library = library or library_of(())
    return library.models[library.number_of(mc.full(state))]


def color_of(state, library=None):
    return tuple(unpack_colors(np.array([model_of(state, library).color], np.uint64))[0].tolist())


def top_at(model, x, z):
    """The height, in sixteenths, that a ray from above meets at Minecraft's x and z."""
    heights = [0]
    for quad in (quad for quad in model.quads if quad.normal[2] > 0):
        ways = np.transpose([quad.across, quad.down, (0, 0, -1)])
        *shares, height = np.linalg.solve(ways, np.subtract((x / 16, 1 - z / 16, 0), quad.corner))
        heights += [16 * height] * bool(0 <= min(shares) <= max(shares) <= 1)
    return round(max(heights), 3)


@pytest.mark.parametrize(
    ("state", "tops"),
    [
        ("stone", (16, 16, 16, 16)),
        ("oak_slab[type=bottom]", (8, 8, 8, 8)),
        ("oak_stairs[facing=north]", (16, 16, 8, 8)),
        ("oak_stairs[facing=east]", (8, 16, 8, 16)),
        ("oak_stairs[facing=east,shape=outer_left]", (8, 16, 8, 8)),
        ("oak_stairs[facing=south,shape=inner_right]", (16, 8, 16, 16)),
        ("oak_stairs[facing=south,half=top]", (16, 16, 16, 16)),
        ("snow[layers=3]", (6, 6, 6, 6)),
        ("red_carpet", (1, 1, 1, 1)),
        ("oak_door[facing=east]", (16, 0, 16, 0)),
        ("oak_trapdoor[facing=north,open=true]", (0, 0, 16, 16)),
    ],
)
def test_a_shape_has_its_heights_in_the_north_west_north_east_south_west_and_south_east(
    state, tops
):
    assert tuple(top_at(model_of(state), x, z) for z in (2, 14) for x in (2, 14)) == tops


@pytest.mark.parametrize("block", ["oak_fence", "glass_pane", "brick_wall"])
def test_an_arm_goes_only_to_the_sides_that_are_joined(block):
    model = model_of(f"{block}[east={'low' if 'wall' in block else 'true'}]")
    assert [top_at(model, *at) > 0 for at in ((15, 8), (1, 8), (8, 1), (8, 15))] == [1, 0, 0, 0]


def test_the_rules_cover_every_block_of_the_game():
    listed = json.loads(gzip.decompress(data_file("minecraft/blocks-26.1.json.gz").read_bytes()))
    library, listed = with_packs(), [block for block in listed if block["name"] not in mc.AIRS]
    models = {block["name"]: model_of(block["name"], library) for block in listed}
    assert not library.strangers
    walked_through = [b["name"] for b in listed if b["boundingBox"] == "empty"]
    assert {name for name in walked_through if models[name].is_cube} <= {
        "lava",
        "powder_snow",
        "end_gateway",
    }
    bright = {b["name"] for b in listed if b["emitLight"] >= 10} - {"light"}
    assert not [name for name in bright if not model_of(f"{name}[lit=true]").glow]
    dark = {b["name"] for b in listed if not b["emitLight"]}
    assert not [name for name in dark if models[name].glow]


def test_grass_and_leaves_are_green_and_water_is_blue_with_or_without_a_pack():
    for library in (None, with_packs(data_file("minecraft/pixel-perfection.zip"))):
        for state in ("grass_block", "oak_leaves", "short_grass", "vine[east=true]", "water"):
            color = color_of(state, library)
            assert np.argmax(color) == (2 if state == "water" else 1), state
            assert np.ptp(color) > 20, state


def test_a_chunks_biome_tints_it_by_the_packs_colour_map(tmp_path):
    colors = np.full((256, 256, 3), BLUE)
    colors[:, :128] = RED  # The warm half.
    files = {"textures/colormap/foliage.png": mc.png(colors)}
    files["textures/block/oak_leaves.png"] = 255, 255, 255
    library = with_packs(mc.write_pack(tmp_path / "a.zip", files))
    blocks = {(0, 0, 0): "oak_leaves", (16, 0, 0): "oak_leaves"}
    chunks = mc.chunks_of(blocks, biome=lambda x, z: "snowy_taiga" if x else "jungle")
    open_world(mc.write_regions(tmp_path, chunks), Area((0, 0, 0)), 1, library)
    tinted = {name.rpartition(":")[2]: color_of(name, library) for name in library.names[2:]}
    assert tinted == {"jungle": RED, "snowy_taiga": BLUE}


def test_packs_stack_and_a_model_inherits_and_is_turned(tmp_path):
    faces = {side: {"texture": "#skin"} for side in ("up", "north")}
    files = {
        "blockstates/step.json": {
            "variants": {"on=false": {"model": "mod:a"}, "on=true": {"model": "mod:a", "y": 90}}
        },
        "models/a.json": {"parent": "mod:base", "textures": {"skin": "mod:skin"}},
        "models/base.json": {"elements": [{"from": [0, 0, 0], "to": [16, 5, 4], "faces": faces}]},
        "textures/skin.png": RED,
    }
    mod = mc.write_pack(tmp_path / "mod.jar", files, "assets/mod/")
    cover = mc.write_pack(tmp_path / "b.zip", {"textures/skin.png": BLUE}, "Folder/assets/mod/")
    assert color_of("mod:step", with_packs(mod, cover)) == RED
    library = with_packs(cover, mod)
    assert color_of("mod:step", library) == BLUE
    models = [model_of(f"mod:step[on={on}]", library) for on in ("false", "true")]
    assert [[top_at(m, *at) for at in ((8, 2), (14, 8))] for m in models] == [[5, 0], [0, 5]]


def test_every_block_of_a_real_mod_has_its_own_model():
    library = with_packs(path := data_file("minecraft/farmers-delight.zip"))
    with zipfile.ZipFile(path) as pack:
        names = [name for name in pack.namelist() if "farmersdelight/blockstates/" in name]
    blocks = [name.rpartition("/")[2].removesuffix(".json") for name in names]
    assert len(blocks) > 100
    assert all(model_of(f"farmersdelight:{block}", library).quads for block in blocks)
    assert not [name for name in library.strangers if "sign" not in name]


def test_every_image_of_the_real_packs_is_what_pillow_finds():
    for name in ("pixel-perfection", "farmers-delight"):
        with zipfile.ZipFile(data_file(f"minecraft/{name}.zip")) as pack:
            images = [pack.read(item) for item in pack.namelist() if item.endswith(".png")]
        assert len(images) > 100
        for data in images:
            assert np.array_equal(decode_png(data), Image.open(io.BytesIO(data)).convert("RGBA"))


@pytest.mark.parametrize(
    "files",
    [
        {"blockstates/stone.json": b"{"},
        {"blockstates/stone.json": b"[" * 100_000},
        {"blockstates/stone.json": {"variants": {"": 3}}},
        {"blockstates/stone.json": {"variants": {"": {"model": "a", "x": "up"}}}},
        {"textures/block/stone.png": b"JFIF"},
    ],
)
def test_a_damaged_file_in_a_pack_is_named_and_its_block_is_still_shown(files, tmp_path):
    library = with_packs(mc.write_pack(tmp_path / "a.zip", files))
    world = open_world(
        mc.write_schem(tmp_path / "a.schem", {(0, 0, 0): "stone"}), Area(), 1, library
    )
    (problem,) = world.problems
    assert problem.endswith("minecraft:stone")
    assert color_of("stone", library) == color_of("stone")


def test_unknown_blocks_are_named_once_and_follow_the_words_of_their_names(tmp_path):
    blocks = {(x, 0, 0): f"mod:red_brick_slab[wet={x}]" for x in range(3)} | {(3, 0, 0): "mod:q"}
    world = open_world(mc.write_schem(tmp_path / "a.schem", blocks), Area(), 1, with_packs())
    (problem,) = world.problems
    assert problem.endswith(": mod:q, mod:red_brick_slab")
    assert top_at(model_of("mod:red_brick_slab"), 8, 8) == 8
    assert model_of("mod:q").is_cube


def test_the_jar_of_the_latest_release_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    assert find_game_jar() is None
    for version in ("1.9.4", "1.21.10", "1.21.2", "25w14a", "fabric-26.1", "26.2"):
        files = {} if "26" in version else {"textures/block/stone.png": RED}
        mc.write_pack(tmp_path / ".minecraft" / "versions" / version / f"{version}.jar", files)
    assert find_game_jar().name == "1.21.10.jar"
