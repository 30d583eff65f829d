"""Writes voxels as .schem or .litematic, each as the block that looks most like it."""

import gzip
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import VoxlumeError
from ...base.files import replacing
from ...base.progress import checkpoint, report
from ...shading.palette import Palette, lookup_index, nearest, oklab
from ...voxels.attributes import is_clear, material_indices, pack_colors, unpack_colors
from ...worlds.nodes import run_starts
from ..asset import VoxelAsset
from .library import Library, library_of
from .nbt import encoded, index_bits
from .schematics import PALETTE_LIMIT, SIDE_LIMIT, VOLUME_LIMIT
from .states import State
from .substances import DYES

SUFFIXES = (".schem", ".litematic")
_VERSION = 2586
"""That of 1.16.5. The sets have no later block, and the game upgrades what is older than it."""
_WOODS = "oak", "spruce", "birch", "jungle", "acacia", "dark_oak", "crimson", "warped"
BLOCK_SETS = {
    "CONCRETE": [f"{dye}_concrete" for dye in DYES],
    "WOOL": [f"{dye}_wool" for dye in DYES],
    "TERRACOTTA": ["terracotta", *(f"{dye}_terracotta" for dye in DYES)],
    "NATURAL": [
        *(f"{wood}_planks" for wood in _WOODS),
        *("stone", "smooth_stone", "granite", "diorite", "andesite", "blackstone", "bricks"),
        *("coarse_dirt", "smooth_sandstone", "smooth_red_sandstone", "smooth_quartz", "snow_block"),
        *(
            "clay",
            "packed_ice",
            "prismarine_bricks",
            "dark_prismarine",
            "end_stone",
            "purpur_block",
        ),
        *("netherrack", "nether_bricks", "nether_wart_block", "warped_wart_block", "soul_soil"),
    ],
}
"""None of these falls, melts, decays or spreads."""
BLOCK_SETS["ALL"] = [block for blocks in BLOCK_SETS.values() for block in blocks]
_GLASSES = ["glass", *(f"{dye}_stained_glass" for dye in DYES)]
_LAMPS = ["glowstone", "sea_lantern", "shroomlight"]
_LEAST_GLOW = 0.5
_STEPS = 0.8191725, 0.6710436, 0.5497005  # These spread thresholds evenly on every face.
_PIECE = 1 << 22


@dataclass(frozen=True)
class BlockChoice:
    block_set: str = "ALL"
    dither: float = 0
    """From 0 to 1."""
    library: Library | None = None
    """It gives the blocks' colours."""


def _nearest_blocks(
    colors: np.ndarray, cells: np.ndarray, options: np.ndarray, dither: float
) -> np.ndarray:
    """For each of (n, 3) sRGB colours, the index of one of the `options`."""
    distinct, inverse = np.unique(pack_colors(colors), return_inverse=True)
    chosen = nearest(oklab(unpack_colors(distinct)), oklab(options))[inverse]
    if dither:
        mixes = Palette(options).dither_table(dither)[lookup_index(colors)]
        is_other = np.einsum("ni,i->n", cells, _STEPS) % 1 * 255 < mixes >> np.uint32(24)
        order, others = np.argsort(packed := pack_colors(options)), mixes & np.uint32(0xFFFFFF)
        chosen[is_other] = order[np.searchsorted(packed[order], others[is_other])]
    return chosen


def _blocks_of(asset: VoxelAsset, choice: BlockChoice) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Returns cells, and for each an index among some states. Of equal cells, the last counts."""
    library, names = choice.library or library_of(()), list[str]()
    rows, indices = material_indices(asset.attributes), np.empty(asset.leaves.count, np.int32)
    colors = asset.shown_colors()
    glows = asset.materials["emission"].max(axis=1) >= _LEAST_GLOW
    kinds = np.maximum(glows * np.uint8(2), is_clear(asset.materials))[rows]
    for kind, blocks in enumerate((BLOCK_SETS[choice.block_set], _GLASSES, _LAMPS)):
        report("Choosing blocks", kind / 3)
        if (is_kind := kinds == kind).any():
            states = [f"minecraft:{block}" for block in blocks]
            options = unpack_colors(library.attributes[[*map(library.number_of, states)]])
            chosen = _nearest_blocks(colors[is_kind], asset.cells[is_kind], options, choice.dither)
            indices[is_kind], names = chosen + len(names), names + states
    parts = [(asset.cells, indices)]
    for named in asset.named:
        parts.append((named.cells, named.indices + len(names)))
        names += [name.partition("@")[0] for name in named.names]
    cells, indices = (np.concatenate(column) for column in zip(*parts, strict=True))
    return cells, indices, names


def write_schematic(path: Path, asset: VoxelAsset, choice: BlockChoice | None = None) -> None:
    if not asset.leaves.count:
        raise VoxlumeError(f"{path} was not saved: there are no voxels")
    low, high = asset.leaves.bounds().astype(np.int64)
    width, length, height = sides = (high - low).tolist()
    if max(sides) > SIDE_LIMIT or width * length * height > VOLUME_LIMIT:
        raise VoxlumeError(
            f"{path} was not saved: it is {width:,} x {height:,} x {length:,} blocks, and the "
            f"limits are {SIDE_LIMIT:,} a side and {VOLUME_LIMIT:,} in all. Use larger voxels"
        )
    cells, indices, names = _blocks_of(asset, choice or BlockChoice())
    x, y, z = (cells - low).T
    places, lasts = np.unique(((z * length + length - 1 - y) * width + x)[::-1], return_index=True)
    indices = indices[::-1][lasts]
    used = np.flatnonzero(np.bincount(indices, minlength=len(names)))
    palette = ["minecraft:air", *dict.fromkeys(names[index] for index in used)]
    if len(palette) > PALETTE_LIMIT:
        raise VoxlumeError(f"{path} was not saved: it has over {PALETTE_LIMIT:,} different blocks")
    entries = {name: entry for entry, name in enumerate(palette)}
    indices = np.array([entries.get(name, 0) for name in names], np.int64)[indices]
    version = np.int32(max((named.version for named in asset.named), default=0) or _VERSION)
    blocks = (width, height, length), places, indices, palette, version
    if path.suffix.lower() == ".schem":
        pieces = encoded("Schematic", _sponge(*blocks))
    else:
        pieces = encoded("", _litematic(*blocks, path.stem))
    with replacing(path) as file, gzip.GzipFile("", "wb", 4, file, 0) as stream:
        for piece in pieces:
            for first in range(0, len(piece), _PIECE):
                checkpoint()
                stream.write(piece[first : first + _PIECE])


def _sponge(
    sides: tuple[int, ...],
    places: np.ndarray,
    indices: np.ndarray,
    palette: list[str],
    version: Any,
) -> dict[str, Any]:
    """Version 2, which more programs read than version 3."""
    extras = (indices > 127).astype(np.int64) + (indices > 16383)
    starts = places + np.cumsum(extras) - extras
    data = np.zeros(np.prod(sides, dtype=np.int64) + extras.sum(), np.uint8)
    for byte in range(extras.max() + 1):
        has_byte = extras >= byte
        codes = indices >> 7 * byte & 127 | (extras > byte) * np.uint8(128)
        data[starts[has_byte] + byte] = codes[has_byte]
    shorts = np.array(sides, np.uint16).view(np.int16)
    return dict(zip(("Width", "Height", "Length"), shorts, strict=True)) | {
        "Version": np.int32(2),
        "DataVersion": version,
        "Offset": np.zeros(3, np.int32),
        "PaletteMax": np.int32(len(palette)),
        "Palette": {name: np.int32(entry) for entry, name in enumerate(palette)},
        "BlockData": data,
        "BlockEntities": [],
    }


def _litematic(
    sides: tuple[int, ...],
    places: np.ndarray,
    indices: np.ndarray,
    palette: list[str],
    version: Any,
    name: str,
) -> dict[str, Any]:
    bits, volume = int(index_bits(len(palette), 2)), int(np.prod(sides, dtype=np.int64))
    longs = np.zeros(-(-volume * bits // 64), np.uint64)
    words, shifts = np.divmod(places * bits, 64)
    values, shifts, starts = indices.astype(np.uint64), shifts.astype(np.uint64), run_starts(words)
    longs[words[starts]] = np.bitwise_or.reduceat(values << shifts, starts)
    spans = shifts > 64 - bits
    longs[words[spans] + 1] |= values[spans] >> np.uint64(64) - shifts[spans]
    size = dict(zip("xyz", np.array(sides, np.int32), strict=True))
    now = np.int64(1000 * time.time())
    states = [
        {"Name": state.block} | ({"Properties": dict(state.properties)} if state.properties else {})
        for state in map(State.parse, palette)
    ]
    region = {
        "Position": dict.fromkeys("xyz", np.int32(0)),
        "Size": size,
        "BlockStatePalette": states,
        "BlockStates": longs,
    }
    lists = "Entities", "TileEntities", "PendingBlockTicks", "PendingFluidTicks"
    counts = {"RegionCount": 1, "TotalBlocks": len(places), "TotalVolume": volume}
    return {
        "Version": np.int32(5),
        "MinecraftDataVersion": version,
        "Metadata": {
            "Name": name,
            "Author": "",
            "Description": "",
            "EnclosingSize": size,
            "TimeCreated": now,
            "TimeModified": now,
        }
        | {key: np.int32(count) for key, count in counts.items()},
        "Regions": {name: region | {key: [] for key in lists}},
    }
