"""Remembers nodes with a long history applied, so that one more edit costs only itself."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np

from .edits import Edit, differing
from .ram_cache import RAM_CACHE

SHORT_HISTORY = 32
"""Up to this many dabs and stamps, replaying them is as quick as remembering."""
_MOST_NODES = 12_288
_MOST_ADDED_BRICKS = 1 << 15
_BYTES = _MOST_NODES * 4200


class Replayed:
    """The values of nodes after some edits, by level and key. Any thread may add values."""

    def __init__(self, edits: Sequence[Edit], levels: dict[int, dict[int, np.ndarray]]) -> None:
        self._edits, self._levels = edits, levels

    @staticmethod
    def of(source_digest: bytes, edits: Sequence[Edit]) -> "Replayed":
        """A cache for `edits`, which continues the ground's last if they extend its edits."""
        last: Replayed | None = RAM_CACHE.get(("replayed", source_digest))
        replayed = Replayed(edits, {})
        if last:
            undone, added = differing(last._edits, edits)
            if not undone and sum(edit.most_bricks for edit in added) <= _MOST_ADDED_BRICKS:
                replayed._levels = {level: known.copy() for level, known in [*last._levels.items()]}
                for edit in added:
                    replayed._apply(edit)
        RAM_CACHE.put(("replayed", source_digest), replayed, _BYTES)
        return replayed

    def _apply(self, edit: Edit) -> None:
        for level, known in self._levels.items():
            keys = [key for key in edit.changed_nodes(level).tolist() if key in known]
            if keys:
                values = np.array([known[key] for key in keys])
                edit.apply(level, np.array(keys, np.int64), values)
                known.update(zip(keys, map(np.copy, values), strict=True))

    def read(
        self, level: int, keys: np.ndarray, replay: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Returns the nodes' values. `replay` computes those that are not remembered."""
        known = self._levels.setdefault(level, {})
        rows = list(map(known.get, keys.tolist()))
        missing = [index for index, row in enumerate(rows) if row is None]
        if len(missing) == len(keys):
            values = fresh = replay(keys)
        else:
            fresh = replay(keys[missing]) if missing else np.empty((0, 0), np.uint64)
            for index, row in zip(missing, fresh, strict=True):
                rows[index] = row
            values = np.array(rows)
        if len(known) + len(missing) > _MOST_NODES:
            known = self._levels[level] = dict(islice(known.copy().items(), len(known) // 2, None))
        known.update(zip(keys[missing].tolist(), map(np.copy, fresh), strict=True))
        return values
