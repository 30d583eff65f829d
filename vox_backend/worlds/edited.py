"""A ground with the edits on it, and snow over all."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.geometry import enclosing_box
from .edits import Edit, differing, joined, step_hashes, with_shared_materials
from .nodes import NO_KEYS, corners_of, keys_in_boxes, width_of
from .notes import Notes, Save
from .replay import SHORT_HISTORY, Replayed
from .snow import DEPTH_LIMIT, snow_on_bricks, snow_on_coarse_attributes
from .source import BrickSource, DerivedSource


class EditedSource(DerivedSource):
    def __init__(self, source: BrickSource, edits: Sequence[Edit] = (), snow: float = 0) -> None:
        self.snow = min(snow, DEPTH_LIMIT) if snow > 0 else 0
        super().__init__(source, b"".join(e.digest for e in edits), self.snow)
        self.materials, self.edits = with_shared_materials(source, edits)
        self.voxel_count = None if edits or self.snow else source.voxel_count
        boxes = [box for box in (source.bounds, *(e.added for e in edits)) if box is not None]
        self.bounds = enclosing_box(np.array(boxes)) if boxes else None
        if self.bounds is not None and self.snow:
            self.bounds[1, 2] += DEPTH_LIMIT

    @cached_property
    def overview(self) -> BrickSource:
        ground = self.source.overview
        return self if ground is self.source else EditedSource(ground, self.edits, self.snow)

    @cached_property
    def _bare(self) -> "EditedSource":
        return EditedSource(self.source, self.edits)

    @cached_property
    def _steps(self) -> list[Edit]:
        return joined(self.edits)

    @cached_property
    def _replayed(self) -> Replayed | None:
        is_long = sum(map(len, self.edits)) > SHORT_HISTORY
        return Replayed.of(self.source.digest, self.edits) if is_long else None

    def coarse_attributes(self, level: int, keys: np.ndarray) -> np.ndarray:
        if self.snow:
            return snow_on_coarse_attributes(self._bare, self.snow, level, keys)
        return self._read(level, keys, None)

    def bricks(self, keys: np.ndarray, colored: np.ndarray | None = None) -> np.ndarray:
        if self.snow:
            return snow_on_bricks(self._bare, self.snow, keys, colored)
        return self._read(0, keys, colored)

    def _read(self, level: int, keys: np.ndarray, colored: np.ndarray | None) -> np.ndarray:
        if self._replayed:
            return self._replayed.read(level, keys, lambda unknown: self._replay(level, unknown))
        return self._replay(level, keys, colored)

    def _replay(
        self, level: int, keys: np.ndarray, colored: np.ndarray | None = None
    ) -> np.ndarray:
        values = self.source.values(level, keys, colored)
        for step in self._steps if len(keys) else ():
            step.apply(level, keys, values)
        return values

    def notes_to_save(self) -> Notes:
        """The notes plus a record of this save, so that a .blend can tell its edits are saved."""
        if self.edits and self.source.identity:
            return self.notes.after_saving(Save(self.source.identity, step_hashes(self.edits)))
        return self.notes

    def changes_since(self, old: BrickSource) -> np.ndarray | None:
        if not isinstance(old, EditedSource) or old.source.digest != self.source.digest:
            return None
        if old.snow != self.snow or old.materials.tobytes() != self.materials.tobytes():
            return None
        edits = [edit for rest in differing(old.edits, self.edits) for edit in rest]
        changed = np.unique(np.concatenate([NO_KEYS, *(edit.changed_nodes(1) for edit in edits)]))
        if not self.snow or not len(changed):
            return changed
        if self.bounds is None or old.bounds is None:
            return None
        # An edit moves snow in its whole column, and coarse snow reads the nodes above and below.
        low = corners_of(1, changed)
        low[:, 2] = min(self.bounds[0, 2], old.bounds[0, 2])
        low = np.unique(low, axis=0)
        high = low + width_of(1)
        high[:, 2] = max(self.bounds[1, 2], old.bounds[1, 2]) + width_of(1)
        return keys_in_boxes(1, np.stack([low, high], axis=1))
