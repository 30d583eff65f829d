"""Reads Sponge's .schem, Litematica's .litematic and the game's own structures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...devices.base import new_records
from ...devices.cpu import host
from .chunks import FIRST_VERSION
from .nbt import Tags, index_bits, require
from .states import State

VOLUME_LIMIT, SIDE_LIMIT, PALETTE_LIMIT = 1 << 28, 65535, 1 << 16
_ROOT = 1
_TOO_OLD = (
    "it has the numbered blocks of Minecraft before 1.13. Load it with WorldEdit or Litematica in "
    "a later version, and save it again"
)
_DAMAGED = "its blocks are damaged or cut off"
NumberOf = Callable[[State], int]


@dataclass(frozen=True, eq=False)
class Box:
    corner: tuple[int, ...]
    """Its lowest x, y and z."""
    numbers: np.ndarray
    """uint16 by y, z and x: each block's number in the library."""


def data_version(tags: Tags) -> int:
    """Returns the version of the game that wrote a file, or 0 if it does not say."""
    paths = ("DataVersion",), ("MinecraftDataVersion",), ("Schematic", "DataVersion")
    return max(tags.number(tags.child(_ROOT, *path)) for path in paths)


def read_boxes(tags: Tags, number_of: NumberOf) -> Iterator[Box]:
    """Reads a file of any of the formats, which its content tells apart."""
    members = tags.members(tags.child(_ROOT, "Schematic") or _ROOT)
    is_numbered = tags.is_a(members.get("Blocks", 0), "BYTES")
    require(not is_numbered and not 0 < data_version(tags) < FIRST_VERSION, _TOO_OLD)
    if "Regions" in members:
        require(tags.number(members.get("Version", 0), 5) >= 5 or data_version(tags), _TOO_OLD)
        return _litematic(tags, members["Regions"], number_of)
    if "Width" in members:
        return iter([_sponge(tags, members, number_of)])
    require({"size", "blocks"} <= members.keys(), "it is NBT, but no schematic or structure")
    return iter([_structure(tags, members, number_of)])


def _checked_volume(sides: list[int], others: int = 0) -> int:
    shown = " x ".join(f"{side:,}" for side in sides)
    require(min(sides) >= 0, f"it claims to be {shown} blocks")
    require(
        max(sides) <= SIDE_LIMIT and others + math.prod(sides) <= VOLUME_LIMIT,
        f"it is {shown} blocks. The limits are {SIDE_LIMIT:,} a side and {VOLUME_LIMIT:,} in all",
    )
    return math.prod(sides)


def _palette(tags: Tags, row: int, number_of: NumberOf) -> np.ndarray:
    rows = tags.items(row)[1].tolist()
    require(0 < len(rows) <= PALETTE_LIMIT, f"its palette has {len(rows):,} entries")
    return np.array([number_of(State.of_entry(tags, entry)) for entry in rows], np.uint16)


def _sponge(tags: Tags, members: dict[str, int], number_of: NumberOf) -> Box:
    # The sides are unsigned, and NBT has only signed shorts.
    rows = [members.get(name, 0) for name in ("Height", "Length", "Width")]
    sides = [tags.number(row) & (0xFFFF if tags.is_a(row, "SHORT") else -1) for row in rows]
    volume, blocks = _checked_volume(sides), members | tags.members(members.get("Blocks", 0))
    data, palette = blocks.get("Data") or blocks.get("BlockData", 0), blocks.get("Palette", 0)
    require(palette and data, "it holds no blocks")
    require(volume <= tags.lengths(data, 1), _DAMAGED)
    require(len(tags.items(palette)[1]) <= PALETTE_LIMIT, "its palette has too many entries")
    names = tags.members(palette)
    indices = tags.numbers(np.array([*names.values()], np.int64), -1)
    require(((indices >= 0) & (indices < 16 * PALETTE_LIMIT)).all(), "its palette is damaged")
    entries = np.full(indices.max(initial=0) + 1, -1, np.int32)
    entries[indices] = [number_of(State.parse(name)) for name in names]
    numbers, is_damaged = np.empty(sides, np.uint16), np.zeros(1, np.uint8)
    host().launch(
        "unpack_varints",
        1,
        data=tags.data[tags.starts[data] :],
        size=tags.lengths(data, 1),
        entries=entries,
        entry_count=len(entries),
        count=volume,
        values=numbers,
        is_damaged=is_damaged,
    )
    require(not is_damaged[0], _DAMAGED)
    return Box((0, 0, 0), numbers)


def _litematic(tags: Tags, row: int, number_of: NumberOf) -> Iterator[Box]:
    regions = tags.items(row)[1]
    require(len(regions) <= 4096, f"it has {len(regions):,} regions, and the limit is 4,096")
    places, sizes = (
        np.column_stack([tags.numbers(tags.child(regions, name, axis)) for axis in "xyz"]).clip(
            -(2**31), 2**31
        )
        for name in ("Position", "Size")
    )
    if not len(regions):
        return
    # A negative size counts down from the position, but the blocks always count up.
    corners, sizes, total = places + np.minimum(sizes + 1, 0), np.abs(sizes), 0
    for size in sizes.tolist():
        total += _checked_volume(size, total)
    corners -= corners.min(axis=0)
    require(
        (corners + sizes).max() <= SIDE_LIMIT, f"its regions lie over {SIDE_LIMIT:,} blocks apart"
    )
    palettes, arrays = (tags.child(regions, name) for name in ("BlockStatePalette", "BlockStates"))
    for corner, (x, y, z), palette, array in zip(
        corners.tolist(), sizes.tolist(), palettes, arrays, strict=True
    ):
        entries, record = _palette(tags, palette, number_of), new_records("PackedIndices", 1)
        bits = int(index_bits(len(entries), 2))
        require(64 * int(tags.lengths(array, 8)) >= x * y * z * bits, _DAMAGED)
        record["start"], record["bits"] = tags.starts[array], bits
        record["entry_count"] = len(entries)
        numbers, is_damaged = tags.unpacked(record, entries, x * y * z)
        require(not is_damaged[0], _DAMAGED)
        yield Box(tuple(corner), numbers.reshape(y, z, x))


def _structure(tags: Tags, members: dict[str, int], number_of: NumberOf) -> Box:
    require(tags.lengths(members["size"], 4) == 3, "its size is damaged")
    sides = tags.arrays(members["size"], ">i4", 3)[0]
    _checked_volume(sides.tolist())
    # Of several palettes, the game takes one by chance.
    first = next(iter(tags.items(members.get("palettes", 0))[1].tolist()), 0)
    entries = _palette(tags, members.get("palette", first), number_of)
    blocks = tags.items(members["blocks"])[1]
    rows, indices = tags.child(blocks, "pos"), tags.numbers(tags.child(blocks, "state"), -1)
    places = tags.arrays(rows, ">i4", 3)
    is_sound = ((places >= 0) & (places < sides)).all(axis=1) & (tags.lengths(rows, 4) == 3)
    require((is_sound & (indices >= 0) & (indices < len(entries))).all(), _DAMAGED)
    numbers = np.zeros(sides[[1, 2, 0]], np.uint16)
    numbers[tuple(places[:, [1, 2, 0]].T)] = entries[indices]
    return Box((0, 0, 0), numbers)
