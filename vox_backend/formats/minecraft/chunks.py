"""Reads the blocks of chunks from Minecraft 1.13 on. Each chunk may have another layout."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...devices.base import new_records
from ...voxels.attributes import material_indices, pack_colors, unpack_colors
from ...worlds.block_models import UNSEEN
from .biomes import numbered_biome
from .library import Library
from .nbt import Tags, index_bits
from .regions import Place
from .states import State

FIRST_VERSION = 1451
"""The data version in which blocks got names."""
TOO_OLD = (
    "it is from before Minecraft 1.13. Open the world in a later version, and choose Edit > "
    "Optimize World"
)
_FINISHED = {b"", b"full", b"postprocessed", b"fullchunk"}
_FINISHED_BEFORE_UPGRADE = {b"heightmaps", b"spawn", b"full"}
_MOST_SECTIONS = 258  # The tallest dimension has 254, and lists the light of two more.
_MOST_ENTRIES = 1 << 15


@dataclass(frozen=True, eq=False)
class Sections:
    places: np.ndarray
    """(n, 3): x, y and z, counted in sections."""
    numbers: np.ndarray
    """(n, 16, 16, 16) uint16 by y, z and x: each block's number in the library."""
    levels: np.ndarray
    """The y of all sections that the chunks list, empty or not."""
    faults: dict[Place, str]

    def tops(self, library: Library) -> dict[Place, tuple[int, int]]:
        """For each chunk with blocks: the median height of its ground, and its packed colour."""
        tops, order = {}, np.argsort(-self.places[:, 1])
        for x, z in {(x, z) for x, _, z in self.places.tolist()}:
            heights, numbers = np.zeros(256, np.int64), np.zeros(256, np.uint16)
            for at in order[(self.places[order, ::2] == (x, z)).all(axis=1)]:
                layers = self.numbers[at].reshape(16, 256)[::-1]
                layers = layers * (material_indices(library.attributes[layers]) != UNSEEN)
                depths = (layers != 0).argmax(axis=0)
                heights = np.where(numbers, heights, 16 * self.places[at, 1] + 16 - depths)
                numbers = np.where(numbers, numbers, np.take_along_axis(layers, depths[None], 0)[0])
                if numbers.all():
                    break
            if len(heights := np.sort(heights[numbers != 0])):
                color = unpack_colors(library.attributes[numbers[numbers != 0]]).mean(axis=0)
                tops[x, z] = int(heights[len(heights) // 2]), int(pack_colors(color))
        return tops


def grouped(chunks: np.ndarray, shift: int) -> dict[Place, list[Place]]:
    """Sorts (n, 2) chunks into squares of 2^shift a side, and keeps their order."""
    groups = defaultdict(list)
    for x, z in chunks.tolist():
        groups[x >> shift, z >> shift].append((x, z))
    return groups


class ChunkReader:
    """Reads chunks on any thread. It knows each entry of a palette by its bytes."""

    def __init__(self, library: Library, number_of: Callable[[State], int]) -> None:
        self._library, self._number_of, self._known = library, number_of, dict[bytes, int]()
        self.version = 0
        """The highest data version that it has met."""

    def read(self, documents: Mapping[Place, bytes | bytearray]) -> Sections:
        """Returns the sections of the finished chunks, but for those that are all air."""
        tags, places = Tags([*documents.values()]), np.array([*documents], np.int64).reshape(-1, 2)
        faults, roots = dict(tags.faults), tags.roots
        versions = tags.numbers(tags.child(roots, "DataVersion"))
        levels = tags.child(roots, "Level")
        is_old = (versions < FIRST_VERSION) & (levels != 0)
        faults |= dict.fromkeys(np.flatnonzero(is_old).tolist(), TOO_OLD)
        levels = np.where(levels, levels, roots)
        levels *= _are_finished(tags, levels) & ~is_old
        self.version = max(self.version, int(versions[levels != 0].max(initial=0)))

        owners, sections = tags.items(
            tags.child(levels, "sections") | tags.child(levels, "Sections")
        )
        heights = tags.numbers(tags.child(sections, "Y"))
        is_bad = (np.bincount(owners)[owners] > _MOST_SECTIONS) | (np.abs(heights) > 128)
        states = tags.child(sections, "block_states")
        palettes = np.where(states, tags.child(states, "palette"), tags.child(sections, "Palette"))
        arrays = np.where(states, tags.child(states, "data"), tags.child(sections, "BlockStates"))
        holders, entries = tags.items(palettes * ~is_bad)
        entries = self._numbers(tags, entries)
        kept = np.flatnonzero(np.bincount(holders, entries, len(sections)))
        numbers, is_damaged = _unpacked(tags, arrays, holders, entries, kept, 4096, 4)
        is_bad[kept[is_damaged]] = True
        faults |= dict.fromkeys(owners[is_bad].tolist(), "the blocks of a section are damaged")
        if is_bad.any():
            is_sound = ~np.isin(owners[kept], owners[is_bad])
            kept, numbers = kept[is_sound], numbers[is_sound]

        is_tinted = np.bincount(holders, self._library.is_tinted[entries], len(sections))[kept] > 0
        tinted = kept[is_tinted]
        old_biomes = tags.child(levels, "Biomes")[owners[tinted]]
        biomes, names = _biomes(tags, sections[tinted], old_biomes, heights[tinted])
        numbers[is_tinted] = self._library.in_biomes(numbers[is_tinted], biomes, names)
        x, z = places[owners[kept]].T
        return Sections(
            np.column_stack([x, heights[kept], z]),
            numbers.reshape(-1, 16, 16, 16),
            heights[(palettes != 0) & ~is_bad],
            {[*documents][at]: cause for at, cause in sorted(faults.items())},
        )

    def _numbers(self, tags: Tags, rows: np.ndarray) -> np.ndarray:
        known, payloads = self._known, tags.payloads(rows)
        for payload, row in dict(zip(payloads, rows.tolist(), strict=True)).items():
            if payload not in known:
                known[payload] = self._number_of(State.of_entry(tags, row))
        return np.array([known[payload] for payload in payloads], np.uint16)


def _are_finished(tags: Tags, levels: np.ndarray) -> np.ndarray:
    def is_among(path: tuple[str, ...], statuses: set[bytes]) -> np.ndarray:
        found = tags.payloads(tags.child(levels, *path))
        return np.array([status.removeprefix(b"minecraft:") in statuses for status in found], bool)

    return is_among(("Status",), _FINISHED) | is_among(
        ("below_zero_retrogen", "target_status"), _FINISHED_BEFORE_UPGRADE
    )


def _unpacked(
    tags: Tags,
    arrays: np.ndarray,
    holders: np.ndarray,
    entries: np.ndarray,
    chosen: np.ndarray,
    count: int,
    least_bits: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns (chosen, count) entries of some sections, and which of those are damaged.

    `arrays` has the row of each section's indices, and `holders` the section of each entry. An
    array's length tells whether its longs are padded, as they are from 1.16 on.
    """
    sizes = np.bincount(holders, minlength=len(arrays))
    firsts, sizes = (np.cumsum(sizes) - sizes)[chosen], sizes[chosen]
    longs, bits = tags.lengths(arrays[chosen], 8), index_bits(sizes, least_bits)
    is_padded = longs == -(-count // (64 // np.maximum(bits, 1)))
    bits = np.where(is_padded, bits, np.maximum(bits, 64 * longs // count))
    is_sound = (is_padded | (64 * longs == count * bits)) & (bits <= 16) & (sizes <= _MOST_ENTRIES)
    records = new_records("PackedIndices", len(chosen))
    records["start"], records["is_padded"] = tags.starts[arrays[chosen]], is_padded
    records["first_entry"], records["entry_count"] = firsts, sizes
    records["bits"] = bits * (is_sound & (sizes > 1))
    values, is_damaged = tags.unpacked(records, entries, count)
    return values, is_damaged | (~is_sound & (sizes > 1))


def _biomes(
    tags: Tags, sections: np.ndarray, old_arrays: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Returns (n, 64) indices for cubes of 4 blocks a side, and their biomes. The first is none."""
    indices = {"": 0}

    def index_of(name: str) -> int:
        return (
            indices.setdefault(name, len(indices)) if len(indices) < 256 else indices.get(name, 0)
        )

    holders, rows = tags.items(tags.child(sections, "biomes", "palette"))
    names = (str(name, "utf-8", "replace") for name in tags.payloads(rows))
    entries, named = np.array([*map(index_of, names)], np.uint16), np.unique(holders)
    biomes = np.zeros((len(sections), 64), np.uint16)
    arrays = tags.child(sections, "biomes", "data")
    biomes[named] = _unpacked(tags, arrays, holders, entries, named, 64, 0)[0]

    # Before 1.18, a chunk has a number for each such cube, and before 1.15 for each column.
    lengths, cubes = tags.lengths(old_arrays, 4), np.arange(64, dtype=np.int64)
    old = np.flatnonzero(lengths >= 256)
    of_columns = (cubes >> 2 & 3) * 64 + (cubes & 3) * 4
    of_cubes = np.clip(64 * heights[old, None], 0, lengths[old, None] - 64) + cubes
    places = np.where(lengths[old, None] == 256, of_columns, of_cubes)
    numbers, which = np.unique(
        tags.data[tags.starts[old_arrays[old], None] + 4 * places + 3], return_inverse=True
    )
    found = np.array([index_of(numbered_biome(number)) for number in numbers.tolist()], np.uint16)
    biomes[old] = found[which].reshape(-1, 64)
    return biomes, [*indices]
