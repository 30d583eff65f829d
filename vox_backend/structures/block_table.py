"""The models of a world's blocks on the device, as kernels/trace/blocks.h reads them."""

import numpy as np

from ..devices.base import new_records
from ..kernels.source import dtype_of
from ..voxels.pool import Pool
from ..worlds.block_models import BLOCK_MATERIALS, Model, Tile
from ..worlds.blocks import NUMBERS, Blocks

_RECORD_WORDS = dtype_of("BlockModel").itemsize // 4
_PAST_THE_END = 16  # The lanes of a CPU read a row of quads whole.


class BlockTable:
    """A directory that never moves, and the models that it has been given so far."""

    def __init__(self, pool: Pool, blocks: Blocks, first_row: int) -> None:
        self._pool, self.blocks, self._first_row = pool, blocks, first_row
        self._parts = [pool.word_arena.store(pool.device.xp.zeros(NUMBERS, np.uint32))]
        self.directory, self._count = self._parts[0].start, 1
        self._tile_addresses: dict[Tile, int] = {}

    def update(self) -> None:
        """Adds the models that were made since the last call."""
        if not (models := self.blocks.models[self._count :]):
            return
        used = dict.fromkeys(quad.tile for model in models for quad in model.quads)
        if tiles := [tile for tile in used if tile not in self._tile_addresses]:
            addresses = self._store([tile.texels.ravel() for tile in tiles], 1)
            self._tile_addresses.update(zip(tiles, addresses.tolist(), strict=True))
        indices = self._store(list(map(self._words, models)), _RECORD_WORDS) // _RECORD_WORDS
        first, self._count = self.directory + self._count, self._count + len(models)
        self._pool.words[first : first + len(models)] = self._pool.device.upload(indices, np.uint32)

    def _store(self, arrays: list[np.ndarray], alignment: int) -> np.ndarray:
        """Returns the arrays' addresses, which are multiples of `alignment` and above 0."""
        sizes = np.array([-(-len(array) // alignment) * alignment for array in arrays], np.int64)
        words, starts = np.zeros(sizes.sum() + _PAST_THE_END, np.uint32), np.cumsum(sizes) - sizes
        for start, array in zip(starts.tolist(), arrays, strict=True):
            words[start : start + len(array)] = array
        self._parts.append(part := self._pool.word_arena.allocate(len(words) + alignment))
        first = (part.start // alignment + 1) * alignment
        self._pool.words[first : first + len(words)] = self._pool.device.upload(words)
        return starts + first

    def _words(self, model: Model) -> np.ndarray:
        record, quads = new_records("BlockModel", 1), model.quads
        record["quad_count"], record["is_cube"] = len(quads), model.is_cube
        record["row"], record["first_row"] = self._first_row + model.row, self._first_row
        record["color"], record["glow_sides"] = model.color, 1
        if glow := model.glow:
            record["gain"], record["seen_gain"] = glow.gain, glow.seen_gain
            record["weight"] = BLOCK_MATERIALS["emission"][glow.row].sum()
            record["glow_centre"] = glow.box.mean(axis=0) - 0.5
            record["glow_sides"] = glow.box[1] - glow.box[0]
            record["dark_sides"] = glow.dark_sides
        planes = np.array([quad.planes for quad in quads], np.float32).T.ravel()
        tiles = [self._tile_addresses[quad.tile] for quad in quads]
        tiles += [q.tile.texels.shape[0] << 16 | q.tile.texels.shape[1] for q in quads]
        parts = record.view(np.uint32), planes.view(np.uint32), np.array(tiles, np.uint32)
        return np.concatenate(parts)

    def release(self) -> None:
        for part in self._parts:
            part.release()
