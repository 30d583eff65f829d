"""Writes and reads Minecraft's files with other people's libraries.

Blocks are a dictionary from Minecraft's (x, y, z) to a state, such as "oak_log[axis=x]".
"""

import gzip
import io
import json
import struct
import zipfile
import zlib
from collections import defaultdict

import litemapy
import nbtlib
import numpy as np
from nbtlib import Byte, ByteArray, Compound, Int, List, LongArray, Short, String
from PIL import Image

from vox_backend.formats.by_suffix import read_frames

AIRS = "air", "cave_air", "void_air"


def short(state):
    """Without the game's namespace, and with the properties in order."""
    name, _, listed = str(state).removeprefix("minecraft:").removesuffix("]").partition("[")
    return f"{name}[{','.join(sorted(listed.split(',')))}]" if listed else name


def full(state):
    return state if ":" in state else f"minecraft:{state}"


def from_corner(blocks):
    low = np.min([*blocks], axis=0)
    return dict(zip(map(tuple, ([*blocks] - low).tolist()), blocks.values(), strict=True))


def filled(low, high, state):
    return {tuple(map(int, np.add(low, at))): state for at in np.ndindex(*np.subtract(high, low))}


def blocks_in(asset):
    """What Voxlume holds, without biomes."""
    blocks = {}
    for named in asset.named:
        x, y, z = named.cells.T.tolist()
        names = [short(name.partition("@")[0]) for name in named.names]
        places = zip(x, z, (-1 - n for n in y), strict=True)
        blocks |= zip(places, (names[at] for at in named.indices.tolist()), strict=True)
    return blocks


def loaded(path):
    (asset,) = read_frames(path, None, 4000)
    blocks = blocks_in(asset)
    assert len(blocks) == asset.leaves.count
    return blocks


def _state_of(entry):
    listed = ",".join(f"{name}={value}" for name, value in entry.get("Properties", {}).items())
    return short(f"{entry['Name']}[{listed}]")


def _in_box(indices, palette, shape, corner=(0, 0, 0)):
    states = np.array(palette, object)[np.reshape(indices, shape)]
    y, z, x = np.nonzero(~np.isin(np.array(palette), AIRS)[np.reshape(indices, shape)])
    places = np.column_stack([x, y, z]) + corner
    return dict(zip(map(tuple, places.tolist()), states[y, z, x].tolist(), strict=True))


def read_schem(path):
    root = nbtlib.load(path)
    root = root.get("Schematic", root)
    blocks = root.get("Blocks", root)
    palette = {int(index): short(state) for state, index in blocks["Palette"].items()}
    data = np.array(blocks.get("Data", blocks.get("BlockData"))).astype(int) % 256
    lasts = np.flatnonzero(data < 128)
    is_long = np.diff(lasts, prepend=-1) == 2
    indices = np.where(is_long, data[lasts] * 128 + data[lasts - 1] % 128, data[lasts])
    shape = [int(root[side]) for side in ("Height", "Length", "Width")]
    return _in_box(indices, [palette.get(at, "air") for at in range(max(palette) + 1)], shape)


def read_litematic(path):
    blocks = {}
    for region in litemapy.Schematic.load(str(path)).regions.values():
        for x, y, z in region.block_positions():
            if (block := region[x, y, z]).id.removeprefix("minecraft:") not in AIRS:
                place = x + region.x, y + region.y, z + region.z
                blocks[place] = short(block.to_block_state_identifier())
    return blocks


def read_structure(path):
    root = nbtlib.load(path)
    palette = [*map(_state_of, root["palette"])]
    blocks = {tuple(map(int, block["pos"])): palette[block["state"]] for block in root["blocks"]}
    return {place: state for place, state in blocks.items() if state not in AIRS}


def chunks_in(path):
    data = path.read_bytes()
    for entry in filter(None, struct.unpack_from(">1024I", data)):
        (size,) = struct.unpack_from(">I", data, at := (entry >> 8) * 4096)
        yield nbtlib.File.parse(io.BytesIO(zlib.decompress(data[at + 5 : at + 4 + size])))


def read_region(path):
    """This goes by the data version, where Voxlume goes by the lengths of the arrays."""
    blocks = {}
    for root in chunks_in(path):
        level = root.get("Level", root)
        is_upgraded = "below_zero_retrogen" in level
        status = level["below_zero_retrogen"]["target_status"] if is_upgraded else level["Status"]
        finished = ("heightmaps",) if is_upgraded else ("full", "postprocessed", "fullchunk")
        if status.removeprefix("minecraft:") not in finished:
            continue
        for section in level.get("sections", level.get("Sections", [])):
            states = section.get("block_states", section)
            if not (palette := states.get("palette", states.get("Palette"))):
                continue
            width = max((len(palette) - 1).bit_length(), 4)
            longs = np.array(states.get("data", states.get("BlockStates", [0] * 256)), "<i8")
            bits = np.unpackbits(longs.view(np.uint8), bitorder="little").reshape(-1, 64)
            bits = bits[:, : 64 // width * width] if root["DataVersion"] >= 2529 else bits
            indices = bits.ravel()[: 4096 * width].reshape(-1, width) @ (1 << np.arange(width))
            corner = 16 * np.array([level["xPos"], section["Y"], level["zPos"]], np.int64)
            blocks |= _in_box(indices, [*map(_state_of, palette)], (16,) * 3, corner)
    return blocks


def read(path):
    readers = {".schem": read_schem, ".litematic": read_litematic, ".nbt": read_structure}
    return readers.get(path.suffix, read_region)(path)


def nbt_bytes(tags):
    nbtlib.File(tags).write(stream := io.BytesIO())
    return stream.getvalue()


def write_nbt(path, tags):
    path.write_bytes(gzip.compress(nbt_bytes(tags), 1))
    return path


def write_schem(path, blocks, **changes):
    sides, palette = np.max([*blocks], axis=0) + 1, ["air", *dict.fromkeys(blocks.values())]
    indices, numbers = np.zeros(sides, int), {state: at for at, state in enumerate(palette)}
    indices[tuple(np.transpose([*blocks]))] = [numbers[state] for state in blocks.values()]
    codes = [[at] if at < 128 else [at % 128 - 128, at >> 7] for at in range(len(palette))]
    tags = dict(zip(("Width", "Height", "Length"), map(Short, sides.tolist()), strict=True)) | {
        "Version": Int(2),
        "DataVersion": Int(3953),
        "Palette": Compound({full(state): Int(at) for state, at in numbers.items()}),
        "BlockData": ByteArray([b for at in indices.transpose(1, 2, 0).flat for b in codes[at]]),
    }
    return write_nbt(path, tags | changes)


def palette_entry(state, name="Name", properties="Properties"):
    block, _, listed = full(state).removesuffix("]").partition("[")
    pairs = (pair.split("=") for pair in listed.split(",") if pair)
    values = Compound({key: String(value) for key, value in pairs})
    return Compound({name: String(block)} | ({properties: values} if values else {}))


def _section(y, blocks, entry_of, biome):
    palette = ["air", *dict.fromkeys(blocks.values())]
    width = max((len(palette) - 1).bit_length(), 4)
    longs = [0] * -(-4096 // (each := 64 // width))
    for (x, height, z), state in blocks.items():
        at = height % 16 * 256 + z % 16 * 16 + x % 16
        longs[at // each] |= palette.index(state) << at % each * width
    data = LongArray(np.array(longs, np.uint64).view(np.int64))
    states = Compound({"palette": List([*map(entry_of, palette)]), "data": data})
    biomes = Compound({"palette": List([String(full(biome))])})
    return Compound({"Y": Byte(y), "block_states": states, "biomes": biomes})


def chunks_of(blocks, entry_of=palette_entry, biome=lambda x, z: "plains"):
    """The NBT of each chunk, by its x and z."""
    parts = defaultdict(lambda: defaultdict(dict))
    for (x, y, z), state in blocks.items():
        parts[x >> 4, z >> 4][y >> 4][x, y, z] = state
    return {
        (x, z): nbt_bytes(
            {"DataVersion": Int(3953), "xPos": Int(x), "zPos": Int(z)}
            | {"Status": String("minecraft:full")}
            | {"sections": List([_section(*s, entry_of, biome(x, z)) for s in sections.items()])}
        )
        for (x, z), sections in parts.items()
    }


def write_regions(folder, chunks, stored=lambda place, data: (2, zlib.compress(data, 1))):
    """`stored` gives a chunk's kind of compression and its bytes. Returns the last file."""
    folder.mkdir(parents=True, exist_ok=True)
    files = defaultdict(lambda: bytearray(8192))
    for (x, z), document in chunks.items():
        file, (method, data) = files[x >> 5, z >> 5], stored((x, z), document)
        entry = len(file) // 4096 << 8 | (len(data) + 5) // 4096 + 1
        struct.pack_into(">I", file, 4 * (x % 32 + z % 32 * 32), entry)
        file += struct.pack(">IB", len(data) + 1, method) + data
        file += bytes(-len(file) % 4096)
    for (x, z), file in files.items():
        (path := folder / f"r.{x}.{z}.mca").write_bytes(file)
    return path


def write_save(folder, chunks, version=3953, regions="region", **options):
    write_regions(folder / regions, chunks, **options)
    level = Compound({"DataVersion": Int(version), "SpawnX": Int(0), "SpawnZ": Int(0)})
    return write_nbt(folder / "level.dat", {"Data": level})


def png(pixels, mode=None, **options):
    image = Image.fromarray(np.asarray(pixels, np.uint8))
    (image.convert(mode) if mode else image).save(stream := io.BytesIO(), "PNG", **options)
    return stream.getvalue()


def write_pack(path, files, root="assets/minecraft/"):
    """A file is its bytes, its JSON, or the colour of a plain texture."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as pack:
        for name, content in files.items():
            if isinstance(content, tuple):
                content = png(np.full((16, 16, len(content)), content))
            pack.writestr(
                root + name, json.dumps(content) if isinstance(content, dict) else content
            )
    return path


def cottage():
    """A hut on grass with a pond, with something of each kind of shape."""
    blocks = filled((0, 0, 0), (12, 1, 12), "dirt") | filled((0, 1, 0), (12, 2, 12), "grass_block")
    blocks |= filled((1, 1, 8), (5, 2, 11), "water[level=0]")
    blocks |= filled((2, 2, 2), (7, 5, 6), "oak_planks") | filled((3, 3, 5), (5, 4, 6), "glass")
    blocks |= filled((2, 5, 3), (7, 6, 5), "bricks") | filled((8, 4, 1), (11, 6, 4), "oak_leaves")
    blocks |= filled((2, 5, 2), (7, 6, 3), "brick_stairs[facing=south,half=bottom]")
    blocks |= filled((2, 5, 5), (7, 6, 6), "brick_stairs[facing=north,half=bottom]")
    blocks |= filled((6, 2, 10), (11, 3, 11), "oak_fence[east=true,west=true]")
    blocks |= filled((9, 2, 2), (10, 5, 3), "oak_log[axis=y]")
    blocks |= {(8, 2, 7): "poppy", (6, 2, 7): "stone_slab[type=bottom]", (9, 2, 6): "short_grass"}
    blocks |= {(5, 3, 6): "wall_torch[facing=south]", (10, 2, 8): "torch", (7, 1, 8): "lava"}
    inside = filled((3, 2, 3), (6, 5, 5), "air")
    return {place: state for place, state in blocks.items() if place not in inside}
