"""What objects have from their parents. Each chain of parents is walked once."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vox_backend.voxels.reveal import Reveal

from ..settings.objects import INHERITED_SETTINGS
from ..timeline.motion import is_animated


@dataclass(frozen=True, eq=False)
class FamilyReveal:
    """That of a parent, for itself and all that hangs from it."""

    reveal: Reveal
    to_world: np.ndarray
    owner: int
    """The parent's session_uid."""


@dataclass(frozen=True)
class Inherited:
    """An object's settings, with its parents' where it has chosen none."""

    root_name: str = ""
    family_reveal: FamilyReveal | None = field(default=None, compare=False)
    voxelize: bool = True
    voxel_size: float = 0
    shape: str = "SCENE"
    grid: str = "WORLD"
    motion: str = "AUTO"
    solid: bool = False


class Lineage:
    """For one pass over a depsgraph. Objects are evaluated, as their settings can be keyed."""

    def __init__(self) -> None:
        self._inherited: dict[int, Inherited] = {}
        self._moves: dict[int, bool] = {}

    def of(self, b_object: Any) -> Inherited:
        b_chain = []
        while b_object and b_object.original.session_uid not in self._inherited:
            b_chain.append(b_object)
            b_object = b_object.parent
        found = self._inherited[b_object.original.session_uid] if b_object else Inherited()
        for b_link in reversed(b_chain):
            found = self._inherited[b_link.original.session_uid] = _with_own(found, b_link)
        return found

    def is_animated(self, b_object: Any) -> bool:
        return is_animated(b_object, self._moves)


def _with_own(above: Inherited, b_object: Any) -> Inherited:
    settings, root_name = b_object.voxlume, above.root_name or b_object.original.name
    if not (chosen := settings.keys()):
        return replace(above, root_name=root_name)
    own = {name: getattr(settings, name) for name in INHERITED_SETTINGS if name in chosen}
    if "reveal" in chosen:
        reveal = read_reveal(settings)
        place = np.array(b_object.matrix_world), b_object.original.session_uid
        own["family_reveal"] = reveal and FamilyReveal(reveal, *place)
    return replace(above, root_name=root_name, **own)


def read_reveal(settings: Any) -> Reveal | None:
    if settings.reveal >= 1:
        return None
    order, point = settings.reveal_order.lower(), settings.reveal_point[:]
    return Reveal(settings.reveal, order, settings.reveal_reverse, point)
