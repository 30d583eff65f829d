"""The records of objects, and the labels by which passes name what a ray has hit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..description import rays
from ..description.scene import Body, VoxelObject
from ..devices.base import new_records

Renderable = Body | VoxelObject
HOLDOUT, CATCHER = 1, 2


@dataclass(frozen=True, eq=False)
class Labels:
    """The numbering of labels. Each renderable has one for each of its material slots."""

    renderables: Sequence[Renderable]
    starts: np.ndarray
    """(renderables + 1,): the first label of each renderable."""

    @staticmethod
    def of(renderables: Sequence[Renderable]) -> "Labels":
        counts = [
            renderable.mesh.slot_count
            if isinstance(renderable, Body)
            else len(renderable.compositing.materials)
            for renderable in renderables
        ]
        return Labels(renderables, np.cumsum([0, *counts], dtype=np.int64))

    def renderable_numbers(self, labels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, labels, "right") - 1

    def materials(self) -> list[tuple[str, int]]:
        """The name and the pass index of each label's material."""
        return [
            renderable.compositing.materials[min(slot, len(renderable.compositing.materials) - 1)]
            for renderable, count in zip(
                self.renderables, np.diff(self.starts).tolist(), strict=True
            )
            for slot in range(count)
        ]

    def records(self, renderables: Sequence[Renderable]) -> np.ndarray:
        """An `Object` record for each renderable, without its light, gains and properties."""
        records = new_records("Object", len(renderables))
        firsts = dict(zip(map(identity_of, self.renderables), self.starts.tolist(), strict=False))
        rows = [
            (
                u.object_index,
                u.compositing.is_holdout,
                u.visibility,
                u.compositing.light_set,
                u.compositing.unlit_by,
            )
            for u in renderables
        ]
        indices, holdouts, visibility, light_sets, unlit = np.array(rows, np.int64).reshape(-1, 5).T
        records["pass_index"], records["first_label"] = (
            indices,
            [firsts[identity_of(renderable)] for renderable in renderables],
        )
        records["flags"] = holdouts * HOLDOUT | (visibility & rays.CATCHER > 0) * np.int64(CATCHER)
        records["light_set"], records["unlit_by"] = light_sets, unlit
        return records


def identity_of(renderable: Renderable) -> Hashable:
    """A key that is the same for all pieces of the object, and at all moments."""
    return renderable.key, renderable.name


def renderable_key(renderable: Renderable) -> tuple[object, ...]:
    """A key that is equal for renderables whose records and labels are equal."""
    return (
        identity_of(renderable),
        renderable.object_index,
        renderable.visibility,
        renderable.compositing,
    )
