"""A world that reads a save's region files as its parts are asked for.

It is read by tiles of 8 x 8 chunks, and a stack is the 2 x 2 chunks under one column of nodes.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...base.progress import report, warn
from ...devices.cpu import host
from ...voxels.attributes import MATERIAL_SHIFT
from ...voxels.morton import morton_decode, morton_encode
from ...voxels.runs import expand_runs
from ...worlds.block_models import Finish
from ...worlds.nodes import (
    CHILD_PLACES,
    COLOR,
    EMPTY,
    NEEDS_DETAIL,
    corners_of,
    find,
    stepped,
)
from ...worlds.ram_cache import RAM_CACHE
from ...worlds.source import BrickSource, DerivedSource
from .chunks import ChunkReader, Sections, grouped
from .library import Library
from .regions import Place
from .saves import Listing
from .world import FIRST_NODE, NODE, BlockWorld, Survey, coarse_children, packed, surveys_of

SAMPLED_CHUNKS = 4096
"""A save with no more chunks than this is read whole when it is opened, for its true bounds."""
_USUAL_LEVELS = -4, 19
_MOST_PROBLEMS, _MOST_CHUNK_NAMES = 20, 4
_SHUT, _ROOMY = 0.8, 0.7
_HAZE = np.uint64(0x4A7A60 | Finish.MATTE << MATERIAL_SHIFT)
_Result = TypeVar("_Result")


class SaveWorld(BlockWorld):
    is_vast = True

    def __init__(
        self, library: Library, name: str, listing: Listing, centre: np.ndarray, voxel_size: float
    ) -> None:
        super().__init__(library, name)
        self._regions, self._reader = listing.regions, ChunkReader(library, self._number_of)
        self._place(listing.state, centre // 512 * (512, 0, 512), centre, voxel_size)
        chunks = listing.chunks()
        self.problems += listing.problems[:_MOST_PROBLEMS]
        self._listed, self._tiles = chunks, grouped(chunks, 3)
        self.faults, self._told = dict[Place, str](), set[Place]()
        self._is_open, self._is_small = False, len(chunks) <= SAMPLED_CHUNKS
        if self._is_small:
            self._know_all(self._read_tiles([*self._tiles]))
        else:
            self._bound()
        self._is_open, self.nbytes = True, 100 * len(chunks)

    def _bound(self) -> None:
        """Takes all heights to have blocks wherever a chunk is listed."""
        some = [[(x, z)] for x, z in self._listed[:: len(self._listed) // 64].tolist()]
        levels = np.hstack([_USUAL_LEVELS, *self._each(lambda c: self._sections(c).levels, some)])
        heights = np.arange(levels.min() >> 3, (levels.max() >> 3) + 1, dtype=np.int64)
        tiles = np.array([*self._tiles], np.int64).repeat(len(heights), axis=0)
        places = 8 * np.insert(tiles, 1, np.tile(heights, len(self._tiles)), axis=1)
        keys = np.sort(morton_encode(self._section_places(places) >> 3))
        self._chunks = keys, np.full(len(keys), _HAZE | NEEDS_DETAIL)
        ends = np.insert(
            [self._listed.min(axis=0), self._listed.max(axis=0)],
            1,
            [levels.min(), levels.max()],
            axis=1,
        )
        cells = 16 * (np.sort(self._section_places(ends), axis=0) + np.array([[0], [1]], np.int64))
        self.bounds = cells + corners_of(0, np.zeros(1, np.int64))

    def _section_places(self, places: np.ndarray) -> np.ndarray:
        """Takes sections' x, y and z to Blender's axes, counted as half nodes are."""
        x, y, z = (places - self.anchor // 16).T
        return np.column_stack([x, -1 - z, y]) + 2 * FIRST_NODE

    def _stacks_of(self, keys: np.ndarray) -> np.ndarray:
        """The (n, 2) x and z of the stacks of some nodes."""
        x, y, _ = (morton_decode(keys) - FIRST_NODE).T
        return np.column_stack([x, -1 - y]) + self.anchor[::2] // NODE

    def _each(
        self, work: Callable[[list[Place]], _Result], groups: Sequence[list[Place]]
    ) -> Iterator[_Result]:
        """Works on groups of chunks with all threads, and then says what has gone wrong."""
        threads = ThreadPoolExecutor(host().threads, "voxlume-chunks")
        try:
            for done, result in enumerate((threads.map if groups[1:] else map)(work, groups)):
                if not self._is_open or len(groups) > 64:
                    report(f"Reading {self.name}", done / len(groups))
                yield result
        finally:
            threads.shutdown(cancel_futures=True)
        self.block_version = self._reader.version
        for problem in self._new_problems()[: max(_MOST_PROBLEMS - len(self.problems), 0)]:
            self.problems.append(problem)
            if self._is_open:
                warn(problem)

    def _new_problems(self) -> list[str]:
        by_cause = defaultdict(list)
        for x, z in sorted(self.faults.keys() - self._told):
            by_cause[self._regions.paths[x >> 5, z >> 5].name, self.faults[x, z]].append(
                f"({x}, {z})"
            )
            self._told.add((x, z))
        return [
            f"{self.name}: chunk {', '.join(chunks[:_MOST_CHUNK_NAMES])}"
            + f" and {len(chunks) - _MOST_CHUNK_NAMES:,} more" * (len(chunks) > _MOST_CHUNK_NAMES)
            + f" in {file} cannot be read: {cause}"
            for (file, cause), chunks in by_cause.items()
        ] + super()._new_problems()

    def _sections(self, chunks: list[Place]) -> Sections:
        documents, faults = self._regions.read(chunks)
        sections = self._reader.read(documents)
        self.faults |= faults | sections.faults
        return sections

    def _dense_nodes(self, chunks: list[Place]) -> tuple[np.ndarray, np.ndarray]:
        """The ascending keys and the numbers of the nodes that some chunks have blocks in."""
        sections = self._sections(chunks)
        places = self._section_places(sections.places)
        keys, owners = np.unique(morton_encode(places >> 1), return_inverse=True)
        numbers, (x, y, z) = np.zeros((len(keys), *(2, 16) * 3), np.uint16), (places & 1).T
        numbers[owners, z, :, y, :, x] = sections.numbers[:, :, ::-1]
        return keys, numbers

    def _keep(
        self, keys: np.ndarray, numbers: np.ndarray, is_wanted: np.ndarray
    ) -> dict[int, bytes]:
        """Packs the wanted nodes into the cache, and the others too while there is much room."""
        is_kept = (
            is_wanted | self._is_small | (RAM_CACHE.used_bytes < _ROOMY * RAM_CACHE.limit_bytes)
        )
        nodes = {int(keys[at]): packed(numbers[at]) for at in np.flatnonzero(is_kept)}
        for key, node in nodes.items():
            RAM_CACHE.put((self.digest, key), node, len(node))
        return nodes

    def _read_tile(self, chunks: list[Place]) -> dict[int, Survey]:
        keys, numbers = self._dense_nodes(chunks)
        surveys = surveys_of(self.blocks, keys, numbers)
        # Rays will want the top of a large map, and all of it would not fit.
        self._keep(keys, numbers, ~_are_covered(self.blocks, keys, numbers))
        size = sum(survey.bricks.nbytes for survey in surveys.values())
        RAM_CACHE.put((self.digest, chunks[0][0] >> 3, chunks[0][1] >> 3), surveys, size)
        return surveys

    def _read_tiles(self, tiles: Sequence[Place]) -> dict[int, Survey]:
        known = {tile: RAM_CACHE.get((self.digest, *tile)) for tile in tiles if self._is_open}
        missing = [self._tiles[tile] for tile in tiles if known.get(tile) is None]
        parts = [
            *filter(None, known.values()),
            *(self._each(self._read_tile, missing) if missing else ()),
        ]
        return {key: survey for surveys in parts for key, survey in surveys.items()}

    def _surveys(self, keys: np.ndarray) -> Mapping[int, Survey]:
        return self._read_tiles([*{(x, z) for x, z in (self._stacks_of(keys << 6) >> 2).tolist()}])

    def _nodes(self, keys: np.ndarray) -> Mapping[int, bytes]:
        nodes = {key: RAM_CACHE.get((self.digest, key)) for key in keys.tolist()}
        missing = np.array([key for key, node in nodes.items() if node is None], np.int64)
        missing = missing[(self.coarse_attributes(1, missing) != EMPTY).any(axis=1)]
        nodes |= {key: RAM_CACHE.get((self.digest, key)) for key in missing.tolist()}
        missing = np.array([key for key in missing.tolist() if nodes[key] is None], np.int64)
        stacks = {(x, z) for x, z in self._stacks_of(missing).tolist()}
        groups = [
            [(x, z) for x, z in self._tiles[tile] if (x >> 1, z >> 1) in stacks]
            for tile in {(x >> 2, z >> 2) for x, z in stacks}
        ]

        def read(chunks: list[Place]) -> dict[int, bytes]:
            found, numbers = self._dense_nodes(chunks)
            return self._keep(found, numbers, np.isin(found, keys))

        for more in self._each(read, groups) if groups else ():
            nodes |= more
        return nodes

    @cached_property
    def overview(self) -> BrickSource:
        if self._is_small:
            return self
        shift = max(math.ceil(math.log(len(self._listed) / SAMPLED_CHUNKS, 4)), 1)
        middles = {
            square: chunks[len(chunks) // 2]
            for square, chunks in grouped(self._listed, shift).items()
        }
        groups = [*grouped(np.array([*middles.values()], np.int64), min(shift + 3, 5)).values()]
        parts = self._each(lambda chunks: self._sections(chunks).tops(self.blocks), groups)
        tops = {chunk: top for part in parts for chunk, top in part.items()}
        stacks = [
            (2 * x, 0, 2 * z, *tops[middle])
            for x, z in grouped(self._listed, 1)
            if (middle := middles[x >> shift - 1, z >> shift - 1]) in tops
        ]
        table = np.array(stacks, np.int64).reshape(-1, 5)
        return (
            _Heights(self, self._section_places(table[:, :3]) >> 1, *table[:, 3:].T)
            if stacks
            else self
        )


def _are_covered(library: Library, keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Whether each node lies under one whose lowest layer is nearly all opaque."""
    floors = library.attributes[numbers[:, 0, 0].reshape(len(keys), NODE**2)]
    is_shut = (floors & NEEDS_DETAIL == 0).mean(axis=1) > _SHUT
    return find(keys[is_shut], stepped(keys, 2, 1))[0]


class _Heights(DerivedSource):
    """A save as columns of 32 x 32 blocks, each as high as the ground of a chunk near it."""

    def __init__(
        self, world: SaveWorld, places: np.ndarray, heights: np.ndarray, colors: np.ndarray
    ) -> None:
        super().__init__(world, "heights")
        lowest = int(heights.min() - 1) // NODE
        owners, layers = expand_runs((heights - 1) // NODE - lowest + 1)
        layers += lowest
        keys = morton_encode(places[owners] + np.outer(layers, (0, 0, 1)))
        order = np.argsort(keys)
        self._nodes = keys[order], colors.astype(np.uint64)[owners[order]] | _HAZE & ~COLOR
        self._depths = (heights[owners] - NODE * layers)[order]

    @property
    def overview(self) -> BrickSource:
        return self

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        if level > 1:
            return coarse_children(self._nodes, 1, level, keys)
        values, (is_found, at) = np.full((len(keys), 64), EMPTY), find(self._nodes[0], keys)
        is_below = 8 * CHILD_PLACES[:, 2] < self._depths[at, None]
        values[is_found] = np.where(is_below, self._nodes[1][at, None], EMPTY)
        return values

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        return self.source.bricks(keys, colored)
