"""A world of Minecraft's blocks, kept as packed nodes of 32 blocks a side."""

from abc import abstractmethod
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import lz4.block
import numpy as np

from ...base.fingerprint import fingerprint
from ...base.geometry import enclosing_box
from ...base.progress import report
from ...devices.cpu import host
from ...voxels.attributes import MATERIAL_SHIFT
from ...voxels.grid import GRID_BIAS, Grid
from ...voxels.morton import morton_encode
from ...worlds.block_models import BLOCK_MATERIALS, FIRST_LIGHT, Finish
from ...worlds.nodes import (
    BRICK_CELLS,
    BURIED,
    CHILD_PLACES,
    CHUNK_CORNER,
    CHUNK_LEVEL,
    EMPTY,
    NO_KEYS,
    children_of,
    corners_of,
    existing_children,
    find,
    parent_coarse_attributes,
    run_starts,
    stepped,
    values_at,
    with_neighbours,
)
from ...worlds.source import BrickSource
from .library import Library
from .nbt import Tags, require
from .schematics import Box, data_version, read_boxes
from .states import State

NODE = 32
FIRST_NODE = (GRID_BIAS + CHUNK_CORNER) // NODE
"""The place of the node at a world's anchor. Minecraft's chunks thus lie in whole nodes."""
_NODE_LIMIT = 1 << 17
_MOST_NAMES = 12
Level = tuple[np.ndarray, np.ndarray]
"""The ascending keys of some nodes, and their coarse attributes."""


@dataclass(frozen=True, eq=False)
class Survey:
    """The coarse attributes in one chunk of 128 cells a side."""

    bricks: np.ndarray
    """(64, 64), by node and brick."""
    nodes: np.ndarray
    """(64,)."""
    voxel_count: int
    bounds: np.ndarray


def packed(numbers: np.ndarray) -> bytes:
    return bytes(lz4.block.compress(np.ascontiguousarray(numbers).data, store_size=False))


def unpacked(node: bytes) -> np.ndarray:
    """Returns a node's numbers by Blender's z, y and x."""
    return np.frombuffer(lz4.block.decompress(node, 2 * NODE**3), np.uint16).reshape((NODE,) * 3)


def surveys_of(library: Library, keys: np.ndarray, numbers: np.ndarray) -> dict[int, Survey]:
    """Surveys nodes with ascending keys, which are all that their chunks have."""
    coarse, counts = np.empty(64 * len(keys), np.uint64), np.empty(64 * len(keys), np.int32)
    extents = np.empty_like(counts)
    host().launch(
        "survey_blocks",
        len(keys),
        numbers=numbers,
        attributes=library.attributes,
        srgb=host().srgb,
        first_light=FIRST_LIGHT,
        coarse_attributes=coarse,
        counts=counts,
        extents=extents,
    )
    kept = np.flatnonzero(counts)
    keys, coarse, counts = children_of(keys).ravel()[kept], coarse[kept], counts[kept]
    is_buried = find(keys[coarse & BURIED != 0], with_neighbours(keys))[0].all(axis=1)
    coarse = coarse & ~BURIED | np.uint64(Finish.MATTE << MATERIAL_SHIFT)
    # A node is to have the colour of what is seen from above.
    nodes = parent_coarse_attributes(keys, coarse | find(keys, stepped(keys, 2, 1))[0] * BURIED)
    coarse |= is_buried * BURIED
    layers = np.unpackbits(
        extents[kept].view(np.uint8).reshape(-1, 4, 1)[:, :3], axis=2, bitorder="little"
    )
    lows, highs = (
        corners_of(0, keys) + at for at in (layers.argmax(2), 8 - layers[..., ::-1].argmax(2))
    )
    surveys, starts = {}, [*run_starts(keys >> 12).tolist(), len(keys)]
    for span in map(slice, starts, starts[1:]):
        members = children_of(keys[span][:1] >> 12)[0]
        surveys[int(members[0]) >> 6] = Survey(
            values_at(keys[span], coarse[span], children_of(members)),
            values_at(*nodes, members),
            int(counts[span].sum(dtype=np.int64)),
            np.array([lows[span].min(axis=0), highs[span].max(axis=0)], np.int64),
        )
    return surveys


def coarse_children(known: Level, known_level: int, level: int, keys: np.ndarray) -> np.ndarray:
    """What `coarse_attributes` gives for a level above one whose nodes are all known."""
    for _ in range(level - 1 - known_level):
        known = parent_coarse_attributes(*known)
    return values_at(*known, children_of(keys))


class BlockWorld(BrickSource):
    blocks: Library
    problems: list[str]
    materials, is_palette_art = BLOCK_MATERIALS, True
    nbytes = 0
    """About what it holds, beside what it keeps in the cache."""

    def __init__(self, library: Library, name: str) -> None:
        self.blocks, self.name = library, name
        self.problems = [*library.problems]
        self._chunks: Level = NO_KEYS, NO_KEYS.view(np.uint64)
        self._strangers, self._named = dict[str, str](), set[str]()

    def _place(
        self, content: object, anchor: np.ndarray, centre: np.ndarray, voxel_size: float
    ) -> None:
        """Puts the block at `anchor` in a chunk's corner, and that at `centre` on the origin."""
        self.anchor = anchor
        x, y, z = (anchor - centre).tolist()
        self.grid = Grid.checked(
            voxel_size, (np.array([x, -z, y], float) - CHUNK_CORNER) * voxel_size
        )
        self.digest = fingerprint(content, self.blocks.token, anchor, self.grid)

    def _number_of(self, state: State) -> int:
        number = self.blocks.number_of_state(state)
        if state.block in self.blocks.strangers and state.block not in self._named:
            self._strangers[state.block] = self.blocks.strangers[state.block]
        return number

    def _new_problems(self) -> list[str]:
        """Names the blocks that were met since the last call and could only be guessed."""
        by_cause = defaultdict(list)
        while self._strangers:
            block, cause = self._strangers.popitem()
            self._named.add(block)
            by_cause[cause].append(block)
        return [
            f"{self.name} has blocks whose look is guessed, as {cause}: "
            + ", ".join(sorted(blocks)[:_MOST_NAMES])
            + f" and {len(blocks) - _MOST_NAMES} more" * (len(blocks) > _MOST_NAMES)
            for cause, blocks in by_cause.items()
        ]

    def _know_all(self, surveys: Mapping[int, Survey]) -> None:
        keys = np.array(sorted(surveys), np.int64)
        nodes = np.array([surveys[key].nodes for key in keys.tolist()], np.uint64).reshape(-1, 64)
        self._chunks = parent_coarse_attributes(*existing_children(keys, nodes))
        self.voxel_count = sum(survey.voxel_count for survey in surveys.values())
        self.bounds = (
            enclosing_box(np.array([s.bounds for s in surveys.values()])) if surveys else None
        )

    @abstractmethod
    def _surveys(self, keys: np.ndarray) -> Mapping[int, Survey]:
        """The surveys of at least those of some chunks that have blocks."""

    @abstractmethod
    def _nodes(self, keys: np.ndarray) -> Mapping[int, bytes]:
        """At least those of some nodes that have blocks, packed."""

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        if level > CHUNK_LEVEL:
            return coarse_children(self._chunks, CHUNK_LEVEL, level, keys)
        values, chunks = np.full((len(keys), 64), EMPTY), keys >> 6 * (CHUNK_LEVEL - level)
        surveys = self._surveys(np.intersect1d(chunks, self._chunks[0]))
        for row, (key, chunk) in enumerate(zip(keys.tolist(), chunks.tolist(), strict=True)):
            if survey := surveys.get(chunk):
                values[row] = survey.nodes if level == CHUNK_LEVEL else survey.bricks[key & 63]
        return values

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        cells, starts = np.empty((len(keys), 8, 8, 8), np.uint64), run_starts(keys >> 6).tolist()
        nodes, (x, y, z) = self._nodes(keys[starts] >> 6), CHILD_PLACES[keys & 63].T

        def fill(spans: list[slice]) -> None:
            for span in spans:
                if node := nodes.get(int(keys[span.start]) >> 6):
                    numbers = unpacked(node).reshape((4, 8) * 3)[z[span], :, y[span], :, x[span]]
                    self.blocks.attributes.take(numbers, out=cells[span], mode="clip")
                else:
                    cells[span] = EMPTY

        spans, count = [*map(slice, starts, [*starts[1:], len(keys)])], host().threads
        with ThreadPoolExecutor(count, "voxlume-chunks") as threads:
            deque(threads.map(fill, (spans[first::count] for first in range(count))), maxlen=0)
        return cells.reshape(-1, BRICK_CELLS)


class SchematicWorld(BlockWorld):
    """A whole file in memory. It stands on the origin, with the middle of its box there."""

    def __init__(self, library: Library, name: str, tags: Tags, voxel_size: float) -> None:
        super().__init__(library, name)
        self._packed: dict[int, bytes] = {}
        self._all_surveys: dict[int, Survey] = {}
        self.block_version, far_corner = data_version(tags), np.zeros(3, np.int64)
        self._room = _NODE_LIMIT
        for box in read_boxes(tags, self._number_of):
            far_corner = np.maximum(
                far_corner, np.array(box.numbers.shape, np.int64)[[2, 0, 1]] + box.corner
            )
            self._add(box)
        keys = np.array(sorted(self._packed), np.int64)
        for members in np.split(keys, run_starts(keys >> 6))[1:]:
            numbers = np.array([unpacked(self._packed[key]) for key in members.tolist()])
            self._all_surveys |= surveys_of(library, members, numbers)
        self._know_all(self._all_surveys)
        self.brick_count = sum(
            np.count_nonzero(s.bricks != EMPTY) for s in self._all_surveys.values()
        )
        self._place(tags.data, np.zeros(3, np.int64), far_corner // 2 * (1, 0, 1), voxel_size)
        self.problems += self._new_problems()
        self.nbytes = sum(map(len, self._packed.values())) + 512 * 64 * len(self._all_surveys)

    def _add(self, box: Box) -> None:
        numbers, (x, y, z) = box.numbers[:, ::-1], box.corner
        corner = np.array([y, -z - numbers.shape[1], x], np.int64)
        first, last = corner // NODE, (corner + numbers.shape - 1) // NODE
        self._room -= int((last - first + 1).prod())
        require(
            self._room >= 0,
            f"it spreads over more than {_NODE_LIMIT:,} cubes of {NODE} blocks a side",
        )
        places: Iterable[tuple[int, ...]] = np.ndindex(*(last - first + 1)) if numbers.size else ()
        for place in places:
            report(f"Reading {self.name}", place[0] / (last[0] - first[0] + 1))
            low = (first + place) * NODE - corner
            part = numbers[tuple(map(slice, np.maximum(low, 0), low + NODE))]
            if part.any():
                key = int(morton_encode((first + place)[None, ::-1] + FIRST_NODE)[0])
                node = (
                    unpacked(self._packed[key]).copy()
                    if key in self._packed
                    else np.zeros((NODE,) * 3, np.uint16)
                )
                start = np.maximum(-low, 0)
                np.copyto(node[tuple(map(slice, start, start + part.shape))], part, where=part != 0)
                self._packed[key] = packed(node)

    def _surveys(self, keys: np.ndarray) -> Mapping[int, Survey]:
        return self._all_surveys

    def _nodes(self, keys: np.ndarray) -> Mapping[int, bytes]:
        return self._packed
